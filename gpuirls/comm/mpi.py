"""The tree over MPI."""

import atexit
import functools
import sys
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from gpuirls.comm.tree import Tag, TreeComm, WaitUntilTaken
from gpuirls.errors import DataError
from gpuirls.ranks import Failure, Message, add

T = TypeVar("T")

# A wait spins at first, as most messages come at once. Then it sleeps, or it would starve the ranks that share its core.
_SPIN_SECONDS = 2e-4
_SLEEP_SHARE = 0.02  # of the time waited so far, which is then the most that sleeping adds
_LONGEST_SLEEP = 1e-3  # seconds
_OUTPUT_GRACE = 0.2  # seconds before an abort; the launcher drops output that is still on its way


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


class MpiComm(TreeComm):
    """With `native`, sums go through MPI's own Allreduce instead of the tree."""

    def __init__(self, comm: "MPI.Intracomm", native: bool, timeout: float) -> None:
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise DataError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}.")
        super().__init__(comm.rank, comm.size, timeout)
        self.native = native
        self.merging = "MPI Allreduce" if native else "MPI tree"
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

    def _start_sending(self, parcels: Mapping[int, Message], tag: Tag, what: str) -> WaitUntilTaken:
        sends = {rank: self._comm.isend(parcel, rank, tag) for rank, parcel in parcels.items()}

        def wait_until_taken() -> None:
            for rank, request in sends.items():
                self._wait(request.Test, f"rank {rank} to take {what}")

        return wait_until_taken

    def _receive(self, rank: int, tag: Tag, what: str) -> Message:
        what = f"{what} from rank {rank}"
        # The probe learns the message's size, without which a large one would overflow the receive's buffer.
        request = self._wait(lambda: self._comm.improbe(rank, tag), what).irecv()

        def arrived() -> list[Message]:
            done, value = request.test()
            return [value] if done else []  # in a list, as the value itself may be false

        return self._wait(arrived, what)[0]

    def sum(self, packed: Message, length: int, what: str) -> Message:
        if not self.native:
            return super().sum(packed, length, what)
        # An Allreduce carries only numbers. One more counts the ranks that failed, and the tree then brings the error.
        failed = isinstance(packed, Failure)
        message = np.append(np.zeros(length) if failed else packed, float(failed))
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, message).Test, f"the Allreduce of {what}")
        total, failures = message[:-1], message[-1]
        if failures:
            return self.merge(packed if failed else None, add, what)
        return total
