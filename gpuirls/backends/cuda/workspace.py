"""One GPU's reusable memory, and the steps that every kind of sweep shares. Nothing here waits for the device."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from gpuirls.arrays import Array
from gpuirls.backends.arguments import precision, sparse_rows_of
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Matrix
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import THREADS, WARP, WARPS, sparse, sums
from gpuirls_kernels.cuda.sparse import Segments
from gpuirls_kernels.cuda.sums import Partials

_LEAST_SHARE = 64  # rows

# Whether a tuned kernel may run on a matrix like this one. One that holds a row function comes with its request.
Permit: TypeAlias = Callable[[Code[Kernel], Matrix, Request[Any] | None], bool]


class Division(NamedTuple):
    """How a kernel divides its sums over the rows: into pieces, each of which is taken for each share of the rows."""

    kernel: Code[Kernel]
    pieces: int
    pieces_a_block: int = 1
    waves: int = 1  # how often the blocks should fill the GPU. More even out pieces that differ in their work.


class Workspace:
    def __init__(self, gpu: Gpu, permit: Permit | None) -> None:
        """Without a `permit`, only the plain kernels run."""
        self.gpu, self.permit = gpu, permit if gpu.tensor_fp64 else None
        self._buffers: dict[str, Array] = {}

    def may_use(self, tuned: Code[Kernel], matrix: Matrix, request: Request[Any] | None = None) -> bool:
        return self.permit is not None and self.permit(tuned, matrix, request)

    def buffer(self, name: str, size: int) -> Array:
        """Doubles that last from sweep to sweep. They hold whatever was left in them."""
        room = self._buffers[name].size if name in self._buffers else -1
        if room < size:
            self._buffers.pop(name, None)  # first, so that the pool may reuse it
            self._buffers[name] = self.gpu.xp.empty(size)
        return self._buffers[name][:size] if room > size else self._buffers[name]

    def partials(self, shares: int, stride: int) -> Partials:
        """They must be merged before the next are asked for."""
        return Partials(self.buffer("partials", max(1, shares * stride)), shares, stride)

    def shares(self, kernel: Code[Kernel], rows: int, blocks_a_share: int) -> int:
        """Into how many shares to divide the rows, so that their blocks fill the GPU."""
        return max(1, min(self.gpu.resident_blocks(kernel) // blocks_a_share, rows // _LEAST_SHARE))

    def sum_by_shares(self, division: Division, rows: int, length: int, *inputs: object) -> Partials:
        """Launches a kernel that takes the number of rows, the `inputs`, and lines of `length` partial sums."""
        kernel, pieces, pieces_a_block, waves = division
        filling = waves * self.gpu.resident_blocks(kernel) * pieces_a_block // pieces
        partials = self.partials(max(1, min(filling, rows // (waves * _LEAST_SHARE))), length)
        self.gpu.launch(kernel, -(-pieces * partials.shares // pieces_a_block), rows, *inputs, partials)
        return partials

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
