"""From a solver's solution to a fit, with the warnings that it calls for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuirls.design.inputs import Vector
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, SeparationWarning, choice, listing
from gpuirls.inference.sandwich import KINDS
from gpuirls.results.fit import Fit, Inner
from gpuirls.solvers.factor import TRUSTED_INFLATION, Factor, Sandwich
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls.solvers.problem import Problem


def covariance_vectors(cov: Any, groups: Any) -> dict[str, Vector]:
    if (choice("cov", cov, KINDS) == "cluster") != (groups is not None):
        raise DataError("cov='cluster' and groups= go together: give both, or neither.")
    return {"groups": Vector("groups", groups)}


def given_start(engine: Engine, equations: int = 1) -> np.ndarray | None:
    """Where a checkpoint or the user says to begin. A checkpoint may also hold parameters of the model's own."""
    start, names = engine.options.start, engine.basis.layout.names
    if engine.resume is not None or start is None:
        return engine.resume
    if start.shape != (equations * len(names),) or np.isinf(start).any():
        raise DataError(
            f"start needs {equations * len(names)} finite numbers, for {listing(names)}; it has {start.size}."
        )
    # An earlier fit's aliased coefficients are NaN.
    return np.concatenate([engine.basis.from_user(own) for own in np.nan_to_num(start).reshape(equations, -1)])


def named_start(start: Any) -> tuple[tuple[str, ...], Any]:
    """The names and values of parameters that the user gave as a list or a dict."""
    if isinstance(start, Mapping):
        return tuple(map(str, start)), list(start.values())
    return tuple(f"b{j + 1}" for j in range(len(start) if hasattr(start, "__len__") else 1)), start


def explain(engine: Engine, solution: Solution, allowed: np.ndarray, names: tuple[str, ...]) -> None:
    def named(mask: np.ndarray) -> str:
        return listing(name for name, chosen in zip(names, mask, strict=False) if chosen)

    outcome, factor = solution.outcome, solution.factor
    if not allowed.all():
        engine.warn(RankWarning(f"Aliased with earlier columns, and so not estimated: {named(~allowed)}."))
    if outcome == Outcome.SEPARATED and solution.direction is not None:
        involved = solution.direction != 0
        involved[0] &= not (engine.basis.layout.intercept and involved[1:].any())
        engine.warn(
            SeparationWarning(
                f"Separation by {named(involved)}: some responses are predicted perfectly, so these "
                "coefficients have no finite estimate. Merge or drop the columns, or add a penalty with alpha=."
            )
        )
    elif outcome != Outcome.CONVERGED:
        columns = f" ({named(allowed & ~factor.keep)})" if outcome == Outcome.SINGULAR else ""
        text = f"The fit did not converge in {solution.iterations} iterations: {outcome.value}{columns}."
        engine.warn(ConvergenceWarning(text))
    elif not factor.by_qr and factor.inflation > 10 * TRUSTED_INFLATION:
        digits = int(15 - np.log10(factor.inflation))
        engine.warn(RankWarning(f"The columns are nearly aliased, so the standard errors have about {digits} digits."))


def report(
    problem: Problem,
    solution: Solution,
    cov: Sandwich | np.ndarray | float | None,
    *,
    student: bool = False,
    hat: Factor | None = None,
    family: tuple[str, float] | None = None,
    **statistics: Any,
) -> Fit:
    """`cov` is in the solver's basis, or is the dispersion that multiplies the inverse Gram, or None if there is none.

    `student` refers the estimates to t rather than the normal. `hat` stands in for the solution's factor.
    """
    engine, basis = problem.engine, problem.basis
    size, allowed = basis.size, problem.allowed(len(solution.beta))
    explain(engine, solution, allowed, basis.layout.names)
    params, estimated = basis.to_user(solution.beta[:size]), allowed[:size]
    params[~estimated] = np.nan

    def unscaled(matrix: np.ndarray) -> np.ndarray:
        return matrix[:size, :size] * basis.scale * basis.scale[:, None]

    hat, factored = hat or solution.factor, None
    if hat.by_qr and cov is not None and not isinstance(cov, np.ndarray):
        own = cov if isinstance(cov, Sandwich) else Sandwich(hat.full_root, cov * np.eye(len(hat.root)))
        factored = [*(root[:size] * basis.scale[:, None] for root in (hat.full_root, own.root)), own.meat]
    cov = cov.root @ cov.meat @ cov.root.T if isinstance(cov, Sandwich) else cov
    inverse = None if cov is None else unscaled(hat.inverse)
    centred, gain = (unscaled(cov), 1.0) if isinstance(cov, np.ndarray) else (None, cov)
    nobs = solution.point.sums.count
    known = estimated & solution.factor.keep[:size] if cov is not None else np.zeros(size, bool)
    inner = Inner(basis.layout, basis.shift, inverse, centred, gain, known, student, family, factored=factored)
    return Fit(
        names=basis.layout.names,
        params=params,
        nobs=nobs,
        df_resid=nobs - int(estimated.sum()),
        converged=solution.outcome == Outcome.CONVERGED,
        n_iter=solution.iterations,
        _inner=inner,
        **statistics,
    )


def plain_fit(
    names: tuple[str, ...],
    params: np.ndarray,
    cov: np.ndarray | None,
    layout: Any = None,
    student: bool = False,
    family: Any = None,
    **fields: Any,
) -> Fit:
    """For parameters that are not simply the coefficients of the engine's columns."""
    known = np.zeros(len(names), bool) if cov is None else np.isfinite(cov.diagonal())
    inner = Inner(
        layout,
        np.zeros(len(names)),
        None,
        cov if cov is None else np.nan_to_num(cov),
        None if cov is None else 1.0,
        known,
        student,
        family,
    )
    return Fit(names=names, params=params, _inner=inner, **fields)


def refuse(options: Any, model: str, *names: str) -> None:
    for name in (name for name in names if options.get(name) is not None):
        raise DataError(f"{name}= does not apply to {model}.")


def residual_df(problem: Problem, solution: Solution) -> float:
    """NaN if there are none, which then spreads to whatever is divided by it."""
    df = solution.point.sums.count - problem.allowed(problem.basis.size).sum()
    return float(df) if df > 0 else np.nan


def criteria(llf: float | None, parameters: float, nobs: float) -> dict[str, Any]:
    if llf is None:
        return {}
    return {"llf": llf, "aic": 2 * parameters - 2 * llf, "bic": parameters * np.log(nobs) - 2 * llf}
