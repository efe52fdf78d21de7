"""What every source of rows offers: its columns' names, and this rank's rows as a stream of chunks."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from gpuirls.errors import DataError, listing, suggestion
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.spellings import Spellings

_FEWEST_ROWS = 256  # in a chunk, however wide the table
_MOST_LISTED_COLUMNS = 20  # in a message


def rows_in(chunk_bytes: int, columns: int) -> int:
    """How many rows of so many float64 columns make a chunk."""
    return max(_FEWEST_ROWS, chunk_bytes // (8 * columns + 8))


def ignore_progress(share: float) -> None:
    pass


@dataclass(frozen=True)
class Wanted:
    """What to read."""

    columns: Sequence[str]
    chunk_bytes: int
    chunk_rows: int
    rank: int = 0
    size: int = 1  # the number of ranks that share the source
    advance: Callable[[float], None] = ignore_progress  # is told the share of the whole that has just been read

    # The rest matters only where values are spelt out as text.
    labels: frozenset[str] = frozenset()  # columns that may mix words and numbers
    texts: frozenset[str] = frozenset()  # columns that must be read as text
    levels: Mapping[str, Collection[object]] = field(default_factory=dict)  # a fit's; none is a gap, not even "NA"
    spellings: Spellings = field(default_factory=Spellings)

    def ranges(self, rows: int) -> Iterator[slice]:
        """This rank's share of `rows`, in chunks."""
        first, last = (rows * edge // self.size for edge in (self.rank, self.rank + 1))
        for start in range(first, last, self.chunk_rows):
            stop = min(start + self.chunk_rows, last)
            yield slice(start, stop)
            self.advance((stop - start) / (last - first))


class Source(Protocol):
    @property
    def names(self) -> list[str]: ...
    def chunks(self, wanted: Wanted) -> Iterator[Chunk]: ...


def require_columns(names: Sequence[str], columns: Sequence[str], place: str = "") -> None:
    """Each of `columns` must be among `names`, once."""
    for column in columns:
        if column not in names:
            hint = suggestion(column, names) or f" The columns are {listing(names, _MOST_LISTED_COLUMNS)}."
            raise DataError(f"There is no column {column!r}{place}.{hint}")
        if names.count(column) > 1:
            raise DataError(f"Two columns{place} are named {column!r}.")
