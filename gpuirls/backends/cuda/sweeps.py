"""One GPU as a `Device`: it queues the kernels for a block of rows. Nothing here waits, unless it returns host values."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.arguments import matrix_of, precision, sparse_rows_of, vectors_of
from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.cuda import wide
from gpuirls.backends.cuda.batch import LINES_A_MEMBER, add_members, sweep_runs
from gpuirls.backends.cuda.fusing import Fused, fused_kernel
from gpuirls.backends.cuda.joint import add_jointly, as_lines, lines_a_row
from gpuirls.backends.cuda.levels import CudaLevels
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.cuda.shares import indexed, joined, sent_sparse
from gpuirls.backends.cuda.workspace import Permit, Workspace
from gpuirls.backends.dense import lengths_by_lines, lines, triangular_root
from gpuirls.backends.request import Gram, Packed, Request, Sums
from gpuirls.design.block import Block
from gpuirls.design.store import Store
from gpuirls_kernels.arguments import Matrix, Runs, is_column_major, triangle
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import THREADS, WARP, WARPS, GramMethod, narrow, selection, staged
from gpuirls_kernels.cuda.joint import Lines
from gpuirls_kernels.cuda.sums import Partials
from gpuirls_kernels.cuda.tuned import in_registers, products
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import Nothing, OwnSums, generic
from gpuirls_kernels.rows.tally import SCALARS

_FEW_ENTRIES = 8  # of a sparse row, which one lane may then take alone
_MOST_LENGTH_COLUMNS = 256  # beyond which cuBLAS's product is the quicker, and the host's triangle slow to find
_LEAST_PIECE_ROWS = 2**14
_KEYS_A_BLOCK = 8 * THREADS  # at least, so that a block's closing atomics are a small part of its work


class Sweeper:
    """Call `begin`, and then `add` for each block. Its methods expect the GPU to be current."""

    threads = 1
    scratch_bytes = 2**28
    longest_run: int | None = 1024  # of one warp, so that a few large clusters still fill the GPU

    def __init__(self, gpu: Gpu, basis: Basis, wide_method: GramMethod, permit: Permit | None = None) -> None:
        """`wide_method` forms an exact Gram that is too wide for one kernel. The tuned kernels need a `permit`."""
        self.gpu, self.xp, self.basis, self.wide_method = gpu, gpu.xp, basis, wide_method
        self.rough_in_float32 = gpu.weak_fp64
        self._space = Workspace(gpu, permit)
        self._kernel_forms: dict[bool, tuple[Array, ...]] = {}  # for the whole basis, and for the intercept alone

    def put(self, array: np.ndarray) -> Array:
        return self.gpu.put(array)

    def place(self, block: Block) -> Block:
        def send(arrays: list[Array]) -> Array:
            return self.put(arrays[0])

        return joined([block], send, sent_sparse(indexed([block]), send))

    def levels(self, store: Store | None, bounds: np.ndarray, shared: np.ndarray) -> CudaLevels:
        return CudaLevels(self, store, bounds, shared)

    def with_basis(self, basis: Basis) -> "Sweeper":
        other = Sweeper(self.gpu, basis, self.wide_method, self._space.permit)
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
        matrix, kernel = self._matrix_in(block, self.basis), products.squared_lengths().with_real(precision(block.x))
        if block.sparse or matrix.dense > _MOST_LENGTH_COLUMNS or not self._space.may_use(kernel, matrix):
            return lengths_by_lines(self, block, root)
        upper, lengths = as_lines(self.put(triangular_root(self.basis, root))), self.xp.empty(block.rows)
        blocks = self.gpu.blocks(kernel, block.rows, products.WARPS * products.ROWS)
        self.gpu.launch(kernel, blocks, block.rows, matrix, upper, lengths)
        return lengths

    def sweep_runs(self, block: Block, request: BatchRequest, runs: Runs) -> np.ndarray:
        self.prepare(request)
        return sweep_runs(self._space, request, block, self._matrix(block), self._beta, runs)

    def prepare(self, request: Request[Any]) -> None:
        self._request, self._active = request, request.basis(self.basis)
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
        return self._packed

    @property
    def _total(self) -> Packed:
        return self._request.split(self._packed)

    def add(self, block: Block) -> None:
        request, block = self._request, self._as_requested(block)
        if isinstance(request, BatchRequest):
            self._add_members(request, block)
        elif request.joint:
            self._add_jointly(block)
        elif not block.sparse and (fused := self._fused_kernel(matrix := self._matrix(block), request)):
            self._add_fused(block, matrix, fused)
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
        return self._matrix_in(block, self._active)

    def _matrix_in(self, block: Block, basis: Basis) -> Matrix:
        if (is_whole := basis is self.basis) not in self._kernel_forms:
            self._kernel_forms[is_whole] = tuple(self.put(np.array(basis.kernel_form)))  # in one copy
        return matrix_of(block, basis, *self._kernel_forms[is_whole])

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

    def _fused_kernel(self, matrix: Matrix, request: Request[Any]) -> Fused | None:
        return fused_kernel(self._space, matrix, request, self._gram_method(GramMethod.DOUBLE))

    def _add_fused(self, block: Block, matrix: Matrix, fused: Fused) -> None:
        if fused.forms_gram or not self._request.gram:
            self._space.merge(self._launch_fused(block, matrix, fused), self._packed)
            return
        curvature = self._space.buffer("curvature", block.rows)
        partials = self._launch_fused(block, matrix, fused, curvature)
        self._space.merge(partials, self._packed[: SCALARS + matrix.dense])
        self.wide_gram(block, curvature)

    def _launch_fused(self, block: Block, matrix: Matrix, fused: Fused, curvature: Array | None = None) -> Partials:
        """Gives lines of scalars, dense scores and any dense Grams."""
        dense, request = self._active.dense, self._request
        coefficients = self._narrow_columns() if fused.kernel.factory is narrow.sweep else self._beta.values
        blocks = self.gpu.blocks(fused.kernel, block.rows, fused.rows)
        partials = self._space.partials(blocks * fused.lines, SCALARS + dense + fused.forms_gram * triangle(dense, 0))
        inputs = matrix, coefficients, vectors_of(block, request.offset), request.parameter_values
        outputs = (curvature, partials) if fused.kernel.factory is in_registers.sweep else (partials,)
        self.gpu.launch(fused.kernel, blocks, block.rows, *inputs, *outputs)
        return partials

    def _narrow_columns(self) -> narrow.Columns:
        (shift, scale), dense = self._active.kernel_form, self._active.dense
        table = np.zeros((3, narrow.MOST_COLUMNS))
        table[:, :dense] = scale, -shift * scale, self._host_beta[0, :dense]
        return narrow.Columns._make(map(tuple, table.tolist()))

    # The stages.

    def _add_in_stages(self, block: Block) -> None:
        space, total = self._space, self._total
        score, curvature = space.buffer("score", block.rows), space.buffer("curvature", block.rows)
        space.merge(self._row_terms(block, score, curvature), total.scalars)
        gram = total.grams[0] if self._request.gram else None
        if self._active.dense:
            self._add_dense_products(block, score, curvature, total.scores[0], gram)
        if block.sparse:
            space.add_sparse(block, self._matrix(block), score, curvature, total.scores[0], gram)

    def _add_dense_products(
        self, block: Block, score: Array, curvature: Array, score_sum: Array, gram: Array | None
    ) -> None:
        space, matrix, dense = self._space, self._matrix(block), self._active.dense
        of_terms = replace(self._request, row=generic.precomputed(), parameters=Nothing(), repeated=True)
        if fused := self._fused_kernel(matrix, of_terms):
            partials = self._launch_fused(block.with_terms(score, curvature), matrix, fused)
            space.merge(partials, score_sum[:dense], first=SCALARS)
            if gram is not None and fused.forms_gram:
                space.merge(partials, gram[: triangle(dense, 0)], first=SCALARS + dense)
                return
        else:
            wide.add_score(space, matrix, score, score_sum[:dense])
        if gram is not None:
            self.wide_gram(block, curvature)

    def _predict(self, block: Block, eta: Array) -> None:
        matrix, real = self._matrix(block), precision(block.x)
        inputs = block.rows, matrix, sparse_rows_of(block), self._beta.values
        entries = block.sparse.indices.size // block.rows if block.sparse else 0
        # A warp of the tuned kernel takes 32 rows, so a few long ones would leave most of the GPU idle.
        suits_tuned = entries <= _FEW_ENTRIES and (block.rows > matrix.columns or is_column_major(matrix))
        if suits_tuned and self._space.may_use(kernel := in_registers.predict().with_real(real), matrix):
            self.gpu.launch(kernel, self.gpu.blocks(kernel, block.rows, in_registers.PREDICTOR_ROWS), *inputs, eta)
            return
        kernel = staged.predict().with_real(real)
        lanes = 1 if is_column_major(matrix) else min(WARP, 1 << max(matrix.columns - 1, entries - 1, 0).bit_length())
        self.gpu.launch(kernel, self.gpu.blocks(kernel, block.rows, THREADS // lanes), *inputs, lanes, eta)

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

    def wide_gram(self, block: Block, curvature: Array) -> None:
        dense, method = self._active.dense, self._gram_method(self.wide_method)
        gram = self._total.grams[0, : triangle(dense, 0)]
        if method is GramMethod.SYRK:
            pieces = lines(self.with_basis(self._active.dense_part()), replace(block, sparse=None), weight=curvature)
            wide.add_gram_of_pieces(self._space, (piece for _, piece in pieces), dense, gram)
        else:
            wide.add_gram(self._space, self._matrix(block), curvature, method, gram)
