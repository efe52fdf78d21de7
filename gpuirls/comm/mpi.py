"""Chen's log2 tree over MPI. Every wait has a deadline, so a lost rank ends the job instead of hanging it."""

import atexit
import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from gpuirls.errors import DataError
from gpuirls.ranks import Comm, Failure, Merge, add

_UP, _DOWN, _ACROSS = range(3)


@functools.cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


@functools.cache
def _abort_at_exit() -> None:
    """MPI_Finalize would wait for the lost rank, so the job is ended once the error has been shown."""

    def abort() -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # the launcher drops output that is still on its way
        MPI.COMM_WORLD.Abort(1)

    atexit.register(abort)


class MpiComm(Comm):
    def __init__(self, comm: Any, native: bool, timeout: float) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise DataError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}.")
        self.rank, self.size, self.native, self.timeout = comm.rank, comm.size, native, timeout
        # A private copy keeps our messages apart from the user's. It is made once, and freed with theirs.
        self._comm = comm.Get_attr(_key())
        if self._comm is None:
            self._comm, request = comm.Idup()
            self._wait(request.Test, "every rank to start the fit")
            comm.Set_attr(_key(), self._comm)

    def give_up(self) -> None:
        self.broken = True
        _abort_at_exit()

    def _wait(self, poll: Callable[[], Any], what: str) -> Any:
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
                if waited > 2e-4:  # spinning would starve the ranks that share this core
                    time.sleep(min(waited / 50, 1e-3))
        except BaseException:
            self.give_up()
            raise
        return result

    def _send(self, value: Any, ranks: list[int], tag: int, what: str) -> None:
        for rank, request in [(rank, self._comm.isend(value, rank, tag)) for rank in ranks]:
            self._wait(request.Test, f"rank {rank} to take {what}")

    def _receive(self, rank: int, tag: int, what: str) -> Any:
        what = f"{what} from rank {rank}"
        request = self._wait(lambda: self._comm.improbe(rank, tag), what).irecv()
        return self._wait(lambda: reply if (reply := request.test())[0] else None, what)[1]

    @functools.cached_property
    def _tree(self) -> tuple[list[int], list[int]]:
        """This rank's children, nearest first, and its parent, if any. Each round halves the ranks still merging."""
        depth, children, distance = self.size - 1 - self.rank, [], 1
        while distance < self.size and not depth & distance:
            if distance <= self.rank:
                children.append(self.rank - distance)
            distance *= 2
        return children, [self.rank + distance] if depth else []

    def merge(self, value: Any, combine: Merge, what: str) -> Any:
        children, parent = self._tree
        for child in children:
            earlier = self._receive(child, _UP, what)
            if isinstance(earlier, Failure):
                value = earlier
            elif not isinstance(value, Failure):
                try:
                    value = combine(earlier, value)
                except Exception as error:
                    value = Failure(error)
        self._send(value, parent, _UP, what)
        return value

    def sum(self, packed: Any, length: int, what: str) -> Any:
        if not self.native:
            return self.merge(packed, add, what)
        failed = isinstance(packed, Failure)
        message = np.append(np.zeros(length) if failed else packed, float(failed))
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, message).Test, f"the Allreduce of {what}")
        return self.merge(packed if failed else None, add, what) if message[-1] else message[:-1]

    def broadcast(self, value: Any, what: str) -> Any:
        children, parent = self._tree
        if parent:
            value = self._receive(parent[0], _DOWN, what)
        self._send(value, children[::-1], _DOWN, what)
        return value

    def exchange(self, parcels: dict[int, Any], what: str) -> dict[int, Any]:
        routes = self.gather(list(parcels), what)
        sending = {rank: self._comm.isend(parcels[rank], rank, _ACROSS) for rank in parcels if rank != self.rank}
        received = {
            rank: parcels[rank] if rank == self.rank else self._receive(rank, _ACROSS, what)
            for rank, targets in enumerate(routes)
            if self.rank in targets
        }
        for rank, request in sending.items():
            self._wait(request.Test, f"rank {rank} to take {what}")
        return received
