"""From what the user gave to one rank's blocks, by way of a formula or straight from arrays."""

import enum
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from gpuirls.design.dataset.resident import holding_of
from gpuirls.design.key_terms import intersections
from gpuirls.design.keys.elimination import Elimination
from gpuirls.design.loading.inputs import Input
from gpuirls.design.loading.matrices import load_arrays
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.sizes import check_size
from gpuirls.design.store import Store
from gpuirls.errors import Warn
from gpuirls.options import Options
from gpuirls.ranks import Comm

if TYPE_CHECKING:
    from gpuirls.design.formulas.coding import Design

_USUAL_MEMORY_LIMIT = 3 / 4  # of the rank's share of its node


class GramNeed(enum.Enum):
    NONE = enum.auto()
    WHOLE = enum.auto()
    UNLESS_ELIMINATED = enum.auto()  # a large factor's part of it can be left out


def memory_limit_of(options: Options, memory: int) -> int:
    return options.memory_limit or int(memory * _USUAL_MEMORY_LIMIT)


def load(
    given: Input, options: Options, comm: Comm, memory: int, scope: Mapping[str, object], gram: GramNeed, warn: Warn
) -> LocalRows:
    """`scope` holds the caller's variables, which a formula may mention."""

    def check_columns(columns: int, cause: str = "", advice: str = "", design: "Design | None" = None) -> None:
        if gram is GramNeed.UNLESS_ELIMINATED and Elimination.of(design):
            return
        comm.together(
            lambda: check_size(columns, gram is not GramNeed.NONE, memory, cause, advice),
            "the model's size to be checked",
        )

    limit = memory_limit_of(options, memory)
    if given.formula is None:
        data = replace(load_arrays(given, comm, warn), store=Store.within(limit))
        check_columns(len(data.layout.names))
        if given.reading.na_values:
            warn(UserWarning("na_values= applies to a formula's table, and not to X and y. Put NaN in their gaps."))
    else:
        from gpuirls.design.loading.formula_rows import (
            load_table,  # spares fits on arrays the import of pandas and formulaic
        )

        data = load_table(given, limit, options.progress, comm, scope, check_columns, warn)
    given.warn_of_other_orders(warn)
    if holding := holding_of(given.data):
        data = replace(data, dataset_cache=holding.dataset_cache)
    if not (given.clusters or given.absorbed or given.by):
        return data
    # These spare fits on numbers the import of pandas.
    from gpuirls.design.keys.codes import with_crossings
    from gpuirls.design.levels import lookalikes

    for terms, fitted_as in ((given.absorbed, "levels"), (given.clusters, "clusters")) if comm.leads else ():
        for key in dict.fromkeys(key for term in terms for key in term.columns):
            for warning in lookalikes(data.labels[key], data.keys[key], fitted_as):
                warn(warning)
    crossed = [*given.absorbed, *(term for _, term in intersections(given.clusters)), *filter(None, [given.groups])]
    data = with_crossings(data, crossed, comm)
    return replace(data, clusters=given.clusters, absorbed=given.absorbed)
