"""A table's chunks, cut at other rows, and its rows in another order."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from gpuirls.design.levels import alike, in_order, mixed_kinds, recode, union
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.labels import as_listed, categorical, is_ranked
from gpuirls.sources.origin import joined_origin
from gpuirls.sources.shelf import Column


def recut(chunks: Iterable[Chunk], rows: int) -> Iterator[Chunk]:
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
    columns = {name: joined_column(name, [piece.columns[name] for piece in pieces]) for name in pieces[0].columns}
    origin = joined_origin([(piece.origin, piece.rows) for piece in pieces])
    return Chunk(columns, sum(piece.rows for piece in pieces), origin, codebooks=pieces[0].codebooks)


def _would_round(pieces: Sequence[Column]) -> bool:
    """Whether floats stand beside integers that are too long for them."""
    kinds = {piece.dtype.kind for piece in pieces}
    return "f" in kinds and len(kinds) > 1 and alike([pd.Index(piece).dropna() for piece in pieces])[0].dtype == object


def joined_column(name: str, pieces: Sequence[Column]) -> Column:
    labelled = [piece for piece in pieces if isinstance(piece, pd.Categorical)]
    holds_numbers = any(piece.categories.inferred_type in ("integer", "mixed-integer") for piece in labelled)
    if holds_numbers or (not labelled and _would_round(pieces)):
        pieces = labelled = [categorical(piece) for piece in pieces]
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

    all_codes = np.concatenate(list(map(codes, pieces)))
    joined = pd.Categorical.from_codes(all_codes, levels, any(map(is_ranked, labelled)), validate=False)
    return as_listed(joined) if declared else joined


def row_hashes(chunk: Chunk, names: Sequence[str]) -> np.ndarray:
    """Equal for rows that are equal in these columns, whichever chunk they fall in."""

    def in_one_type(column: Column) -> Column:
        """A chunk with a gap may hold its integers as another type than one without."""
        return (
            column
            if isinstance(column, pd.Categorical) or column.dtype.kind not in "biu"
            else pd.array(column, "Int64")
        )

    columns = {name: in_one_type(chunk.columns[name]) for name in names}
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()


def matching_rows(old: np.ndarray, new: np.ndarray) -> np.ndarray | None:
    """For each of the `old` hashes, a place of its own among the `new`. None if they are not the same rows."""
    by_old, by_new = old.argsort(kind="stable"), new.argsort(kind="stable")
    if not np.array_equal(old[by_old], new[by_new]):
        return None
    places = np.empty_like(by_new)
    places[by_old] = by_new
    return places
