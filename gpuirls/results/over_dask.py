"""Running a method of a fit where its rows are, which may be a Dask collection's: the fitted ones, or those passed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from gpuirls.results.query import Query
from gpuirls.results.values import FitValues
from gpuirls.sources.lazy import is_dask
from gpuirls.workers import has_cluster
from gpuirls.workers.call import Call, per_row_options

T = TypeVar("T")


def _call_of(work: Callable[..., object], fit: FitValues, query: Query) -> Call | None:
    """None unless the rows are Dask's."""
    inner = fit._inner
    source = inner.source if query.data is None else None
    data = source.data if source else query.data
    if not is_dask(data):
        return None
    passed = per_row_options({**query.keywords, "y": query.y, "time": None})  # here, `time` is the same for every row
    options = [*passed, *(source.vectors.values() if source else inner.vectors.items())]
    options.append(("inflation", fit.settings.get("inflation")))
    arguments = {"work": work, "fit": replace(fit, _inner=replace(inner, source=source)), "query": query}
    return Call.of(_on_this_rank, arguments, data, fit.formula, options)


def _on_this_rank(work: Callable[[FitValues, Query], T], fit: FitValues, query: Query, **placement: object) -> T:
    return work(fit, query._replace(keywords={**query.keywords, **placement}))


def over_ranks(work: Callable[[Any, Query], T], fit: FitValues, query: Query, in_order: bool = False) -> T:
    """For work that goes over the rows on all ranks. `in_order` says that the rows' order decides its result."""
    options = {**fit._inner.options, **query.keywords}
    call = _call_of(work, fit, query)
    if call is None or options.get("comm") is not None or not has_cluster():
        return work(fit, query)
    from gpuirls.workers.launch import on_workers

    return on_workers(call, in_order, by_row=False, timeout=options.get("timeout"))


def by_row(work: Callable[[Any, Query], T], fit: FitValues, query: Query, names: Sequence[str]) -> T:
    """For work that gives values for each row, under these names. From a Dask collection they are another, and lazy."""
    if (call := _call_of(work, fit, query)) is None:
        return work(fit, query)
    from gpuirls.workers.by_partition import by_partition

    return by_partition(call, names)
