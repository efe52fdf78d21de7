"""Maximum likelihood for a user's own log-likelihood."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from gpuirls.backends.protocol import Device
from gpuirls.design.local_rows import Response
from gpuirls.engine.engine import Engine, Local
from gpuirls.errors import ConvergenceWarning, DataError, choice
from gpuirls.fitting.report import criteria, named_start, plain_fit, refuse
from gpuirls.fitting.run import Model, run
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import cholesky
from gpuirls.solvers.lbfgs import lbfgs


@dataclass(frozen=True)
class _Likelihood:
    loglik: Callable[[Any], Any]
    gradient: Callable[[Any], Any] | None
    by_rows: bool


def mle(  # type: ignore[misc]  # here `start` is positional too
    loglik: Callable[[Any], Any],
    start: Any,
    *,
    gradient: Callable[[Any], Any] | None = None,
    parallel: str = "rows",
    cov: bool = True,
    **options: Unpack[Common],
) -> Fit:
    """Maximize `loglik(params)`, which returns a number or one term for each row, from a list or dict `start`.

    With `parallel="rows"`, each rank's function covers its own rows, and they add up. With "gradient", each covers all
    the data, and differences its share of the gradient's components. `cov=False` skips the Hessian, and so the standard
    errors. On a GPU, `params` is a CuPy array.
    """
    names, values = named_start(start)

    def describe() -> Model:
        refuse(options, "mle", "weights", "freq_weights", "offset", "formula", "missing")
        if not callable(loglik) or start is None:
            raise DataError("mle needs a function loglik(params), and a start.")
        own = _Likelihood(loglik, gradient, choice("parallel", parallel, ("rows", "gradient")) == "rows")
        settings = {"parallel": parallel, "gradient": "given" if gradient else "numerical"}
        return Model(
            "mle",
            settings,
            lambda engine: _fit(engine, own, names, cov),
            response=Response.NONE,
            context=own,
            standardize=False,
        )

    # The data is inside the user's function, so the engine gets one row, which gives each rank its device.
    return run(describe, np.zeros((1, 1)), None, {**options, "start": values})


def _call(local: Local, function: Callable[[Any], Any], points: Any) -> list[np.ndarray]:
    def own(device: Device) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            results = (function(device.put(point.copy())) for point in points)
            return [
                np.asarray(result.get() if hasattr(result, "__cuda_array_interface__") else result, float)
                for result in results
            ]

    return local.backends[1].alone(own)


def _value(local: Local, params: np.ndarray) -> np.ndarray | None:
    """The log-likelihood, and the number of rows if it has a term for each."""
    if not (local.context.by_rows or local.comm.leads):
        return None
    (terms,) = _call(local, local.context.loglik, [params])
    return np.array([terms.sum(), len(terms) if terms.ndim else np.nan])


def _neighbours(local: Local, params: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The log-likelihood one step below and above each parameter. Ranks add their rows, or fill their components."""
    comm, likelihood, values = local.comm, local.context, np.zeros((len(params), 2))
    own = np.arange(len(params))[slice(None) if likelihood.by_rows else slice(comm.rank, None, comm.size)]
    points = (params + sign * steps[j] * (np.arange(len(params)) == j) for j in own for sign in (-1, 1))
    values[own] = np.reshape(_call(local, lambda point: _total(likelihood.loglik(point)), points), (-1, 2))
    return values


def _total(terms: Any) -> Any:
    return terms.sum() if hasattr(terms, "sum") else np.sum(terms)


def _gradient(local: Local, params: np.ndarray) -> np.ndarray | None:
    if not (local.context.by_rows or local.comm.leads):
        return None
    (slope,) = _call(local, local.context.gradient, [params])
    if slope.shape[-1:] != params.shape or slope.ndim > 2:
        raise DataError(f"gradient must return {len(params)} numbers, not shape {slope.shape}.")
    return slope.reshape(-1, len(params)).sum(axis=0)


def _units(engine: Engine, params: np.ndarray, value: float, steps: np.ndarray) -> np.ndarray:
    """About each parameter's standard error with the others fixed, from second differences that stand above rounding."""
    wanted = max(1e-3, 1e-9 * abs(value))
    for _ in range(12):
        bends = np.abs(engine.call(_neighbours, params, steps).sum(axis=1) - 2 * value)
        if ((wanted / 100 < bends) & (bends < 100 * wanted)).all():
            return steps / np.sqrt(bends)
        change = np.where(np.isfinite(bends), np.clip(np.sqrt(wanted / bends), 1e-2, 1e2), 0.1)
        steps = np.minimum(steps * change, 10 * np.abs(params) + 10)
    return steps / np.sqrt(wanted)


def _fit(engine: Engine, likelihood: _Likelihood, names: tuple[str, ...], with_cov: bool) -> Fit:
    params: Any = engine.options.start if engine.resume is None else engine.resume
    value, count = engine.call(_value, params)
    if not np.isfinite(value):
        raise DataError(f"loglik returns {'NaN' if np.isnan(value) else value} at the start, {params.tolist()}.")
    units, iterations, limit = 1e-3 * np.abs(params) + 1e-3, 0, engine.options.limit(5000)

    def slope(at: np.ndarray) -> np.ndarray:
        if likelihood.gradient:
            return engine.call(_gradient, at)
        steps = (at + reach * units) - at
        below, above = engine.call(_neighbours, at, steps).T
        return (above - below) / (2 * steps)

    def evaluate(at: np.ndarray) -> tuple[float, np.ndarray]:
        own = engine.call(_value, at)[0]
        score = slope(at) if np.isfinite(own) else 0 * at
        return (-own, score) if np.isfinite(own + score.sum()) else (np.inf, 0 * at)

    # The units change as the fit moves, so it restarts with fresh ones until a round has little left to do.
    while True:
        before, units = units, _units(engine, params, value, units / 30)
        reach = max(1e-15 * abs(value), 1e-14) ** (1 / 3)
        enough = max(engine.options.tol, 0 if likelihood.gradient else reach**2 * np.sqrt(len(params)))
        found = lbfgs(
            evaluate,
            params,
            units,
            functools.partial(float, enough),
            min(limit - iterations, 50 + iterations),
            log=lambda loss, at: engine.log("l-bfgs", loss, at),
        )
        params, iterations = found.beta, iterations + max(found.iterations, 1)
        value, steady = engine.call(_value, params)[0], np.abs(np.log(units / before)).max() < 1
        if (steady and (found.converged or found.iterations < 50)) or iterations >= limit:
            break

    cov, converged, cause = None, found.converged, f"it stopped after {iterations} iterations"
    if with_cov:
        fine, reach = reach, 10 * reach**0.75  # second differences need longer steps than first ones
        shifts = np.diag(reach * units)
        hessian = np.array([(slope(params - shift) - slope(params + shift)) / (2 * shift.sum()) for shift in shifts])
        hessian = np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2
        factor = cholesky(hessian, np.ones(len(params), bool), 3e-4 / units)
        cov = factor.inverse if factor.keep.all() else np.full(hessian.shape, np.nan)
        if not factor.keep.all():
            converged, cause = (
                False,
                f"the log-likelihood is flat or has no maximum along {np.array(names)[~factor.keep][0]}",
            )
        elif converged:
            reach = fine
            params = params + factor.solve(slope(params))
        engine.log("hessian")
    elif converged:
        falls = value - engine.call(_neighbours, params, units / 30)
        if (level := falls.min(axis=1) <= 0.01 * np.nan_to_num(falls, posinf=0).max(axis=1)).any():
            converged, cause = False, f"the log-likelihood is flat or has no maximum along {np.array(names)[level][0]}"
    if not converged:
        engine.warn(ConvergenceWarning(f"The fit did not converge: {cause}."))
    return plain_fit(
        names,
        params,
        cov,
        nobs=count,
        df_resid=count - len(names),
        converged=converged,
        n_iter=iterations,
        **criteria(value, len(names), count),
    )
