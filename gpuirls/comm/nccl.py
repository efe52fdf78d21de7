"""An NCCL allreduce over every GPU of every rank."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from gpuirls.errors import DeviceError
from gpuirls.ranks import Comm, Failure, attempt, unwrap

GpuLayout: TypeAlias = tuple[tuple[str, ...], ...]  # the names of each rank's GPUs

_ALGORITHM_BY_COLLECTIVE = 22400  # NCCL 2.24.0, as `get_version` gives it

# Starting NCCL is slow, so groups are kept: by layout, this process's rank, and whether they use the tree.
_groups: dict[tuple[GpuLayout, int, bool], "Group"] = {}


def library() -> Any:
    """CuPy's NCCL module, or None. Its `available` flag can be true with no library behind it."""
    try:
        from cupy.cuda import nccl

        return nccl if nccl.available and nccl.get_version() else None
    except Exception:
        return None


@contextlib.contextmanager
def _algorithm(tree: bool) -> Iterator[None]:
    """NCCL reads NCCL_ALGO as a communicator is made. From 2.24, a bare "Tree" breaks its other collectives."""
    ours = tree and "NCCL_ALGO" not in os.environ
    if ours:
        os.environ["NCCL_ALGO"] = "allreduce:tree" if library().get_version() >= _ALGORITHM_BY_COLLECTIVE else "Tree"
    try:
        yield
    finally:
        if ours:
            del os.environ["NCCL_ALGO"]


class Group:
    """This process's members of a group of `size` GPUs. Their NCCL ranks start at `first`."""

    def __init__(self, gpus: Sequence[Any], first: int, size: int, identity: bytes) -> None:
        self.gpus = gpus
        self.identity = identity
        self.alive = True
        self._members = []
        with self._guarded(), self._grouped():
            for rank, gpu in enumerate(gpus, first):
                with gpu:
                    self._members.append(library().NcclCommunicator(size, identity, rank))

    @contextlib.contextmanager
    def _grouped(self) -> Iterator[None]:
        """One thread that drives several GPUs would block on the first without this."""
        library().groupStart()
        try:
            yield
        finally:
            library().groupEnd()

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Aborts the group at any error, as its streams would otherwise wait for ever."""
        try:
            yield
        except BaseException as error:
            self.alive = False
            for member in self._members:
                with contextlib.suppress(Exception):
                    member.abort()
            if isinstance(error, Exception):
                raise DeviceError(f"NCCL failed: {error}. Set NCCL_DEBUG=WARN to see its reason.") from error
            raise

    def allreduce(self, buffers: Sequence[Any], timeout: float) -> None:
        """Sums one float64 buffer a GPU, in place, and waits."""
        nccl, deadline = library(), time.monotonic() + timeout
        with self._guarded():
            with self._grouped():
                for gpu, member, buffer in zip(self.gpus, self._members, buffers, strict=True):
                    with gpu:
                        address = buffer.data.ptr
                        member.allReduce(
                            address, address, buffer.size, nccl.NCCL_FLOAT64, nccl.NCCL_SUM, gpu.stream.ptr
                        )
            # Synchronizing would wait for ever on a lost peer, so this polls.
            for gpu, member in zip(self.gpus, self._members, strict=True):
                with gpu:
                    while not gpu.stream.done:
                        member.check_async_error()
                        if time.monotonic() > deadline:
                            raise TimeoutError(f"waited {timeout:g} s for the allreduce of the sums")
                        time.sleep(0)
                    member.check_async_error()


def _started(start: Callable[[], Group], comm: Comm, timeout: float) -> Group | Failure:
    """NCCL blocks until every rank has joined, and cannot be interrupted, so a thread that may be abandoned waits."""
    outcome: list[Group | Failure] = []
    thread = threading.Thread(target=lambda: outcome.append(attempt(start)), daemon=True)
    thread.start()
    try:
        thread.join(timeout)
    finally:
        if not outcome:
            comm.give_up()
    if not outcome:
        raise DeviceError(f"Rank {comm.rank} waited {timeout:g} s for NCCL to start. Set NCCL_DEBUG=WARN to see why.")
    return outcome[0]


def connect(comm: Comm, gpus: Sequence[Any], layout: GpuLayout, tree: bool, timeout: float) -> Group:
    """The group for `layout`. It is reused while it lives on every rank."""
    key = (layout, comm.rank, tree)
    known = _groups.get(key)
    identities = set(comm.gather(known.identity if known and known.alive else None, "the state of NCCL"))
    if known and identities == {known.identity}:
        return known
    identity = comm.share(lambda: library().get_unique_id() if comm.leads else None, "the NCCL id")
    first, size = sum(map(len, layout[: comm.rank])), sum(map(len, layout))
    with _algorithm(tree):
        outcome = _started(lambda: Group(gpus, first, size, identity), comm, timeout)
    _groups[key] = comm.together(lambda: unwrap(outcome), "NCCL to start")
    return _groups[key]
