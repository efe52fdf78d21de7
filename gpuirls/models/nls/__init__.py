"""Nonlinear least squares: Gauss-Newton steps with Levenberg-Marquardt damping (Chen, section 4.4)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np

from gpuirls.arrays import from_gpu_memory
from gpuirls.design.checks import WHOLE_REPEATS, require_rows
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, listing
from gpuirls.fitting import exact_fit
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import (
    Statistics,
    criteria,
    named_start,
    plain_fit,
    refuse,
    starting_params,
)
from gpuirls.fitting.run import run
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.nls.curve import Curve, require_finite_start
from gpuirls.models.nls.losses import RobustLoss, SquaredLoss
from gpuirls.models.rlm.norm import Norm
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.results.values import CurveFunction
from gpuirls.solvers.factor import from_triangle
from gpuirls.solvers.marquardt import Minimum, marquardt
from gpuirls.workers import over_dask

_MAX_ITER = 1000  # a curved valley can take hundreds of short steps
_DEPENDENT = 1e-10  # of a Jacobian's column: less than this left unexplained is the error of its differences


@with_common_options(without=["offset", "formula", "data", "intercept"])
@over_dask()
def nls(
    model: CurveFunction,
    x: TableLike,
    y: PerRow,
    *,
    jac: CurveFunction | None = None,
    norm: str | None = None,
    tuning: float | Sequence[float] | None = None,
    scale: str | float = "mad",
    **options: Unpack[Common],
) -> Fit:
    """Fit a curve by nonlinear least squares.

    The option `start` is required: a list of the parameters' first values, or a dict that also names them.

    Parameters
    ----------
    model : callable
        `model(x, params)` returns the curve's value for each row of `x`. It is called on chunks of rows, which are
        CuPy arrays on a GPU.
    x : array
        A vector, or a dense matrix with a row for each observation.
    y : array
        The response.
    jac : callable, optional
        `jac(x, params)` returns the derivatives, with a column for each parameter. The default is finite differences.
    norm : str, optional
        A robust norm of `rlm`, such as "huber" or "bisquare", under which the least-squares fit is then reweighted.
    tuning : float or sequence of float, optional
        The norm's constants, in place of its usual ones.
    scale : "mad" or float, default "mad"
        The residuals' scale under a robust norm: re-estimated from their median size, or fixed.

    Returns
    -------
    Fit
        Its `scale` is the residual standard error, or the robust scale.

    Examples
    --------
    >>> import gpuirls
    >>> import numpy as np
    >>> hours, level = np.arange(6.0), [10.1, 6.0, 3.7, 2.2, 1.4, 0.8]
    >>> fit = gpuirls.nls(lambda x, b: b[0] * np.exp(-b[1] * x), hours, level, start={"size": 5, "rate": 1})
    >>> fit.names, fit.params.round(2)
    (('size', 'rate'), array([10.07,  0.51]))
    """
    names, start = named_start(options.get("start"))

    def describe() -> Model:
        refuse(options, "nls", "offset", "formula")
        is_sparse = hasattr(x, "tocsr")
        if not callable(model) or start is None or is_sparse:
            raise DataError("nls needs a function model(x, params), a dense x, and start=.")
        robust = None if norm is None else Norm.of(norm, tuning, scale)
        if robust and robust.scale == "huber":
            raise DataError("nls takes scale='mad' or a number.")
        shape = getattr(x, "shape", None) or np.shape(from_gpu_memory(x))
        return Model(
            "nls",
            robust.settings if robust else {},
            lambda engine: _fit(engine, names, robust),
            rules=[WHOLE_REPEATS],
            context=Curve(model, jac, x_is_vector=len(shape) == 1),
            needs_gram=False,
            standardize=False,
            calls_user=True,
        )

    fit = run(describe, x, y, {**options, "intercept": False, "start": start})
    return replace(fit, _inner=replace(fit._inner, curve=model))


class _Estimate(NamedTuple):
    minimum: Minimum  # its linearization has only the prior weights
    scale: float
    dispersion: float  # the covariance is this times (J'WJ)^-1
    statistics: Statistics


def _fit(engine: Engine, names: tuple[str, ...], norm: Norm | None) -> Fit:
    count = require_rows(engine.count_observations())
    squares = SquaredLoss(engine)
    estimate = _least_squares(squares, count)
    if norm:
        estimate = _reweighted(squares, norm, estimate.minimum, count)
    return _report(engine, names, estimate, count)


def _least_squares(loss: SquaredLoss, count: float) -> _Estimate:
    engine = loss.engine
    start = starting_params(engine)
    if not np.isfinite(loss.value(start)):
        engine.each(require_finite_start, start, divide=False)
    minimum = marquardt(engine, loss.value, loss.linearize, start, count, engine.options.limit(_MAX_ITER))

    deviance, df = minimum.at.residual_norm**2, count - len(start)
    scale = np.sqrt(deviance / df) if df > 0 else np.nan
    llf = _normal_loglikelihood(engine, deviance, count)
    statistics: Statistics = {"deviance": deviance, "objective": deviance, **criteria(llf, len(start) + 1, count)}
    return _Estimate(minimum, scale, scale**2, statistics)


def _normal_loglikelihood(engine: Engine, deviance: float, count: float) -> float | None:
    family = Family("gaussian", "identity")
    response = summarize_response(engine, family)
    return family.loglikelihood(deviance, response.likelihood_constant, response.weight, count)


def _reweighted(squares: SquaredLoss, norm: Norm, start: Minimum, count: float) -> _Estimate:
    engine = squares.engine
    engine.check_rules()  # a median needs whole frequencies
    loss = RobustLoss(squares, norm, start.at.fitted_norm, count)
    minimum = marquardt(engine, loss.value, loss.linearize, start.params, count, engine.options.limit(_MAX_ITER))
    objective, dispersion = loss.objective_and_dispersion(minimum.params, count)
    minimum = replace(minimum, at=squares.linearize(minimum.params), iterations=start.iterations + minimum.iterations)
    return _Estimate(minimum, loss.scale, dispersion, {"objective": objective})


def _report(engine: Engine, names: tuple[str, ...], estimate: _Estimate, count: float) -> Fit:
    minimum, triangle = estimate.minimum, estimate.minimum.at.triangle
    factor = from_triangle(triangle, np.ones(len(names), bool), _DEPENDENT * np.linalg.norm(triangle, axis=0))
    cov = estimate.dispersion * factor.inverse
    determined = bool(factor.keep.all())
    if not determined:
        cov[:] = np.nan
        text = (
            f"The Jacobian is singular here, so the data do not determine {listing(np.array(names)[~factor.keep])}. "
            "Try another start, or fewer parameters."
        )
        engine.warn(RankWarning(text))
    elif not minimum.converged:
        text = f"The fit did not converge in {minimum.iterations} iterations. Try another start."
        engine.warn(ConvergenceWarning(text))
    has_noise = estimate.scale * np.sqrt(count) > exact_fit.ROUNDING * minimum.at.fitted_norm  # false for NaN
    if minimum.converged and not has_noise:
        engine.warn(UserWarning(exact_fit.WARNING))

    statistics: Statistics = {"scale": estimate.scale, **estimate.statistics}
    return plain_fit(
        names,
        minimum.params,
        cov,
        student=True,
        nobs=count,
        df_resid=count - len(names),
        converged=minimum.converged and determined,
        n_iter=minimum.iterations,
        **statistics,
    )
