"""From a solver's solution to a fit, with the warnings that it calls for. Also the options that many models share."""

from collections.abc import Mapping, Sized
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.design.layout import Layout
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, SeparationWarning, listing
from gpuirls.fitting.clustered import inverse_diagonal, with_clusters
from gpuirls.inference.covariance import Covariance, Symmetric
from gpuirls.results.fit import Fit
from gpuirls.results.values import Inner, RowFamily
from gpuirls.solvers.factor import TRUSTED_INFLATION, Factor, Sandwich
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls.solvers.problem import Problem

ALIASED = "Aliased with earlier columns, and so not estimated"

_DIGITS = 15  # of a float64, from which Cholesky loses about log10 of the variance inflation
# A problem that cannot change to QR stays with Cholesky. The margin keeps a borderline one from being warned of.
_DOUBTFUL_INFLATION = 10 * TRUSTED_INFLATION
_GLM_CURES = ", add a penalty with alpha=, or, for a binomial or Poisson glm, use firth=True"


class Criteria(TypedDict, total=False):
    llf: float | None
    aic: float | None
    bic: float | None


class Statistics(Criteria, total=False):
    """The attributes of a `Fit` that only its model can give."""

    scale: float
    deviance: float | None
    null_deviance: float | None
    objective: float | None
    theta: float | None
    corr_param: float | np.ndarray | None
    details: dict[str, Any]


def refuse(options: Mapping[str, object], model: str, *names: str) -> None:
    for name in names:
        if options.get(name) is not None:
            raise DataError(f"{name}= does not apply to {model}.")


def checked_start(start: np.ndarray, size: int, names: tuple[str, ...]) -> np.ndarray:
    if start.shape != (size,) or np.isinf(start).any():
        raise DataError(f"start needs {size} finite numbers, for {listing(names)}; it has {start.size}.")
    return np.nan_to_num(start)  # an earlier fit's aliased coefficients are NaN


def given_start(engine: Engine, predictors: int = 1) -> np.ndarray | None:
    """Where a checkpoint or the user says to begin. A checkpoint may also hold parameters of the model's own."""
    start, names = engine.options.start, engine.basis.layout.names
    if engine.resume is not None or start is None:
        return engine.resume
    blocks = checked_start(start, predictors * len(names), names).reshape(predictors, -1)
    return np.concatenate([engine.basis.from_user(block) for block in blocks])


def starting_params(engine: Engine) -> np.ndarray:
    """`given_start`, for a model that requires a start and has no columns' coefficients."""
    start = engine.options.start if engine.resume is None else engine.resume
    assert start is not None
    return start


def named_start(start: Mapping[str, float] | ArrayLike | None) -> tuple[tuple[str, ...], ArrayLike | None]:
    """The names and values of parameters that the user gave as a list or a dict."""
    if isinstance(start, Mapping):
        return tuple(map(str, start)), list(start.values())
    count = len(start) if isinstance(start, Sized) else 1
    return tuple(f"b{number}" for number in range(1, count + 1)), start


def residual_df(problem: Problem, solution: Solution) -> float:
    """NaN if there are none, which then spreads to whatever is divided by it."""
    rank = problem.rank()
    df = solution.point.sums.count - rank
    return float(df) if df > 0 else np.nan


def criteria(llf: float | None, parameters: float, nobs: float) -> Criteria:
    if llf is None:
        return {}
    return {"llf": llf, "aic": 2 * parameters - 2 * llf, "bic": parameters * np.log(nobs) - 2 * llf}


def separation_by(names: list[str], cures: str = _GLM_CURES) -> SeparationWarning:
    return SeparationWarning(
        f"Separation by {listing(names)}: some responses are predicted perfectly, so these coefficients have no "
        f"finite estimate. Merge or drop the columns{cures}."
    )


def aliasing_of(names: list[str]) -> RankWarning:
    return RankWarning(f"{ALIASED}: {listing(names)}.")


def unconverged(outcome: Outcome, iterations: int, lost: list[str]) -> str:
    """`lost` names the columns that the last weights left without information."""
    columns = f" ({listing(lost)})" if outcome == Outcome.SINGULAR else ""
    return f"The fit did not converge in {iterations} iterations: {outcome.value}{columns}."


def explain(
    engine: Engine, solution: Solution, allowed: np.ndarray, names: tuple[str, ...], intercepts: slice | None = None
) -> None:
    """Warns of aliased columns, and of whatever makes the solution doubtful. A model explains its own boundary.

    `intercepts` are the places of those of a model whose parameters are not blocks of the design's columns.
    """

    def named(mask: np.ndarray) -> list[str]:
        """A model's own parameters, which follow the coefficients, have no names."""
        return [name for name, chosen in zip(names, mask, strict=False) if chosen]

    outcome, factor = solution.outcome, solution.factor
    if not allowed.all():
        engine.warn(aliasing_of(named(~allowed)))
    if outcome == Outcome.SEPARATED and solution.direction is not None:
        involved = solution.direction != 0
        cures = "" if intercepts else _GLM_CURES
        intercepts = intercepts or slice(0, len(names) if engine.basis.layout.intercept else 0, engine.basis.size)
        if np.count_nonzero(involved) > np.count_nonzero(involved[intercepts]):
            involved[intercepts] = False  # an intercept only places the boundary, and dropping it is no cure
        engine.warn(separation_by(named(involved), cures))
    elif outcome == Outcome.BOUNDARY:
        return
    elif outcome != Outcome.CONVERGED:
        engine.warn(ConvergenceWarning(unconverged(outcome, solution.iterations, named(allowed & ~factor.keep))))
    elif not factor.by_qr and factor.inflation > _DOUBTFUL_INFLATION:
        digits = int(_DIGITS - np.log10(factor.inflation))
        engine.warn(RankWarning(f"The columns are nearly aliased, so the standard errors have about {digits} digits."))


def report(
    problem: Problem,
    solution: Solution,
    cov: Sandwich | np.ndarray | float | None,
    *,
    student: bool = False,
    hat: Factor | None = None,
    family: RowFamily | None = None,
    names: tuple[str, ...] | None = None,
    **statistics: Unpack[Statistics],
) -> Fit:
    """The fit whose coefficients are one block of the design's columns for each of the problem's predictors.

    Any parameters that follow the blocks in `solution.beta` are the model's own, and are left out.

    `cov` is in the solver's basis, or is the dispersion that multiplies the inverse Gram, or None if there is none.
    `student` refers the estimates to t rather than the normal. `hat` stands in for the solution's factor in the inverse
    Gram. `names` are those of all the blocks, and are needed if there are several.
    """
    basis, predictors = problem.basis, problem.facts.predictors
    size = predictors * basis.size
    names = names or basis.layout.names
    allowed = problem.allowed(len(solution.beta))
    explain(problem.engine, solution, allowed, names)

    estimated = allowed[:size]
    params = problem.to_user(solution.beta[:size])
    params[~estimated] = np.nan

    covariance = inverse_gram = None
    if cov is not None:
        hat = hat or solution.factor
        column_scales = np.concatenate([basis.scale] * predictors)
        inverse_gram = _inverse_gram(hat, column_scales)
        known = estimated & solution.factor.keep[:size]
        if isinstance(cov, Sandwich | np.ndarray):
            covariance = Covariance(
                given_covariance(problem.engine, cov, column_scales, hat.by_qr), 1.0, basis.shift, known
            )
        else:
            covariance = Covariance(inverse_gram, cov, basis.shift, known)

    nobs = solution.point.sums.count
    fit = Fit(
        names=names,
        params=params,
        nobs=nobs,
        df_resid=nobs - problem.rank(size),
        converged=solution.outcome == Outcome.CONVERGED,
        n_iter=solution.iterations,
        _inner=Inner(basis.layout, covariance, inverse_gram, student, family, cluster_df=cluster_df(cov)),
        **statistics,
    )
    if isinstance(cov, Sandwich) and cov.clustering:
        root = problem.to_user(cov.root[:size].T).T
        return with_clusters(problem.engine, fit, cov.clustering, inverse_diagonal(root))
    return fit


def cluster_df(cov: Sandwich | np.ndarray | float | None) -> int | None:
    return cov.df if isinstance(cov, Sandwich) else None


def _inverse_gram(factor: Factor, column_scales: np.ndarray) -> Symmetric:
    """It stays in factors if it took QR to find them."""
    if factor.by_qr:
        return Symmetric(root=_unscaled_root(factor.full_root, column_scales))
    return Symmetric(meat=_unscaled(factor.inverse, column_scales))


def given_covariance(
    engine: Engine, cov: Sandwich | np.ndarray, column_scales: np.ndarray, ill_conditioned: bool
) -> Symmetric:
    if not isinstance(cov, Sandwich):
        return Symmetric(meat=_unscaled(cov, column_scales))
    if ill_conditioned:
        return Symmetric(_unscaled_root(cov.root, column_scales), cov.meat)
    return Symmetric(meat=_unscaled(engine.backend.congruence(cov.root.T, cov.meat), column_scales))


def _unscaled(matrix: np.ndarray, column_scales: np.ndarray) -> np.ndarray:
    """The coefficients' part of a covariance, from the solver's units to those of the user's columns."""
    size = len(column_scales)
    unscaled = matrix[:size, :size] * column_scales
    unscaled *= column_scales[:, None]
    return unscaled


def _unscaled_root(root: np.ndarray, column_scales: np.ndarray) -> np.ndarray:
    return root[: len(column_scales)] * column_scales[:, None]


def plain_fit(
    names: tuple[str, ...],
    params: np.ndarray,
    cov: np.ndarray | None,
    layout: Layout | None = None,
    student: bool = False,
    family: RowFamily | None = None,
    *,
    nobs: float,
    df_resid: float,
    converged: bool,
    n_iter: int,
    **statistics: Unpack[Statistics],
) -> Fit:
    """For parameters that are not simply the coefficients of the engine's columns.

    `params` and `cov` are as the user will see them. A variance of NaN marks a parameter that has no standard error.
    """
    covariance = None
    if cov is not None:
        known = np.isfinite(cov.diagonal())
        covariance = Covariance(Symmetric(meat=np.nan_to_num(cov)), gain=1.0, shift=np.zeros(len(names)), known=known)
    return Fit(
        names=names,
        params=params,
        nobs=nobs,
        df_resid=df_resid,
        converged=converged,
        n_iter=n_iter,
        _inner=Inner(layout, covariance, student=student, family=family),
        **statistics,
    )
