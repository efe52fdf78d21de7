"""An NCCL allreduce over every GPU of every rank."""

import contextlib
import os
import threading
import time
from collections.abc import Hashable, Iterator, Sequence
from types import ModuleType
from typing import Any, Protocol, Self, TypeAlias

from gpuirls.arrays import Array, current_gpu, load_cupy, on_host
from gpuirls.errors import DeviceError, first_line
from gpuirls.ranks import Comm, Failure, attempt, unwrap

GpuLayout: TypeAlias = tuple[tuple[Hashable, ...], ...]  # each rank's GPUs
CupyObject: TypeAlias = Any

_ALGORITHM_BY_COLLECTIVE = 22400  # NCCL 2.24.0, as `get_version` gives it
_ADVICE = "Set NCCL_DEBUG=WARN to see its reason."
_START_ADVICE = (
    f"{_ADVICE} Usual ones are a small /dev/shm in a container, a firewall, and the wrong network interface, which "
    "NCCL_SOCKET_IFNAME chooses."
)

# Starting NCCL is slow, so groups are kept: by layout, this process's rank, and whether they use the tree.
_groups: dict[tuple[GpuLayout, int, bool], "Group"] = {}


class Member(Protocol):
    """What NCCL needs of a GPU. `with` makes it and its stream current."""

    index: int
    xp: ModuleType
    stream: CupyObject

    def is_idle(self) -> bool: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *details: object) -> None: ...


def library() -> ModuleType | None:
    """CuPy's NCCL module. Its `available` flag can be true with no library behind it."""
    try:
        load_cupy()
        from cupy.cuda import nccl

        return nccl if nccl.available and nccl.get_version() else None
    except Exception:
        return None


class Group:
    """This process's members of a group of GPUs."""

    def __init__(self, gpus: Sequence[Member], identity: bytes) -> None:
        nccl = library()
        assert nccl
        self.gpus, self.identity, self.alive = gpus, identity, True
        self._nccl = nccl
        self._communicators: list[CupyObject] = []

    def start(self, first: int, size: int, timeout: float) -> None:
        """Joins the `size` GPUs, of which these are from rank `first` on. It blocks, and cannot be interrupted."""
        with self._guarded("did not start", _START_ADVICE):
            with self._grouped():
                for rank, gpu in enumerate(self.gpus, first):
                    with current_gpu(gpu.index):
                        self._communicators.append(self._nccl.NcclCommunicator(size, self.identity, rank))
            # NCCL connects its transports only at the first collective, which is where a bad network shows.
            ones = []
            for gpu in self.gpus:
                with current_gpu(gpu.index):
                    ones.append(gpu.xp.ones(1))
                    gpu.xp.cuda.Device(gpu.index).synchronize()
            self._sum(ones, timeout)
            if any(on_host(total)[0] != size for total in ones):
                raise RuntimeError("its first sum was wrong")

    def allreduce(self, buffers: Sequence[Array], timeout: float) -> None:
        """Sums one float64 buffer a GPU, in place, and waits."""
        with self._guarded("failed", _ADVICE):
            self._sum(buffers, timeout)

    def abort(self) -> None:
        """Or its streams would wait for ever."""
        self.alive = False
        for gpu, communicator in zip(self.gpus, self._communicators, strict=False):
            with contextlib.suppress(Exception), current_gpu(gpu.index):
                communicator.abort()

    def _sum(self, buffers: Sequence[Array], timeout: float) -> None:
        nccl, deadline = self._nccl, time.monotonic() + timeout
        with self._grouped():
            for gpu, communicator, buffer in zip(self.gpus, self._communicators, buffers, strict=True):
                with current_gpu(gpu.index):
                    address = buffer.data.ptr
                    communicator.allReduce(
                        address, address, buffer.size, nccl.NCCL_FLOAT64, nccl.NCCL_SUM, gpu.stream.ptr
                    )
        # Synchronizing would wait for ever on a lost peer, so this polls. Any GPU may be the one that holds up the rest.
        while True:
            idle = [gpu.is_idle() for gpu in self.gpus]
            for communicator in self._communicators:
                communicator.check_async_error()
            if all(idle):
                return
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {timeout:g} s for the allreduce of the sums")
            time.sleep(0)

    @contextlib.contextmanager
    def _grouped(self) -> Iterator[None]:
        """One thread that drives several GPUs would block on the first without this.

        At its end NCCL sets the device that was current, so that must be one of the group's.
        """
        with current_gpu(self.gpus[0].index):
            self._nccl.groupStart()
            try:
                yield
            finally:
                self._nccl.groupEnd()

    @contextlib.contextmanager
    def _guarded(self, what: str, advice: str) -> Iterator[None]:
        """Aborts the group at any error. A fault of CUDA's own passes as it is, since NCCL is not to blame."""
        try:
            yield
        except BaseException as error:
            self.abort()
            cuda_fault = isinstance(error, load_cupy().cuda.runtime.CUDARuntimeError) and what == "failed"
            if isinstance(error, Exception) and not cuda_fault:
                raise DeviceError(f"NCCL {what} ({first_line(error)}). {advice}") from error
            raise


def connect(comm: Comm, gpus: Sequence[Member], layout: GpuLayout, tree: bool, timeout: float) -> Group:
    """The group for `layout`. It is reused while it lives on every rank."""
    key, nccl = (layout, comm.rank, tree), library()
    assert nccl
    known = _groups.get(key)
    identities = set(comm.gather(known.identity if known and known.alive else None, "the state of NCCL"))
    if known and identities == {known.identity}:
        return known

    def new_identity() -> bytes | None:
        try:
            return nccl.get_unique_id() if comm.leads else None
        except Exception as error:
            raise DeviceError(f"NCCL did not start ({first_line(error)}). {_START_ADVICE}") from error

    group = Group(gpus, comm.share(new_identity, "the NCCL id"))
    with _algorithm(nccl, tree):
        outcome = _start(group, sum(map(len, layout[: comm.rank])), sum(map(len, layout)), timeout, comm)
    try:
        comm.together(lambda: unwrap(outcome), "NCCL to start")
    except DeviceError:
        threading.Thread(target=group.abort, daemon=True).start()  # it too may block
        raise
    _groups[key] = group
    return group


def _start(group: Group, first: int, size: int, timeout: float, comm: Comm) -> Failure | None:
    """On a thread that can be abandoned."""
    outcome: list[Failure | None] = []
    thread = threading.Thread(target=lambda: outcome.append(attempt(group.start, first, size, timeout)), daemon=True)
    thread.start()
    thread.join(timeout)
    if outcome:
        return outcome[0]
    return Failure(DeviceError(f"NCCL did not start (rank {comm.rank} waited {timeout:g} s). {_START_ADVICE}"))


@contextlib.contextmanager
def _algorithm(nccl: ModuleType, tree: bool) -> Iterator[None]:
    """NCCL reads NCCL_ALGO as a communicator is made. From 2.24, a bare "Tree" breaks its other collectives."""
    ours = tree and "NCCL_ALGO" not in os.environ
    if ours:
        os.environ["NCCL_ALGO"] = "allreduce:tree" if nccl.get_version() >= _ALGORITHM_BY_COLLECTIVE else "Tree"
    try:
        yield
    finally:
        if ours:
            del os.environ["NCCL_ALGO"]
