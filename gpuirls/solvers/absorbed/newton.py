"""Newton's method on the slopes and all the effects. Early steps are solved roughly, and the last exactly.

Every step starts from the score of the rows themselves, so an error in one is mended by the next. The fit has converged
only when an exact step moves no row's predictor by more than the tolerance.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuirls.engine.panel import Panel
from gpuirls.errors import DataError
from gpuirls.solvers.absorbed import predictor, rectifier
from gpuirls.solvers.absorbed.forcing import LAST_STEP_SLACK, ROUGHEST, ForcingSequence
from gpuirls.solvers.absorbed.predictor import Likelihood, Movement, Point
from gpuirls.solvers.absorbed.projection import EXACT, Accuracy, Coefficients, Projected, Projection
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.irls import Outcome
from gpuirls.solvers.line_search import OVERSHOOT, is_acceptable, loss_noise, step_lengths
from gpuirls.solvers.separation import VANISHED_GAIN
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow

if TYPE_CHECKING:  # spares other fits the import of its solvers
    from gpuirls.solvers.elastic_net import Penalty

_ENOUGH = 1e-2  # of the tolerance: an error in the effects that the test of convergence cannot see
_ROUNDING = 1e-14  # of the predictor's size, in one solution
_STEP_ROUNDING = 1e-12  # and in the largest of a step's rows
_RETREATS = (1.0, 0.5, 0.1, 0.0)  # shares of the way from the flat start to R's
_SUSPICIOUS_HARM, _MORE_SUSPICIOUS, _NO_HARM = 1e-4, 1e-2, 1e-10  # of a step, in squares, as a share of its gain
_STILL_SLOPES = 0.1  # of a step that separates
_WEIGHTLESS = 1e-11  # of all the weight. The solver might not see such a row move.


@dataclass(frozen=True)
class AbsorbedSolution:
    coefficients: Coefficients
    point: Point
    projected: Projected  # the last step
    outcome: Outcome
    certificate: rectifier.Certificate | None = None  # its rows have been dropped, so the fit must begin again


class Newton:
    """An inexact Newton method for the slopes and the effects, on the rows that the panel has not dropped."""

    def __init__(
        self,
        panel: Panel,
        likelihood: Likelihood,
        drops_separated: bool,
        iterations: int = 0,
        penalty: "Penalty | None" = None,
    ) -> None:
        """The `penalty` is on the slopes, and holds any bounds."""
        self.panel, self.likelihood, self.iterations = panel, likelihood, iterations
        self._engine, self._drops_separated = panel.engine, drops_separated
        self.projection = Projection(panel)
        self._penalty = penalty
        if penalty:
            self.projection.slopes = self._penalized_step
        self._forcing = ForcingSequence(likelihood.facts, self._engine.options.tol)
        self._coefficients = Coefficients(np.zeros(self._engine.basis.size), panel.zeros())
        self._suspicious_harm = _SUSPICIOUS_HARM
        self._at_start: Point | None = None  # until the first step has used it

    def _penalized_step(self, factor: Factor, score: np.ndarray) -> np.ndarray:
        """The effects are free, so the best step under a penalty is that of the slopes' reduced quadratic."""
        assert self._penalty
        return self._penalty.step(factor, self._coefficients.beta, score)

    def _penalty_rise(self, step: np.ndarray) -> float:
        beta = self._coefficients.beta
        return self._penalty.rise(beta, beta + step) if self._penalty else 0.0

    def _is_outside_bounds(self) -> bool:
        """Tells whether a start had to retreat from them. Rounding may also leave a slope just outside."""
        beta = self._coefficients.beta
        return bool(self._penalty and not np.allclose(self._penalty.feasible(beta), beta, rtol=_STEP_ROUNDING, atol=0))

    def start(self, level: float, opening: Code[AnyRow]) -> None:
        """Sets the predictor to R's start or, where that leaves the link's domain, to the nearest point towards a flat `level`."""
        self.panel.each(predictor.start_flat, level)
        if self.likelihood.facts.linear:
            return
        point = self._evaluate(opening)
        if point.valid and point.weight_sums.total > 0:
            projected = self.projection.solve(point.weight_sums, self._accuracy(point, ROUGHEST))
            for length in _RETREATS:
                if (point := self._evaluate(self._forcing.row_of(self.likelihood), length)).valid:
                    self._move(length, projected)
                    self._at_start = point
                    return
        raise DataError("No start was found that keeps the mean in the link's range. Try another link, such as log.")

    def solve(self) -> AbsorbedSolution:
        """Iterates from the current predictor until it converges, or until it has dropped separated rows."""
        solution = self._iterate()
        self._forcing = ForcingSequence(self.likelihood.facts, self._engine.options.tol)
        highest, least = self.likelihood.highest, _WEIGHTLESS * solution.point.weight_sums.total
        if highest is None or not self._drops_separated or solution.certificate:
            return solution
        if not self.panel.each(rectifier.suspect_weightless_rows, highest, least):
            return solution
        if certificate := self._drop_separated(effects_first=False):
            return replace(solution, certificate=certificate)
        return replace(solution, point=self._evaluate(self.likelihood.row))

    def under(self, penalty: "Penalty") -> None:
        """Prepares to go on from where it stands, under the next penalty of a path."""
        self._penalty, self.iterations = penalty, 0

    def carry_on(self, likelihood: Likelihood) -> None:
        """Prepares to go on from the current predictor, after rows have been dropped."""
        self.likelihood, self._suspicious_harm = likelihood, _SUSPICIOUS_HARM
        self.projection.reconsider_aliasing()
        self._forcing = ForcingSequence(likelihood.facts, self._engine.options.tol, staleness=math.inf)

    def _iterate(self) -> AbsorbedSolution:
        likelihood, forcing = self.likelihood, self._forcing
        point, self._at_start = self._at_start or self._evaluate(forcing.row_of(likelihood)), None
        if not point.valid:
            raise DataError("The sums of squares overflow. Rescale the columns, the weights or the response.")
        while True:
            self._engine.log("irls", point.sums.loss)
            renews = forcing.renews_columns() or self.projection.is_ill_conditioned
            solve = self.projection.solve if renews else self.projection.solve_target
            projected = solve(point.weight_sums, self._accuracy(point, forcing.share))
            if self._penalty:  # what the step promises is then less the penalty's rise
                promised = projected.explained - self._penalty_rise(projected.coefficients.beta)
                projected = projected._replace(explained=max(promised, 0.0))
            movement = self.panel.each(predictor.movement, likelihood.highest, combine=Movement.merged)
            was_exact = forcing.is_exact
            forcing.note(point, projected, movement, self._unit(point))

            if outcome := self._outcome(projected, movement, was_exact):
                if outcome is Outcome.CONVERGED:
                    self._move(1.0, projected)
                return self._ended(point, projected, outcome, was_exact)
            if self._suspects(movement):
                only_effects_move = np.abs(projected.coefficients.beta).max() < _STILL_SLOPES * movement.largest
                if certificate := self._drop_separated(only_effects_move):
                    return AbsorbedSolution(self._coefficients, point, projected, Outcome.SEPARATED, certificate)
                point = self._evaluate(forcing.row_of(likelihood))  # the step was overwritten
                continue
            following = self._advance(point, projected, forcing.row_of(likelihood))
            if following is None:
                return self._ended(point, projected, Outcome.STUCK, is_exact=False)
            point = following
            self.iterations += 1

    def _outcome(self, projected: Projected, movement: Movement, is_exact: bool) -> Outcome | None:
        options, facts = self._engine.options, self.likelihood.facts
        if not (projected.converged and math.isfinite(movement.largest)):
            return Outcome.UNSOLVED
        if is_exact and self._forcing.has_settled:
            return Outcome.CONVERGED if (projected.factor.keep == self.projection.allowed).all() else Outcome.SINGULAR
        has_no_gain = projected.explained < VANISHED_GAIN * facts.mean_weight
        if not self._drops_separated and has_no_gain and movement.separates(_NO_HARM):
            return Outcome.SEPARATED
        return Outcome.EXHAUSTED if self.iterations >= options.max_iter else None

    def _ended(self, point: Point, projected: Projected, outcome: Outcome, is_exact: bool) -> AbsorbedSolution:
        """A fit that has failed still reports the standard errors of where it stands."""
        if not is_exact:
            point = self._evaluate(self.likelihood.row)
            factor = self.projection.solve(point.weight_sums, self._accuracy(point, EXACT)).factor
            projected = projected._replace(factor=factor)
        return AbsorbedSolution(self._coefficients, point, projected, outcome)

    def _drop_separated(self, effects_first: bool) -> rectifier.Certificate | None:
        """A penalty or a bound keeps the slopes finite, so only the effects can then separate rows."""
        return rectifier.drop_separated(self.panel, self.likelihood.highest or 0, effects_first, not self._penalty)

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
        rounding = _STEP_ROUNDING * (point.eta_size + eta_unit) / (LAST_STEP_SLACK * self._engine.options.tol)
        return max(min(point.noise, eta_unit or math.inf), rounding, np.finfo(float).tiny)

    def _accuracy(self, point: Point, share: float) -> Accuracy:
        eta_unit = self.likelihood.facts.eta_unit
        wanted = _ENOUGH * self._engine.options.tol * min(point.noise, eta_unit or math.inf)
        return Accuracy(share, enough=max(wanted, _ROUNDING * (point.eta_size + point.noise + eta_unit)))

    def _evaluate(self, row: Code[AnyRow], length: float = 0.0) -> Point:
        return predictor.evaluate(self.panel, row, self.likelihood.parameters, length)

    def _advance(self, point: Point, projected: Projected, row: Code[AnyRow]) -> Point | None:
        noise = loss_noise(point.sums.loss, point.residual_squares, point.sums.count)
        step, takes_any = projected.coefficients.beta, self.likelihood.facts.monotone or self._is_outside_bounds()
        for length in step_lengths():
            trial = self._evaluate(row, length)
            fall = point.sums.loss - trial.sums.loss - self._penalty_rise(length * step)
            overshot = trial.slope - self._penalty_rise(step) < -OVERSHOOT * projected.explained
            is_better = takes_any or is_acceptable(fall, length * projected.explained, noise, overshot)
            if trial.valid and is_better:
                self._move(length, projected)
                return trial
            if length**2 * projected.explained < _ROUNDING**2 * point.eta_squares:
                break
        return None

    def _move(self, length: float, projected: Projected) -> None:
        self.panel.each(predictor.move, length)
        self._coefficients = self._coefficients.plus(length, projected.coefficients)
