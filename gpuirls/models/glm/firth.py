"""Firth's fit, which maximizes the log-likelihood plus log det(X'WX) / 2. It is finite under separation.

A point takes two passes. The first gives X'WX, and the second each row's leverage under it, which adjusts its score.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.errors import DataError
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.bounds import on_its_bounds
from gpuirls.models.glm.report import report_glm
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.strategy import Start, solve
from gpuirls.results.fit import Fit
from gpuirls.solvers.anderson import anderson
from gpuirls.solvers.factor import Factor, cholesky
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Point, Problem
from gpuirls_kernels.rows import firth

_NEAR = 1.0  # a decrement, below which the curvature has settled enough for secants to correct it
_SLOWEST_RATE = 0.9


@dataclass(frozen=True, kw_only=True)
class _Adjusted(Point):
    """Its sums are the penalized loss and score, and a Gram that only steers."""

    plain: Point
    information: Factor  # of X'WX


class Firth(Problem):
    def __init__(self, scoring: Scoring) -> None:
        family = scoring.family
        facts = replace(scoring.facts, newton=False, separation=None)
        row = firth.adjusted(family.kernel, family.link)
        super().__init__(scoring.engine, row, family.parameters, facts, columns=scoring.columns)
        self.scoring, self.box = scoring, scoring.box

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        return self.adjusted(self.scoring.evaluate(beta, Gram.EXACT), gram)

    def adjusted(self, plain: Point, gram: Gram) -> Point:
        """`plain` is the likelihood's own point, with its exact Gram."""
        if not plain.valid:
            return plain
        information, self.aliased = self.scoring.factorize(plain), self.scoring.aliased
        if information.rank < self.rank():  # the weights have vanished, and so has the determinant
            return replace(plain, sums=replace(plain.sums, loss=np.inf))
        each = self.engine.each if self.columns else self.engine.each_without_columns
        sums = each(_adjusted_sums, self.request(plain.beta, gram), information.full_root)
        # The root is that of the inverse, and the columns' scales make the determinant the user's.
        half_log_det = -np.log(np.abs(information.inverse_root.diagonal * self.basis.scale[information.keep])).sum()
        sums = replace(plain.sums, loss=plain.sums.loss - half_log_det, score=sums.score, gram=sums.gram)
        squares = self.facts.mean_weight * sums.count  # the likelihood's own vanish under separation
        return self.penalized(_Adjusted(plain.beta, sums, sums.loss, squares, plain=plain, information=information))

    def factorize(self, point: Point) -> Factor:
        assert isinstance(point, _Adjusted)
        if point.information.by_qr and not self.penalty:
            return point.information.restricted(self.allowed())
        return cholesky(point.sums.known_gram, self.allowed())

    def deviance(self, loss: float) -> float:
        """The penalized one, which may be negative."""
        return 2 * (loss + self.scoring.response.omitted_loss)


def _adjusted_sums(context: object, device: Device, block: Block, request: Request[Any], root: np.ndarray) -> Sums[Any]:
    lengths = device.squared_lengths(block, root) if request.columns else device.xp.ones(block.rows) * root[0, 0] ** 2
    return device.sums(replace(block, extra=lengths), request)


def _begin(problem: Firth, beta: np.ndarray | None) -> Point:
    """On large data the usual estimate is very near, unless some coefficient rests on a few rows."""
    scoring = problem.scoring
    if beta is not None and (given := problem.evaluate(problem.feasible(beta), Gram.EXACT)).valid:
        return given
    if scoring.columns and problem.engine.is_large() and not problem.penalty:
        usual = solve(scoring, Start(), shortcuts=True)
        point = problem.adjusted(usual.point, Gram.EXACT) if usual.outcome == Outcome.CONVERGED else None
        if point and point.valid and problem.step(point, problem.factorize(point)) @ point.sums.score < problem.size:
            return point
    if not (point := problem.adjusted(scoring.begin(), Gram.EXACT)).valid:
        raise DataError("No start was found at which Jeffreys' penalty is finite. Give start=.")
    return point


def estimate_firth(problem: Firth, beta: np.ndarray | None, stage: str | None = "firth") -> Solution:
    """The Gram is not the penalty's whole curvature, so plain steps close in slowly, and Anderson's method speeds them."""
    options = problem.engine.options
    point, iterations = _begin(problem, beta), 0
    found = irls(problem, point, options.tol, options.max_iter, stage, pause=lambda _, decrement: decrement < _NEAR)
    while found.outcome == Outcome.PAUSED:
        left = options.max_iter - (iterations := iterations + found.iterations)
        near = _by_anderson(problem, found, left, stage)
        # If that has not arrived, one step under the line search follows, and it starts afresh.
        iterations += near.iterations - 1
        found = irls(
            problem, near.point, options.tol, max(options.max_iter - iterations, 0), stage, pause=_after_a_step(near)
        )
    return found.after(iterations)


def _by_anderson(problem: Firth, paused: Solution, max_iter: int, stage: str | None) -> Solution:
    """Takes steps on the paused fit's Gram. They follow the score from which a plain step is the bounded or proximal one."""
    factor, tol = paused.factor, problem.engine.options.tol
    if not (problem.box or problem.penalty):
        evaluate = functools.partial(problem.evaluate, gram=Gram.EXACT)
        return anderson(problem, evaluate, paused.point, factor, tol, max_iter, _SLOWEST_RATE, stage=stage)

    def steering(point: Point) -> Point:
        if not point.valid:
            return point
        score = factor.triangle.T @ (factor.triangle @ problem.step(point, factor))
        return replace(point, sums=replace(point.sums, score=score))

    def steered(beta: np.ndarray) -> Point:
        return steering(problem.evaluate(problem.feasible(beta), Gram.NONE))

    found = anderson(problem, steered, steering(paused.point), factor, tol, max_iter, _SLOWEST_RATE, stage=stage)
    return replace(found, point=problem.evaluate(found.point.beta, Gram.EXACT))


def _after_a_step(start: Solution) -> Callable[[Point, float], bool]:
    return lambda point, decrement: point is not start.point


def fit_firth(scoring: Scoring, beta: np.ndarray | None, errors: CovarianceType) -> Fit:
    problem = Firth(scoring)
    return report_firth(problem, on_its_bounds(problem, estimate_firth(problem, beta), scoring.names), errors)


def report_firth(problem: Firth, solution: Solution, errors: CovarianceType) -> Fit:
    """As in brglm2, the errors and the deviances are the likelihood's own, at the estimates of the model and its null."""
    scoring, last = problem.scoring, solution.point
    assert isinstance(last, _Adjusted)
    scoring.held = problem.held
    information = last.information if problem.held is None else last.information.restricted(~problem.held)
    fit = report_glm(scoring, replace(solution, point=last.plain, factor=information), errors)
    assert fit.llf is not None
    penalized = float(fit.llf + last.plain.sums.loss - last.sums.loss)
    return replace(fit, null_deviance=_null_deviance(scoring, fit), details={"penalized_log_likelihood": penalized})


def _null_deviance(scoring: Scoring, fit: Fit) -> float | None:
    if not scoring.basis.layout.intercept:
        return fit.null_deviance
    null = estimate_firth(Firth(scoring.intercept_only()), scoring.flat_start()[:1], stage=None)
    assert isinstance(null.point, _Adjusted)
    return scoring.deviance(null.point.plain.sums.loss) if null.outcome == Outcome.CONVERGED else np.nan
