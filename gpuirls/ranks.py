"""Moving values between ranks. `Comm` is the protocol, and itself serves a single process.

Every rank must make the same calls in the same order, or the others would wait for it. So an error on one rank is
not raised there: it travels as a `Failure`, in the place of that rank's value, and then all ranks raise it together.
"""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")
Message: TypeAlias = Any  # anything that pickle can send
Merge: TypeAlias = Callable[[Message, Message], Message]  # of the earlier rows' result and the later rows'

DEFAULT_TIMEOUT = 1800.0  # seconds; it must outlast one rank's reading of a large file while the others wait


@dataclass(frozen=True)
class Failure:
    """An error on its way through a collective, in the place of a value."""

    error: BaseException

    def __reduce__(self) -> tuple[type["Failure"], tuple[BaseException]]:
        """An error that would not survive pickling travels as its text, or the receiver alone would fail on it."""
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = RuntimeError(f"{type(self.error).__name__}: {self.error}")
        return Failure, (error,)


def attempt(work: Callable[..., T], *args: object) -> T | Failure:
    try:
        return work(*args)
    except Exception as error:
        return Failure(error)


def unwrap(value: T | Failure) -> T:
    if isinstance(value, Failure):
        raise value.error
    return value


def add(first: Message, second: Message) -> Message:
    """Adds numbers and arrays, joins lists, and goes inside tuples. None stands for no rows."""
    if first is None:
        return second
    if second is None:
        return first
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


@dataclass(frozen=True)
class Skipping:
    """`combine`, for results of which some may be None. Unlike a closure, it can be sent to other ranks."""

    combine: Merge

    def __call__(self, first: Message, second: Message) -> Message:
        if first is None:
            return second
        if second is None:
            return first
        return self.combine(first, second)


class Allowance(NamedTuple):
    """What a scheduler has given one rank, beyond what the system shows. None is no limit."""

    threads: int | None = None
    memory: int | None = None  # bytes
    gpus: int | None = None  # the first so many of those that it sees


class Comm:
    """The ranks of one fit. In every method, `what` ends the message "Rank 2 waited 60 s for ..."."""

    rank = 0
    size = 1
    broken = False  # a rank has stopped answering, so nothing more may be sent
    merging = ""  # how sums that are on the ranks' hosts are merged, for `Fit.topology`
    allowance = Allowance()

    @property
    def leads(self) -> bool:
        """Whether this is the last rank, on which the tree ends and the solver runs."""
        return self.rank == self.size - 1

    # A transport overrides these six.

    def merge(self, value: Message, combine: Merge, what: str) -> Message:
        """All ranks' values combined in rank order, or the first `Failure`. Only the leader's result is whole."""
        return value

    def sum(self, packed: Message, length: int, what: str) -> Message:
        """`merge` for one float64 vector of this length."""
        return packed

    def broadcast(self, value: Message, what: str) -> Message:
        """The leader's value."""
        return value

    def exchange(self, parcels: dict[int, Message], what: str) -> dict[int, Message]:
        """Sends each parcel to the rank that it is filed under. Returns the parcels for this rank, by sender."""
        return parcels

    def give_up(self) -> None:
        """This rank is leaving in the middle of an exchange."""

    def require_wanted(self) -> None:
        """Raises `CancelledError` if a scheduler has cancelled the fit. Any long wait outside the transport polls this."""

    # The rest are built on them.

    def share(self, work: Callable[[], Message], what: str, combine: Merge = add) -> Message:
        """Runs `work` on every rank. All get the combined result, or all raise the first error."""
        merged = self.merge(attempt(work), combine, what)
        return unwrap(self.broadcast(merged, what))

    def together(self, work: Callable[[], T], what: str) -> T:
        """Runs `work` on every rank. Each keeps its own result, or all raise the first error."""
        own = attempt(work)

        def raise_if_failed() -> None:
            unwrap(own)

        self.share(raise_if_failed, what)
        return unwrap(own)

    def gather(self, value: T, what: str) -> list[T]:
        """Every rank's value, in rank order, on every rank."""
        return self.share(lambda: [value], what)
