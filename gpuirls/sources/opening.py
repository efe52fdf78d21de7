"""From a user's `data` to a source, and this rank's place among those that share it."""

from typing import NamedTuple

from gpuirls.errors import Warn
from gpuirls.options import Reading, TableLike
from gpuirls.ranks import Comm
from gpuirls.sources.files import Files
from gpuirls.sources.frames import open_frame
from gpuirls.sources.paths import as_paths
from gpuirls.sources.source import Source
from gpuirls.sources.stamps import Stamps, of_files

LARGEST_CHUNK = 2**26  # bytes
_ONE_CHUNK = 1 / 32  # of the memory limit


def chunk_bytes_within(memory_limit: int) -> int:
    return min(LARGEST_CHUNK, int(memory_limit * _ONE_CHUNK))


class Opened(NamedTuple):
    source: Source
    rank: int
    size: int

    def stamps(self) -> Stamps:
        """Of its files as they are now. A table in memory has none."""
        return of_files(file.path for file in self.source.files) if isinstance(self.source, Files) else {}


def open_source(data: TableLike, reading: Reading, comm: Comm, hints: list[str], warn: Warn) -> Opened:
    """`hints` are names that a text file's header is likely to hold."""
    if (paths := as_paths(data)) is None:  # every rank has its own rows
        return Opened(open_frame(data, f" on rank {comm.rank}" if comm.size > 1 else ""), 0, 1)
    return Opened(Files(paths, reading, hints, warn), comm.rank, comm.size)
