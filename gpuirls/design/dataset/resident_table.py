"""A `Dataset`'s table, as a source. Columns are read at different times, so all are cut at the same rows."""

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.design.dataset.recutting import joined_column, matching_rows, recut, row_hashes
from gpuirls.design.dataset.resident import Holding
from gpuirls.design.store import Store
from gpuirls.errors import DataError, Warn, listing
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.codebooks import Codebook
from gpuirls.sources.column_cache import Column
from gpuirls.sources.files import Files
from gpuirls.sources.opening import chunk_bytes_within, open_source
from gpuirls.sources.source import Wanted, rows_in
from gpuirls.sources.spellings import Spellings

_MOST_CHUNK_ROWS = 2**19  # more would gain nothing over the cost of a chunk, and delay the progress bar
_WIDE_TABLE = 1000  # columns, whose chunk must fit in what the limit lets stay in memory


@dataclass(frozen=True)
class _Held:
    """One column, with all else that reading it gave, so that every fit is told what the first was."""

    pieces: list[Column]  # one for each chunk
    codebook: Codebook | None
    spellings: Spellings
    warnings: list[Warning]


class ResidentTable:
    def __init__(self, holding: Holding, hints: list[str], warn: Warn) -> None:
        self._holding, self._warn = holding, warn
        self._open(hints)
        self._columns: dict[tuple[str, Hashable], _Held] = {}  # by name and way of reading
        self._chunks: list[Chunk] | None = None  # without their columns
        self._chunk_rows = min(_MOST_CHUNK_ROWS, rows_in(int(Store.within(holding.memory_limit).capacity), _WIDE_TABLE))
        self._file_stamps = self.opened.stamps()

    def _open(self, hints: list[str]) -> None:
        holding = self._holding
        self._warnings: list[Warning] = []  # since the last time that they were taken
        self.opened = open_source(holding.data, holding.reading, holding.comm, hints, self._note)
        self.names = self.opened.source.names
        self._opening_warnings = self._warnings

    def _note(self, warning: Warning) -> None:
        if all(str(warning) != str(noted) for noted in self._warnings):
            self._warnings.append(warning)

    @classmethod
    def of(cls, holding: Holding, hints: list[str], warn: Warn) -> "ResidentTable":
        """It is opened for the first fit, whose `hints` are names that a text file's header is likely to hold."""
        with holding.lock:
            holding.table = table = holding.table if isinstance(holding.table, cls) else cls(holding, hints, warn)
            table._warn = warn
            lower_case = {name.lower() for name in table.names}
            if any(hint not in table.names and hint.lower() in lower_case for hint in hints):
                table._open(hints)  # a text file's header takes each fit's spelling
            return table

    @property
    def held(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self._columns))

    def _key(self, name: str, wanted: Wanted) -> tuple[str, Hashable]:
        source = self.opened.source
        return name, source.way_of_reading(name, wanted) if isinstance(source, Files) else None

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        with self._holding.lock:
            new = [name for name in wanted.columns if self._key(name, wanted) not in self._columns]
            if new or self._chunks is None:
                self._read(new, wanted)
            held = {name: self._columns[self._key(name, wanted)] for name in wanted.columns}
        for warning in itertools.chain(self._opening_warnings, *(own.warnings for own in held.values())):
            self._warn(warning)
        for name, own in held.items():
            wanted.spellings.adopt(name, own.spellings)
        codebooks = {name: own.codebook for name, own in held.items() if own.codebook}
        for index, chunk in enumerate(self._chunks or ()):
            yield replace(chunk, columns={name: own.pieces[index] for name, own in held.items()}, codebooks=codebooks)

    def _require_same_files(self) -> None:
        try:
            now = self.opened.stamps(anew=True)
        except OSError as error:
            raise _changed(str(error.filename or "its files")) from None
        if changed := [name for name, stamp in now.items() if stamp != self._file_stamps[name]]:
            raise _changed(listing(changed))

    def _read(self, new: list[str], wanted: Wanted) -> None:
        """New columns may join the old only if those are still as they were. Anything but files is read again, to see."""
        self._require_same_files()
        keys = {name: self._key(name, wanted) for name in wanted.columns}
        compared = [] if self._file_stamps and self.opened.has_fixed_order else self.held
        spellings, self._warnings = Spellings(filter(wanted.spellings.watches, new)), []
        reading = replace(
            wanted,
            columns=[*new, *compared],
            chunk_bytes=chunk_bytes_within(self._holding.memory_limit),
            chunk_rows=self._chunk_rows,
            rank=self.opened.rank,
            size=self.opened.size,
            spellings=spellings,
        )
        read = recut(self.opened.source.chunks(reading), self._chunk_rows)
        if compared and not self.opened.has_fixed_order:
            chunks = self._in_the_held_order(read, new, compared)
        else:
            chunks = list(self._checked(read, new, compared))
        if self._chunks is None:
            self._chunks = [Chunk({}, chunk.rows, chunk.origin, self._holding.dataset_cache) for chunk in chunks]
        for name, key in keys.items():
            if name in new:
                codebook = chunks[0].codebooks.get(name) if chunks else None
                self._columns[key] = _Held([own.columns[name] for own in chunks], codebook, spellings, self._warnings)
            self._columns[self._key(name, wanted)] = self._columns[key]  # what the file showed may change its way

    def _held_chunks(self, names: list[str]) -> Iterator[Chunk]:
        for index, chunk in enumerate(self._chunks or ()):
            yield replace(chunk, columns={name: self._columns[name, None].pieces[index] for name in names})

    def _checked(self, read: Iterator[Chunk], new: list[str], compared: list[str]) -> Iterator[Chunk]:
        """The `new` columns, kept, of rows that come in the order of those held."""
        earlier = self._held_chunks(compared)
        for chunk in read:
            old = chunk if self._chunks is None else next(earlier, None)
            if old is None or old.rows != chunk.rows:
                raise _changed("its rows")
            for name in (name for name in compared if not _are_equal(old.columns[name], chunk.columns[name])):
                raise _changed(f"column {name!r}")
            yield _kept(chunk, new, self._holding.dataset_cache)
        if next(earlier, None):
            raise _changed("its rows")

    def _in_the_held_order(self, read: Iterator[Chunk], new: list[str], compared: list[str]) -> list[Chunk]:
        """The same for rows in any order. Those that are equal in every held column may take each other's places."""
        waiting, dataset_cache = DatasetCache(Store.within(self._holding.memory_limit)), self._holding.dataset_cache
        no_rows = np.zeros(0, np.uint64)
        found = [(row_hashes(chunk, compared), _kept(chunk, new, waiting)) for chunk in read]
        old_hashes = np.concatenate([no_rows, *(row_hashes(chunk, compared) for chunk in self._held_chunks(compared))])
        places = matching_rows(old_hashes, np.concatenate([no_rows, *(hashes for hashes, _ in found)]))
        if places is None:
            raise _changed("its rows")
        chunks = list(self._held_chunks([]))
        for name in new if chunks else ():
            whole = joined_column(name, [chunk.columns[name] for _, chunk in found])
            for index, chunk in enumerate(chunks):
                chunk.columns[name] = dataset_cache.keep(whole[places[index * self._chunk_rows :][: chunk.rows]])
        return chunks


def _kept(chunk: Chunk, names: list[str], dataset_cache: DatasetCache) -> Chunk:
    return replace(chunk, columns={name: dataset_cache.keep(chunk.columns[name]) for name in names})


def _changed(what: str) -> DataError:
    return DataError(
        f"The data has changed since this Dataset first read it ({what}), so new columns would not match those that it "
        "holds. Make a new Dataset."
    )


def _are_equal(first: Column, second: Column) -> bool:
    if isinstance(first, np.ndarray):
        return isinstance(second, np.ndarray) and np.array_equal(first, second, equal_nan=first.dtype.kind in "fmM")
    return bool(first.equals(second))
