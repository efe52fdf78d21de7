"""An NCCL allreduce over every GPU of every rank."""

import contextlib
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

from gpuirls.arrays import Array, current_gpu, load_cupy, on_host
from gpuirls.errors import DeviceError, first_line
from gpuirls.ranks import Comm, Failure, attempt, unwrap

GpuName: TypeAlias = tuple[str, ...]  # the same in every process
GpuLayout: TypeAlias = tuple[tuple[GpuName, ...], ...]  # each rank's GPUs
CupyObject: TypeAlias = Any

_ALGORITHM_BY_COLLECTIVE = 22400  # NCCL 2.24.0, as `get_version` gives it
_LOOK_SECONDS = 0.05  # between looks for a cancellation, while NCCL starts
_ADVICE = "Set NCCL_DEBUG=WARN to see its reason."
_START_ADVICE = (
    f"{_ADVICE} Usual ones are a small /dev/shm in a container, a firewall, and the wrong network interface, which "
    "NCCL_SOCKET_IFNAME chooses."
)


class _Key(NamedTuple):
    """What tells one group from another. The ranks' order does not, since under Dask it follows the partitions."""

    layout: GpuLayout  # sorted, which is the order of NCCL's own ranks
    own: tuple[GpuName, ...]
    tree: bool


# Starting NCCL is slow, so a group is kept until another needs its GPUs.
_groups: dict[_Key, "Group"] = {}
_groups_lock = threading.Lock()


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
    """This process's members of a group of GPUs.

    NCCL frees a communicator when it is aborted, so no other thread may be using it then. Every call into NCCL therefore
    holds a lock, and an abort that finds the lock taken is left to the thread that has it.
    """

    def __init__(self, gpus: Sequence[Member], identity: bytes) -> None:
        nccl = library()
        assert nccl
        self.gpus, self.identity, self.alive = gpus, identity, True
        self._nccl = nccl
        self._inside_nccl = threading.Lock()
        self._fits: list[weakref.ref[Comm]] = []  # those that it was lent to, with the latest last
        self._communicators: list[CupyObject] = []

    @property
    def is_in_use(self) -> bool:
        """Whether a fit may still call it. A fit's `Comm` lives as long as the fit runs."""
        return any(fit() for fit in self._fits)

    def lend_to(self, comm: Comm) -> None:
        """Keeps the group from being freed under this fit, whose cancellation now ends its waits."""
        self._fits = [*(fit for fit in self._fits if fit() not in (None, comm)), weakref.ref(comm)]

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
        """Frees the communicators and releases their streams, now or as soon as no thread is inside NCCL."""
        self.alive = False
        if not self._inside_nccl.acquire(blocking=False):
            return
        try:
            communicators, self._communicators = self._communicators, []
            for gpu, communicator in zip(self.gpus, communicators, strict=False):
                with contextlib.suppress(Exception), current_gpu(gpu.index):
                    communicator.abort()
        finally:
            self._inside_nccl.release()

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
            self._require_wanted()
            time.sleep(0)

    def _require_wanted(self) -> None:
        if not self.alive:
            raise RuntimeError("its communicator has been aborted")
        if self._fits and (comm := self._fits[-1]()):
            comm.require_wanted()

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
        """Aborts the group at any error. A cancellation or CUDA's own fault passes as it is: NCCL is not to blame."""
        try:
            with self._inside_nccl:
                self._require_wanted()
                yield
        except BaseException as error:
            self.alive = False
            cuda_fault = isinstance(error, load_cupy().cuda.runtime.CUDARuntimeError) and what == "failed"
            if isinstance(error, Exception) and not isinstance(error, CancelledError) and not cuda_fault:
                raise DeviceError(f"NCCL {what} ({first_line(error)}). {advice}") from error
            raise
        finally:
            if not self.alive:  # by an error here, or by another thread's abort meanwhile
                self.abort()


def connect(comm: Comm, gpus: Sequence[Member], layout: GpuLayout, tree: bool, timeout: float) -> Group:
    """Gives the group for `layout`. It is reused while it lives on every rank."""
    key = _Key(tuple(sorted(layout)), layout[comm.rank], tree)
    with _groups_lock:
        if known := _groups.get(key):
            known.lend_to(comm)
    identities = set(comm.gather(known.identity if known and known.alive else None, "the state of NCCL"))
    if known and identities == {known.identity}:
        return known
    group = _started(comm, gpus, key, timeout)
    with _groups_lock:
        group.lend_to(comm)
        _groups[key] = group
    return group


def _started(comm: Comm, gpus: Sequence[Member], key: _Key, timeout: float) -> Group:
    """Starts a new group on every rank, or on none."""
    nccl = library()
    assert nccl

    def new_identity() -> bytes | None:
        try:
            return nccl.get_unique_id() if comm.leads else None
        except Exception as error:
            raise DeviceError(f"NCCL did not start ({first_line(error)}). {_START_ADVICE}") from error

    group = Group(gpus, comm.share(new_identity, "the NCCL id"))
    everyone = [gpu for own in key.layout for gpu in own]

    def start() -> None:
        for displaced in _take_displaced(key):
            displaced.abort()
        group.start(everyone.index(key.own[0]), len(everyone), timeout)

    try:
        with _algorithm(nccl, key.tree):
            outcome = _on_a_thread(start, timeout, comm)
        comm.together(lambda: unwrap(outcome), "NCCL to start")
    except BaseException:
        threading.Thread(target=group.abort, daemon=True).start()  # it too may block
        raise
    return group


def _take_displaced(new: _Key) -> list[Group]:
    """Forgets the groups that a new one replaces, as each holds memory on its GPUs.

    They are the one of the same key, which some rank has lost, and any on the same GPUs that no fit is using.
    """
    wanted = {gpu for own in new.layout for gpu in own}
    with _groups_lock:
        idle = [key for key, group in _groups.items() if not group.is_in_use and wanted.intersection(key.own)]
        return [_groups.pop(key) for key in (new, *idle) if key in _groups]


def _on_a_thread(start: Callable[[], None], timeout: float, comm: Comm) -> Failure | None:
    """Runs `start` on a thread that can be abandoned. That thread keeps its group from being collected meanwhile."""
    outcome: list[Failure | None] = []
    thread = threading.Thread(target=lambda: outcome.append(attempt(start)), daemon=True)
    deadline = time.monotonic() + timeout
    thread.start()
    while thread.is_alive() and time.monotonic() < deadline:
        comm.require_wanted()
        thread.join(min(_LOOK_SECONDS, timeout))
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
