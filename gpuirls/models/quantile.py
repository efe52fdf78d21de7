"""Quantile regression: Newton's method on a smoothed loss, then an exact finish."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack, overload

import numpy as np

from gpuirls.backends.request import Gram, Request
from gpuirls.design.checks import WHOLE_REPEATS
from gpuirls.design.loading.inputs import KeyOptions
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, number
from gpuirls.fitting.model import Model
from gpuirls.fitting.refitting import Refits
from gpuirls.fitting.report import given_start, refuse, report
from gpuirls.fitting.run import execute, run, say
from gpuirls.inference.powell import kernel_sandwich
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.results.fit import Fit
from gpuirls.results.fits import Collection, Fits
from gpuirls.results.values import FitValues
from gpuirls.solvers import vertex
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.least_squares import least_squares
from gpuirls.solvers.problem import Facts, Problem, Qr
from gpuirls.workers import over_dask
from gpuirls_kernels.rows import lp

_POWELLS = CovarianceType()
_SMOOTHING_FALL = 5  # from stage to stage
_STAGE_TOLERANCE, _STAGE_ITERATIONS = 1e-12, 30  # a stage usually pauses long before either
_COLUMNS_A_SMOOTHING = 20  # a stage may stop this many columns' share of its smoothing term from its optimum
_LATE_STAGE_GAIN = 1e-6  # but once a linear program has failed, the stages may have to give the answer themselves

_PROGRAM_ROWS, _PROGRAM_ROWS_A_COLUMN = 500, 20
_MOST_PROGRAM_TRIES = 3  # each two stages after the last

# Duality gaps, as shares of the objective: those that end the search, and the one that still counts as converged.
_SMOOTHED_GAP, _PROGRAM_GAP, _CONVERGED_GAP = 1e-12, 1e-11, 1e-9
_ROUNDING = 1e-15  # in a residual, of the coefficients' total
_TINY = 1e-150


@overload
def quantile(
    X: TableLike = None,
    y: PerRow = None,
    *,
    tau: float = 0.5,
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    **options: Unpack[Common],
) -> Fit: ...
@overload
def quantile(
    X: TableLike = None,
    y: PerRow = None,
    *,
    tau: Sequence[float] | np.ndarray,
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    **options: Unpack[Common],
) -> Fits: ...
@with_common_options
@over_dask()
def quantile(
    X: TableLike = None,
    y: PerRow = None,
    *,
    tau: float | Sequence[float] | np.ndarray = 0.5,
    cov: str = "model",
    groups: PerRow = None,
    small_sample: bool | None = None,
    **options: Unpack[Common],
) -> Fit | Fits:
    """Fit a quantile of the response, as R's `quantreg::rq` does.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula.
    y : array, table or paths
        The response or, after a formula, the data.
    tau : float or sequence of float, default 0.5
        The quantile, between 0 and 1. Several share the loaded rows and their least-squares start.
    cov : {"model", "HC0", "HC1", "cluster"}, default "model"
        The kind of standard errors.
    groups : array, str or list, optional
        Each row's cluster, for cov="cluster". A list of arrays or columns gives multiway clusters.
    small_sample : bool, optional
        Whether clustered errors get the factor (N - 1) / (N - K), and tests use t on the number of clusters less one.

    Returns
    -------
    Fit or Fits
        Several `tau` give a member for each. A fit is an exact optimum: `details["duality_gap"]` bounds how far
        `objective` can be above the least. The standard errors are Powell's, which quantreg calls "ker".

    Examples
    --------
    >>> import gpuirls
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [3.1, 4.9, 7.2, 12.0, 10.8, 13.1, 15.0]}
    >>> gpuirls.quantile("y ~ x", data, tau=0.25).params.round(2)
    array([0.86, 2.02])
    >>> gpuirls.quantile("y ~ x", data, tau=[0.25, 0.75]).params.shape
    (2, 2)
    """

    def errors() -> CovarianceType:
        return CovarianceType.without_leverages(cov, groups, small_sample, "quantile")

    if np.ndim(tau) == 0:
        return run(lambda: _model(number("tau", tau, below=1), errors(), groups), X, y, options)

    def describe() -> Model:
        refuse(options, "several values of tau", "checkpoint")
        shares = [number("tau", share, below=1) for share in np.array(tau, object).tolist()]
        if not shares or len(set(shares)) < len(shares):
            raise DataError(f"tau needs at least one quantile, and none twice, not {tau!r}.")
        model = _model(shares[0], errors(), groups)
        return replace(
            model, settings=model.settings | {"tau": shares}, solve=lambda engine: _fit_each(engine, shares, errors())
        )

    done = execute(describe, X, y, options)
    collection = Collection.empty(("tau",), done.model.settings["tau"], done.data.layout.names)
    for member, (fit, warnings) in enumerate(done.result):
        collection.put(member, done.completed(fit), warnings)
    say(collection.summary_warning())
    return Fits(collection)


def _model(tau: float, errors: CovarianceType = _POWELLS, groups: PerRow = None) -> Model:
    return Model(
        "quantile",
        {"tau": tau, **errors.settings_unless_usual},
        lambda engine: _fit_from(*_start(engine), tau, errors),
        rules=[WHOLE_REPEATS],
        keys=KeyOptions(groups),
        refitter=REFITTER,
    )


def _model_of(fit: FitValues) -> Model:
    return _model(fit.settings["tau"])


REFITTER = Refits(_model_of)


def fit_quantile(engine: Engine, tau: float, gain: float = 1.0) -> Fit:
    """`gain` multiplies the objective: twice the median's check loss is the L1 norm."""
    return _fit_from(*_start(engine), tau, _POWELLS, gain)


def _fit_each(engine: Engine, shares: list[float], errors: CovarianceType) -> list[tuple[Fit, list[Warning]]]:
    """Each with its own warnings. Ties may give a quantile many optima, so each starts where it would alone."""
    start, record, found = _start(engine), engine.record, []
    for tau in shares:
        earlier = len(record.warnings)
        fit = replace(_fit_from(*start, tau, errors), settings={"tau": tau, **errors.settings_unless_usual})
        found.append((fit, record.warnings[earlier:]))
        del record.warnings[earlier:]
    return found


def _start(engine: Engine) -> tuple[Problem, Solution]:
    linear, ordinary = least_squares(engine, polish=False)
    if "freq" in engine.labels:  # the bandwidth's quartiles need whole repeats
        engine.check_rules()
    return linear, ordinary


def _fit_from(linear: Problem, ordinary: Solution, tau: float, errors: CovarianceType, gain: float = 1.0) -> Fit:
    solution, objective, gap = minimize_checks(linear, ordinary, tau)
    cov = kernel_sandwich(linear, solution.beta, tau, errors)
    return report(linear, solution, cov, student=True, objective=gain * objective, details={"duality_gap": gain * gap})


class Minimum(NamedTuple):
    solution: Solution
    objective: float
    duality_gap: float


def minimize_checks(linear: Problem, ordinary: Solution, tau: float) -> Minimum:
    """The smoothing term falls until a linear program on the nearest rows can finish, or the gap closes without one."""
    engine, start = linear.engine, given_start(linear.engine)
    beta = ordinary.beta if start is None else start
    facts = Facts(qr=Qr.IF_NEEDED if ordinary.factor.by_qr else Qr.NEVER)
    problem = Problem(engine, lp.smoothed_check(), facts=facts, aliased=~ordinary.factor.keep)

    at_start = engine.sweep(Request(lp.check(), beta, lp.Quantile(tau)))
    weight, objective = at_start.own.total_weight, at_start.loss
    rounding = _ROUNDING * (np.abs(beta).sum() + objective / weight) + _TINY
    smoothing, gap = max(objective / weight, rounding), np.inf
    program_rows, tries, iterations = _PROGRAM_ROWS + _PROGRAM_ROWS_A_COLUMN * len(beta), 0, 0

    while iterations < engine.options.max_iter or not iterations:
        # The program can succeed once the smoothing reaches only rows that it will hold.
        if tries < _MOST_PROGRAM_TRIES and 2 * smoothing * _SMOOTHING_FALL ** (2 * tries) <= vertex.band(
            engine, beta, program_rows
        ):
            tries += 1
            if found := vertex.finish(engine, tau, beta, ordinary.factor, program_rows):
                beta, objective = found.beta, engine.sweep(Request(lp.check(), found.beta, lp.Quantile(tau))).loss
                gap, iterations = objective - found.bound, iterations + 1
                if gap <= _PROGRAM_GAP * objective + rounding * weight:
                    break

        slack = min(1.0, len(beta) / _COLUMNS_A_SMOOTHING) * (_LATE_STAGE_GAIN if tries else 1.0)
        stage = _smoothed_stage(
            problem, beta, lp.SmoothedQuantile(tau, smoothing), slack * smoothing * weight / engine.rows
        )
        beta, iterations, sums = stage.point.beta, iterations + stage.iterations, stage.point.sums
        # Where many rows are tied there is no small program, but the smoothed score is itself a dual point.
        objective, gap = sums.own.exact_loss, sums.own.duality_gap + abs(sums.score @ stage.factor.solve(sums.score))
        if gap <= _SMOOTHED_GAP * objective + rounding * weight or smoothing <= rounding:
            break
        smoothing = max(smoothing / _SMOOTHING_FALL, rounding)

    outcome = Outcome.CONVERGED if gap <= _CONVERGED_GAP * objective + 10 * rounding * weight else Outcome.EXHAUSTED
    return Minimum(replace(ordinary, beta=beta, outcome=outcome, iterations=iterations), objective, max(gap, 0.0))


def _smoothed_stage(problem: Problem, beta: np.ndarray, parameters: lp.SmoothedQuantile, enough: float) -> Solution:
    """Until Newton's decrement is `enough`."""
    problem.parameters = parameters
    point = problem.evaluate(beta, Gram.EXACT)
    return irls(
        problem, point, _STAGE_TOLERANCE, _STAGE_ITERATIONS, "smoothed", pause=lambda _, decrement: decrement <= enough
    )
