"""A frame or files, with the arrays that were given beside it as further columns."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuirls.design.dataset.resident import as_given, holding_of
from gpuirls.design.dataset.resident_table import ResidentTable
from gpuirls.design.formulas.views import View
from gpuirls.design.loading.inputs import Input
from gpuirls.errors import DataError, Warn
from gpuirls.pieces import Pieces
from gpuirls.ranks import Comm
from gpuirls.sources import stamps
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Column
from gpuirls.sources.columns import from_pandas
from gpuirls.sources.delta import Delta
from gpuirls.sources.files import Files
from gpuirls.sources.frames import as_series
from gpuirls.sources.lazy import is_dask
from gpuirls.sources.opening import open_source
from gpuirls.sources.source import Source, Wanted
from gpuirls.sources.streams import USED_UP, Stream


def _stamp(column: Column, sampled: bool) -> Hashable:
    if isinstance(column, pd.Categorical):
        labels = column.categories[:: len(column.categories) // stamps.SAMPLED_ROWS + 1]
        return stamps.of_array(column.codes, sampled), hash(tuple(map(str, labels)))
    numbers = column if isinstance(column, np.ndarray) else column.to_numpy(float, na_value=np.nan)
    return stamps.of_array(numbers, sampled)


def _check_pairing(table: Delta, array: str, warn: Warn) -> None:
    """An array is paired with the rows by position."""
    advice = f"Make {array} a column of the table, and name that."
    if table.has_several_files and not table.has_fixed_order:
        raise DataError(
            f"This Delta table's rows come in no fixed order, so an array cannot be paired with them. {advice}"
        )
    if table.has_several_files:
        order = "in the order of its to_pandas(), which may not be that in which they were written"
        warn(UserWarning(f"{array} is paired with the Delta table's rows {order}. {advice}"))


class Table:
    def __init__(self, given: Input, hints: list[str], comm: Comm, warn: Warn) -> None:
        """`hints` are names that a text file's header is likely to hold."""
        self.source: Source
        if holding := holding_of(given.data):
            resident = ResidentTable.of(holding, hints, warn)
            self.source, self._opened = resident, resident.opened
        else:
            self._opened = open_source(given.data, given.reading, comm, hints, warn)
            self.source = self._opened.source
        self.rank, self.size, self._is_resident = self._opened.rank, self._opened.size, holding is not None

        # Each vector's text. An array becomes a column that is named like "weights=".
        self.texts = {name: text or f"{given.vectors[name].option}=" for name, text in given.texts().items()}
        self.arrays = {
            self.texts[name]: as_series(value, option)
            for name, (option, value) in given.vectors.items()
            if not isinstance(value, str)
        }
        if self.arrays and self.size > 1:
            raise DataError(f"When ranks share files, {next(iter(self.arrays))} must name a column.")
        if self.arrays and isinstance(self._opened.source, Delta):
            _check_pairing(self._opened.source, self.label(next(iter(self.arrays))), warn)
        self.names = self.source.names + list(self.arrays)
        self.version = self._opened.version
        self.is_pandas = isinstance(data := as_given(given.data), Mapping | pd.DataFrame | Pieces) or is_dask(data)
        self._file_stamps = {} if holding else self._opened.stamps()
        self._column_stamps: dict[str, list[Hashable]] = defaultdict(list)

    @property
    def is_text(self) -> bool:
        return isinstance(self._opened.source, Files) and self._opened.source.are_text

    def warn_if_unordered(self, warn: Warn) -> None:
        """For values by row. A query's order is the user's to fix, and a `Dataset` keeps its own."""
        if isinstance(self.source, Delta) and not self.source.has_fixed_order and self.source.has_several_files:
            text = "This Delta table's rows come in another order each time, so these values line up with no others."
            warn(UserWarning(f"{text} Keep its rows in a gpuirls.Dataset, or read it into a table first."))

    def require_rows(self) -> None:
        """Once a table that had rows has been read again. A stream that is used up may just give none."""
        if isinstance(self.source, Stream) and not self._column_stamps:
            raise DataError(USED_UP)

    def label(self, text: str) -> str:
        """How messages name a vector."""
        return text.removesuffix("=") if text in self.arrays else f"Column {text!r}"

    def chunks(self, wanted: Wanted, view: View) -> Iterator[Chunk]:
        own, seen = [name for name in wanted.columns if name not in self.arrays], 0
        self._column_stamps.clear()
        for chunk in self.source.chunks(replace(wanted, columns=own, rank=self.rank, size=self.size)):
            rows, seen = slice(seen, seen + chunk.rows), seen + chunk.rows
            for name, column in () if self._file_stamps or self._is_resident else chunk.columns.items():
                self._column_stamps[name].append(_stamp(column, sampled=seen > stamps.CHECKED_WHOLE))
            if all(len(array) >= seen for array in self.arrays.values()):
                beside = {name: from_pandas(array.iloc[rows]) for name, array in self.arrays.items()}
                viewed = view.of(chunk)
                yield replace(viewed, columns=viewed.columns | beside)
        for name, array in self.arrays.items():
            if len(array) != seen:
                raise DataError(f"{self.label(name)} has {len(array):,} values, but the table has {seen:,} rows.")

    def stamps(self) -> stamps.Stamps:
        """Of all that has been read."""
        columns = {f"column {name!r}": tuple(marks) for name, marks in self._column_stamps.items()}
        numeric = {name: array for name, array in self.arrays.items() if array.dtype.kind in "biuf"}
        arrays = {self.label(name): _stamp(from_pandas(array), sampled=False) for name, array in numeric.items()}
        return self._file_stamps | columns | arrays
