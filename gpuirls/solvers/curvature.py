"""What steers a penalized fit's steps. The score decides the answer, so it is renewed only when that saves time."""

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls.solvers.coordinate_descent import HeldColumns, Quadratic, WeightedColumns, WholeGram, descend
from gpuirls.solvers.elastic_net import Penalty, minimize_quadratic
from gpuirls.solvers.problem import Point, Problem

_LARGEST_EXACT = 300  # coefficients, up to which a lasso's step is exact
_PROBE = 1e-4  # of the residuals' length: a step over which the score is linear, and still changes well above rounding
_TRUSTED_CHANGE = 10  # a secant whose curvature differs from the Gram's by more than this factor is not learnt from


class Curvature:
    """One set of rows' curvature, which several descents may share."""

    quadratic: Quadratic

    def __init__(self, problem: Problem) -> None:
        self.problem, self.slow_steps = problem, 0

    @property
    def wanted(self) -> Gram:
        """Of the next sweep."""
        return Gram.NONE

    def reached(self, point: Point, iteration: int) -> None:
        """A descent has moved to this point."""

    def target(self, point: Point, penalty: Penalty, resolution: float) -> np.ndarray:
        """Where the quadratic and the penalty lead."""
        return descend(self.quadratic, point.sums.score, point.beta, penalty, resolution)


class ByGram(Curvature):
    """It is renewed once slow steps have cost as much as that does."""

    quadratic: WholeGram

    def __init__(self, problem: Problem, gram: np.ndarray, steps_a_sweep: float) -> None:
        """Steps that share their sweeps are cheaper, by `steps_a_sweep`."""
        super().__init__(problem)
        self.quadratic = WholeGram(gram)
        self._patience = steps_a_sweep * problem.engine.backend.costs(problem.facts.predictors).rough

    @property
    def wanted(self) -> Gram:
        facts = self.problem.facts
        if facts.linear:
            return Gram.NONE
        if not self.problem.engine.is_large(facts.predictors):
            return Gram.EXACT
        return Gram.ROUGH if self.slow_steps > self._patience else Gram.NONE

    def reached(self, point: Point, iteration: int) -> None:
        if point.sums.gram is not None:
            self.quadratic, self.slow_steps = WholeGram(point.sums.gram), 0

    def target(self, point: Point, penalty: Penalty, resolution: float) -> np.ndarray:
        if len(point.beta) > _LARGEST_EXACT and penalty.l1.any():
            return super().target(point, penalty, resolution)
        return minimize_quadratic(self.quadratic.gram, point.sums.score, point.beta, penalty, resolution)

    def keep_up(self, earlier: Point, latest: Point) -> None:
        """Along a path, the curvature changes mostly in its size, and in the path's own direction.

        A short step in a random direction gives the size. The path's step s, and the gradient's change y over it, then
        give BFGS's update, G + y y' / s'y - G s s'G / s'Gs.
        """
        gram, diagonal = self.quadratic.gram, self.quadratic.diagonal
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(gram))
        probe = _PROBE * signs * np.sqrt(latest.residual_squares / len(gram) / np.where(diagonal > 0, diagonal, np.inf))
        probed = self.problem.evaluate(latest.beta + probe, Gram.NONE)
        gain = probe @ (latest.sums.score - probed.sums.score) / (probe @ gram @ probe)
        if 1 / _TRUSTED_CHANGE < gain < _TRUSTED_CHANGE:
            gram = gain * gram
        step, change = latest.beta - earlier.beta, earlier.sums.score - latest.sums.score
        expected_change = gram @ step
        seen, expected = step @ change, step @ expected_change
        if expected / _TRUSTED_CHANGE < seen < expected * _TRUSTED_CHANGE:
            gram = gram + np.outer(change, change / seen) - np.outer(expected_change, expected_change / expected)
        self.quadratic = WholeGram(gram)


class ByColumns(Curvature):
    """The solver holds the columns, and weights them again after each descent's first step, or after a slow one."""

    quadratic: WeightedColumns

    def __init__(self, problem: Problem, columns: HeldColumns, beta: np.ndarray) -> None:
        super().__init__(problem)
        self._columns = columns
        self._weigh(beta)

    def _weigh(self, beta: np.ndarray) -> None:
        curvature = np.concatenate(self.problem.engine.each(_curvatures, self.problem.terms(beta), divide=False))
        self.quadratic, self.slow_steps = WeightedColumns(self._columns, curvature), 0

    def reached(self, point: Point, iteration: int) -> None:
        if not self.problem.facts.linear and (iteration == 1 or self.slow_steps > 1):
            self._weigh(point.beta)


def gathered_columns(problem: Problem) -> HeldColumns:
    """From every device and rank."""
    values = np.empty((problem.size, problem.engine.rows), np.float32)
    np.concatenate(problem.engine.each(_columns), axis=1, out=values)
    return HeldColumns(values, np.square(values))


def _columns(context: object, device: Device, block: Block) -> list[np.ndarray]:
    return [on_host(piece).T.astype(np.float32, order="C") for _, piece in lines(device, block)]


def _curvatures(context: object, device: Device, block: Block, terms: TermsFunction) -> list[np.ndarray]:
    return [on_host(terms(context, device, block)[1])]
