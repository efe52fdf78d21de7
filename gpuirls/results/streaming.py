"""Computing a value for each row that a method of a fit was asked about."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from gpuirls.errors import RankWarning, Warn, warn_once
from gpuirls.results.chunks import chunks
from gpuirls.results.query import Query, input_for
from gpuirls.results.rows import Rows
from gpuirls.results.values import FitValues

Compute: TypeAlias = Callable[[Rows], np.ndarray]


def stream(
    fit: FitValues, query: Query, fields: tuple[str, ...], compute: Compute, shape: tuple[int, ...] = ()
) -> Iterator[np.ndarray]:
    """`compute` on each chunk, with NaN for incomplete rows.

    `fields` are the block's vectors that it reads, and `shape` is that of one row's result.
    """
    effects = fit._inner.effects
    source = input_for(fit, query, (*fields, *(effects.labels if effects else ())))
    warn = warn_once()
    if query.has_new_input:
        source.warn_of_other_orders(warn)

    yield np.empty((0, *shape))  # so that data without rows still gives something to concatenate
    not_estimable = 0
    is_new = query.data is not None
    for block, complete in chunks(fit, source, is_new, warn, query.unseen_is_missing):
        values = np.full((len(complete), *shape), np.nan)
        if block:
            with np.errstate(all="ignore"):
                rows = Rows(fit, block, refuses_unseen=is_new and not query.unseen_is_missing)
                values[complete] = compute(rows)
                not_estimable += rows.count_not_estimable()
        yield values
    _warn_if_not_estimable(fit, not_estimable, is_new, warn)


def _warn_if_not_estimable(fit: FitValues, not_estimable: int, is_new: bool, warn: Warn) -> None:
    effects = fit._inner.effects
    if not_estimable and effects:
        text = (
            f"{not_estimable:,} of these rows are not estimable: they pair levels that the fitted rows do not connect. "
            "Their values depend on how the effects are normalized."
        )
        warn(RankWarning(text))
    elif not_estimable:
        text = (
            f"{not_estimable:,} of these rows are not estimable: they break a dependence among the columns that held "
            "in the fitted data. Their values depend on which aliased column was left out."
        )
        warn(RankWarning(text))
    elif is_new and effects and np.isnan(fit.params).any():
        warn(
            RankWarning("This fit has aliased slopes. Its values hold only for rows in which those are aliased alike.")
        )
    elif is_new and fit._inner.dependence is None and np.isnan(fit.params).any():
        text = "This fit has aliased columns, and was saved without what shows whether new rows are estimable."
        warn(RankWarning(text))
