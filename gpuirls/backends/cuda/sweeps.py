"""One GPU as a `Device`: it queues the kernels for a block of rows. Nothing here waits, unless it returns host values."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.arguments import matrix_of, precision, sparse_rows_of, vectors_of
from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.cuda.batch import LINES_A_MEMBER, add_members, sweep_runs
from gpuirls.backends.cuda.joint import add_jointly, lines_a_row
from gpuirls.backends.cuda.levels import CudaLevels
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.cuda.shares import indexed, joined, sent_sparse
from gpuirls.backends.cuda.workspace import Workspace
from gpuirls.backends.dense import lengths_by_lines, lines
from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.design.store import Store
from gpuirls_kernels.arguments import Matrix, Runs, is_column_major, triangle
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import PANEL, THREADS, WARP, WARPS, GramMethod, fused, narrow, selection, staged, sums, tiled
from gpuirls_kernels.cuda.joint import Lines
from gpuirls_kernels.cuda.sums import Partials
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import OwnSums, generic
from gpuirls_kernels.rows.tally import SCALARS

_LARGE_TILES_FROM = 513  # columns. With fewer, too much of the large tiles on the diagonal would be wasted.
_LEAST_PIECE_ROWS = 2**14
_KEYS_A_BLOCK = 8 * THREADS  # at least, so that a block's closing atomics are a small part of its work


class Sweeper:
    """Call `begin`, and then `add` for each block. Its methods expect the GPU to be current."""

    threads = 1
    scratch_bytes = 2**26
    longest_run: int | None = 1024  # of one warp, so that a few large clusters still fill the GPU

    def __init__(self, gpu: Gpu, basis: Basis, wide_method: GramMethod) -> None:
        """`wide_method` forms an exact Gram that is too wide for the fused kernel."""
        self.gpu, self.xp, self.basis, self.wide_method = gpu, gpu.xp, basis, wide_method
        self.rough_in_float32 = gpu.weak_fp64
        self._space = Workspace(gpu)
        self._kernel_forms: dict[bool, tuple[Array, ...]] = {}  # by `Request.columns`

    def put(self, array: np.ndarray) -> Array:
        return self.gpu.put(array)

    def place(self, block: Block) -> Block:
        def send(arrays: list[Array]) -> Array:
            return self.put(arrays[0])

        return joined([block], send, sent_sparse(indexed([block]), send))

    def levels(self, store: Store | None, bounds: np.ndarray, shared: np.ndarray) -> CudaLevels:
        return CudaLevels(self, store, bounds, shared)

    def with_basis(self, basis: Basis) -> "Sweeper":
        other = Sweeper(self.gpu, basis, self.wide_method)
        other.scratch_bytes = self.scratch_bytes
        return other

    def map(self, code: Code[Kernel], start: int, stop: int, *arguments: object) -> None:
        self.gpu.launch(code, self.gpu.blocks(code, stop - start, WARPS), start, stop, *arguments)

    def sums(self, block: Block, request: Request[OwnSums]) -> Sums[OwnSums]:
        packed = self.begin(request)
        self.add(block)
        return request.unpack(packed.get(), self.basis)

    def terms(self, block: Block, request: Request[Any]) -> tuple[Array, Array]:
        self.prepare(request)
        score, curvature = self.xp.empty(block.rows), self.xp.empty(block.rows)
        self._row_terms(self._as_requested(block), score, curvature)
        return score, curvature

    def terms_and_sums(self, block: Block, request: Request[OwnSums]) -> tuple[Array, Array, Sums[OwnSums]]:
        packed, score, curvature = self.begin(request), self.xp.empty(block.rows), self.xp.empty(block.rows)
        self._space.merge(self._row_terms(self._as_requested(block), score, curvature), self._total.scalars)
        return score, curvature, request.unpack(packed.get(), self.basis)

    def values(self, block: Block, request: Request[Any]) -> Array:
        self.prepare(request)
        values = self.xp.empty(block.rows)
        self._row_values(self._as_requested(block), values)
        return values

    def squared_lengths(self, block: Block, root: np.ndarray) -> Array:
        return lengths_by_lines(self, block, root)

    def sweep_runs(self, block: Block, request: BatchRequest, runs: Runs) -> np.ndarray:
        self.prepare(request)
        return sweep_runs(self._space, request, block, self._matrix(block), self._beta, runs)

    def prepare(self, request: Request[Any]) -> None:
        self._request, self._active = request, request.basis(self.basis)
        if request.columns not in self._kernel_forms:
            self._kernel_forms[request.columns] = tuple(map(self.put, self._active.kernel_form))
        beta = np.zeros((request.predictors, self._active.size + 1))  # the last zero serves empty sparse slots
        beta[:, :-1] = request.beta.take(self._active.layout.position, -1)
        self._host_beta, self._sent_beta = beta, False

    @property
    def _beta(self) -> Lines:
        """On the device. The narrow kernel takes its coefficients as arguments, so they are sent only when asked for."""
        beta = Lines(self._space.buffer("beta", self._host_beta.size), *self._host_beta.shape)
        if not self._sent_beta:
            beta.values.set(self._host_beta.ravel())
            self._sent_beta = True
        return beta

    def begin(self, request: Request[Any]) -> Array:
        """The packed total that `add` will fill."""
        self.prepare(request)
        self._packed = self._space.buffer("total", request.packed_length)
        self._packed.fill(0.0)
        self._total = request.split(self._packed)
        return self._packed

    def add(self, block: Block) -> None:
        request, block = self._request, self._as_requested(block)
        if isinstance(request, BatchRequest):
            self._add_members(request, block)
        elif request.joint:
            self._add_jointly(block)
        elif self._is_fusable(block):
            partials = self._fused(block, request.row, request.parameter_values)
            self._space.merge(partials, self._packed)
        else:
            self._add_in_stages(block)

    def add_to_histogram(self, block: Block, kept: Array | None, fresh: bool, binning: Binning, total: Array) -> None:
        """Of the rows' values, which `kept` holds from call to call if it is given."""
        values = self._space.buffer("score", block.rows) if kept is None else kept
        if fresh or kept is None:
            self._row_values(block, values)
        kernel = selection.histogram()
        blocks = self.gpu.blocks(kernel, block.rows, _KEYS_A_BLOCK)
        self.gpu.launch(kernel, blocks, block.rows, values.view(np.int64), block.weights, block.freq, binning, total)

    def _as_requested(self, block: Block) -> Block:
        return block if self._request.columns else block.without_columns()

    def _matrix(self, block: Block) -> Matrix:
        return matrix_of(block, self._active, *self._kernel_forms[self._request.columns])

    def _gram_method(self, exact: GramMethod) -> GramMethod:
        if not self._request.gram:
            return GramMethod.NONE
        return GramMethod.SINGLE if self._request.gram == Gram.ROUGH and self.rough_in_float32 else exact

    def _pieces(self, block: Block, lines: int) -> Iterable[Block]:
        """Whose `lines` fit the scratch. A sparse block stays whole, as its index covers all its rows."""
        count = 1 if block.sparse else 1 + np.dtype(float).itemsize * block.rows * lines // self.scratch_bytes
        return (block.take(rows) for rows in block.cuts(count)) if count > 1 else [block]

    def _add_jointly(self, block: Block) -> None:
        for piece in self._pieces(block, lines_a_row(self._request)):
            add_jointly(self._space, self._request, piece, self._matrix(piece), self._beta, self._total)

    def _add_members(self, request: BatchRequest, block: Block) -> None:
        """As many at once as leave a piece enough rows to fill the GPU."""
        rows = block.rows if block.sparse else min(block.rows, _LEAST_PIECE_ROWS)
        height = max(
            1, min(request.predictors, self.scratch_bytes // (np.dtype(float).itemsize * LINES_A_MEMBER * rows))
        )
        for piece in self._pieces(block, LINES_A_MEMBER * height):
            for first in range(0, request.predictors, height):
                panel = slice(first, first + height)
                add_members(self._space, request, piece, self._matrix(piece), self._beta, self._total, panel)

    # The whole sweep in one kernel.

    def _is_fusable(self, block: Block) -> bool:
        """A long row function beside the widest Gram would spill registers, so it gets a stage of its own."""
        if not self._request.repeated or self._active.dense > fused.MOST_COLUMNS or block.sparse:
            return False
        row = self._request.row
        return bool(self._narrow_kernel(block, row)) or not self.gpu.usage(self._tile_kernel(block, row)).spilled

    def _narrow_kernel(self, block: Block, row: Code[Any]) -> Code[Kernel] | None:
        """Unless a row and its sums would not fit a thread's registers, or a float32 Gram is quicker."""
        dense, method = self._active.dense, self._gram_method(GramMethod.DOUBLE)
        most = {GramMethod.NONE: narrow.MOST_COLUMNS, GramMethod.DOUBLE: narrow.MOST_GRAM_COLUMNS}.get(method, 0)
        if dense > most:
            return None
        kernel = narrow.sweep(row, narrow.padded_width(dense), method).with_real(precision(block.x))
        usage = self.gpu.usage(kernel)
        return None if usage.spilled or usage.stack else kernel

    def _tile_kernel(self, block: Block, row: Code[Any]) -> Code[Kernel]:
        width = fused.padded_width(self._active.dense)
        return fused.sweep(row, width, self._gram_method(GramMethod.DOUBLE)).with_real(precision(block.x))

    def _fused(self, block: Block, row: Code[Any], parameters: tuple[float, ...]) -> Partials:
        """Each block's scalars, dense score and dense Gram."""
        dense = self._active.dense
        coefficients: narrow.Columns | Array
        if kernel := self._narrow_kernel(block, row):
            shift, scale = self._active.kernel_form
            table = np.zeros((3, narrow.MOST_COLUMNS))
            table[:, :dense] = scale, -shift * scale, self._host_beta[0, :dense]
            coefficients, block_rows = narrow.Columns._make(map(tuple, table.tolist())), THREADS
        else:
            kernel, coefficients = self._tile_kernel(block, row), self._beta.values
            block_rows = fused.tile_shape(fused.padded_width(dense), self._gram_method(GramMethod.DOUBLE)).rows
        line = SCALARS + dense + self._request.entries * triangle(dense, 0)
        partials = self._space.partials(self.gpu.blocks(kernel, block.rows, block_rows), line)
        inputs = self._matrix(block), coefficients, vectors_of(block, self._request.offset), parameters
        self.gpu.launch(kernel, partials.shares, block.rows, *inputs, partials)
        return partials

    # The stages.

    def _add_in_stages(self, block: Block) -> None:
        space, dense, total = self._space, self._active.dense, self._total
        score, curvature = space.buffer("score", block.rows), space.buffer("curvature", block.rows)
        space.merge(self._row_terms(block, score, curvature), total.scalars)
        gram = total.grams[0] if self._request.gram else None

        if dense > fused.MOST_COLUMNS:
            self._wide_score(block, score)
            if gram is not None:
                self.wide_gram(block, curvature)
        elif dense:
            partials = self._fused(
                block.with_terms(score, curvature), generic.precomputed(), self._request.parameter_values
            )
            space.merge(partials, total.scores[0, :dense], first=SCALARS)
            if gram is not None:
                space.merge(partials, gram[: triangle(dense, 0)], first=SCALARS + dense)
        if block.sparse:
            space.add_sparse(block, self._matrix(block), score, curvature, total.scores[0], gram)

    def _predict(self, block: Block, eta: Array) -> None:
        matrix, kernel = self._matrix(block), staged.predict().with_real(precision(block.x))
        entries = block.sparse.indices.size // block.rows if block.sparse else 0
        lanes = 1 if is_column_major(matrix) else min(WARP, 1 << max(matrix.columns - 1, entries - 1, 0).bit_length())
        blocks = self.gpu.blocks(kernel, block.rows, THREADS // lanes)
        self.gpu.launch(kernel, blocks, block.rows, matrix, sparse_rows_of(block), self._beta.values, lanes, eta)

    def _row_terms(self, block: Block, score: Array, curvature: Array) -> Partials:
        """Also gives each block's scalars."""
        row: Code[Any] = self._request.row
        kernel, eta = staged.terms(row), score  # the scores replace the predictors
        self._predict(block, eta)
        scalars = self._space.partials(self.gpu.blocks(kernel, block.rows), SCALARS)
        inputs = eta, vectors_of(block, self._request.offset), self._request.parameter_values
        self.gpu.launch(kernel, scalars.shares, block.rows, *inputs, score, curvature, scalars)
        return scalars

    def _row_values(self, block: Block, values: Array) -> None:
        row: Code[Any] = self._request.row
        kernel, vectors = staged.values(row), vectors_of(block, self._request.offset)
        self._predict(block, values)
        blocks = self.gpu.blocks(kernel, block.rows)
        self.gpu.launch(kernel, blocks, block.rows, values, vectors, self._request.parameter_values)

    def _wide_score(self, block: Block, score: Array) -> None:
        kernel, dense = staged.score().with_real(precision(block.x)), self._active.dense
        panels = -(-dense // PANEL)
        partials = self._space.partials(self._space.shares(kernel, block.rows, panels), dense)
        self.gpu.launch(kernel, panels * partials.shares, block.rows, self._matrix(block), score, partials)
        self._space.merge(partials, self._total.scores[0, :dense])

    def wide_gram(self, block: Block, curvature: Array) -> None:
        dense, method = self._active.dense, self._gram_method(self.wide_method)
        gram = self._total.grams[0, : triangle(dense, 0)]
        if method == GramMethod.SYRK:
            self._syrk(block, curvature, gram)
            return
        edge = tiled.EDGES[dense >= _LARGE_TILES_FROM]
        kernel, tiles = tiled.gram(method, edge).with_real(precision(block.x)), tiled.tile_count(dense, edge)
        partials = self._space.partials(self._space.shares(kernel, block.rows, tiles), gram.size)
        self.gpu.launch(kernel, tiles * partials.shares, block.rows, self._matrix(block), curvature, partials)
        self._space.merge(partials, gram)

    def _syrk(self, block: Block, curvature: Array, gram: Array) -> None:
        from cupy import cublas

        dense = self._active.dense
        square = self._space.buffer("square", dense * dense).reshape(dense, dense)
        square.fill(0.0)
        for _, piece in lines(
            self.with_basis(self._active.dense_part()), replace(block, sparse=None), weight=curvature
        ):
            cublas.syrk("T", piece, out=square, beta=1.0, lower=True)  # with both in C order, CuPy copies nothing
        self.gpu.launch(sums.pack(), self.gpu.blocks(sums.pack(), square.size), dense, square, gram)
