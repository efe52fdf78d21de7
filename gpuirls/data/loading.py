"""From what the user gave to one rank's blocks, by way of a formula or straight from arrays."""

from collections.abc import Mapping
from typing import Any

from gpuirls.comm import Comm
from gpuirls.data.arrays import load_arrays
from gpuirls.data.dataset import Dataset
from gpuirls.data.inputs import Input
from gpuirls.data.sizes import check_size
from gpuirls.errors import Warn
from gpuirls.options import Options

_USUAL_MEMORY_LIMIT = 3 / 4  # of the rank's share of its node


def load(
    given: Input, options: Options, comm: Comm, memory: int, scope: Mapping[str, Any], needs_gram: bool, warn: Warn
) -> Dataset:
    """`scope` holds the caller's variables, which a formula may mention."""

    def check_columns(columns: int, cause: str = "") -> None:
        comm.together(lambda: check_size(columns, needs_gram, memory, cause), "the model's size to be checked")

    if given.formula is None:
        data = load_arrays(given, comm)
        check_columns(len(data.layout.names))
    else:
        from gpuirls.data.tables import load_table  # it loads pandas, Arrow and formulaic, which take a second

        limit = options.memory_limit or int(memory * _USUAL_MEMORY_LIMIT)
        data = load_table(given, limit, options.progress, comm, scope, check_columns, warn)
    given.warn_of_other_orders(warn)
    return data
