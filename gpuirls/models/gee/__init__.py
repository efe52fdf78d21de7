"""Generalized estimating equations: IRLS with a block-diagonal weight matrix (Chen's equation 21)."""

import functools
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls.design.checks import enforce
from gpuirls.design.key_terms import FIRST_KEY, KeyTerm
from gpuirls.design.keys.regroup import by_cluster
from gpuirls.design.loading.inputs import Vector
from gpuirls.design.local_rows import LocalRows
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import given_start, report
from gpuirls.fitting.run import run
from gpuirls.inference.sandwich import CovarianceType, sandwich
from gpuirls.models.gee.correlations import (
    Autoregressive,
    Exchangeable,
    Independence,
    Parameter,
    Unstructured,
    WorkingCorrelation,
    cluster_bounds,
)
from gpuirls.models.gee.equations import Equations
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.strategy import Start, solve
from gpuirls.option_docs import with_common_options
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.ranks import Comm
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import Sandwich
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.workers import Arguments, over_dask

_CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
_TIMED_CORRELATIONS = ("ar1", "unstructured")
_STRUCTURED: dict[str, type[WorkingCorrelation[Any]]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
}
_MOST_TIMES = 200  # of an unstructured correlation, which then has 19,900 parameters
_INDEXES_OF_A_PIECE = 2  # one in its threads' shares, and one of the whole for the sandwich


def _takes_order_for_time(arguments: Arguments) -> bool:
    return arguments.get("time") is None and arguments.get("corr") in ("ar1", "unstructured")


@with_common_options
@over_dask(in_order=_takes_order_for_time)
def gee(
    X: TableLike = None,
    y: PerRow = None,
    *,
    groups: PerRow = None,
    time: PerRow = None,
    corr: str = "independence",
    corr_param: ArrayLike | None = None,
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    **options: Unpack[Common],
) -> Fit:
    """Fit a marginal model to clustered rows, by generalized estimating equations.

    Parameters
    ----------
    X : matrix or str
        The columns, or a formula.
    y : array, table or paths
        The response or, after a formula, the data.
    groups : array or str
        Each row's cluster, or the column that holds it. It is required. Rows may come in any order.
    time : array or str, optional
        Each row's time, for "ar1" and "unstructured". The default is its order in its cluster.
    corr : {"independence", "exchangeable", "ar1", "unstructured"}, default "independence"
        The working correlation within a cluster.
    corr_param : float or matrix, optional
        Fixes the correlation, which is otherwise estimated. "unstructured" takes a matrix with a row for each time.
    family : str, default "gaussian"
        As in `glm`, apart from the multinomial.
    link : str, optional
        The default is the family's usual one.
    power : float, optional
        The Tweedie family's variance power.
    theta : float, optional
        The negative binomial's shape, which that family requires here.

    Returns
    -------
    Fit
        Its standard errors are the sandwich's, with no small-sample factor, and its `corr_param` is the correlation.

    Examples
    --------
    >>> import gpuirls
    >>> data = {
    ...     "patient": [1, 1, 2, 2, 3, 3, 4, 4],
    ...     "treated": [0, 1, 0, 1, 0, 1, 0, 1],
    ...     "score": [4.0, 6.0, 5.5, 6.0, 3.0, 5.0, 4.5, 7.0],
    ... }
    >>> fit = gpuirls.gee("score ~ treated", data, groups="patient", corr="exchangeable")
    >>> fit.params.round(2), round(fit.corr_param, 2)
    (array([4.25, 1.75]), 0.86)
    """

    def describe() -> Model:
        chosen = Family.of(family, link, power, theta)
        is_timed = choice("corr", corr, _CORRELATIONS) in _TIMED_CORRELATIONS
        if groups is None:
            raise DataError("gee needs groups=, which says which rows form a cluster.")
        if family == "negative_binomial" and theta is None:
            raise DataError("gee needs theta= for the negative binomial. A glm fit estimates one.")
        fixed = None if corr_param is None else np.asarray(corr_param).tolist()
        name = groups if isinstance(groups, str) else getattr(groups, "name", None)
        way = KeyTerm(name if isinstance(name, str) else "groups", (FIRST_KEY,))
        return Model(
            "gee",
            chosen.settings | {"corr": corr, "corr_param": fixed},
            lambda engine: _fit(engine, chosen, corr, corr_param),
            vectors={"groups": Vector("groups", groups), "extra": Vector("time", time if is_timed else None)},
            response=chosen.response,
            arrange=functools.partial(_arrange, way=way, family=chosen, corr=corr, by_order=is_timed and time is None),
        )

    return run(describe, X, y, options)


def _arrange(data: LocalRows, comm: Comm, way: KeyTerm, family: Family, corr: str, by_order: bool) -> LocalRows:
    """Brings each cluster's rows together, in the order of their times."""
    # First, while an error can still name the row as the user knows it.
    comm.together(lambda: enforce(data, [family.rule]), "the rows to be checked")
    if by_order and data.shared:
        raise DataError(f"corr={corr!r} needs time= when ranks share files, as the rows' order is then lost.")
    structure = Unstructured if corr == "unstructured" else _STRUCTURED[corr]
    clustered = by_cluster(data, comm, lambda sizes: _INDEXES_OF_A_PIECE * structure.index_bytes(sizes))
    comm.together(lambda: _refuse_repeated_times(clustered, corr), "the times to be checked")
    return replace(clustered, clusters=(way,))


def _refuse_repeated_times(data: LocalRows, corr: str) -> None:
    for part in data.parts:
        block = part.load()
        if block.extra is None or data.groups is None:
            continue
        repeats = np.flatnonzero((np.diff(block.groups) == 0) & (np.diff(block.extra) == 0))
        if len(repeats):
            time, cluster = block.extra[repeats[0]], data.groups.tolist()[block.groups[repeats[0]]]
            raise DataError(
                f"{data.labels['extra']} repeats the time {time:g} in cluster {cluster!r}, "
                f"but corr={corr!r} needs one row for each time."
            )


def _fit(engine: Engine, family: Family, corr: str, corr_param: ArrayLike | None) -> Fit:
    glm = Scoring(engine, family, summarize_response(engine, family))
    solution = solve(glm, Start(given_start(engine)), shortcuts=True)  # the fit under independence is the start

    structure = Unstructured(_distinct_times(engine)) if corr == "unstructured" else _STRUCTURED[corr]()
    problem = Equations(glm, structure, corr_param)
    point = problem.evaluate(solution.beta, Gram.EXACT)
    if solution.outcome != Outcome.SEPARATED:
        solution = irls(problem, point, engine.options.tol, engine.options.max_iter)

    _warn_of_doubts(problem, solution, corr)
    times = {"times": structure.times} if isinstance(structure, Unstructured) else {}
    return report(
        problem,
        solution,
        _covariance(problem, solution),
        family=family.for_rows,
        scale=problem.scale,
        corr_param=problem.parameter,
        details={**times, "clusters": problem.clusters},
    )


def _distinct_times(engine: Engine) -> np.ndarray:
    times = np.unique(np.concatenate(engine.each(_times_in_block))).astype(float)
    if len(times) > _MOST_TIMES:
        raise DataError(f"corr='unstructured' takes up to {_MOST_TIMES} distinct times, and there are more. Use 'ar1'.")
    return times


def _times_in_block(context: object, device: Device, block: Block) -> list[np.ndarray]:
    """No more of them than it takes to show that there are too many."""
    by_order = block.extra is None
    times = np.arange(np.diff(cluster_bounds(block)).max()) if by_order else np.unique(on_host(block.extra))
    return [times[: _MOST_TIMES + 1]]


def _warn_of_doubts(problem: Equations[Parameter], solution: Solution, corr: str) -> None:
    if solution.outcome == Outcome.CONVERGED:
        warn_if_exact(problem, solution, solution.point.sums.squares)
    if problem.estimates_correlation and problem.structure.on_edge(problem.parameter, problem.pairs):
        text = (
            f"The estimated correlation reached the edge of its range, and is held at {problem.parameter:.6g}. "
            f"corr={corr!r} does not describe these residuals: use another, or fix it with corr_param=."
        )
        problem.engine.warn(UserWarning(text))
    if problem.clusters <= problem.rank():
        text = f"{problem.clusters} clusters are too few for the sandwich standard errors of {problem.rank()} coefficients."
        problem.engine.warn(UserWarning(text))


def _covariance(problem: Equations[Parameter], solution: Solution) -> Sandwich | np.ndarray:
    """Liang and Zeger's sandwich is the clustered one without its factor G / (G - 1)."""
    if problem.clusters < 2:
        return np.full((problem.basis.size, problem.basis.size), np.nan)
    clustered = sandwich(
        problem.engine, CovarianceType("cluster"), problem.terms(solution.beta), solution.factor, nobs=0
    )
    return clustered.times(1 - 1 / problem.clusters)
