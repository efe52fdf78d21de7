"""Following a path of penalties on some of the columns, for all the rows and for the rest of each fold at once."""

import enum
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.strengths import Strengths
from gpuirls.solvers.curvature import ByColumns, ByGram, Curvature, gathered_columns
from gpuirls.solvers.elastic_net import Penalty
from gpuirls.solvers.problem import Point
from gpuirls.solvers.proximal import Optimum, proximal_newton, quasi_newton, side_by_side
from gpuirls_kernels.rows.generic import Fold

_PENALTIES_A_SWEEP = 8  # penalties that share their sweeps. All start from the last one before them.
_STEPS_A_SWEEP = 3  # so shared, take the time of one sweep alone


class Method(enum.Enum):
    """What steers the steps."""

    GRAM = enum.auto()
    COLUMNS = enum.auto()  # which the solver holds
    QUASI_NEWTON = enum.auto()


class TrainingSet(NamedTuple):
    """All the rows, or all but one fold of them."""

    weight: float
    left_out: Fold | None = None

    def rows_of(self, problem: GlmProblem) -> GlmProblem:
        return problem if self.left_out is None else problem.folded(self.left_out._replace(inside=0.0))


class PathFit(NamedTuple):
    """One training set's fit at one penalty."""

    beta: np.ndarray  # for all the columns
    converged: bool
    iterations: int
    held_out_deviance: float


class WorkingSet:
    def __init__(
        self,
        whole: GlmProblem,
        columns: np.ndarray,
        strengths: Strengths,
        training_sets: Sequence[TrainingSet],
        resumable: bool,
    ) -> None:
        """`columns` is a mask, and the first training set has all the rows. A `resumable` fit offers its steps to a checkpoint."""
        self._whole, self._strengths, self._training_sets, self._resumable = whole, strengths, training_sets, resumable
        self._kept = np.tile(columns, whole.facts.predictors)
        self._is_whole = bool(columns.all())
        # On a row of high leverage Fisher's curvature may be far from the true one, and the steps would then crawl.
        self._problem = (whole if self._is_whole else whole.on_columns(columns)).with_observed_curvature()

    def follow(self, alphas: Sequence[float], starts: Sequence[Point], method: Method) -> Iterator[list[PathFit]]:
        """For each penalty, the fit of each training set, whose first start is a point of the whole problem."""
        problem, training_sets = self._problem, self._training_sets
        # This comes before any fold is made, as that may build on its Gram.
        first = self._start(problem, starts[0], Gram.EXACT if method is Method.GRAM else Gram.NONE)
        folds = [
            (training.rows_of(problem), training.left_out and problem.folded(training.left_out))
            for training in training_sets
        ]
        parts, held_out = [part for part, _ in folds], [fold for _, fold in folds if fold]
        free_gram = Gram.EXACT if method is Method.GRAM and problem.facts.linear else Gram.NONE
        points = [
            first,
            *(self._start(part, start, free_gram) for part, start in zip(parts[1:], starts[1:], strict=True)),
        ]

        together = _PENALTIES_A_SWEEP if method is Method.GRAM and problem.shares_sweeps and len(alphas) > 1 else 1
        curvatures = self._curvatures(method, parts, points, _STEPS_A_SWEEP if together > 1 else 1)
        for start in range(0, len(alphas), together):
            if curvatures:
                found = self._by_newton(curvatures, alphas[start : start + together], points)
            else:
                found = [self._by_quasi_newton(parts, alphas[start], points)]
            points = [optimum.point for optimum in found[-1]]
            yield from self._reached(found, held_out)
            if len(found) > 1 and start + together < len(alphas):
                for curvature, earlier, latest in zip(curvatures, found[-2], points, strict=True):
                    cast(ByGram, curvature).keep_up(earlier.point, latest)

    def _start(self, part: GlmProblem, start: Point, gram: Gram) -> Point:
        serves = self._is_whole and (start.sums.gram is not None or not gram)
        return start if serves else part.evaluate(start.beta[self._kept], gram)

    def _penalty(self, alpha: float, training: TrainingSet) -> Penalty:
        return self._strengths.penalty(alpha, training.weight).of(self._kept)

    def _curvatures(
        self, method: Method, parts: list[GlmProblem], points: list[Point], steps_a_sweep: int
    ) -> list[Curvature]:
        if method is Method.QUASI_NEWTON:
            return []
        if method is Method.COLUMNS:
            columns = gathered_columns(self._problem)
            return [ByColumns(part, columns, point.beta) for part, point in zip(parts, points, strict=True)]
        gram_a_weight = points[0].sums.known_gram / self._training_sets[0].weight
        return [
            ByGram(part, training.weight * gram_a_weight if point.sums.gram is None else point.sums.gram, steps_a_sweep)
            for training, part, point in zip(self._training_sets, parts, points, strict=True)
        ]

    def _by_newton(
        self, curvatures: list[Curvature], alphas: Sequence[float], points: list[Point]
    ) -> list[list[Optimum]]:
        training_sets = len(self._training_sets)
        descents = [
            proximal_newton(curvature, self._penalty(alpha, training), point, self._log)
            for alpha in alphas
            for training, curvature, point in zip(self._training_sets, curvatures, points, strict=True)
        ]

        def sweep(betas: dict[int, np.ndarray]) -> list[Point]:
            parts = [cast(GlmProblem, curvatures[place % training_sets].problem) for place in betas]
            return self._problem.evaluate_each(parts, list(betas.values()))

        optima = side_by_side(descents, sweep)
        return [optima[start : start + training_sets] for start in range(0, len(optima), training_sets)]

    def _by_quasi_newton(self, parts: list[GlmProblem], alpha: float, points: list[Point]) -> list[Optimum]:
        diagonal = self._diagonal / self._training_sets[0].weight
        return [
            quasi_newton(part, training.weight * diagonal, self._penalty(alpha, training), point, self._log)
            for training, part, point in zip(self._training_sets, parts, points, strict=True)
        ]

    @functools.cached_property
    def _diagonal(self) -> np.ndarray:
        """About that of the Gram."""
        return self._strengths.squares[self._kept] * self._whole.typical_curvature()

    def _reached(self, found: list[list[Optimum]], held_out: list[GlmProblem]) -> Iterator[list[PathFit]]:
        betas = [optimum.beta for optima in found for optimum in optima[1:]]
        points = iter(self._problem.evaluate_each(held_out * len(found), betas))
        for optima in found:
            deviances = [np.nan, *(fold.deviance(next(points).sums.loss) for fold in held_out)]
            yield [
                PathFit(self._widened(optimum.beta), optimum.converged, optimum.iterations, deviance)
                for optimum, deviance in zip(optima, deviances, strict=True)
            ]

    def _widened(self, beta: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self._kept))
        whole[self._kept] = beta
        return whole

    def _log(self, stage: str, objective: float, beta: np.ndarray) -> None:
        self._whole.engine.log(stage, objective, self._widened(beta) if self._resumable else None)
