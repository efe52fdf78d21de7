"""A problem with K predictors whose coefficients are tied to fewer parameters, and whose loss need not be convex."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpuirls.backends.request import Gram, Request, prior_weights
from gpuirls.design.dependence import Dependence
from gpuirls.design.ties import Tie, tied
from gpuirls.engine.engine import ALL_ROWS, Engine
from gpuirls.errors import DataError
from gpuirls.solvers.aliasing import find_aliased
from gpuirls.solvers.factor import Factor, cholesky
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.joint import hessian_of
from gpuirls.solvers.problem import OVERFLOW, Facts, Point, Problem, point_of
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyJointRow
from gpuirls_kernels.rows.generic import Separation

_NEGATIVE = 1e-9  # of a Hessian with a unit diagonal: an eigenvalue below minus this is more than rounding
_LEAST_EIGENVALUE = 1e-6  # of the same, once it has been made positive

_SAMPLE_STEPS = (101, 31, 11)  # primes, which dodge periodic layouts
_SAMPLE_ROWS_A_PARAMETER = 500


class TiedProblem(Problem):
    """`aliased` is a mask of the parameters, and `to_user_matrix` takes them from the solver's basis to the user's."""

    aliased: np.ndarray

    def __init__(
        self,
        engine: Engine,
        row: Code[AnyJointRow],
        parameters: tuple[float, ...],
        facts: Facts,
        ties: list[Tie],
        aliased: np.ndarray,
        to_user_matrix: np.ndarray,
    ) -> None:
        super().__init__(engine, row, parameters, facts, aliased=aliased)
        self.ties = tied(ties, facts.predictors, self.basis.size, len(aliased))
        self.to_user_matrix = to_user_matrix

    @property
    def size(self) -> int:
        return len(self.aliased)

    def allowed(self, size: int | None = None) -> np.ndarray:
        return ~self.aliased

    def to_user(self, beta: np.ndarray) -> np.ndarray:
        return beta @ self.to_user_matrix.T

    def from_user(self, params: np.ndarray) -> np.ndarray:
        """The last may be missing, if they are the same on both sides, as log theta is."""
        return np.linalg.solve(self.to_user_matrix[: len(params), : len(params)], params)

    def for_checkpoint(self, beta: np.ndarray) -> np.ndarray:
        """A checkpoint cannot take tied parameters to another basis, so it gets the user's."""
        return self.to_user(beta)

    def on(self, engine: Engine) -> Self:
        other = copy.copy(self)
        other.engine = engine
        return other

    def _coefficients(self, beta: np.ndarray) -> np.ndarray:
        return (self.ties @ beta).reshape(self.facts.predictors, -1)

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        sums, back = self.engine.sweep(self.request(beta, gram)), self.ties.T
        hessian = None if sums.gram is None else back @ (back @ hessian_of(sums.gram, self.facts.predictors)).T
        return self.penalized(point_of(beta, replace(sums, score=back @ sums.score.ravel(), gram=hessian)))

    def separation_along(self, direction: np.ndarray) -> Separation:
        assert self.facts.separation
        request: Request[Any] = Request(self.facts.separation, self._coefficients(direction), self.parameters)
        return self.engine.sweep(request).own

    def _made_convex(self, point: Point) -> np.ndarray | None:
        """The Hessian with its eigenvalues' sizes, so that a step leaves a saddle. None if none is negative."""
        inside = np.ix_(~self.aliased, ~self.aliased)
        hessian = point.sums.known_gram.copy()
        norms = np.sqrt(np.where(hessian[inside].diagonal(), np.abs(hessian[inside].diagonal()), 1.0))
        values, vectors = np.linalg.eigh(hessian[inside] / norms / norms[:, None])
        if values.min(initial=0.0) >= -_NEGATIVE:
            return None
        vectors *= norms[:, None]
        hessian[inside] = vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE) @ vectors.T
        return hessian

    def factorize(self, point: Point) -> Factor:
        factor = cholesky(point.sums.known_gram, self.allowed())
        if factor.rank < self.rank() and (convex := self._made_convex(point)) is not None:
            return cholesky(convex, self.allowed())
        return factor

    def newton(
        self,
        beta: np.ndarray,
        tol: float,
        stage: str | None = "newton",
        pause: Callable[[Point, float], bool] | None = None,
    ) -> Solution:
        """A point whose curvature had to be made positive is no maximum of the likelihood."""
        stage = stage if self.engine.row_set == ALL_ROWS else "sample"
        found = irls(
            self, self.evaluate(self.feasible(beta), Gram.EXACT), tol, self.engine.options.max_iter, stage, pause=pause
        )
        if found.outcome != Outcome.CONVERGED:
            return found
        free = self.allowed() & ~self._is_held(self.feasible(found.beta))
        is_maximum = cholesky(found.point.sums.known_gram, free).rank == np.count_nonzero(free)
        return found if is_maximum else replace(found, outcome=Outcome.SADDLE)

    def _is_held(self, beta: np.ndarray) -> np.ndarray:
        """Gives a mask of the parameters that a bound or the lasso holds, in which the loss need not be convex."""
        if self.penalty:
            return self.penalty.corners(beta)
        return self.box.is_on_a_bound(beta) if self.box else np.zeros(len(beta), bool)

    def coefficients_of(self, parameters: np.ndarray) -> np.ndarray:
        return self.ties @ parameters


def aliased_among(engine: Engine, column_sets: list[np.ndarray]) -> list[np.ndarray]:
    """For each predictor's columns, a mask of those that its earlier ones explain."""
    gram = engine.sweep(prior_weights(engine.basis.size, Gram.EXACT)).known_gram
    if not np.isfinite(gram).all():
        raise DataError(OVERFLOW)
    masks, mixes = [], []
    for own in column_sets:
        masks.append(find_aliased(engine, among=np.isin(np.arange(len(gram)), own), gram=gram)[own])
        mixes += [engine.record.dependence.mix] if masks[-1].any() and engine.record.dependence else []
    if mixes:  # a row is estimable if it keeps every predictor's dependences
        engine.record.dependence = Dependence(np.mean(mixes, axis=0))
    return masks


def from_sample(engine: Engine, parameters: int, solve: Callable[[Engine], Solution]) -> Solution | None:
    """A start for large data. None if no sample is worth it, or if the sample's own fit meets any trouble."""
    step = next((step for step in _SAMPLE_STEPS if engine.rows >= step * _SAMPLE_ROWS_A_PARAMETER * parameters), None)
    if step is None:
        return None
    try:
        found = solve(engine.sample(step))
    except DataError:  # if the fault is in the data, the full fit will meet it too
        return None
    return found if found.outcome == Outcome.CONVERGED else None
