"""The sparse columns' share of a block. They follow the tile's columns in the score and in the Gram.

With a few factors the loops over a row's entries are short, so their length is compiled in as `known_slots`, and they
unroll. Otherwise that is zero. Unless the entries are `valued`, all are one.
"""

from gpuirls_kernels.arguments import F64, SparseRows
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.cpu.vectors import LANES, fma, load, splat, store
from gpuirls_kernels.cpu.workspace import Square, Tile
from gpuirls_kernels.primitives import advance, is_null, row_entries


@factory
def predict(known_slots: int, valued: bool) -> Kernel:
    def kernel(first: int, rows: int, sparse: SparseRows, beta: F64, eta: F64) -> None:
        for i in range(rows):
            begin, end = ((first + i) * known_slots, 0) if known_slots else row_entries(sparse, first + i)
            columns, values, total = advance(sparse.indices, begin), advance(sparse.values, begin), 0.0
            for entry in range(known_slots if known_slots else end - begin):
                total += beta[columns[entry]] * (values[entry] if valued else 1.0)
            eta[i] += total

    return kernel


@factory
def accumulate(known_slots: int, valued: bool) -> Kernel:
    def kernel(
        first: int, rows: int, sparse: SparseRows, tile: Tile, score: F64, curvature: F64, score_sum: F64, gram: Square
    ) -> None:
        sparse_score, sparse_lines = advance(score_sum, tile.width), advance(gram.values, tile.width * gram.stride)
        for i in range(rows):
            begin, end = ((first + i) * known_slots, 0) if known_slots else row_entries(sparse, first + i)
            columns, values = advance(sparse.indices, begin), advance(sparse.values, begin)
            entries, own_score, weight = known_slots if known_slots else end - begin, score[i], curvature[i]
            for entry in range(entries):
                sparse_score[columns[entry]] += own_score * (values[entry] if valued else 1.0)
            if is_null(gram.values):
                continue

            for j in range(0, tile.width, LANES):  # against the dense columns
                weighted = splat(weight) * load(tile.values, i * tile.stride + j)
                for entry in range(entries):
                    at, value = columns[entry] * gram.stride + j, splat(values[entry] if valued else 1.0)
                    store(sparse_lines, at, fma(value, weighted, load(sparse_lines, at)))
            for entry in range(entries):  # against each other
                line = advance(sparse_lines, columns[entry] * gram.stride + tile.width)
                gain = weight * (values[entry] if valued else 1.0)
                for other in range(entry + 1):
                    line[columns[other]] += gain * (values[other] if valued else 1.0)

    return kernel
