"""A table's chunks, cut at other rows, and its rows in another order."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from gpuirls.design.levels import alike, in_order, mixed_kinds, recode, union
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Column
from gpuirls.sources.labels import as_listed, categorical, is_ranked, own_type
from gpuirls.sources.origin import joined_origin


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


def _in_one_type(pieces: Sequence[Column]) -> Sequence[Column]:
    """Numbers come as floats, as integers or, if they are very long, as labels, by what each piece holds."""
    if any(own_type(piece) in ("integer", "mixed-integer") for piece in pieces):
        return [categorical(piece) for piece in pieces]
    kinds = {piece.dtype.kind for piece in pieces}
    if "f" not in kinds or len(kinds) == 1 or not kinds <= set("fiub"):
        return pieces
    # Floats give way if they are all gaps, or if they are whole and would round the others.
    filled = {own.dtype.kind for own in alike([pd.Index(piece).dropna() for piece in pieces]) if len(own)}
    exact_type = "boolean" if filled == {"b"} else "Int64" if filled == {"i"} else None
    return [pd.array(piece, exact_type) for piece in pieces] if exact_type else pieces


def joined_column(name: str, pieces: Sequence[Column]) -> Column:
    pieces = _in_one_type(pieces)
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

    all_codes = np.concatenate(list(map(codes, pieces)))
    joined = pd.Categorical.from_codes(all_codes, levels, any(map(is_ranked, labelled)), validate=False)
    return as_listed(joined) if declared else joined


def row_hashes(chunk: Chunk, names: Sequence[str]) -> np.ndarray:
    """Equal for rows that are equal in these columns, whichever chunk they fall in."""

    def in_one_type(column: Column) -> Column:
        """The type that holds a chunk's numbers depends on its other rows."""
        is_number = column.dtype.kind in "biuf" or own_type(column) in ("integer", "mixed-integer-float")
        return pd.Series(column).astype(float) + 0.0 if is_number else column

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
