"""What loading knows of a `Dataset`: data whose columns are read when first used, and kept."""

import copy
import sys
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from gpuirls.arrays import Array
from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.design.sparse import Sparse
from gpuirls.errors import DataError
from gpuirls.options import Common, Reading, TableLike
from gpuirls.pieces import library_of
from gpuirls.ranks import Comm
from gpuirls.sources.lazy import gives_rows_once
from gpuirls.sources.paths import as_paths


class HeldTable(Protocol):
    @property
    def held(self) -> list[str]:
        """The columns that it has read."""


@dataclass
class Holding:
    """One rank's. The data is kept as a table or as a matrix, whichever a fit asks for."""

    data: TableLike
    options: Common  # as they were given
    reading: Reading
    comm: Comm
    memory_limit: int
    dataset_cache: DatasetCache
    table: HeldTable | None = None
    matrix: tuple[Array, Sparse | None] | None = None
    lock: threading.RLock = field(default_factory=threading.RLock)


class Resident:
    _holding: Holding | None = None


def holding_of(data: TableLike) -> Holding | None:
    """None for anything but a `Dataset`."""
    if not isinstance(data, Resident):
        return None
    if data._holding is None:
        raise DataError("This Dataset is closed.")
    return data._holding


def as_given(data: TableLike) -> TableLike:
    """What a `Dataset` was made from, for its names and its shape. Anything else stays as it is."""
    return holding.data if (holding := holding_of(data)) else data


def own_handle(data: TableLike) -> TableLike:
    """It shares the values, but a column that the caller adds, drops or replaces is not seen through it."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, Mapping):
        return dict(data)
    if gives_rows_once(data):  # later fits may want any column
        import pyarrow as pa

        return pa.table(data)
    return copy.copy(data) if library_of(data) == "polars" else data


def with_defaults_of(data: TableLike, given: Common) -> Common:
    """A fit's options, over those of its `Dataset`, if it has one. A closed one is reported when the data is checked."""
    if not (isinstance(data, Resident) and data._holding):
        return given
    merged: Common = data._holding.options.copy()
    merged.update({name: value for name, value in given.items() if value is not None})  # type: ignore[typeddict-item]
    return merged


def check_against(data: TableLike, given: Common, reading: Reading) -> None:
    """A fit cannot change how its `Dataset` was read."""
    if not (holding := holding_of(data)):
        return
    if reading not in (holding.reading, Reading(na_values=holding.reading.na_values), Reading()):
        raise DataError("Give the options that say how to read a text file to the Dataset, and not to its fit.")
    if as_paths(holding.data) and given.get("comm") != holding.options.get("comm"):
        raise DataError("Ranks share out a Dataset's files as it reads them, so give comm= to the Dataset.")
