"""What a CUDA kernel may call beyond the portable primitives.

These are declarations, which `intrinsics` replaces when a kernel is compiled. Arrays are bare pointers, so an index
costs no test of its sign. An array's size must be a constant, and only a kernel's own body may ask for one.
"""

from typing import TypeVar

from gpuirls_kernels.arguments import F64, I64, Pointer

Number = TypeVar("Number", int, float)


def thread_index() -> int:
    """Within the block."""
    raise NotImplementedError


def block_index() -> int:
    raise NotImplementedError


def block_count() -> int:
    raise NotImplementedError


def sync_block() -> None:
    raise NotImplementedError


def sync_warp() -> None:
    raise NotImplementedError


def from_lane_xor(value: Number, mask: int) -> Number:
    """The `value` of the lane whose number differs from this one's in the bits of `mask`. The whole warp must call it."""
    raise NotImplementedError


def shared_doubles(size: int) -> F64:
    """In the block's shared memory."""
    raise NotImplementedError


def shared_singles(size: int) -> Pointer:
    raise NotImplementedError


def own_doubles(size: int) -> F64:
    """The thread's own. They stay in registers if every loop over them unrolls."""
    raise NotImplementedError


def own_singles(size: int) -> Pointer:
    raise NotImplementedError


def atomic_add(pointer: I64, index: int, value: int) -> None:
    raise NotImplementedError


def atomic_min(pointer: I64, index: int, value: int) -> None:
    raise NotImplementedError


def atomic_max(pointer: I64, index: int, value: int) -> None:
    raise NotImplementedError


def tensor_multiply(a: float, b: float, first: float, second: float) -> tuple[float, float]:
    """A warp's 8 x 4 times 4 x 8 product on FP64 tensor cores, added to the two sums that each lane holds.

    Lane l gives A[l // 4, l % 4] and B[l % 4, l // 4], and holds C[l // 4, 2 * (l % 4)] and its right neighbour.
    """
    raise NotImplementedError
