"""Newton's method on the slopes and all the effects. Early steps are solved roughly, and the last exactly.

Every step starts from the score of the rows themselves, so an error in one is mended by the next. The fit has converged
only when an exact step moves no row's predictor by more than the tolerance.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuirls.arrays import Array, dot
from gpuirls.backends.request import Request, Sums
from gpuirls.engine.panel import Panel
from gpuirls.engine.piece import Piece, quotient
from gpuirls.errors import DataError
from gpuirls.solvers.absorbed import rectifier
from gpuirls.solvers.absorbed.projection import EXACT, Accuracy, Coefficients, Projected, Projection, Weighing
from gpuirls.solvers.irls import Outcome
from gpuirls.solvers.line_search import OVERSHOOT, is_acceptable, loss_noise, step_lengths
from gpuirls.solvers.problem import Facts
from gpuirls.solvers.separation import VANISHED_GAIN
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow, generic

_ROUGHEST, _FINEST = 3e-2, 1e-4  # shares of an early step that may be error
_LAST_STEP_SLACK = 3  # times the tolerance. That step is then taken, which leaves far less.
_ENOUGH = 1e-2  # of the tolerance: an error in the effects that the test of convergence cannot see
_ROUNDING = 1e-14  # of the predictor's size, in one solution
_STEP_ROUNDING = 1e-12  # and in the largest of a step's rows
_LEAST_CURVATURE = 1e-100  # of the score. A row whose curvature has underflowed still has to pull.
_RETREATS = (1.0, 0.5, 0.1, 0.0)  # shares of the way from the flat start to R's
# Steps this small that have stopped shrinking are the rounding of nearly aliased columns.
_STALLED_STEPS, _STALLED_SIZE = 3, 1e-5
# Under separation, a step stays long on some rows and vanishes on the others.
_LONG_STEP = 1e-3
_SUSPICIOUS_HARM, _MORE_SUSPICIOUS, _NO_HARM = 1e-4, 1e-2, 1e-10  # in squares, as a share of the gain
_WEIGHTLESS = 1e-11  # of all the weight. The solver might not see such a row move.


class Likelihood(NamedTuple):
    row: Code[AnyRow]  # with the expected curvature, which the standard errors use
    parameters: tuple[float, ...]
    facts: Facts
    highest: float | None  # of the response, if rows can be separated

    @property
    def for_steps(self) -> Code[AnyRow]:
        """In a small group the two curvatures may be far apart, and the slowest group would set the pace."""
        return self.row if self.facts.newton else generic.observed_curvature(self.row, self.facts.eta_unit)


class Point(NamedTuple):
    """The sums at some predictor. Its weights and its working residuals are in the pieces."""

    sums: Sums[Any]
    weighing: Weighing
    residual_squares: float
    eta_squares: float  # with the weights
    slope: float  # of the log-likelihood, along the pieces' step

    @property
    def valid(self) -> bool:
        return math.isfinite(self.sums.loss + self.sums.probe + self.weighing.total + self.residual_squares)

    @property
    def noise(self) -> float:
        """The size of a row's working residual. One wild row cannot make both the squares and the loss huge."""
        return math.sqrt(min(self.residual_squares, 2 * abs(self.sums.loss) or math.inf) / self.weighing.total)

    @property
    def eta_size(self) -> float:
        return math.sqrt(self.eta_squares / self.weighing.total)


class Movement(NamedTuple):
    """What a step does to the rows' predictors."""

    largest: float
    gained: float = 0.0  # squares, of the rows that move towards the end of their range at which they lie
    harmed: float = 0.0  # and of the others
    largest_harm: float = 0.0

    def merged(self, other: "Movement") -> "Movement":
        largest, largest_harm = max(self.largest, other.largest), max(self.largest_harm, other.largest_harm)
        return Movement(largest, self.gained + other.gained, self.harmed + other.harmed, largest_harm)

    def separates(self, harm: float) -> bool:
        return self.largest > _LONG_STEP and self.harmed < harm * self.gained


@dataclass(frozen=True)
class AbsorbedSolution:
    coefficients: Coefficients
    point: Point
    projected: Projected  # the last step
    outcome: Outcome
    certificate: rectifier.Certificate | None = None  # its rows have been dropped, so the fit must begin again


class Newton:
    """Of the rows that are live when it is made."""

    def __init__(self, panel: Panel, likelihood: Likelihood, drops_separated: bool, iterations: int = 0) -> None:
        self.panel, self.likelihood, self.iterations = panel, likelihood, iterations
        self._engine, self._drops_separated = panel.engine, drops_separated
        self._has_sparse_columns = self._engine.basis.size > self._engine.basis.dense
        self.projection = Projection(panel, self._has_sparse_columns)
        self._coefficients = Coefficients(np.zeros(self._engine.basis.size), panel.zeros())
        self._suspicious_harm = _SUSPICIOUS_HARM

    def start(self, level: float, opening: Code[AnyRow]) -> None:
        """From R's start or, where that leaves the link's domain, the nearest point towards a flat `level`."""
        self.panel.each(_start_flat, level)
        if self.likelihood.facts.linear:
            return
        point = self._evaluate(opening)
        if point.valid and point.weighing.total > 0:
            projected = self.projection.solve(point.weighing, self._accuracy(point, _ROUGHEST))
            for length in _RETREATS:
                if self._evaluate(self.likelihood.row, length).valid:
                    self._move(length, projected)
                    return
        raise DataError("No start was found that keeps the mean in the link's range. Try another link, such as log.")

    def solve(self) -> AbsorbedSolution:
        """From where it stands."""
        solution = self._iterate()
        highest, least = self.likelihood.highest, _WEIGHTLESS * solution.point.weighing.total
        if highest is None or not self._drops_separated or solution.certificate:
            return solution
        if not self.panel.each(rectifier.suspect_weightless_rows, highest, least):
            return solution
        if certificate := rectifier.drop_separated(self.panel, highest, self._has_sparse_columns):
            return replace(solution, certificate=certificate)
        return replace(solution, point=self._evaluate(self.likelihood.row))

    def _iterate(self) -> AbsorbedSolution:
        likelihood, options = self.likelihood, self._engine.options
        share, sizes = EXACT if likelihood.facts.linear else _ROUGHEST, []
        point = self._evaluate(likelihood.for_steps)
        if not point.valid:
            raise DataError("The sums of squares overflow. Rescale the columns, the weights or the response.")
        while True:
            self._engine.log("irls", point.sums.loss)
            projected = self.projection.solve(point.weighing, self._accuracy(point, share))
            movement = self.panel.each(_movement, likelihood.highest, combine=Movement.merged)
            sizes.append(movement.largest / (unit := self._unit(point, options.tol)))

            outcome = self._outcome(point, projected, movement, sizes, is_exact=share == EXACT)
            if outcome is None and self._suspects(movement):
                if certificate := rectifier.drop_separated(
                    self.panel, likelihood.highest or 0, self._has_sparse_columns
                ):
                    return AbsorbedSolution(self._coefficients, point, projected, Outcome.SEPARATED, certificate)
                point = self._evaluate(likelihood.row if share == EXACT else likelihood.for_steps)
                continue
            if outcome is Outcome.CONVERGED:
                self._move(1.0, projected)
            if outcome is not None:
                return self._ended(point, projected, outcome, is_exact=share == EXACT)

            # What this step leaves is about its square, and its own error.
            is_last_but_one = (
                likelihood.facts.linear or sizes[-1] * (sizes[-1] + share) <= _LAST_STEP_SLACK * options.tol
            )
            progress = math.sqrt(projected.explained / point.weighing.total) / unit
            is_near = is_last_but_one or sizes[-1] <= _STALLED_SIZE
            share = EXACT if is_near else min(max(progress, _FINEST), _ROUGHEST)
            following = self._advance(point, projected, likelihood.row if is_near else likelihood.for_steps)
            if following is None:
                return self._ended(point, projected, Outcome.STUCK, is_exact=False)
            point = following
            self.iterations += 1

    def _outcome(
        self, point: Point, projected: Projected, movement: Movement, sizes: list[float], is_exact: bool
    ) -> Outcome | None:
        options, facts = self._engine.options, self.likelihood.facts
        if not (projected.converged and math.isfinite(movement.largest)):
            return Outcome.UNSOLVED
        earlier, latest = sizes[:-_STALLED_STEPS], sizes[-_STALLED_STEPS:]
        has_stalled = bool(earlier) and min(earlier) <= min(latest) and sizes[-1] <= _STALLED_SIZE
        if is_exact and (sizes[-1] <= _LAST_STEP_SLACK * options.tol or has_stalled):
            return Outcome.CONVERGED if (projected.factor.keep == self.projection.allowed).all() else Outcome.SINGULAR
        has_no_gain = projected.explained < VANISHED_GAIN * facts.mean_weight
        if not self._drops_separated and has_no_gain and movement.separates(_NO_HARM):
            return Outcome.SEPARATED
        return Outcome.EXHAUSTED if self.iterations >= options.max_iter else None

    def _ended(self, point: Point, projected: Projected, outcome: Outcome, is_exact: bool) -> AbsorbedSolution:
        """A fit that has failed still reports the standard errors of where it stands."""
        if not is_exact:
            point = self._evaluate(self.likelihood.row)
            factor = self.projection.solve(point.weighing, self._accuracy(point, EXACT)).factor
            projected = projected._replace(factor=factor)
        return AbsorbedSolution(self._coefficients, point, projected, outcome)

    def _suspects(self, movement: Movement) -> bool:
        """Marks the rows that the step may be separating. After a false alarm, it takes a plainer case."""
        if not (self._drops_separated and movement.separates(self._suspicious_harm)):
            return False
        self._suspicious_harm = _MORE_SUSPICIOUS * movement.harmed / movement.gained
        suspect, highest = rectifier.suspect_moving_rows, self.likelihood.highest
        return bool(self.panel.each(suspect, highest, movement.largest_harm, movement.largest))

    def _unit(self, point: Point, tol: float) -> float:
        """The change in a row's predictor that the tolerance is a share of."""
        eta_unit = self.likelihood.facts.eta_unit
        rounding = _STEP_ROUNDING * (point.eta_size + eta_unit) / (_LAST_STEP_SLACK * tol)
        return max(min(point.noise, eta_unit or math.inf), rounding, np.finfo(float).tiny)

    def _accuracy(self, point: Point, share: float) -> Accuracy:
        eta_unit = self.likelihood.facts.eta_unit
        wanted = _ENOUGH * self._engine.options.tol * min(point.noise, eta_unit or math.inf)
        return Accuracy(share, enough=max(wanted, _ROUNDING * (point.eta_size + point.noise + eta_unit)))

    def _evaluate(self, row: Code[AnyRow], length: float = 0.0) -> Point:
        """At this `length` of the pieces' step."""
        request = Request(row, np.zeros(1), self.likelihood.parameters, columns=False)
        by_level, (sums, totals) = self.panel.by_level(_evaluate, self.panel.zeros(), request, length)
        weight, *others = totals.tolist()
        return Point(sums, Weighing(by_level, weight), *others)

    def _advance(self, point: Point, projected: Projected, row: Code[AnyRow]) -> Point | None:
        noise = loss_noise(point.sums.loss, point.residual_squares, point.sums.count)
        for length in step_lengths():
            trial = self._evaluate(row, length)
            fall, overshot = point.sums.loss - trial.sums.loss, trial.slope < -OVERSHOOT * projected.explained
            is_better = self.likelihood.facts.monotone or is_acceptable(
                fall, length * projected.explained, noise, overshot
            )
            if trial.valid and is_better:
                self._move(length, projected)
                return trial
            if length**2 * projected.explained < _ROUNDING**2 * point.eta_squares:
                break
        return None

    def _move(self, length: float, projected: Projected) -> None:
        self.panel.each(_move, length)
        self._coefficients = self._coefficients.plus(length, projected.coefficients)


def _start_flat(piece: Piece, level: float) -> None:
    xp, offset = piece.device.xp, piece.block(columns=False).offset
    piece.eta.set(level + (xp.zeros(piece.rows) if offset is None else offset))
    piece.effects.set(level + xp.zeros(piece.levels.groups))


def _evaluate(
    piece: Piece, table: Array, level_weights: Array, request: Request[Any], length: float
) -> tuple[Sums[Any], np.ndarray]:
    """Also the numbers of a `Point`."""
    device, step = piece.device, piece.step.get() if length else None
    eta = piece.eta.get() if step is None else piece.eta.get() + length * step
    score, curvature, sums = device.terms_and_sums(replace(piece.block(columns=False), offset=eta), request)
    weights = device.xp.maximum(curvature, _LEAST_CURVATURE * device.xp.abs(score))
    target = quotient(device, score, weights)
    piece.set_least_squares(weights, target, level_weights)
    slope = 0.0 if step is None else dot(score, step)
    return sums, np.array([float(weights.sum()), dot(score, target), dot(weights * eta, eta), slope])


def _movement(piece: Piece, highest: float | None) -> Movement:
    xp, step = piece.device.xp, piece.step.get()
    largest = max(float(step.max()), -float(step.min()))
    if highest is None or largest <= _LONG_STEP:
        return Movement(largest if largest == largest else math.inf, harmed=dot(step, step))
    gain = xp.maximum(rectifier.towards_end(piece, highest) * step, 0.0)
    harm = xp.abs(step) - gain
    return Movement(largest if largest == largest else math.inf, dot(gain, gain), dot(harm, harm), float(harm.max()))


def _move(piece: Piece, length: float) -> None:
    piece.eta.set(piece.eta.get() + length * piece.step.get())
    piece.effects.set(piece.effects.get() + length * piece.effects_step.get())
