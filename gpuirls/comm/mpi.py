"""Chen's log2 tree over MPI. Every wait has a deadline, so a lost rank ends the job instead of hanging it.

Values merge towards the last rank, and each round halves the ranks that are still merging. For eight ranks:

    round 1    0 -> 1    2 -> 3    4 -> 5    6 -> 7
    round 2         1   ->    3         5   ->    7
    round 3                   3        ->         7

A sender always holds the rows just before the receiver's, so the order of the sums is the same in every run.
A broadcast goes down the same edges.
"""

import atexit
import enum
import functools
import sys
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI

from gpuirls.errors import DataError
from gpuirls.ranks import Comm, Failure, Merge, Message, add, attempt

T = TypeVar("T")

# A wait spins at first, as most messages come at once. Then it sleeps, or it would starve the ranks that share its core.
_SPIN_SECONDS = 2e-4
_SLEEP_SHARE = 0.02  # of the time waited so far, which is then the most that sleeping adds
_LONGEST_SLEEP = 1e-3  # seconds
_OUTPUT_GRACE = 0.2  # seconds before an abort; the launcher drops output that is still on its way


class _Tag(enum.IntEnum):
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


@functools.cache
def _private_copy_key() -> int:
    """The attribute of a user's communicator that holds our copy, which is freed with it."""
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


@functools.cache
def _abort_at_exit() -> None:
    """MPI_Finalize would wait for the lost rank, so the job is ended once the error has been shown."""

    def abort() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(_OUTPUT_GRACE)
        MPI.COMM_WORLD.Abort(1)

    atexit.register(abort)


class MpiComm(Comm):
    """With `native`, sums go through MPI's own Allreduce instead of the tree."""

    def __init__(self, comm: "MPI.Intracomm", native: bool, timeout: float) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise DataError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}.")
        self.rank = comm.rank
        self.size = comm.size
        self.native = native
        self.timeout = timeout
        self._children, self._parent = _neighbours(self.rank, self.size)
        # A private copy keeps our messages apart from the user's.
        self._comm = comm.Get_attr(_private_copy_key())
        if self._comm is None:
            self._comm, request = comm.Idup()
            self._wait(request.Test, "every rank to start the fit")
            comm.Set_attr(_private_copy_key(), self._comm)

    def give_up(self) -> None:
        self.broken = True
        _abort_at_exit()

    def _wait(self, poll: Callable[[], T | None], what: str) -> T:
        """The first true result of `poll`."""
        if self.broken:
            raise TimeoutError(f"Rank {self.rank} has lost touch with the others.")
        began = time.monotonic()
        try:
            while not (result := poll()):
                waited = time.monotonic() - began
                if waited > self.timeout:
                    raise TimeoutError(
                        f"Rank {self.rank} waited {self.timeout:g} s for {what}. A rank has died, frozen or lost its "
                        "link; if it is only slow, raise timeout= (--timeout)."
                    )
                if waited > _SPIN_SECONDS:
                    time.sleep(min(_SLEEP_SHARE * waited, _LONGEST_SLEEP))
        except BaseException:
            self.give_up()
            raise
        return result

    def _wait_until_taken(self, sends: Mapping[int, "MPI.Request"], what: str) -> None:
        for rank, request in sends.items():
            self._wait(request.Test, f"rank {rank} to take {what}")

    def _send(self, value: Message, ranks: list[int], tag: _Tag, what: str) -> None:
        self._wait_until_taken({rank: self._comm.isend(value, rank, tag) for rank in ranks}, what)

    def _receive(self, rank: int, tag: _Tag, what: str) -> Message:
        what = f"{what} from rank {rank}"
        # The probe learns the message's size, without which a large one would overflow the receive's buffer.
        request = self._wait(lambda: self._comm.improbe(rank, tag), what).irecv()

        def arrived() -> list[Message]:
            done, value = request.test()
            return [value] if done else []  # in a list, as the value itself may be false

        return self._wait(arrived, what)[0]

    def merge(self, value: Message, combine: Merge, what: str) -> Message:
        for child in self._children:
            earlier = self._receive(child, _Tag.MERGE, what)
            if isinstance(earlier, Failure):
                value = earlier
            elif not isinstance(value, Failure):
                value = attempt(combine, earlier, value)
        if self._parent is not None:
            self._send(value, [self._parent], _Tag.MERGE, what)
        return value

    def sum(self, packed: Message, length: int, what: str) -> Message:
        if not self.native:
            return self.merge(packed, add, what)
        # An Allreduce carries only numbers. One more counts the ranks that failed, and the tree then brings the error.
        failed = isinstance(packed, Failure)
        message = np.append(np.zeros(length) if failed else packed, float(failed))
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, message).Test, f"the Allreduce of {what}")
        total, failures = message[:-1], message[-1]
        if failures:
            return self.merge(packed if failed else None, add, what)
        return total

    def broadcast(self, value: Message, what: str) -> Message:
        if self._parent is not None:
            value = self._receive(self._parent, _Tag.BROADCAST, what)
        self._send(value, self._children[::-1], _Tag.BROADCAST, what)  # the farthest has the most ranks below it
        return value

    def exchange(self, parcels: dict[int, Message], what: str) -> dict[int, Message]:
        receivers_by_sender = self.gather(list(parcels), what)
        sends = {rank: self._comm.isend(parcels[rank], rank, _Tag.EXCHANGE) for rank in parcels if rank != self.rank}
        received = {
            sender: parcels[sender] if sender == self.rank else self._receive(sender, _Tag.EXCHANGE, what)
            for sender, receivers in enumerate(receivers_by_sender)
            if self.rank in receivers
        }
        self._wait_until_taken(sends, what)
        return received
