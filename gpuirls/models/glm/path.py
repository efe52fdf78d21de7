"""A path of penalties. Where a lasso has many columns, few are active, so the path goes in segments:

1. Screen: keep the active columns, and those that the sequential strong rule of Tibshirani and others (2012) does not discard.
2. Fit the segment's penalties on a copy of that working set alone.
3. Check the KKT conditions of all those fits with one sweep of the whole design. The next segment starts at the first that left out a column
   whose score outweighs its penalty.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.errors import DataError
from gpuirls.fitting.report import given_start
from gpuirls.models.glm.penalties import Penalties
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.strengths import Strengths
from gpuirls.models.glm.working_set import Method, PathFit, TrainingSet, WorkingSet
from gpuirls.solvers.problem import Point

# Coefficients. Beyond these, factoring a Gram costs more than the sweeps that it saves. A lasso factors none.
_WIDEST_GRAM, _WIDEST_LASSO_GRAM = 2000, 3000
_ROWS_A_COLUMN, _MOST_HELD_CELLS = 20, 2**27  # up to which the solver holds a working set itself
_FLOAT32_DECADES = 10
_SCREENED_FROM = 500  # coefficients
_SEGMENT_LENGTHS = (16, 8, 4)  # penalties
_LARGEST_SHARE = 1 / 2  # of the columns

_STRONG_RULE = 0.9  # of a segment's last penalty. A column whose score is above this may enter.
_LEAST_SPARE, _MOST_SPARE, _SPARE_FOR_EACH = 50, 800, 0.6  # columns beside the active ones, and more for each of those


class Path:
    def __init__(self, problem: GlmProblem, penalties: Penalties, solver: str) -> None:
        self.problem, self._solver = problem, solver
        self._screens = penalties.l1_ratio > 0 and problem.size > _SCREENED_FROM
        with_gram = not self._screens and self._method(problem.basis.size) is Method.GRAM
        self.flat = problem.evaluate(problem.flat_start(), Gram.EXACT if with_gram else Gram.NONE)
        beta = problem.feasible(self.flat.beta)
        self._inside = self.flat if np.array_equal(beta, self.flat.beta) else problem.evaluate(beta, Gram.NONE)
        if not (self.flat.valid and self._inside.valid):
            raise DataError(
                "The model with no predictors is out of the link's range. Use an intercept, or another link."
            )
        self.strengths = Strengths.at_flat_start(problem, penalties, self.flat)

    def _method(self, columns: int) -> Method:
        rows, predictors = self.problem.engine.rows, self.problem.facts.predictors
        if self._solver != "auto":
            return Method.GRAM if self._solver == "cholesky" else Method.QUASI_NEWTON
        is_wide = predictors == 1 and rows <= _ROWS_A_COLUMN * columns
        if self._screens and is_wide and rows * columns <= _MOST_HELD_CELLS and self._suits_float32:
            return Method.COLUMNS
        widest = _WIDEST_LASSO_GRAM if self._screens else _WIDEST_GRAM
        return Method.GRAM if predictors * columns <= widest else Method.QUASI_NEWTON

    @functools.cached_property
    def _suits_float32(self) -> bool:
        """Whether the columns, the weights and the residuals are all of sizes whose products it can hold."""
        problem, squares = self.problem, self.strengths.squares
        curvature = problem.typical_curvature() * problem.facts.mean_weight
        sizes = np.append(squares[squares > 0] / problem.weight, [curvature, self.flat.dispersion])
        return bool((np.abs(np.log10(sizes)) < _FLOAT32_DECADES).all())

    def follow(self, alphas: Sequence[float], folds: Sequence[TrainingSet] = ()) -> Iterator[list[PathFit]]:
        """For each penalty: the fit of all the rows, then those that leave out a fold. Each starts from the last."""
        problem, training_sets = self.problem, [TrainingSet(self.problem.weight), *folds]
        is_single = len(alphas) == 1 and np.isfinite(alphas[0])
        parts = [training.rows_of(problem) for training in training_sets]
        points = [self._first_point(is_single), *problem.evaluate_each(parts[1:], [self._inside.beta] * len(folds))]
        columns, verified = np.zeros(problem.basis.size, bool), 0
        while len(alphas):
            # A segment that got nowhere keeps its columns, so the next has more.
            columns, length = self._next_segment(alphas, training_sets, points, columns & (not verified))
            working = WorkingSet(problem, columns, self.strengths, training_sets, resumable=is_single)
            method = self._method(int(columns.sum()))
            if columns.all():
                yield from working.follow(alphas, points, method)
                return
            segment = list(working.follow(alphas[:length], points, method))
            del working  # so that its copy can be freed when the next is made
            checked = iter(problem.evaluate_each(parts * len(segment), [fit.beta for fits in segment for fit in fits]))
            verified = 0
            for alpha, fits in zip(alphas, segment, strict=False):
                points = [next(checked) for _ in training_sets]
                if (self._kkt_ratios(alpha, training_sets, points)[~columns] > 1).any():
                    break
                verified += 1
                yield fits
            alphas = alphas[verified:]

    def _first_point(self, may_be_given: bool) -> Point:
        start = given_start(self.problem.engine, self.problem.facts.predictors) if may_be_given else None
        if start is None:
            return self._inside
        point = self.problem.evaluate(self.problem.feasible(start * ~self.strengths.frozen), Gram.NONE)
        return point if point.valid else self._inside

    def _kkt_ratios(self, alpha: float, training_sets: Sequence[TrainingSet], points: Sequence[Point]) -> np.ndarray:
        """Gives each column's largest |score| / L1 weight in any training set and class, or infinity if it is active.

        The KKT conditions hold for a column that was left out if this is at most one.
        """
        kkt_ratios = np.zeros(self.problem.size)
        for training, point in zip(training_sets, points, strict=True):
            l1 = self.strengths.penalty(alpha, training.weight).l1
            kkt_ratios = np.fmax(
                kkt_ratios,
                np.where(
                    (point.beta != 0) | (l1 == 0), np.inf, self.strengths.gradients(point.beta, point.sums.score) / l1
                ),
            )
        return kkt_ratios.reshape(self.problem.facts.predictors, -1).max(axis=0)

    def _next_segment(
        self,
        alphas: Sequence[float],
        training_sets: Sequence[TrainingSet],
        points: Sequence[Point],
        required: np.ndarray,
    ) -> tuple[np.ndarray, int]:
        """Gives a mask of its columns, and as many penalties as leave room for all that the strong rule keeps."""
        everything = np.ones_like(required), len(alphas)
        if not self._screens:
            return everything
        kkt_ratios = np.where(required, np.inf, self._kkt_ratios(alphas[0], training_sets, points))
        active = int(np.isinf(kkt_ratios).sum())
        room = active + _MOST_SPARE + int(_SPARE_FOR_EACH * active)
        for length in _SEGMENT_LENGTHS:
            fall = alphas[:length][-1] / alphas[0] if len(alphas) > 1 else 1.0
            if (candidates := int((kkt_ratios > _STRONG_RULE * fall).sum())) <= room:
                break
        count = max(active + _LEAST_SPARE, min(candidates, room))
        # A working set of half the columns is worth its copy only if it allows a better method.
        is_alike = self._method(count) is self._method(len(kkt_ratios))
        if count >= len(kkt_ratios) * (_LARGEST_SHARE if is_alike else 1):
            return everything
        columns = np.zeros_like(required)
        columns[np.argsort(-kkt_ratios, kind="stable")[:count]] = True
        return columns, length
