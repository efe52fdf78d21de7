"""Parquet and Arrow IPC files, as sources."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import ipc

from gpuirls.sources.chunk import Chunk, from_arrow
from gpuirls.sources.frames import declared_columns
from gpuirls.sources.origin import Origin
from gpuirls.sources.source import Wanted, ignore_progress

_READ_BUFFER = 2**18  # bytes for each column; without one, Arrow holds a whole row group


def _chunk(batch: pa.RecordBatch, wanted: Wanted, schema: pa.Schema, path: Path, first_row: int) -> Chunk:
    declared = declared_columns(schema)
    columns = {name: from_arrow(batch.column(name), name, name in declared) for name in wanted.columns}
    return Chunk(columns, batch.num_rows, Origin(f" of {path}", range(first_row, first_row + batch.num_rows)))


class ParquetFile:
    """Ranks take its row groups in turn."""

    def __init__(self, path: Path) -> None:
        import pyarrow.parquet as pq  # slow to load, and only these files need it

        self.path, self.schema, self._open = path, pq.read_schema(path), pq.ParquetFile
        self.names: list[str] = self.schema.names

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        texts = [name for name in wanted.columns if "string" in str(self.schema.field(name).type)]
        with self._open(self.path, read_dictionary=texts, pre_buffer=False, buffer_size=_READ_BUFFER) as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            first_rows = np.cumsum([0, *sizes]).tolist()
            own = range(wanted.rank, file.num_row_groups, wanted.size)
            # Small row groups are read together, as long as no other rank's lie between them.
            runs = [list(own)] if wanted.size == 1 and own else [[group] for group in own]
            for run in runs:
                first_row = first_rows[run[0]]
                for batch in file.iter_batches(wanted.chunk_rows, run, list(wanted.columns)):
                    yield _chunk(batch, wanted, self.schema, self.path, first_row)
                    first_row += batch.num_rows
                    wanted.advance(batch.num_rows * wanted.size / first_rows[-1])


class IpcFile:
    """Ranks share out the rows of each of its batches."""

    def __init__(self, path: Path, stream: bool) -> None:
        self.path, self.stream = path, stream
        self.names: list[str] = []
        with open(path, "rb") as file:
            self.schema = self._reader(file).schema
        self.names = self.schema.names

    def _reader(self, file: "BinaryIO | pa.NativeFile", columns: Sequence[str] = ()) -> pa.RecordBatchReader:
        options = ipc.IpcReadOptions(included_fields=[self.names.index(name) for name in columns])
        return (ipc.open_stream if self.stream else ipc.open_file)(file, options=options)

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        with pa.OSFile(str(self.path)) as file:
            reader, first_row = self._reader(file, wanted.columns), 0
            for batch in reader if self.stream else map(reader.get_batch, range(reader.num_record_batches)):
                for rows in replace(wanted, advance=ignore_progress).ranges(batch.num_rows):
                    yield _chunk(batch[rows], wanted, self.schema, self.path, first_row + rows.start)
                first_row += batch.num_rows
        wanted.advance(1.0)
