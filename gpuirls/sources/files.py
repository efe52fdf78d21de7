"""Files of any format, as one source. Ranks share them out."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuirls.errors import DataError, Warn
from gpuirls.options import Reading
from gpuirls.sources.arrow_files import IpcFile, ParquetFile
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.frames import open_frame
from gpuirls.sources.labels import relabelled
from gpuirls.sources.paths import find_files
from gpuirls.sources.shelf import Column
from gpuirls.sources.source import Source, Wanted, require_columns
from gpuirls.sources.text.cells import Kind
from gpuirls.sources.text.reader import TextFile

_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"-?\d{1,18}", re.ASCII)
_FILES_FOR_EACH_RANK = 4  # with so many, dealing out whole files balances the ranks well enough


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Each reader and decompressor has its own errors for a damaged file."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise DataError(f"{path} could not be read: {reason}") from error


def _scaled(advance: Callable[[float], None], share: float) -> Callable[[float], None]:
    return lambda part: advance(part * share)


class Files:
    def __init__(self, patterns: list[str], reading: Reading, hints: Sequence[str], warn: Warn) -> None:
        """`hints` are names that a text file's header is likely to hold."""
        self.files = find_files(patterns, warn)
        self._reading, self._hints, self._warn = reading, hints, warn
        self._kinds: dict[str, Kind] = {}  # of text files' columns: the first file settles them for all
        self._first = self._open(self.files[0].path)
        self.names = self._first.names + [key for key in self.files[0].partition if key not in self._first.names]

    @property
    def are_text(self) -> bool:
        return isinstance(self._first, TextFile)

    def _open(self, path: Path) -> Source:
        if not path.is_file():
            raise DataError(f"{path} is not a regular file. Save the stream to a file first.")
        with _reading(path):
            with open(path, "rb") as file:
                magic = file.read(6)
            if magic.startswith(b"PAR1") or path.suffix.lower() in (".parquet", ".pq"):
                return ParquetFile(path)
            if magic == b"ARROW1" or magic.startswith(b"\xff\xff\xff\xff"):
                return IpcFile(path, stream=magic != b"ARROW1")
            if magic == b"\x93NUMPY":
                return open_frame(np.load(path, mmap_mode="r", allow_pickle=False), f" of {path}")
            return TextFile(path, self._reading, self._hints, self._kinds, self._warn)

    def _partition_column(self, key: str, word: str, rows: int, wanted: Wanted) -> Column:
        if word == _MISSING_PARTITION:
            return np.full(rows, np.nan)
        words = {file.partition.get(key, "") for file in self.files} - {_MISSING_PARTITION}
        if key in self._reading.text_columns or key in wanted.texts or not all(map(_INTEGER.fullmatch, words)):
            return relabelled(np.zeros(rows, np.int32), [word])
        wanted.spellings.note(key, [word], [int(word)])
        return np.full(rows, int(word))

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        sizes = np.array([file.path.stat().st_size + 1 for file in self.files])
        deal_whole = len(self.files) >= _FILES_FOR_EACH_RANK * wanted.size
        # A whole file goes to the rank in whose share of all the bytes its middle lies.
        owners = ((np.cumsum(sizes) - sizes / 2) * wanted.size // sizes.sum()).tolist()
        for index, (path, partition) in enumerate(self.files):
            if deal_whole and owners[index] != wanted.rank:
                continue
            source = self._open(path) if index else self._first
            inside = [name for name in wanted.columns if name in source.names or name not in partition]
            require_columns(source.names, inside, f" in {path}")
            share = sizes[index] / sizes.sum()
            if deal_whole:
                own = replace(wanted, rank=0, size=1, advance=_scaled(wanted.advance, share * wanted.size))
            else:  # the first share of each file goes to another rank, as a small file may have only that one
                own = replace(wanted, rank=(wanted.rank + index) % wanted.size, advance=_scaled(wanted.advance, share))
            with _reading(path):
                for chunk in source.chunks(replace(own, columns=inside)):
                    keys = (key for key in wanted.columns if key not in inside)
                    named = {key: self._partition_column(key, partition[key], chunk.rows, wanted) for key in keys}
                    yield replace(chunk, columns=chunk.columns | named)
