"""A `Dataset`'s table, as a source. Columns are read at different times, so all are cut at the same rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuirls.design.levels import in_order, mixed_kinds, recode, union
from gpuirls.design.resident import Holding
from gpuirls.design.store import Store
from gpuirls.errors import DataError, Warn, listing
from gpuirls.sources import stamps
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.opening import chunk_bytes_within, open_source
from gpuirls.sources.origin import joined_origin
from gpuirls.sources.shelf import Column
from gpuirls.sources.source import Wanted, rows_in
from gpuirls.sources.streams import Stream

_MOST_CHUNK_ROWS = 2**19  # more would gain nothing over the cost of a chunk, and delay the progress bar
_WIDE_TABLE = 1000  # columns, whose chunk must fit in what the limit lets stay in memory


class ResidentTable:
    def __init__(self, holding: Holding, hints: list[str], warn: Warn) -> None:
        self._holding, self._warn = holding, warn
        self._open(hints)
        self.held: list[str] = []
        self._chunks: list[Chunk] | None = None
        self._chunk_rows = min(_MOST_CHUNK_ROWS, rows_in(int(Store.within(holding.memory_limit).capacity), _WIDE_TABLE))
        self._file_stamps = self.opened.stamps()

    def _open(self, hints: list[str]) -> None:
        holding = self._holding
        self.opened = open_source(
            holding.data, holding.reading, holding.comm, hints, lambda warning: self._warn(warning)
        )
        self.names = self.opened.source.names

    @classmethod
    def of(cls, holding: Holding, hints: list[str], warn: Warn) -> "ResidentTable":
        """It is opened for the first fit, whose `hints` are names that a text file's header is likely to hold."""
        with holding.lock:
            table = holding.table if isinstance(holding.table, cls) else cls(holding, hints, warn)
            holding.table, table._warn = table, warn
            lower_case = {name.lower() for name in table.names}
            if any(hint not in table.names and hint.lower() in lower_case for hint in hints):
                table._open(hints)  # a text file's header takes each fit's spelling
            return table

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        with self._holding.lock:
            new = [name for name in wanted.columns if name not in self.held]
            if new or self._chunks is None:
                if isinstance(self.opened.source, Stream):
                    # A query may give its rows in another order each time, so its columns are all taken from one run.
                    new, self.held, self._chunks = [*self.held, *new], [], None
                    self._holding.keeper.clear()
                self._chunks = self._with_columns(new, wanted)
                self.held += new
        for chunk in self._chunks:
            yield replace(chunk, columns={name: chunk.columns[name] for name in wanted.columns})

    def _stamps(self) -> stamps.Stamps:
        try:
            return self.opened.stamps(anew=True)
        except OSError as error:
            raise _changed(str(error.filename or "its files")) from None

    def _with_columns(self, new: list[str], wanted: Wanted) -> list[Chunk]:
        """New columns may join the old only if those are still as they were. A table in memory is read again, to see."""
        if changed := [name for name, stamp in self._stamps().items() if stamp != self._file_stamps[name]]:
            raise _changed(listing(changed))
        keeper, compared = self._holding.keeper, [] if self._file_stamps else self.held
        reading = replace(
            wanted,
            columns=[*new, *compared],
            chunk_bytes=chunk_bytes_within(self._holding.memory_limit),
            chunk_rows=self._chunk_rows,
            rank=self.opened.rank,
            size=self.opened.size,
            texts=frozenset(self._holding.reading.text_columns),
            levels={},
        )
        chunks, earlier = [], iter(self._chunks or ())
        for chunk in _recut(self.opened.source.chunks(reading), self._chunk_rows):
            old = replace(chunk, columns={}) if self._chunks is None else next(earlier, None)
            if old is None or old.rows != chunk.rows:
                raise _changed("its rows")
            for name in (name for name in compared if not _are_equal(old.columns[name], chunk.columns[name])):
                raise _changed(f"column {name!r}")
            columns = old.columns | {name: keeper.keep(chunk.columns[name]) for name in new}
            chunks.append(replace(old, columns=columns, shelf=keeper))
        if next(earlier, None):
            raise _changed("its rows")
        return chunks


def _changed(what: str) -> DataError:
    return DataError(
        f"The data has changed since this Dataset first read it ({what}), so new columns would not match those that it "
        "holds. Make a new Dataset."
    )


def _are_equal(first: Column, second: Column) -> bool:
    if isinstance(first, np.ndarray):
        return isinstance(second, np.ndarray) and np.array_equal(first, second, equal_nan=first.dtype.kind in "fmM")
    return bool(first.equals(second))


def _recut(chunks: Iterable[Chunk], rows: int) -> Iterator[Chunk]:
    """The same rows, in chunks of this many."""
    pieces: list[Chunk] = []
    for chunk in chunks:
        while chunk.rows:
            room = rows - sum(piece.rows for piece in pieces)
            pieces.append(chunk.take(slice(room)))
            if chunk.rows >= room:
                yield _joined(pieces)
                pieces = []
            chunk = chunk.take(slice(room, None))
    if pieces:
        yield _joined(pieces)


def _joined(pieces: Sequence[Chunk]) -> Chunk:
    if len(pieces) == 1:
        return pieces[0]
    columns = {name: _joined_column(name, [piece.columns[name] for piece in pieces]) for name in pieces[0].columns}
    origin = joined_origin([(piece.origin, piece.rows) for piece in pieces])
    return Chunk(columns, sum(piece.rows for piece in pieces), origin)


def _joined_column(name: str, pieces: list[Column]) -> Column:
    labelled = [piece for piece in pieces if isinstance(piece, pd.Categorical)]
    if not labelled:
        if all(isinstance(piece, np.ndarray) for piece in pieces):
            return np.concatenate(pieces)
        return pd.concat([pd.Series(pd.array(piece)) for piece in pieces]).array

    levels = union([piece.categories for piece in labelled])
    if declared := [piece.categories.tolist() for piece in labelled if piece.ordered]:
        levels = pd.Index(in_order(levels, declared))

    def codes(piece: Column) -> np.ndarray:
        if isinstance(piece, pd.Categorical):
            return recode(piece, levels)
        if not pd.isna(piece).all():  # a piece that is all gaps has no kind
            raise mixed_kinds(name)
        return np.full(len(piece), -1, np.int32)

    return pd.Categorical.from_codes(np.concatenate(list(map(codes, pieces))), levels, bool(declared), validate=False)
