"""Queueing one GPU's kernels for a block of rows. Nothing here waits, unless it returns a host array."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import GIVEN, Gram, Request, real, row_args, sparse_args, strides
from gpuirls.design.block import Block
from gpuirls_kernels.code import Code
from gpuirls_kernels.cuda import DEPTH, FUSED_COLUMNS, THREADS, WARP, fused_rows, fused_width
from gpuirls_kernels.rows import SCALARS
from gpuirls_kernels.selection import BINS


class Sweeper:
    scratch_bytes = 2**26

    def __init__(self, gpu: Gpu, basis: Basis, method: str) -> None:
        """`method` forms the exact wide Gram: "f8", "tensor" or "syrk"."""
        self.gpu, self.xp, self.basis, self.method = gpu, gpu.xp, basis, method
        self.single_precision = gpu.weak_fp64  # for a rough Gram
        self._buffers: dict[str, Array] = {}
        self._forms: dict[bool, tuple[Array, Array]] = {}

    def put(self, array: np.ndarray) -> Array:
        return self.gpu.put(array)

    def map(self, code: Code, start: int, stop: int, *args: Any) -> None:
        self.gpu.launch(code, self.gpu.blocks(stop - start, THREADS // WARP), start, stop, *args)

    def buffer(self, name: str, size: int, dtype: type = np.float64) -> Array:
        """Work space that lasts from sweep to sweep."""
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = self.xp.empty(size, dtype)
        return self._buffers[name][:size]

    def prepare(self, request: Request) -> None:
        self.request, self.active = request, request.basis(self.basis)
        if request.columns not in self._forms:
            shift, scale = self.active.kernel_form
            self._forms[request.columns] = self.put(shift), self.put(scale)
        self.shift, self.scale = self._forms[request.columns]
        self.beta = self.buffer("beta", len(request.beta) + 1)
        self.beta.set(np.append(request.beta[self.active.layout.position], 0.0))  # the zero serves empty slots

    def begin(self, request: Request) -> Array:
        """The packed total that `add` will fill."""
        self.prepare(request)
        self.total = self.buffer("total", request.length)
        self.total.fill(0.0)
        return self.total

    def add(self, block: Block) -> None:
        request, dense = self.request, self.active.dense
        block = block if request.columns else block.without_columns()
        fusable = request.repeated and dense <= FUSED_COLUMNS and not block.sparse
        # A long row function beside the widest Gram would spill registers, so it gets a stage of its own.
        if fusable and not self.gpu.spills(self._fused_code(block, request.row)):
            self._fused(block, request.row, row_args(block, request), scalars=True)
            return
        score, curvature = self.buffer("score", block.rows), self.buffer("curvature", block.rows)
        self._merge(SCALARS, *self.stage(block, score, curvature), SCALARS, 0)
        if dense > FUSED_COLUMNS:
            self._score(block, score)
            if request.gram:
                self.wide_gram(block, curvature)
        elif dense:
            self._fused(block, GIVEN, (score, None, None, None, curvature, *request.constants), scalars=False)
        if block.sparse:
            self._sparse(block, score, curvature)

    def sums(self, block: Block, request: Request) -> np.ndarray:
        total = self.begin(request)
        self.add(block)
        return total.get()

    def terms(self, block: Block, request: Request) -> tuple[Array, Array]:
        self.prepare(request)
        score, curvature = self.xp.empty(block.rows), self.xp.empty(block.rows)
        self.stage(block, score, curvature)
        return score, curvature

    def stage(self, block: Block, score: Array, curvature: Array) -> tuple[Array, int]:
        """Fills each row's score and curvature. Returns the scalars' partial sums, and how many there are."""
        x, down, across, by_column, columns, dense, shift, scale = self._matrix(block)
        entries = block.sparse.indices.size // block.rows if block.sparse else 0
        share = 1 if by_column else min(WARP, 1 << max(columns - 1, entries - 1, 0).bit_length())
        self.gpu.launch(
            Code("cuda.staged.predict", real=real(x)), self.gpu.blocks(block.rows, THREADS // share), block.rows,
            x, down, across, share, columns, dense, shift, scale, self.beta, *sparse_args(block), score,
        )  # fmt: skip
        blocks = self.gpu.blocks(block.rows, waves=4)
        partial = self.buffer("partial", blocks * SCALARS)
        code = Code("cuda.staged.rows", (self.request.row,))
        self.gpu.launch(code, blocks, block.rows, *row_args(block, self.request), score, curvature, partial)
        return partial, blocks

    def count(self, block: Block, keys: Array | None, fresh: bool, low: int, shift: int, total: Array) -> None:
        """Adds to a histogram of the scores, which `keys` keeps from call to call if it is given."""
        scores = self.buffer("score", block.rows) if keys is None else keys
        if fresh or keys is None:
            self.stage(replace(block, freq=None), scores, self.buffer("curvature", block.rows))
        blocks = self.gpu.blocks(block.rows, 8 * THREADS, waves=2)
        partial = self.buffer("bins", blocks * 3 * BINS, np.int64)
        args = block.rows, scores.view(np.int64), block.weights, block.freq, low, shift, partial
        self.gpu.launch(Code("cuda.selection.histogram"), blocks, *args)
        self.gpu.launch(Code("cuda.selection.merge"), BINS // THREADS, partial, blocks, total)

    def _matrix(self, block: Block) -> tuple[Any, ...]:
        down, across = strides(block.x)
        columns = self.active.layout.columns
        by_column = columns > 1 and abs(down) < abs(across)
        return block.x, down, across, by_column, columns, self.active.dense, self.shift, self.scale

    def _merge(self, count: int, partial: Array, parts: int, step: int, at: int, first: int = 0) -> None:
        args = count, partial, first, parts, step, self.total, at
        self.gpu.launch(Code("cuda.sums.merge"), self.gpu.blocks(count), *args)

    @property
    def _single(self) -> bool:
        return self.request.gram == Gram.ROUGH and self.single_precision

    @property
    def _gram_at(self) -> int:
        return SCALARS + self.active.size

    def _fused_code(self, block: Block, row: Code) -> Code:
        gram = "" if not self.request.gram else "f4" if self._single else "f8"
        return Code("cuda.fused.sweep", (row, fused_width(self.active.dense), gram), real(block.x))

    def _fused(self, block: Block, row: Code, vectors: tuple[Any, ...], scalars: bool) -> None:
        dense, code = self.active.dense, self._fused_code(block, row)
        _, width, gram = code.args
        triangle = dense * (dense + 1) // 2 if gram else 0
        blocks, step = self.gpu.blocks(block.rows, fused_rows(width, gram), waves=2), SCALARS + dense + triangle
        partial = self.buffer("partial", blocks * step)
        self.gpu.launch(code, blocks, block.rows, *self._matrix(block), self.beta, *vectors, partial, step)
        first = 0 if scalars else SCALARS
        if block.sparse and gram:  # the sparse columns' score lies between the dense score and the triangle
            self._merge(SCALARS + dense - first, partial, blocks, step, first, first)
            self._merge(triangle, partial, blocks, step, self._gram_at, SCALARS + dense)
        else:
            self._merge(step - first, partial, blocks, step, first, first)

    def _shares(self, block: Block, tiles: int, waves: int) -> int:
        """Into how many shares to divide the rows, so that `tiles` blocks for each share fill the GPU."""
        return max(1, min(waves * self.gpu.processors // tiles, block.rows // (4 * DEPTH)))

    def _score(self, block: Block, score: Array) -> None:
        dense = self.active.dense
        panels = -(-dense // 16)
        parts = self._shares(block, panels, waves=8)
        partial = self.buffer("partial", parts * dense)
        code = Code("cuda.staged.score", real=real(block.x))
        self.gpu.launch(code, panels * parts, block.rows, *self._matrix(block), score, parts, partial)
        self._merge(dense, partial, parts, dense, SCALARS)

    def wide_gram(self, block: Block, curvature: Array) -> None:
        dense, method = self.active.dense, "f4" if self._single else self.method
        if method == "syrk":
            self._syrk(block, curvature)
            return
        edge = 64 if dense <= 512 else 128
        side, triangle = -(-dense // edge), dense * (dense + 1) // 2
        tiles = side * (side + 1) // 2
        parts = self._shares(block, tiles, waves=2)
        partial = self.buffer("partial", parts * triangle)
        code = Code("cuda.tiled.gram", (method, edge), real(block.x))
        self.gpu.launch(code, tiles * parts, block.rows, *self._matrix(block), curvature, parts, partial)
        self._merge(triangle, partial, parts, triangle, self._gram_at)

    def _syrk(self, block: Block, curvature: Array) -> None:
        from cupy import cublas

        dense = self.active.dense
        square = self.buffer("square", dense * dense).reshape(dense, dense)
        square.fill(0.0)
        inner = Sweeper(self.gpu, self.active.dense_part(), self.method)
        for _, piece in lines(inner, replace(block, sparse=None), weight=curvature):
            # With both arrays in C order CuPy copies nothing.
            cublas.syrk("T", piece, out=square, beta=1.0, lower=True)
        self.gpu.launch(Code("cuda.sums.fold"), self.gpu.blocks(square.size), dense, square, self.total, self._gram_at)

    def _sparse(self, block: Block, score: Array, curvature: Array) -> None:
        assert block.sparse and block.sparse.by_column
        firsts, *segments = block.sparse.by_column
        x, down, across, _, columns, dense, shift, scale = self._matrix(block)
        count, step = segments[1].size, 1 + (self.active.size if self.request.gram else 0)  # type: ignore[union-attr]
        partial = self.buffer("partial", max(1, count * step))
        self.gpu.launch(
            Code("cuda.sparse.segments", real=real(x)), self.gpu.blocks(count, THREADS // WARP), count, *segments,
            x, down, across, columns, dense, shift, scale, *sparse_args(block), score, curvature, partial, step,
        )  # fmt: skip
        args = block.sparse.columns, firsts, partial, step, dense, self.total, SCALARS, self._gram_at
        self.gpu.launch(Code("cuda.sparse.merge"), self.gpu.blocks(block.sparse.columns * step), *args)
