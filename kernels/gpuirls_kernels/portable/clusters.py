"""Block-diagonal matrices of the form L'L, where each row of L combines rows of one cluster."""

from gpuirls_kernels.arguments import F64, I64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.portable.design import Combinations
from gpuirls_kernels.primitives import load_or, run_of, worker, workers


@factory
def square() -> Kernel:
    """Adds L'L `vector` to `out`, for clusters `start` to `stop`. `first_rows` says where each one's rows of L start."""

    def kernel(start: int, stop: int, first_rows: I64, root: Combinations, vector: F64, out: F64) -> None:
        for cluster in range(start + worker(), stop, workers()):
            first, last = run_of(first_rows, cluster)
            for row in range(first, last):
                begin, end, product = root.bounds[row], root.bounds[row + 1], 0.0
                for entry in range(begin, end):
                    product += load_or(root.factors, entry, 1.0) * vector[root.members[entry]]
                for entry in range(begin, end):
                    out[root.members[entry]] += load_or(root.factors, entry, 1.0) * product

    return kernel
