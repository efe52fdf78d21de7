"""Everything that uses numba-cuda's extension interface, which its successor changes."""

from typing import Any

from llvmlite import ir
from numba import cuda
from numba.cuda import types
from numba.cuda.extending import intrinsic

from gpuirls_kernels.cuda import THREADS, WARP
from gpuirls_kernels.ir import common


@intrinsic
def tensor_multiply(_: Any, a: Any, b: Any, first: Any, second: Any) -> Any:
    """A warp's 8 x 4 times 4 x 8 product on FP64 tensor cores, added to the two sums that each lane holds.

    Lane l gives A[l // 4, l % 4] and B[l % 4, l // 4], and holds C[l // 4, 2 * (l % 4)] and its right neighbour.
    """
    pair = types.UniTuple(types.float64, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(ir.LiteralStructType([double, double]), [double] * 4)
        text = "mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {$0, $1}, {$2}, {$3}, {$4, $5};"
        sums = builder.asm(kind, text, "=d,=d,d,d,d,d", args, side_effect=True)
        return context.make_tuple(builder, pair, [builder.extract_value(sums, 0), builder.extract_value(sums, 1)])

    return pair(*(types.float64,) * 4), emit


def _fused(a: float, b: float, c: float) -> float:
    return cuda.fma(a, b, c)


def _worker() -> int:
    return cuda.blockIdx.x * THREADS + cuda.threadIdx.x


def _workers() -> int:
    return cuda.gridDim.x * THREADS


def _lanes() -> int:
    return WARP


PRIMITIVES = {name: intrinsic(function) for name, function in common(types).items()}
PRIMITIVES |= {"worker": _worker, "workers": _workers, "lanes": _lanes, "fused": _fused}
