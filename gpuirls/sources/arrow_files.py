"""Parquet and Arrow IPC files, as sources."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import ipc

from gpuirls.sources.chunk import Chunk, from_batch
from gpuirls.sources.columns import listed_columns
from gpuirls.sources.source import Wanted, ignore_progress
from gpuirls.sources.storage import Location

_READ_BUFFER = 2**18  # bytes for each column; without one, Arrow holds a whole row group
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())


def _native(location: Location) -> "BinaryIO | pa.NativeFile":
    """Arrow's threads read its own files without Python's lock."""
    return location.open() if location.storage.is_remote else pa.OSFile(os.fsencode(location.path))


class ParquetFile:
    """Ranks take its row groups in turn."""

    def __init__(self, location: Location) -> None:
        import pyarrow.parquet as pq  # slow to load, and only these files need it

        self.location, self._open = location, pq.ParquetFile
        with _native(location) as file:
            self._metadata = pq.read_metadata(file)
            self.schema = self._open(file, metadata=self._metadata).schema_arrow
        self.names: list[str] = self.schema.names

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        # A column that is a dictionary already would come back as a new one, which has lost its order.
        texts = [name for name in wanted.columns if self.schema.field(name).type in _TEXT_TYPES]
        listed, is_remote = listed_columns(self.schema), self.location.storage.is_remote
        # Over a network, a row group's columns are fetched together, in a few large requests.
        buffering = {"pre_buffer": True} if is_remote else {"pre_buffer": False, "buffer_size": _READ_BUFFER}
        with _native(self.location) as raw:
            file = self._open(raw, metadata=self._metadata, read_dictionary=texts, **buffering)
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            first_rows = np.cumsum([0, *sizes]).tolist()
            own = range(wanted.rank, file.num_row_groups, wanted.size)
            # Small row groups are read together, as long as no other rank's lie between them.
            runs = [list(own)] if wanted.size == 1 and own and not is_remote else [[group] for group in own]
            for run in runs:
                first_row = first_rows[run[0]]
                for batch in file.iter_batches(wanted.chunk_rows, run, list(wanted.columns)):
                    yield from_batch(batch, wanted.columns, listed, f" of {self.location}", first_row)
                    first_row += batch.num_rows
                    wanted.advance(batch.num_rows * wanted.size / first_rows[-1])


class IpcFile:
    """Ranks share out the rows of each of its batches."""

    def __init__(self, location: Location, stream: bool) -> None:
        self.location, self.stream = location, stream
        self.names: list[str] = []
        with _native(location) as file:
            self.schema = self._reader(file).schema
        self.names = self.schema.names

    def _reader(self, file: "BinaryIO | pa.NativeFile", columns: Sequence[str] = ()) -> pa.RecordBatchReader:
        options = ipc.IpcReadOptions(included_fields=[self.names.index(name) for name in columns])
        return (ipc.open_stream if self.stream else ipc.open_file)(file, options=options)

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        listed, place = listed_columns(self.schema), f" of {self.location}"
        with _native(self.location) as file:
            reader, first_row = self._reader(file, wanted.columns), 0
            for batch in reader if self.stream else map(reader.get_batch, range(reader.num_record_batches)):
                for rows in replace(wanted, advance=ignore_progress).ranges(batch.num_rows):
                    yield from_batch(batch[rows], wanted.columns, listed, place, first_row + rows.start)
                first_row += batch.num_rows
        wanted.advance(1.0)
