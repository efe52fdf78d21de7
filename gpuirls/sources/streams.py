"""Tables that give their rows in batches, as sources: lazy frames, DuckDB relations, Arrow datasets and readers.

Each is asked for the columns in use alone, so that its own engine reads no others.
"""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import narwhals as nw
import pyarrow as pa

from gpuirls.errors import DataError, first_line
from gpuirls.options import TableLike
from gpuirls.pieces import library_of
from gpuirls.sources.chunk import Chunk, from_batch
from gpuirls.sources.columns import listed_columns
from gpuirls.sources.frames import in_arrows_types
from gpuirls.sources.lazy import is_lazy
from gpuirls.sources.source import Wanted

Batches: TypeAlias = Iterable["pa.RecordBatch | pa.Table"]

# Arrow's defaults read 16 batches ahead in each of 4 files, and each file's row groups whole.
_READ_AHEAD = {"batch_readahead": 1, "fragment_readahead": 1}
USED_UP = (
    "This reader's rows have been read, and it cannot give them again. To fit and then predict, or to fit twice, keep "
    "them with gpuirls.Dataset(reader) or pyarrow.table(reader)."
)
_used_up: "weakref.WeakSet[pa.RecordBatchReader]" = weakref.WeakSet()


@dataclass(frozen=True)
class Stream:
    names: list[str]
    batches: Callable[[list[str], Wanted], Batches]  # of at least these columns
    place: str = ""
    listed: Collection[str] = ()  # see `listed_columns`

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        columns, first_row = list(wanted.columns) or self.names[:1], 0  # with none, some engines give no rows
        for table in _recut(self.batches(columns, wanted), columns, wanted.chunk_rows):
            yield from_batch(table, wanted.columns, self.listed, self.place, first_row)
            first_row += table.num_rows
        wanted.advance(1.0)


def _recut(batches: Batches, columns: list[str], rows: int) -> Iterator[pa.Table]:
    """In tables of this many rows. An engine's own batches may be tiny, and may differ from one run to the next."""
    waiting: list[pa.Table] = []
    count = 0
    for batch in batches:
        waiting.append(pa.table(batch.select(columns)))
        count += batch.num_rows
        while count >= rows:
            joined = pa.concat_tables(waiting)
            yield joined[:rows]
            waiting, count = [joined[rows:]], count - rows
    if count:
        yield pa.concat_tables(waiting)


def scanned(dataset: TableLike, columns: list[str], rows: int) -> Batches:
    """The batches of an Arrow dataset, in order."""
    from pyarrow.dataset import ParquetFileFormat, ParquetFragmentScanOptions  # loaded already, as this is a dataset

    is_parquet = isinstance(getattr(dataset, "format", None), ParquetFileFormat)
    is_local = getattr(getattr(dataset, "filesystem", None), "type_name", None) == "local"
    options = (
        ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True) if is_parquet and is_local else None
    )
    return dataset.to_batches(columns=columns, batch_size=rows, fragment_scan_options=options, **_READ_AHEAD)


def _of_dataset(dataset: TableLike, place: str) -> Stream:
    def batches(columns: list[str], wanted: Wanted) -> Batches:
        return scanned(dataset, columns, wanted.chunk_rows)

    return Stream(dataset.schema.names, batches, place, listed_columns(dataset.schema))


def _with_enums_ordered(batch: pa.RecordBatch) -> pa.RecordBatch:
    """DuckDB's only dictionaries are its enums, which it exports in their order but does not mark as ordered."""
    columns = [
        pa.DictionaryArray.from_arrays(own.indices, own.dictionary, ordered=True)
        if pa.types.is_dictionary(own.type)
        else own
        for own in batch.columns
    ]
    return pa.record_batch(columns, batch.schema.names)


def _of_query(query: nw.LazyFrame[Any], place: str) -> Stream:
    """narwhals selects the columns in any engine. It has no way to stream the result, so the engine is asked itself."""

    def batches(columns: list[str], wanted: Wanted) -> Batches:
        selected = query.select(columns)
        native = (in_arrows_types(selected) if selected.implementation.is_polars() else selected).to_native()
        if selected.implementation.is_polars() and hasattr(native, "collect_batches"):
            return (frame.to_arrow() for frame in native.collect_batches(chunk_size=wanted.chunk_rows))
        if selected.implementation.is_duckdb():
            return map(_with_enums_ordered, pa.RecordBatchReader.from_stream(native))
        if selected.implementation.is_ibis():
            return native.to_pyarrow_batches(chunk_size=wanted.chunk_rows)
        return [selected.collect("pyarrow").to_native()]

    return Stream(query.collect_schema().names(), batches, place)


@contextlib.contextmanager
def _may_be_used_up() -> Iterator[None]:
    """Each library has its own error for a stream that is started twice."""
    try:
        yield
    except (OSError, pa.ArrowInvalid) as error:
        raise DataError(f"The stream could not be started ({first_line(error)}). The usual cause: {USED_UP}") from error


def _of_producer(data: TableLike, place: str) -> Stream:
    """Anything else that gives an Arrow stream. It cannot be asked for fewer columns."""

    def opened() -> pa.RecordBatchReader:
        if isinstance(data, pa.RecordBatchReader):
            return data
        with _may_be_used_up():
            return data.to_reader() if hasattr(type(data), "to_reader") else pa.RecordBatchReader.from_stream(data)

    unread = [opened()]

    def batches(columns: list[str], wanted: Wanted) -> Batches:
        reader = unread.pop() if unread else opened()
        if reader in _used_up:
            raise DataError(USED_UP)
        _used_up.add(reader)
        with _may_be_used_up():
            first = list(itertools.islice(reader, 1))
        return itertools.chain(first, reader)

    return Stream(unread[0].schema.names, batches, place, listed_columns(unread[0].schema))


def open_stream(data: TableLike, place: str) -> Stream | None:
    """None for a table that is in memory."""
    if hasattr(type(data), "scanner") and library_of(data) == "pyarrow":
        return _of_dataset(data, place)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return _of_query(frame, place)
    is_unknown = frame is data and not isinstance(data, pa.RecordBatch)
    return _of_producer(data, place) if is_unknown and (is_lazy(data) or hasattr(data, "__arrow_c_stream__")) else None
