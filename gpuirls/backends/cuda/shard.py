"""One GPU's rows: what fits stays resident, in as few blocks as it can, and the rest streams through two slots."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.arrays import Array, is_on_gpu
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.device_cache import DeviceCache
from gpuirls.backends.cuda.runtime import RESERVE, Gpu
from gpuirls.backends.cuda.shares import Share, indexed, joinable_runs, joined, sent_sparse
from gpuirls.backends.cuda.staging import Stack, Uploader
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.cuda.verification import if_verified
from gpuirls.columns import Columns
from gpuirls.design.block import Block
from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.design.sparse import Sparse
from gpuirls.errors import DeviceError
from gpuirls_kernels.cuda import GramMethod

_LARGEST_STREAMED = 2**28  # bytes; enough to hide a launch
_PIECES_A_BUDGET = 16  # at least
_PIECES_SET_ASIDE = 6  # for the two slots and the work space
_SCRATCHES_A_BUDGET = 32
_SMALLEST_BUDGET = 2**14
_JOIN_FALL = 8
_MOST_ARRAYS = 16  # in a block
_ALIGNMENT = 256  # bytes, as CUDA's own allocations have


def too_little_memory(index: int, basis: Basis) -> DeviceError:
    return DeviceError(
        f"GPU {index} has too little free memory for a fit with {basis.size:,} columns. Free some, or use device='cpu'."
    )


def _piece_bytes(budget: int) -> int:
    return min(_LARGEST_STREAMED, max(1, budget // _PIECES_A_BUDGET))


def _uploaded(uploader: Uploader, arrays: list[Array]) -> Array:
    """Joined in new memory, and ready for the kernels that are queued next."""
    gpu = uploader.gpu
    if is_on_gpu(arrays[0]):
        return gpu.put(arrays[0])
    stack = Stack(arrays)
    gpu.copy_stream.wait_event(gpu.stream.record())  # as for a slot
    sent = uploader.send(stack, gpu.xp.empty(stack.nbytes, np.uint8))
    gpu.stream.wait_event(gpu.copy_stream.record())
    return sent


@dataclass
class Chunk:
    """Rows that kernels take as one block."""

    shares: list[Share]
    is_resident: bool
    block: Block | None = None  # on the device, once a resident chunk has been sent
    values: Array | None = None  # a resident chunk's, from one pass of a median to the next
    sparse: Sparse | None = None  # a streamed chunk's, on the host: its index takes longer to build than to send


class _Slot:
    """Room on the device for one streamed chunk."""

    def __init__(self, gpu: Gpu, size: int) -> None:
        self.memory = gpu.xp.empty(size, np.uint8)
        self.free = gpu.stream.record()  # the pool may hand over memory that queued kernels still use


class Shard:
    """Its methods expect the GPU to be current."""

    def __init__(
        self,
        gpu: Gpu,
        shares: list[Share],
        basis: Basis,
        method: GramMethod,
        tenants: int,
        threads: int,
        dataset_cache: DatasetCache | None = None,
    ) -> None:
        """`tenants` is the number of ranks that use this GPU, and `threads` stage its rows."""
        self.gpu, self._shares, self._basis, self._method, self._tenants = gpu, shares, basis, method, tenants
        self._uploader = Uploader(gpu, threads)
        self._device_cache = (
            DeviceCache(gpu, dataset_cache, functools.partial(_uploaded, self._uploader)) if dataset_cache else None
        )
        budget = self._budget_beside_device_cache() or self._free_budget()
        self._plan(budget, most_joined=budget)

    def _free_budget(self) -> int:
        return int((1 - RESERVE) * self.gpu.free_bytes()) // self._tenants

    def _budget_beside_device_cache(self) -> int | None:
        """Columns that this fit does not use make room for it. If that is not enough, this GPU keeps none."""
        if not self._device_cache:
            return None
        blocks, needed = [share.load() for share in self._shares], sum(share.nbytes for share in self._shares)
        copies = needed if any(isinstance(block.x, Columns) for block in blocks) else 0  # X lies beside its columns
        for _ in range(2):
            budget = self._free_budget() + self._device_cache.bytes_for(blocks) - copies
            if needed <= budget - _PIECES_SET_ASIDE * _piece_bytes(budget):
                return budget
            self._device_cache.evict(spared=blocks)
        self._keep_nothing()
        return None

    def _keep_nothing(self) -> None:
        if self._device_cache:
            self._device_cache.evict()
        self._device_cache = None

    def _plan(self, budget: int, most_joined: int) -> None:
        self.budget, self._most_joined = budget, most_joined
        self._slots: list[_Slot] = []
        self.sweeper = Sweeper(self.gpu, self._basis, self._method, if_verified(self.gpu))
        self.sweeper.scratch_bytes = min(Sweeper.scratch_bytes, budget // _SCRATCHES_A_BUDGET)
        self._piece_bytes = _piece_bytes(budget)

        resident: list[Share] = []
        streamed: list[Share] = []
        room = budget - _PIECES_SET_ASIDE * self._piece_bytes
        all_fit = sum(share.nbytes for share in self._shares) <= room
        largest = max(most_joined, self._piece_bytes) if all_fit else self._piece_bytes
        for piece in (piece for share in self._shares for piece in share.divided(largest)):
            if piece.in_place or (not streamed and piece.nbytes <= room):
                resident.append(piece)
                room -= piece.nbytes
            else:
                streamed.append(piece)
        self.chunks = [Chunk(run, is_resident=True) for run in joinable_runs(resident, most_joined)]
        self.chunks += [Chunk([piece], is_resident=False) for piece in streamed]
        self.streamed_bytes = sum(piece.nbytes for piece in streamed)

    def shrink(self) -> None:
        """After running out of memory: lets go of everything, and plans for less.

        A model's temporaries are as long as a block, so blocks get smaller first. Then the budget is halved.
        """
        self.gpu.copy_stream.synchronize()
        self.gpu.stream.synchronize()
        self._keep_nothing()
        if self.budget < _SMALLEST_BUDGET:
            raise too_little_memory(self.gpu.index, self._basis)
        largest = max((sum(share.nbytes for share in chunk.shares) for chunk in self.chunks), default=0)
        largest = min(largest, self._most_joined)  # one cluster may be larger
        self._plan(self.budget if largest > self._piece_bytes else self.budget // 2, largest // _JOIN_FALL)
        self.gpu.xp.get_default_memory_pool().free_all_blocks()

    @contextlib.contextmanager
    def fetch(self, chunk: Chunk, columns: bool = True) -> Iterator[Block]:
        """The chunk, on the device. A streamed one's copy overlaps the kernels of the one before."""
        if chunk.is_resident:
            yield self._resident(chunk)
            return
        slot, block = self._send_streamed(chunk, columns)
        try:
            yield block
        finally:
            slot.free.record(self.gpu.stream)

    def _resident(self, chunk: Chunk) -> Block:
        share = chunk.shares[0]
        if not share.stays_apart:
            chunk.block = chunk.block or self._send_resident(chunk)
            return chunk.block
        # The host's arrays are mapped for each visit. To keep them would hold a file open for every piece.
        chunk.block = chunk.block or replace(self._send_resident(chunk), keys={}, trials=None)
        return replace(chunk.block, keys=share.load().keys)

    def _send_resident(self, chunk: Chunk) -> Block:
        blocks, send = [share.load() for share in chunk.shares], functools.partial(_uploaded, self._uploader)
        if self._device_cache:
            return joined(blocks, self._device_cache.joined, self._device_cache.sparse(blocks))
        return joined(blocks, send, sent_sparse(indexed(blocks), send))

    def _send_streamed(self, chunk: Chunk, columns: bool) -> tuple[_Slot, Block]:
        (share,) = chunk.shares
        block = share.load() if columns else share.load().without_columns()
        sparse = (chunk.sparse or indexed([block])) if columns else None
        if columns and isinstance(share.part, Block):  # rows on disk keep nothing in memory
            chunk.sparse = sparse

        if not self._slots:
            largest = max(each.shares[0].nbytes for each in self.chunks if not each.is_resident)
            self._slots = [_Slot(self.gpu, largest + _MOST_ARRAYS * _ALIGNMENT) for _ in range(2)]
        self._slots.reverse()
        slot, used = self._slots[0], 0

        def send(arrays: list[Array]) -> Array:
            nonlocal used
            if is_on_gpu(arrays[0]):
                return self.gpu.put(arrays[0])
            stack, start = Stack(arrays), used
            used += stack.nbytes + -stack.nbytes % _ALIGNMENT
            return self._uploader.send(stack, slot.memory[start : start + stack.nbytes])

        self.gpu.copy_stream.wait_event(slot.free)
        sent = joined([block], send, sent_sparse(sparse, send))
        self.gpu.stream.wait_event(self.gpu.copy_stream.record())
        return slot, sent
