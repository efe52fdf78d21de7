"""A block's arrays, in the groups that kernels take."""

from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Matrix, SparseRows, Vectors
from gpuirls_kernels.code import Precision

_NO_SPARSE_COLUMNS = SparseRows(None, 0, None, None)


def precision(x: Array) -> Precision:
    return "f4" if x.itemsize == 4 else "f8"


def matrix_of(block: Block, basis: Basis, shift: Array, scale: Array) -> Matrix:
    """`shift` and `scale` are the basis's `kernel_form`, on the block's device."""
    x, columns = block.x, basis.layout.columns
    row_stride, column_stride = (x.strides[0] // x.itemsize, x.strides[1] // x.itemsize) if columns else (0, 1)
    return Matrix(x, row_stride, column_stride, columns, basis.dense, shift, scale)


def sparse_rows_of(block: Block) -> SparseRows:
    sparse = block.sparse
    return SparseRows(sparse.indptr, sparse.slots, sparse.indices, sparse.values) if sparse else _NO_SPARSE_COLUMNS


def vectors_of(block: Block, with_offset: bool = True) -> Vectors:
    return Vectors(block.y, block.weights, block.freq, block.offset if with_offset else None, block.extra)
