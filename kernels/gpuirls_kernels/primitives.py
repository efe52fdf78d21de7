"""What a portable function may call. Each target replaces the ones it can do better, or that need its hardware."""

import math

from gpuirls_kernels.code import Pointer


def exp(x: float) -> float:
    return math.exp(x)


def log(x: float) -> float:
    return math.log(x)


def log1p(x: float) -> float:
    return math.log1p(x)


def expm1(x: float) -> float:
    return math.expm1(x)


def fused(a: float, b: float, c: float) -> float:
    """a * b + c, rounded once."""
    raise NotImplementedError("only in compiled code")


def is_null(pointer: Pointer) -> bool:
    return pointer is None


# A portable kernel deals items to workers, or to teams whose lanes share one item. On the CPU each call is the only
# worker in its range. On a GPU a worker is a thread, and a team is a warp.


def worker() -> int:
    return 0


def workers() -> int:
    return 1


def lanes() -> int:
    return 1


def team() -> int:
    return worker() // lanes()


def teams() -> int:
    return workers() // lanes()


def lane() -> int:
    return worker() % lanes()


def load_or(pointer: Pointer, index: int, default: float) -> float:
    return default if is_null(pointer) else pointer[index]


def row_entries(indptr: Pointer, slots: int, row: int) -> tuple[int, int]:
    """Where a sparse row's entries lie. Without `indptr`, every row has `slots` of them."""
    if is_null(indptr):
        return row * slots, (row + 1) * slots
    return indptr[row], indptr[row + 1]
