"""Accelerated failure time models, for exact, right-, left- and interval-censored times."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpuirls.backends.protocol import Gram
from gpuirls.design.checks import Rule, require_rows
from gpuirls.design.inputs import Vector, formula_of
from gpuirls.design.local_rows import Response
from gpuirls.design.surv import Surv
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.fitting.exact_fit import ROUNDING
from gpuirls.fitting.report import criteria, given_start, report
from gpuirls.fitting.run import Model, run
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.results.survival import DISTRIBUTIONS
from gpuirls.solvers.factor import cholesky
from gpuirls.solvers.irls import Outcome, irls
from gpuirls.solvers.problem import Point, Problem
from gpuirls_kernels.code import Code


def aft(
    X: Any = None,
    y: Any = None,
    *,
    dist: str = "weibull",
    event: Any = None,
    upper: Any = None,
    **options: Unpack[Common],
) -> Fit:
    """Fit a parametric survival model to `(formula, data)` or `(X, y)`, as R's survreg does.

    `event` is 1 for an observed time and 0 for a right-censored one. With `upper` instead, the response is the lower
    bound: equal bounds are exact, `inf` is right-censored, and `-inf` (or 0 for a log-time law) is left-censored.
    """

    def describe() -> Model:
        logged = DISTRIBUTIONS[choice("dist", dist, DISTRIBUTIONS)][1]
        formula = formula_of(X, options)
        surv = Surv.parse(formula.partition("~")[0]) if isinstance(formula, str) else None
        if surv and (event is not None or upper is not None):
            raise DataError("Give the censoring in Surv() or as event= or upper=, not both.")
        status, bound = (surv.event, surv.upper) if surv else (event, upper)
        if (status is None) == (bound is None):
            raise DataError("aft needs event= (1 observed, 0 censored) or upper=, and not both.")
        events = bound is None
        extra = {"extra": Vector("event", status) if events else Vector("upper", bound)}
        return Model(
            "aft",
            {"dist": dist},
            lambda engine: _fit(engine, dist, events),
            extra,
            Response.BOUND,
            _rules(logged, events),
            surv=surv,
        )

    return run(describe, X, y, options)


def _rules(logged: bool, events: bool) -> list[Rule]:
    def rule(vector: str, holds: Any, demand: str) -> Rule:
        return Rule(vector, lambda block: holds(block.y, block.extra), demand)

    least = 0.0 if logged else -np.inf
    rules = [rule("y", lambda y, _: y < np.inf, "a lower bound must be finite")]
    if events:
        return [
            *rules,
            rule("extra", lambda _, event: (event == 0) | (event == 1), "an event is 1 (observed) or 0 (censored)"),
            rule(
                "y",
                lambda y, event: (y > least) | ((y == 0) & (event == 0)),
                f"a time must be {'positive' if logged else 'finite'}",
            ),
        ]
    return [
        *rules,
        rule("extra", lambda y, upper: y <= upper, "the lower bound is above this upper bound"),
        rule("extra", lambda _, upper: upper > least, f"an upper bound must be above {least:g}"),
        rule("y", lambda y, _: (y >= least) | (y == -np.inf), "a time must not be negative"),
    ]


class _Survival(Problem):
    """Newton's method on the coefficients and, unless it is fixed, the log of the scale."""

    newton, has_qr = True, False

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        size = self.basis.size
        self.k = (beta[size] if len(beta) > size else 0.0, 0.0)
        request = self.request(beta[:size], gram)
        sums = self.engine.sweep(request)
        if len(beta) > size:
            sums = replace(sums, score=np.append(sums.score, sums.a))
            if sums.gram is not None and np.isfinite(sums.loss + sums.gram.trace()):
                cross = self.engine.sweep(replace(request, k=(self.k[0], 1.0), gram=Gram.NONE)).score
                sums = replace(sums, gram=self._bordered(sums.gram, cross, sums.b, abs(sums.a)))
        return Point(beta, sums, sums.loss, self.weight)

    weight = 1.0

    def _bordered(self, gram: np.ndarray, cross: np.ndarray, corner: float, slope: float) -> np.ndarray:
        """Far from the optimum the loss is not convex in log scale. There, the scale takes a bounded step by itself."""
        factor = cholesky(gram, self.allowed(len(gram)))
        if not corner - cross @ factor.solve(cross) > 0.5 * slope:
            cross, corner = 0 * cross, max(corner, slope)
        return np.block([[gram, cross[:, None]], [cross, corner]])


def _fit(engine: Engine, dist: str, events: bool) -> Fit:
    (law, logged), size = DISTRIBUTIONS[dist], engine.basis.size
    opening = Problem(engine, Code("rows.aft.start", (logged, events)))
    opening.repeated = False
    first = opening.evaluate(np.zeros(size), Gram.EXACT)
    if first.sums.loss:
        engine.check_rules()
    require_rows(first.sums.count)
    if not (first.sums.b and first.sums.c):
        side = "left" if first.sums.b else "right"
        raise DataError(f"There are no events: every time is {side}-censored, so nothing can be estimated.")
    beta = given_start(engine)
    if beta is None:
        beta = opening.factorize(first).solve(first.sums.score)
    weight = max(first.sums.b, first.sums.c)
    if dist != "exponential" and len(beta) == size:
        spread = np.sqrt(opening.evaluate(beta, Gram.NONE).sums.a / weight)
        beta = np.append(beta, np.log(2 * spread) if spread > 0 else 0.0)

    problem = _Survival(engine, Code("rows.aft.fit", (law, logged, events)))
    problem.aliased, problem.weight = opening.aliased, weight
    problem.recession = Code("rows.aft.recession", (logged, events))
    problem.mean_weight = weight / first.sums.count
    point = problem.evaluate(beta, Gram.EXACT)
    while len(beta) > size and not point.loss < 1e3 * weight and beta[size] < 700:  # type: ignore[operator]
        beta = beta + np.eye(size + 1)[size]  # an outlier is far out in a thin tail
        point = problem.evaluate(beta, Gram.EXACT)
    solution = irls(problem, point, engine.options.tol, engine.options.max_iter)

    free = len(beta) > size
    details = {"log_scale_se": float(np.sqrt(solution.factor.inverse[size, size]))} if free else {}
    if free and solution.outcome != Outcome.SEPARATED:
        # Exact times on a plane leave only rounding. Where all the intervals hold one, the likelihood levels off at 1.
        rounding = ROUNDING * (np.abs(solution.beta[:size]) @ (1 + np.abs(engine.basis.moved)) + logged)
        flat = details["log_scale_se"] * np.sqrt(problem.mean_weight) > 1e4
        if np.exp(solution.beta[size]) <= rounding or flat:
            solution = replace(solution, outcome=Outcome.NO_SCALE)
    rank = problem.allowed(len(beta)).sum()
    fit = report(
        problem, solution, 1.0, scale=np.exp(solution.beta[size]) if free else 1.0, details=details,
        **criteria(-solution.point.sums.loss, rank, first.sums.count),
    )  # fmt: skip
    return replace(fit, df_resid=fit.nobs - rank)
