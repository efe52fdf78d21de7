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
_STALE_ERROR = 0.1  # of a step, for each unit of change in the weights since the columns were demeaned
_SLOW_FALL = 0.3  # the share of the decrement that a step leaves. Under separation it is 1 / e.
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
_STILL_SLOPES = 0.1  # of such a step
_WEIGHTLESS = 1e-11  # of all the weight. The solver might not see such a row move.


class Likelihood(NamedTuple):
    row: Code[AnyRow]  # with the expected curvature, which the standard errors use
    parameters: tuple[float, ...]
    facts: Facts
    highest: float | None  # of the response, if rows can be separated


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


class _Pace:
    """How much care the next step needs, from those before it.

    The score decides the answer and the Gram only the speed. So the columns are demeaned afresh only when their old
    Gram has begun to hold the steps back, and for the last step, which gives the standard errors.
    """

    def __init__(self, facts: Facts, tol: float, staleness: float = 1.0) -> None:
        self._facts, self._tol = facts, tol
        self.share = EXACT if facts.linear else _ROUGHEST  # of the step, that may be error
        self._staleness = staleness  # about the relative change in the weights, since the columns were demeaned
        self._sizes: list[float] = []  # each step's largest change in a row's predictor, in units
        self._decrements: list[float] = []

    @property
    def is_exact(self) -> bool:
        return self.share == EXACT

    @property
    def has_settled(self) -> bool:
        earlier, latest = self._sizes[:-_STALLED_STEPS], self._sizes[-_STALLED_STEPS:]
        has_stalled = bool(earlier) and min(earlier) <= min(latest) and latest[-1] <= _STALLED_SIZE
        return latest[-1] <= _LAST_STEP_SLACK * self._tol or has_stalled

    def row_of(self, likelihood: Likelihood) -> Code[AnyRow]:
        """In a small group the expected curvature may be far from the true one, and the slowest group sets the pace."""
        is_enough = self._facts.newton or self.is_exact
        return likelihood.row if is_enough else generic.observed_curvature(likelihood.row, self._facts.eta_unit)

    def renews_columns(self) -> bool:
        """If so, they count as fresh from now on."""
        is_slow = len(self._decrements) > 1 and self._decrements[-1] > _SLOW_FALL * self._decrements[-2]
        holds_back = _STALE_ERROR * self._staleness > min([1.0, *self._sizes[-1:]])
        renews = self.is_exact or is_slow or holds_back
        self._staleness = 0.0 if renews else self._staleness
        return renews

    def note(self, point: Point, projected: Projected, movement: Movement, unit: float) -> None:
        size, typical = movement.largest / unit, math.sqrt(projected.explained / point.weighing.total)
        self._sizes.append(size)
        self._decrements.append(projected.explained)
        left = size * (size + self.share + _STALE_ERROR * self._staleness)  # by this step: its square, and its errors
        is_near = self._facts.linear or left <= _LAST_STEP_SLACK * self._tol or size <= _STALLED_SIZE
        self.share = EXACT if is_near else min(max(typical / unit, _FINEST), _ROUGHEST)
        self._staleness += typical / (self._facts.eta_unit or point.eta_size or math.inf)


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
        self.projection = Projection(panel)
        self._pace = _Pace(likelihood.facts, self._engine.options.tol)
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
        self._pace = _Pace(self.likelihood.facts, self._engine.options.tol)
        highest, least = self.likelihood.highest, _WEIGHTLESS * solution.point.weighing.total
        if highest is None or not self._drops_separated or solution.certificate:
            return solution
        if not self.panel.each(rectifier.suspect_weightless_rows, highest, least):
            return solution
        if certificate := rectifier.drop_separated(self.panel, highest, effects_first=False):
            return replace(solution, certificate=certificate)
        return replace(solution, point=self._evaluate(self.likelihood.row))

    def carry_on(self, likelihood: Likelihood) -> None:
        """After rows have been dropped."""
        self.likelihood, self._suspicious_harm = likelihood, _SUSPICIOUS_HARM
        self.projection.reconsider_aliasing()
        self._pace = _Pace(likelihood.facts, self._engine.options.tol, staleness=math.inf)

    def _iterate(self) -> AbsorbedSolution:
        likelihood, pace = self.likelihood, self._pace
        point = self._evaluate(pace.row_of(likelihood))
        if not point.valid:
            raise DataError("The sums of squares overflow. Rescale the columns, the weights or the response.")
        while True:
            self._engine.log("irls", point.sums.loss)
            renews = pace.renews_columns() or self.projection.is_delicate
            solve = self.projection.solve if renews else self.projection.solve_target
            projected = solve(point.weighing, self._accuracy(point, pace.share))
            movement = self.panel.each(_movement, likelihood.highest, combine=Movement.merged)
            was_exact = pace.is_exact
            pace.note(point, projected, movement, self._unit(point))

            if outcome := self._outcome(projected, movement, was_exact):
                if outcome is Outcome.CONVERGED:
                    self._move(1.0, projected)
                return self._ended(point, projected, outcome, was_exact)
            if self._suspects(movement):
                only_effects_move = np.abs(projected.coefficients.beta).max() < _STILL_SLOPES * movement.largest
                if certificate := rectifier.drop_separated(self.panel, likelihood.highest or 0, only_effects_move):
                    return AbsorbedSolution(self._coefficients, point, projected, Outcome.SEPARATED, certificate)
                point = self._evaluate(pace.row_of(likelihood))  # the step was overwritten
                continue
            following = self._advance(point, projected, pace.row_of(likelihood))
            if following is None:
                return self._ended(point, projected, Outcome.STUCK, is_exact=False)
            point = following
            self.iterations += 1

    def _outcome(self, projected: Projected, movement: Movement, is_exact: bool) -> Outcome | None:
        options, facts = self._engine.options, self.likelihood.facts
        if not (projected.converged and math.isfinite(movement.largest)):
            return Outcome.UNSOLVED
        if is_exact and self._pace.has_settled:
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

    def _unit(self, point: Point) -> float:
        """The change in a row's predictor that the tolerance is a share of."""
        eta_unit = self.likelihood.facts.eta_unit
        rounding = _STEP_ROUNDING * (point.eta_size + eta_unit) / (_LAST_STEP_SLACK * self._engine.options.tol)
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
