"""Where work on columns is kept from one fit to the next. A plain table's shelf keeps nothing, and a `Dataset`'s does."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
Column: TypeAlias = Any  # a NumPy array, a pandas categorical for text, or a pandas array of integers with gaps
Keep: TypeAlias = Callable[[Column], Column]  # gives the column's twin on the shelf. None stays None.


def _as_it_is(column: Column) -> Column:
    return column


class Shelf:
    def mark(self, column: Column) -> Hashable | None:
        """The same for every view of the same kept values, or None if they are not kept."""
        return None

    def once(self, what: Hashable, inputs: Sequence[Column], make: Callable[[Keep], T]) -> T:
        """The result of `make`, which depends only on `what` and the `inputs`, and passes its new columns to `keep`."""
        return make(_as_it_is)

    def derived(self, function: Callable[..., Column], *inputs: Column) -> Column:
        """`once`, for a function that gives one column, or None."""
        return self.once(function, inputs, lambda keep: keep(function(*inputs)))

    def __reduce__(self) -> tuple[Callable[[], "Shelf"], tuple[()]]:
        """Columns that go to disk, or to another rank, are copies."""
        return _no_shelf, ()


NO_SHELF = Shelf()


def _no_shelf() -> Shelf:
    return NO_SHELF
