"""Weighted least squares, with diagonal, banded or transformed weights."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gpuirls.backends.protocol import Gram
from gpuirls.design.banded import Banded
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, RankWarning
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.report import report, residual_df
from gpuirls.fitting.run import Model, run
from gpuirls.fitting.weighting import Weighting
from gpuirls.models.glm import Plan
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.penalized import Penalties
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers.banded import BandedProblem, Coupling
from gpuirls.solvers.irls import irls


def wls(
    X: Any = None,
    y: Any = None,
    *,
    transform: Any = None,
    decomposition: str = "rows",
    alpha: Any = None,
    l1_ratio: float = 0.0,
    standardize: bool = True,
    penalty_factors: Any = None,
    folds: int | None = None,
    seed: int = 0,
    cov: str = "model",
    groups: Any = None,
    solver: str = "auto",
    **options: Unpack[Common],
) -> Fit:
    """Fit a linear model in one pass over the data.

    `weights` is a vector or a `Banded` matrix S. With `transform` R, the weight matrix is R'SR. Penalties are as in
    `glm`. Aliased columns get NaN, as in R, unless `alpha` is given: even at 0, a singular system then gets a solution.
    """
    weighting = Weighting(options.get("weights"), transform, decomposition)

    def describe() -> Model:
        plan = Plan(
            Family("gaussian", "identity"),
            cov,
            solver,
            Penalties.of(alpha, l1_ratio, standardize, penalty_factors, folds),
        )
        model, coupling = plan.model("wls", groups, seed), Coupling(_residuals)
        settings = {
            name: value for name, value in model.settings.items() if name not in ("family", "link")
        } | weighting.settings
        weighting.refuse_sandwich(cov)
        if not weighting.banded and transform is None:
            return replace(
                model, settings=settings, solve=lambda engine: _fit_diagonal(engine, plan, alpha is not None)
            )
        if plan.penalties or solver not in ("auto", "cholesky", *["qr"] * (not weighting.banded)):
            raise DataError("A weight matrix that is not diagonal takes no penalty, and needs a Gram.")
        solve = (
            (lambda engine: _fit_banded(engine, decomposition))
            if weighting.banded
            else lambda engine: _fit_transformed(engine, plan)
        )
        return replace(
            model,
            settings=settings,
            solve=solve,
            context=coupling,
            arrange=lambda data, comm: weighting.arrange(data, comm, coupling),
        )

    return run(describe, X, y, weighting.for_loading(options))


def _residuals(eta: np.ndarray, y: np.ndarray, prior: Banded) -> tuple[np.ndarray, np.ndarray, Banded]:
    return y - eta, np.ones(len(y)), prior


def _fit_diagonal(engine: Engine, plan: Plan, as_spark: bool) -> Fit:
    said, fit = len(engine.record.warnings), plan.fit(engine)
    if as_spark and np.isnan(fit.params).any():
        engine.record.warnings[said:] = [
            RankWarning("The columns are dependent, so this is one of many equally good solutions.")
        ]
        return replace(plan, cov="model", penalties=Penalties((0.0,))).fit(engine)
    return fit


def _fit_transformed(engine: Engine, plan: Plan) -> Fit:
    """The likelihood would need R's determinant, and the null model its transform, so both are left out."""
    fit = plan.fit(engine)
    inner = replace(fit._inner, inverse_gram=None)
    return replace(fit, llf=None, aic=None, bic=None, null_deviance=None, _inner=inner)


def _fit_banded(engine: Engine, decomposition: str) -> Fit:
    problem = BandedProblem(engine, decomposition)
    problem.linear = problem.monotone = True
    solution = irls(
        problem, problem.evaluate(np.zeros(engine.basis.size), Gram.EXACT), engine.options.tol, engine.options.max_iter
    )
    squares = solution.point.sums.a
    warn_if_exact(problem, solution, squares)
    fit = report(
        problem,
        solution,
        scale := squares / residual_df(problem, solution),
        student=True,
        scale=scale,
        deviance=squares,
    )
    return replace(fit, _inner=replace(fit._inner, inverse_gram=None))
