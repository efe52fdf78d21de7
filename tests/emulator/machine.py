"""The emulated node: its devices, their memory, and a record of what was done to them."""

import threading
import weakref
from collections import Counter
from dataclasses import dataclass, field


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        self.status = status
        super().__init__({700: "cudaErrorIllegalAddress: an illegal memory access"}.get(status, status))


class CUDADriverError(RuntimeError):
    pass


@dataclass
class Machine:
    visible: tuple = (0,)  # the physical number of each device that this process sees
    capability: tuple = (8, 0)
    memory: int = 2**32
    hidden: int = 0  # memory that is reported free but cannot be had, as when another process takes it
    nccl: int | None = 22703  # its version, or None if it is not installed
    # "start" fails, "connect" blocks the first allreduce, and "error", "hang" and "cuda" strike during one.
    nccl_fault: str | None = None
    healthy_allreduces: int = 0  # before that fault
    unblock: threading.Event = field(default_factory=threading.Event)
    processors: int = 2
    taken: tuple = ()  # devices that another process holds in exclusive mode
    slices: bool = False  # the devices are MIG slices of one card
    faulted: set = field(default_factory=set)  # devices whose kernel has failed. CUDA never forgets that.
    contexts: set = field(default_factory=set)  # devices that this process has opened
    thread: threading.local = field(default_factory=threading.local)  # each has its own current device
    streams: dict = field(default_factory=dict)  # device -> a stack of current streams
    used: Counter = field(default_factory=Counter)
    blocks: dict = field(default_factory=dict)  # address -> (bytes, device) of each live allocation
    allocations: list = field(default_factory=list)
    moved: Counter = field(default_factory=Counter)  # bytes "to device" and "to host"
    events: list = field(default_factory=list)  # (what, device), in order
    all_streams: dict = field(default_factory=dict)  # by address
    communicators: list = field(default_factory=list)
    watch: object = None  # called with each launch before it runs

    @property
    def current(self):
        return getattr(self.thread, "device", 0)

    def open(self, device):
        """As cudaSetDevice does since CUDA 12."""
        if device in self.taken:
            raise CUDARuntimeError("cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy or unavailable")
        self.thread.device = device
        self.contexts.add(device)

    def wait(self, device):
        self.events.append(("wait", device))
        if device in self.faulted:
            raise CUDARuntimeError(700)

    def allocate(self, array):
        self.open(self.current)
        size, device, address = array.nbytes, self.current, array.ctypes.data
        if self.used[device] + size > self.memory - self.hidden:
            raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
        self.used[device] += size
        self.blocks[address] = size, device
        self.allocations.append(size)
        weakref.finalize(array, self._free, address, size, device)

    def _free(self, address, size, device):
        self.used[device] -= size
        self.blocks.pop(address, None)

    def holder(self, address, size):
        return next(
            (device for start, (length, device) in self.blocks.items() if start <= address <= start + length - size),
            None,
        )


class State:
    machine = Machine()
