"""What a portable function may call. Each target replaces the ones that it can do better, or that need its hardware."""

import math

from gpuirls_kernels.arguments import Pointer, SparseRows


def exp(x: float) -> float:
    return math.exp(x)


def log(x: float) -> float:
    return math.log(x)


def log1p(x: float) -> float:
    return math.log1p(x)


def expm1(x: float) -> float:
    return math.expm1(x)


def fused_multiply_add(a: float, b: float, c: float) -> float:
    """a * b + c, rounded once."""
    raise NotImplementedError


def is_null(pointer: Pointer) -> bool:
    return pointer is None


def advance(pointer: Pointer, elements: int) -> Pointer:
    """A pointer to a later element."""
    return pointer[elements:]


def prefetch(pointer: Pointer, index: int) -> None:
    """Starts to fetch a cache line, whose address need not be valid. A GPU has other warps to run, and does nothing."""


def load_or(pointer: Pointer, index: int, default: float) -> float:
    return default if is_null(pointer) else pointer[index]


def run_of(bounds: Pointer, index: int) -> tuple[int, int]:
    """Where run `index` starts and stops. Without `bounds`, every run has one member."""
    if is_null(bounds):
        return index, index + 1
    return bounds[index], bounds[index + 1]


def row_entries(sparse: SparseRows, row: int) -> tuple[int, int]:
    """Where a sparse row's entries start and stop."""
    if is_null(sparse.indptr):
        return row * sparse.slots, (row + 1) * sparse.slots
    return sparse.indptr[row], sparse.indptr[row + 1]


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
