"""From a user's `data` to a source, and this rank's place among those that share it."""

from typing import NamedTuple

import numpy as np

from gpuirls.errors import Warn
from gpuirls.options import Reading, TableLike
from gpuirls.pieces import Pieces, library_of
from gpuirls.ranks import Comm
from gpuirls.sources import discovery
from gpuirls.sources.delta import Delta
from gpuirls.sources.files import Files
from gpuirls.sources.frames import open_frame
from gpuirls.sources.lazy import is_dask, is_lazy
from gpuirls.sources.partitions import Partitions
from gpuirls.sources.paths import as_paths
from gpuirls.sources.source import Source
from gpuirls.sources.stamps import Stamps
from gpuirls.sources.streams import Stream, open_stream

LARGEST_CHUNK = 2**26  # bytes
_ONE_CHUNK = 1 / 32  # of the memory limit


def chunk_bytes_within(memory_limit: int) -> int:
    return min(LARGEST_CHUNK, int(memory_limit * _ONE_CHUNK))


class Opened(NamedTuple):
    source: Source
    rank: int
    size: int

    @property
    def version(self) -> int | None:
        """Of a Delta table that ranks share, to which a writer may commit as they open it."""
        return self.source.version if isinstance(self.source, Delta) and self.size > 1 else None

    @property
    def has_fixed_order(self) -> bool:
        """A query may give its rows in another order each time."""
        return self.source.has_fixed_order if isinstance(self.source, Delta) else not isinstance(self.source, Stream)

    def stamps(self, anew: bool = False) -> Stamps:
        """Of its files, as they were when it was opened or, if `anew`, as they are now. Other tables have none."""
        if isinstance(self.source, Delta):
            return {"the table's version": self.source.version}
        return self.source.stamps(anew) if isinstance(self.source, Files) else {}


def _open_table(data: TableLike, place: str) -> Source:
    if isinstance(data, Pieces) and data.columns is None:  # of an array, whose columns are x1, x2 and so on
        return open_frame(np.asarray(data), place)
    if isinstance(data, Pieces):
        return Partitions(
            list(map(str, data.columns or ())), lambda columns: zip(data.numbers, data.pieces, strict=True)
        )
    if is_dask(data):
        return Partitions.computed(data) if is_lazy(data) else open_frame(data.compute(), place)
    if library_of(data) == "deltalake":
        return Delta(data, data.table_uri)
    return open_stream(data, place) or open_frame(data, place)


def open_source(data: TableLike, reading: Reading, comm: Comm, hints: list[str], warn: Warn) -> Opened:
    """`hints` are names that a text file's header is likely to hold."""
    if (paths := as_paths(data)) is None:  # every rank has its own rows
        return Opened(_open_table(data, f" on rank {comm.rank}" if comm.size > 1 else ""), 0, 1)
    matches = discovery.match(paths)
    if folder := discovery.delta_table(matches):
        return Opened(Delta.at(folder), comm.rank, comm.size)
    return Opened(Files(discovery.find_files(matches, warn), reading, hints, warn), comm.rank, comm.size)
