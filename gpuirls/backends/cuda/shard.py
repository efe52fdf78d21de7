"""One GPU's rows: what fits stays resident, and the rest streams through two pinned buffers."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.design.block import Block, Part
from gpuirls.design.sparse import ColumnIndex
from gpuirls.errors import DeviceError
from gpuirls_kernels.cuda import GramMethod

_LARGEST_CHUNK = 2**28  # bytes; enough to hide a launch, and it bounds the work space and the host's staging copy
_SMALLEST_BUDGET = 2**14
_SEGMENTS = 4096  # of the sparse entries, beyond one for each column


@dataclass(frozen=True)
class Share:
    """Some rows of a part."""

    part: Part
    rows: slice

    @property
    def nbytes(self) -> int:
        """On the device, with a sparse block's second index and a vector of values."""
        count = self.rows.stop - self.rows.start
        return self.part.nbytes * count // self.part.rows + 8 * count

    def load(self) -> Block:
        return _indexed(self.part.load().take(self.rows))

    def divided(self, largest: int) -> list["Share"]:
        start, cuts = self.rows.start, self.part.load().take(self.rows).cuts(-(-self.nbytes // largest))
        return [Share(self.part, slice(start + cut.start, start + cut.stop)) for cut in cuts]


def _indexed(block: Block) -> Block:
    """Adds the sparse entries in column order, cut into segments."""
    if not block.sparse:
        return block
    columns, matrix = block.sparse.columns, block.sparse.to_scipy().tocsc()
    starts = matrix.indptr[: columns + 1].astype(np.int64)
    length = max(256, int(starts[-1]) // _SEGMENTS)
    counts = -(-np.diff(starts) // length)
    firsts, owner = np.append(0, np.cumsum(counts)), np.repeat(np.arange(columns, dtype=np.int32), counts)
    bounds = np.append(starts[owner] + (np.arange(len(owner)) - firsts[owner]) * length, starts[-1])
    values = None if block.sparse.values is None else matrix.data[: starts[-1]]
    by_column = ColumnIndex(firsts, bounds, owner, matrix.indices[: starts[-1]].astype(np.int32), values)
    return replace(block, sparse=replace(block.sparse, by_column=by_column))


class _Slot:
    """A pinned buffer and its twin on the device."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, self.size = gpu, 0
        self.copied, self.consumed = (gpu.xp.cuda.Event(disable_timing=True) for _ in range(2))

    def _reserve(self, size: int) -> None:
        import cupyx

        if size > self.size:
            self.size, self.device = 0, None
            self.gpu.stream.synchronize()  # the pool may hand over memory that queued kernels still use
            self.device = self.gpu.xp.empty(size + size // 16, np.uint8)
            self.pinned, self.size = cupyx.empty_pinned(self.device.size, np.uint8), self.device.size

    def send(self, block: Block) -> Block:
        self.copied.synchronize()
        self._reserve(sum(array.nbytes + 256 for array in block.arrays()))
        used = 0

        def pack(array: np.ndarray) -> Array:
            nonlocal used
            if not array.size:
                return self.gpu.xp.empty(array.shape, array.dtype)
            flipped = array.ndim == 2 and abs(array.strides[0]) < abs(array.strides[1])
            source, span = array.T if flipped else array, slice(used, used + array.nbytes)
            used += -(-array.nbytes // 256) * 256
            self.pinned[span].view(array.dtype).reshape(source.shape)[...] = source
            twin = self.device[span].view(array.dtype).reshape(source.shape)  # type: ignore[index]
            return twin.T if flipped else twin

        moved = block.convert(lambda array: pack(array) if isinstance(array, np.ndarray) else self.gpu.put(array))
        self.gpu.copy_stream.wait_event(self.consumed)
        self.device[:used].set(self.pinned[:used], stream=self.gpu.copy_stream)  # type: ignore[index]
        self.copied.record(self.gpu.copy_stream)
        self.gpu.stream.wait_event(self.copied)
        return moved


class Shard:
    """Its methods expect the GPU to be current."""

    def __init__(self, gpu: Gpu, shares: list[Share], basis: Basis, method: GramMethod, tenants: int) -> None:
        """`tenants` is the number of ranks that use this GPU."""
        self.gpu, self.shares, self.basis, self.method = gpu, shares, basis, method
        self._plan(int(0.9 * gpu.free_bytes()) // tenants)

    def _plan(self, budget: int) -> None:
        self.budget, self.sweeper = budget, Sweeper(self.gpu, self.basis, self.method)
        self.sweeper.scratch_bytes = min(Sweeper.scratch_bytes, budget // 32)
        self.resident: dict[int, Block] = {}
        self.values: dict[int, Array] = {}
        self._slots: list[_Slot] = []
        largest = min(_LARGEST_CHUNK, max(1, budget // 16))
        self.chunks = [chunk for share in self.shares for chunk in share.divided(largest)]
        room, self.kept = budget - 6 * largest, set()  # two slots and the work space come first
        for index, chunk in enumerate(self.chunks):
            in_place = isinstance(chunk.part, Block) and not isinstance(chunk.part.x, np.ndarray)
            if in_place or chunk.nbytes <= room:
                self.kept.add(index)
                room -= 0 if in_place else chunk.nbytes

    def shrink(self) -> None:
        """After running out of memory: lets go of everything, and plans for half as much."""
        self.gpu.copy_stream.synchronize()
        self.gpu.stream.synchronize()
        if self.budget < _SMALLEST_BUDGET:
            raise DeviceError(
                f"GPU {self.gpu.index} has too little free memory for a fit with {self.basis.size:,} columns. Free "
                "some, or use device='cpu'."
            )
        self._plan(self.budget // 2)
        self.gpu.xp.get_default_memory_pool().free_all_blocks()

    @contextlib.contextmanager
    def fetch(self, index: int) -> Iterator[Block]:
        """One chunk, on the device. Its copy overlaps the kernels of the chunk before."""
        if index in self.kept:
            if index not in self.resident:
                self.resident[index] = self.chunks[index].load().convert(self.gpu.put)
            yield self.resident[index]
            return
        self._slots = self._slots[::-1] or [_Slot(self.gpu), _Slot(self.gpu)]
        slot = self._slots[0]
        try:
            yield slot.send(self.chunks[index].load())
        finally:
            slot.consumed.record(self.gpu.stream)
