"""Moving values between ranks. `Comm` is the protocol, and itself serves a single process."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")
Merge = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Failure:
    """An error on its way through a collective, in the place of a value, so that all ranks raise it together."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return Failure, (pickle.loads(pickle.dumps(self.error)),)
        except Exception:
            return Failure, (RuntimeError(f"{type(self.error).__name__}: {self.error}"),)


def attempt(work: Callable[..., T], *args: Any) -> T | Failure:
    try:
        return work(*args)
    except Exception as error:
        return Failure(error)


def unwrap(value: T | Failure) -> T:
    if isinstance(value, Failure):
        raise value.error
    return value


def add(first: Any, second: Any) -> Any:
    """Adds numbers and arrays, joins lists, and goes inside tuples. None stands for no rows."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


@dataclass(frozen=True)
class Skipping:
    """`combine`, for results of which some may be None."""

    combine: Merge

    def __call__(self, first: Any, second: Any) -> Any:
        return add(first, second) if first is None or second is None else self.combine(first, second)


class Comm:
    rank, size = 0, 1
    broken = False  # a rank has stopped answering, so nothing more may be sent

    @property
    def leads(self) -> bool:
        """Whether this is the last rank, on which the tree ends and the solver runs."""
        return self.rank == self.size - 1

    def merge(self, value: Any, combine: Merge, what: str) -> Any:
        """All ranks' values combined in rank order, or the first `Failure`. Only the leader's result is whole."""
        return value

    def sum(self, packed: Any, length: int, what: str) -> Any:
        """`merge` for one float64 vector."""
        return packed

    def broadcast(self, value: Any, what: str) -> Any:
        """The leader's value."""
        return value

    def give_up(self) -> None:
        """This rank is leaving in the middle of an exchange."""

    def share(self, work: Callable[[], Any], what: str, combine: Merge = add) -> Any:
        """Runs `work` on every rank. All get the combined result, or all raise the first error."""
        return unwrap(self.broadcast(self.merge(attempt(work), combine, what), what))

    def together(self, work: Callable[[], T], what: str) -> T:
        """Runs `work` on every rank. Each keeps its own result, or all raise the first error."""
        own = attempt(work)
        self.share(lambda: unwrap(own) if isinstance(own, Failure) else None, what)
        return unwrap(own)

    def gather(self, value: T, what: str) -> list[T]:
        return self.share(lambda: [value], what)

    def exchange(self, parcels: dict[int, Any], what: str) -> dict[int, Any]:
        """Sends each parcel to the rank that it is filed under. Returns the parcels for this rank, by sender."""
        return parcels
