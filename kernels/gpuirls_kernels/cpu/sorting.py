"""Moving rows into the order of a key."""

from gpuirls_kernels.arguments import I32, I64, Matrix, Real
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import prefetch

_ROWS_AHEAD = 32  # whose places are being fetched


@factory
def scatter_rows() -> Kernel:
    """A counting sort. A row whose code is in the range goes to that code's next place in a row-major `out`.

    Its number, counted from `first`, goes to the same place in `order`.
    """

    def kernel(
        least: int, stop: int, first: int, rows: int, codes: I32, places: I64, matrix: Matrix, out: Real, order: I64
    ) -> None:
        for row in range(rows):
            upcoming = codes[min(row + _ROWS_AHEAD, rows - 1)]
            if least <= upcoming < stop:
                prefetch(out, (places[upcoming] + 1) * matrix.columns - 1)
                prefetch(order, places[upcoming])
            if not least <= codes[row] < stop:
                continue
            place = places[codes[row]]
            places[codes[row]] = place + 1
            order[place] = first + row
            for column in range(matrix.columns):
                out[place * matrix.columns + column] = matrix.x[row * matrix.row_stride + column * matrix.column_stride]

    return kernel
