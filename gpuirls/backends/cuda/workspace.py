"""One GPU's reusable memory, and the steps that every kind of sweep shares. Nothing here waits for the device."""

from gpuirls.arrays import Array
from gpuirls.backends.arguments import precision, sparse_rows_of
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Matrix
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import THREADS, WARP, WARPS, sparse, sums
from gpuirls_kernels.cuda.sparse import Segments
from gpuirls_kernels.cuda.sums import Partials

_LEAST_SHARE = 64  # rows


class Workspace:
    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self._buffers: dict[str, Array] = {}

    def buffer(self, name: str, size: int) -> Array:
        """Doubles that last from sweep to sweep. They hold whatever was left in them."""
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)  # first, so that the pool may reuse it
            self._buffers[name] = self.gpu.xp.empty(size)
        return self._buffers[name][:size]

    def partials(self, shares: int, stride: int) -> Partials:
        """They must be merged before the next are asked for."""
        return Partials(self.buffer("partials", max(1, shares * stride)), shares, stride)

    def shares(self, kernel: Code[Kernel], rows: int, blocks_a_share: int) -> int:
        """Into how many shares to divide the rows, so that their blocks fill the GPU."""
        return max(1, min(self.gpu.resident_blocks(kernel) // blocks_a_share, rows // _LEAST_SHARE))

    def merge(self, partials: Partials, total: Array, first: int = 0) -> None:
        """Adds to a contiguous `total` the sums that start at place `first` of each share's line."""
        lanes, kernel = WARP if partials.shares >= WARP else 1, sums.merge()
        wanted = partials._replace(values=partials.values[first:]) if first else partials
        self.gpu.launch(kernel, self.gpu.blocks(kernel, total.size, THREADS // lanes), total.size, wanted, lanes, total)

    def add_sparse(
        self, block: Block, matrix: Matrix, score: Array, curvature: Array, score_sum: Array | None, gram: Array | None
    ) -> None:
        """Adds the sparse columns' part to one whole score and one packed Gram, either of which may be absent."""
        assert block.sparse and block.sparse.by_column
        gpu, columns, index = self.gpu, block.sparse.columns, block.sparse.by_column
        segments = Segments(index.bounds, index.column, index.rows, index.values)
        partials = self.partials(index.column.size, 1 if gram is None else 1 + matrix.dense + columns)

        kernel = sparse.segment_sums().with_real(precision(block.x))
        blocks = gpu.blocks(kernel, partials.shares, WARPS)
        gpu.launch(kernel, blocks, segments, matrix, sparse_rows_of(block), score, curvature, partials)
        blocks = gpu.blocks(sparse.merge(), columns * partials.stride)
        gpu.launch(sparse.merge(), blocks, columns, index.first_segment, partials, matrix.dense, score_sum, gram)
