"""Choosing the CPU's kernels for a sweep with one predictor."""

import ctypes
import functools
from typing import Any

from gpuirls.backends.arguments import precision, sparse_rows_of, vectors_of
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.memory import Needs, aligned_zeros, rounded_up
from gpuirls.backends.cpu.sweep import NO_READER, Sweep, address, contiguity, sparse_stages
from gpuirls.backends.request import Gram, Request
from gpuirls.design.block import Block
from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code, Kernel, Precision
from gpuirls_kernels.cpu import gram, sweep, tiles
from gpuirls_kernels.cpu.sweep import Outputs, Stages, Tiling
from gpuirls_kernels.cpu.tiles import Contiguous
from gpuirls_kernels.cpu.vectors import LANES
from gpuirls_kernels.cpu.workspace import BLOCK
from gpuirls_kernels.rows import RowValue

BLAS_FROM = 320  # columns; below this, register tiles beat syrk
_NARROW_GRAM = 2 * LANES  # columns, whose whole triangle fits the registers
_TILE_CELLS = 2048  # half of a first-level cache
_LEAST_ROWS = 32  # in a block, which is a multiple of this
_LEAST_GRAM_ROWS = 64  # with fewer, loading and storing the Gram would cost as much as adding to it
_HEIGHT_GRAIN = 4  # a narrow Gram is compiled for a multiple of this many columns, which keeps the variants few
_NO_OUTPUTS = Outputs()


@functools.cache
def _syrk(real: Precision) -> int:
    """The address of SciPy's BLAS routine."""
    from scipy.linalg import cython_blas

    capsule = ctypes.py_object(cython_blas.__pyx_capi__["dsyrk" if real == "f8" else "ssyrk"])
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule))


class SingleSweep(Sweep):
    def __init__(self, basis: Basis, request: Request[Any], threads: int) -> None:
        super().__init__(basis, request, threads)
        width = self.padding.width
        (_, ones, beta), (self._zeros_at, self._ones_at, self._beta_at) = aligned_zeros(width, width, self.padding.size)
        ones[:] = 1.0
        self.beta = beta[None]

        self._by_blas = bool(request.gram) and width >= BLAS_FROM
        if self._by_blas and request.gram == Gram.ROUGH and self.basis.dense == self.basis.size:
            self.needs = Needs(scores=1, grams=1, gram_precision="f4", scratch=BLOCK * self.padding.tile_stride // 2)
        else:
            self.needs = Needs(scores=1, grams=request.entries if request.columns else 0)

    def add(self, block: Block) -> None:
        self._run(block, _NO_OUTPUTS)

    def store(self, block: Block, outputs: Outputs) -> None:
        """Gives a number for each row, in place of sums."""
        self._run(block, cpu.as_numbers(outputs))

    def main_kernels(self, block: Block) -> list[Code[Kernel]]:
        """Those that take most of a first sweep's compiling, but for the driver."""
        matrix = self._matrix(block)
        copied = bool(self.request.gram) or contiguity(matrix) is not Contiguous.ROWS
        grams = [self._gram_kernel()] if self.needs.grams else []
        return [self._row_kernel(self.request.row), self._loader_kernel(matrix, copied), tiles.scorer(), *grams]

    def _row_kernel(self, row: Code[Any]) -> Code[Kernel]:
        return sweep.values(row) if isinstance(row.build(), RowValue) else sweep.terms(row)

    def _driver_call(self, block: Block) -> tuple[Code[Kernel], list[object]]:
        request, matrix = self.request, self._matrix(block)
        real = precision(block.x) if matrix.columns else "f8"
        in_place = contiguity(matrix) is Contiguous.ROWS
        copied = bool(request.gram) or not in_place
        sparse_predict, add_sparse = sparse_stages(block.sparse)
        stages = Stages(
            load_tile=self._loader(block, matrix, fills_tile=copied) if request.columns else NO_READER,
            sparse_predict=sparse_predict,
            add_score=address(tiles.scorer().with_real("f8" if copied else real)) if request.columns else 0,
            add_sparse=add_sparse,
            add_gram=address(self._gram_kernel()) if self.needs.grams else 0,
            syrk=_syrk(self.needs.gram_precision) if self._by_blas else 0,
        )
        tiling = Tiling(self._block_rows() if in_place else BLOCK, copied, self._zeros_at, self._ones_at)
        vectors = vectors_of(block, request.offset)
        return sweep.driver().with_real(real), [stages, tiling, matrix, sparse_rows_of(block), vectors, self._beta_at]

    def _gram_kernel(self) -> Code[Kernel]:
        if 0 < self.padding.width <= _NARROW_GRAM:
            return gram.narrow(rounded_up(self.basis.dense, _HEIGHT_GRAIN))
        return gram.library().with_real(self.needs.gram_precision) if self._by_blas else gram.registers()

    def _block_rows(self) -> int:
        if self._by_blas:
            return BLOCK
        in_cache = _TILE_CELLS // max(self.padding.width, 1) // _LEAST_ROWS * _LEAST_ROWS
        return min(max(in_cache, _LEAST_GRAM_ROWS if self.request.gram else _LEAST_ROWS), BLOCK)
