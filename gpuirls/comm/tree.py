"""Chen's log2 tree, over any transport. Every wait has a deadline, so a lost rank ends the job instead of hanging it.

Values merge towards the last rank, and each round halves the ranks that are still merging. For eight ranks:

    round 1    0 -> 1    2 -> 3    4 -> 5    6 -> 7
    round 2         1   ->    3         5   ->    7
    round 3                   3        ->         7

A sender always holds the rows just before the receiver's, so the order of the sums is the same in every run.
A broadcast goes down the same edges.
"""

import abc
import enum
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

from gpuirls.ranks import Comm, Failure, Merge, Message, add, attempt

WaitUntilTaken: TypeAlias = Callable[[], None]


class Tag(enum.IntEnum):
    MERGE = 0
    BROADCAST = 1
    EXCHANGE = 2


class _Neighbours(NamedTuple):
    """A rank's place in the tree."""

    children: list[int]  # nearest first
    parent: int | None  # None for the last rank


def _neighbours(rank: int, size: int) -> _Neighbours:
    """Counted from the last rank, a rank sends in the round whose distance is its lowest set bit, and receives before."""
    from_last = size - 1 - rank
    children = []
    distance = 1
    while distance < size and not from_last & distance:
        if rank - distance >= 0:
            children.append(rank - distance)
        distance *= 2
    return _Neighbours(children, rank + distance if from_last else None)


class TreeComm(Comm, abc.ABC):
    """A transport only sends and receives."""

    def __init__(self, rank: int, size: int, timeout: float) -> None:
        self.rank, self.size, self.timeout = rank, size, timeout
        self._children, self._parent = _neighbours(rank, size)

    @abc.abstractmethod
    def _start_sending(self, parcels: Mapping[int, Message], tag: Tag, what: str) -> WaitUntilTaken:
        """Each parcel goes to the rank that it is filed under."""

    @abc.abstractmethod
    def _receive(self, rank: int, tag: Tag, what: str) -> Message: ...

    def merge(self, value: Message, combine: Merge, what: str) -> Message:
        for child in self._children:
            earlier = self._receive(child, Tag.MERGE, what)
            if isinstance(earlier, Failure):
                value = earlier
            elif not isinstance(value, Failure):
                value = attempt(combine, earlier, value)
        if self._parent is not None:
            self._start_sending({self._parent: value}, Tag.MERGE, what)()
        return value

    def sum(self, packed: Message, length: int, what: str) -> Message:
        return self.merge(packed, add, what)

    def broadcast(self, value: Message, what: str) -> Message:
        if self._parent is not None:
            value = self._receive(self._parent, Tag.BROADCAST, what)
        farthest_first = self._children[::-1]  # it has the most ranks below it
        self._start_sending(dict.fromkeys(farthest_first, value), Tag.BROADCAST, what)()
        return value

    def exchange(self, parcels: dict[int, Message], what: str) -> dict[int, Message]:
        receivers_by_sender = self.gather(list(parcels), what)
        for_others = {rank: parcel for rank, parcel in parcels.items() if rank != self.rank}
        wait_until_taken = self._start_sending(for_others, Tag.EXCHANGE, what)
        received = {
            sender: parcels[sender] if sender == self.rank else self._receive(sender, Tag.EXCHANGE, what)
            for sender, receivers in enumerate(receivers_by_sender)
            if self.rank in receivers
        }
        wait_until_taken()
        return received
