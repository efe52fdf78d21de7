"""Weighted least squares, with diagonal, banded or transformed weights."""

import functools
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.backends.request import Gram
from gpuirls.design.banded import Banded
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, RankWarning
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import refuse, report, residual_df
from gpuirls.fitting.run import run
from gpuirls.fitting.weighting import Weighting, ties_rows
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.penalties import NO_PENALTY, Penalties
from gpuirls.models.glm.plan import ABSORBED_EFFECTS, Absorbing, Plan, draws_rows
from gpuirls.models.glm.refitting import REFITTER
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.solvers.banded import BandedProblem, Coupling, Weighed
from gpuirls.solvers.irls import irls
from gpuirls.workers import over_dask


@with_common_options
@over_dask(in_order=lambda arguments: ties_rows(arguments) or draws_rows(arguments))
def wls(
    X: TableLike = None,
    y: PerRow = None,
    *,
    transform: TableLike = None,
    decomposition: str = "rows",
    alpha: ArrayLike | str | None = None,
    l1_ratio: float = 0.0,
    standardize: bool = True,
    penalty_factors: dict[str, float] | ArrayLike | None = None,
    folds: int | PerRow = None,
    seed: int = 0,
    absorb: PerRow = None,
    drop_singletons: bool = False,
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    solver: str = "auto",
    **options: Unpack[Common],
) -> Fit:
    """Fit a linear model by weighted least squares.

    The option `weights` is a vector or a `Banded` matrix S. Aliased columns get NaN, as in R.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula.
    y : array, table or paths
        The response or, after a formula, the data.
    transform : matrix, optional
        A dense or sparse R with a column for each row of the data. The weight matrix is then R'SR.
    decomposition : {"rows", "columns"}, default "rows"
        How ranks share the work under a banded matrix: by runs of rows, or by blocks of the Gram.
    alpha : float, sequence of float or "auto", optional
        The elastic net's strength, or a path of them, which "auto" chooses. Once it is given, even as 0, a singular
        system gets one of its solutions rather than NaN.
    l1_ratio : float, default 0
        The lasso's share of the penalty. The rest is ridge.
    standardize : bool, default True
        Whether the penalty applies to the coefficients of standardized columns.
    penalty_factors : sequence or dict, optional
        Each coefficient's relative share of the penalty.
    folds : int, array or str, optional
        Chooses among the values of `alpha` by cross-validation: the number of random folds, or each row's fold.
    seed : int, default 0
        For dealing rows to the folds.
    absorb : str, array or list, optional
        Factors whose effects are fitted but not listed, as are those after a formula's `|`. Each is a column, an array
        or an interaction such as "a:b", and may have millions of levels. `Fit.effects` gives their effects.
    drop_singletons : bool, default False
        Whether to leave out the rows that are alone in a level of an absorbed factor.
    cov : {"model", "HC0", "HC1", "HC2", "HC3", "cluster"}, default "model"
        The kind of standard errors. A banded matrix takes only "model".
    groups : array, str or list, optional
        Each row's cluster, for cov="cluster". A list of arrays or columns gives multiway clusters.
    small_sample : bool, optional
        Whether clustered errors get fixest's factor (N - 1) / (N - K), and tests use t with one degree of freedom
        fewer than there are clusters. It is the default with absorbed effects.
    solver : {"auto", "cholesky", "qr", "lbfgs"}, default "auto"
        The default uses Cholesky, and changes to QR where that would lose digits.

    Returns
    -------
    Fit
        Its `scale` is the residual variance. With a banded matrix or a transform, it has no likelihood or leverage.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"x": [1, 2, 3, 4, 5], "y": [2.9, 5.4, 6.8, 8.7, 11.5], "w": [1, 1, 2, 2, 4]}
    >>> gpuirls.wls("y ~ x", data, weights="w").params.round(2)
    array([0.66, 2.13])

    Neighbouring rows that are correlated:

    >>> gpuirls.wls("y ~ x", data, weights=gpuirls.Banded([1.25, -0.5])).params.round(2)
    array([0.76, 2.12])
    """
    weighting = Weighting(options.get("weights"), transform, decomposition)

    def describe() -> Model:
        penalties = Penalties.of(alpha, l1_ratio, standardize, penalty_factors, folds)
        absorbing = Absorbing.of(X, absorb, drop_singletons, options)
        if absorbing:
            refuse({"transform": transform}, ABSORBED_EFFECTS, "transform")
            if weighting.banded:
                raise DataError(f"Banded weights and decomposition='columns' do not apply to {ABSORBED_EFFECTS}.")
        plan = Plan(
            Family("gaussian", "identity"),
            CovarianceType.of(cov, groups, small_sample, absorbs=bool(absorbing)),
            solver,
            penalties,
            absorbing=absorbing,
        )
        model = plan.model("wls", groups, absorb, seed, folds)
        settings = {name: value for name, value in model.settings.items() if name not in ("family", "link")}
        model = replace(model, settings=settings | weighting.settings, refitter=REFITTER)
        weighting.refuse_sandwich(cov)
        if weighting.couples_rows:
            return _coupled_model(model, plan, weighting)
        return replace(
            model, solve=lambda engine: _fit_diagonal(engine, plan, solve_singular=alpha is not None and not absorbing)
        )

    return run(describe, X, y, weighting.for_loading(options))


def _coupled_model(model: Model, plan: Plan, weighting: Weighting) -> Model:
    solvers = ("auto", "cholesky") if weighting.banded else ("auto", "cholesky", "qr")
    if plan.penalties or plan.solver not in solvers:
        raise DataError("A weight matrix that is not diagonal takes no penalty, and needs a Gram.")

    def solve(engine: Engine) -> Fit:
        fit = _fit_banded(engine, weighting.decomposition) if weighting.banded else _fit_transformed(engine, plan)
        # Coupled rows have no leverages of their own.
        return replace(fit, _inner=replace(fit._inner, inverse_gram=None))

    coupling = Coupling(_weigh)
    return replace(
        model,
        solve=solve,
        eliminating=None,
        direct=None,
        context=coupling,
        arrange=functools.partial(weighting.arrange, coupling=coupling),
    )


def _weigh(eta: np.ndarray, y: np.ndarray, prior: Banded) -> Weighed:
    return Weighed(y - eta, np.ones(len(y)), prior)


def _fit_diagonal(engine: Engine, plan: Plan, solve_singular: bool) -> Fit:
    """`solve_singular` follows Spark, which turns to a quasi-Newton method where Cholesky fails."""
    earlier_warnings = len(engine.record.warnings)
    fit = plan.fit(engine)
    if not (solve_singular and np.isnan(fit.params).any()):
        return fit
    del engine.record.warnings[earlier_warnings:]  # they are of the fit that is now discarded
    engine.warn(RankWarning("The columns are dependent, so this is one of many equally good solutions."))
    return replace(plan, errors=CovarianceType(), penalties=NO_PENALTY).fit(engine)


def _fit_transformed(engine: Engine, plan: Plan) -> Fit:
    """The likelihood would need R's determinant, and the null model its transform, so both are left out."""
    return replace(plan.fit(engine), llf=None, aic=None, bic=None, null_deviance=None)


def _fit_banded(engine: Engine, decomposition: str) -> Fit:
    problem = BandedProblem(engine, decomposition, linear=True)
    start = problem.evaluate(np.zeros(engine.basis.size), Gram.EXACT)
    solution = irls(problem, start, engine.options.tol, engine.options.max_iter)
    squares = solution.point.sums.squares
    warn_if_exact(problem, solution, squares)
    scale = squares / residual_df(problem, solution)
    return report(problem, solution, scale, student=True, scale=scale, deviance=squares)
