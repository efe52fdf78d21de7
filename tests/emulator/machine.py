"""The emulated node: its devices, their memory, and a record of what was done to them."""

import weakref
from collections import Counter
from dataclasses import dataclass, field


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


@dataclass
class Machine:
    visible: tuple = (0,)  # the physical number of each device that this process sees
    capability: tuple = (8, 0)
    memory: int = 2**32
    hidden: int = 0  # memory that is reported free but cannot be had, as when another process takes it
    nccl: int | None = 22703  # its version, or None if it is not installed
    nccl_fault: str | None = None  # "error" or "hang"
    current: int = 0
    streams: dict = field(default_factory=dict)  # device -> a stack of current streams
    used: Counter = field(default_factory=Counter)
    blocks: dict = field(default_factory=dict)  # address -> (bytes, device) of each live allocation
    allocations: list = field(default_factory=list)
    moved: Counter = field(default_factory=Counter)  # bytes "to device" and "to host"
    events: list = field(default_factory=list)  # (what, device), in order
    communicators: list = field(default_factory=list)
    watch: object = None  # called with each launch before it runs

    def allocate(self, array):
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
