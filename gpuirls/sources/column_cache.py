"""A cache for work on columns, from one fit to the next. A plain table's keeps nothing, and a `Dataset`'s does."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Column: TypeAlias = Any  # a NumPy array, a pandas categorical for text, or a pandas array of integers with gaps
Keep: TypeAlias = Callable[[Column], Column]  # gives the cache's copy of a column. None stays None.


def _as_it_is(column: Column) -> Column:
    return column


class ColumnCache:
    def key_of(self, column: Column) -> Hashable | None:
        """Gives a key that is the same for every view of the same cached values, or None if they are not cached."""
        return None

    def once(self, what: Hashable, inputs: Sequence[Column], make: Callable[[Keep], T]) -> T:
        """The result of `make`, which depends only on `what` and the `inputs`, and passes its new columns to `keep`."""
        return make(_as_it_is)

    def derived(self, function: Callable[..., Column], *inputs: Column) -> Column:
        """`once`, for a function that gives one column, or None."""
        return self.once(function, inputs, lambda keep: keep(function(*inputs)))

    def __reduce__(self) -> tuple[Callable[[], "ColumnCache"], tuple[()]]:
        """Columns that go to disk, or to another rank, are copies."""
        return _no_cache, ()


NO_CACHE = ColumnCache()


def _no_cache() -> ColumnCache:
    return NO_CACHE
