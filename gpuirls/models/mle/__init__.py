"""Maximum likelihood for a user's own log-likelihood."""

from collections.abc import Mapping
from typing import Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.design.local_rows import Response
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, choice
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import criteria, named_start, plain_fit, refuse, starting_params
from gpuirls.fitting.run import run
from gpuirls.models.mle.likelihood import Likelihood, OfParams, UserFunctions
from gpuirls.models.mle.search import information, maximize
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import cholesky

_LEAST_PIVOT = 3e-4  # of the information, in units. A smaller one may be nothing but the error of its differences.


@with_common_options(without=["weights", "freq_weights", "offset", "formula", "missing", "data", "intercept"])
def mle(  # type: ignore[misc]  # here `start` is positional too
    loglik: OfParams,
    start: Mapping[str, float] | ArrayLike,
    *,
    gradient: OfParams | None = None,
    parallel: str = "rows",
    cov: bool = True,
    **options: Unpack[Common],
) -> Fit:
    """Maximize your own log-likelihood.

    Parameters
    ----------
    loglik : callable
        `loglik(params)` returns a number, or a term for each row. On a GPU, `params` is a CuPy array.
    start : list or dict
        The parameters' first values. A dict also names them.
    gradient : callable, optional
        `gradient(params)` returns the derivatives of the total, or a row of them for each term. The default is central
        differences.
    parallel : {"rows", "gradient"}, default "rows"
        How ranks share the work. With "rows", each rank's function covers its own rows, and they add up. With
        "gradient", each covers all the data, and differences its share of the gradient's components.
    cov : bool, default True
        False skips the Hessian, which costs O(p^2) evaluations, and so gives no standard errors.

    Returns
    -------
    Fit
        Its `nobs` and `bic` are NaN unless `loglik` returns a term for each row. If the likelihood is flat or has no
        maximum, it is not `converged`, and a warning says so.

    Examples
    --------
    >>> import gpuirls
    >>> import numpy as np
    >>> waits = np.array([0.5, 1.0, 1.5, 3.0, 4.0])
    >>> fit = gpuirls.mle(lambda b: np.log(b[0]) - b[0] * waits, {"rate": 1})
    >>> fit.params.round(3), fit.bse.round(3)
    (array([0.5]), array([0.224]))
    """
    names, values = named_start(start)

    def describe() -> Model:
        refuse(options, "mle", "weights", "freq_weights", "offset", "formula", "missing")
        if not callable(loglik) or start is None:
            raise DataError("mle needs a function loglik(params), and a start.")
        by_rows = choice("parallel", parallel, ("rows", "gradient")) == "rows"
        return Model(
            "mle",
            {"parallel": parallel, "gradient": "given" if gradient else "numerical"},
            lambda engine: _fit(engine, names, has_gradient=bool(gradient), with_cov=cov),
            response=Response.NONE,
            context=UserFunctions(loglik, gradient, by_rows),
            standardize=False,
            calls_user=True,
        )

    # The data is inside the user's function, so the engine gets one row, which gives each rank its device.
    return run(describe, np.zeros((1, 1)), None, cast(Common, {**options, "start": values}))


def _fit(engine: Engine, names: tuple[str, ...], has_gradient: bool, with_cov: bool) -> Fit:
    likelihood, start = Likelihood(engine, has_gradient), starting_params(engine)
    value, rows = likelihood.total(start)
    if not np.isfinite(value):
        raise DataError(f"loglik returns {'NaN' if np.isnan(value) else value} at the start, {start.tolist()}.")
    maximum = maximize(likelihood, start, value)

    params, no_maximum = maximum.params, maximum.no_maximum
    cov = np.full((len(names), len(names)), np.nan) if with_cov else None
    if with_cov and not no_maximum.any():
        factor = cholesky(information(likelihood, maximum), np.ones(len(names), bool), _LEAST_PIVOT / maximum.units)
        no_maximum = ~factor.keep  # it also shows a ridge that follows no single parameter
        if factor.keep.all():
            cov = factor.inverse
            if maximum.converged:  # one step of Newton's method adds the last digits
                params = params + factor.solve(likelihood.score(params, maximum.step * maximum.units))
        engine.log("hessian")

    if no_maximum.any():
        text = f"the log-likelihood is flat or has no maximum along {names[no_maximum.argmax()]}"
        engine.warn(ConvergenceWarning(f"The fit did not converge: {text}."))
    elif not maximum.converged:
        engine.warn(ConvergenceWarning(f"The fit did not converge: it stopped after {maximum.iterations} iterations."))
    return plain_fit(
        names,
        params,
        cov,
        nobs=rows,
        df_resid=rows - len(names),
        converged=maximum.converged and not no_maximum.any(),
        n_iter=maximum.iterations,
        **criteria(maximum.value, len(names), rows),
    )
