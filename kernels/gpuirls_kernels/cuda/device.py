"""What a CUDA kernel may call beyond the portable primitives.

These are declarations, which `intrinsics` replaces when a kernel is compiled. Arrays are bare pointers, so an index
costs no test of its sign. An array's size must be a constant, and only a kernel's own body may ask for one.
"""

from typing import TypeVar

from gpuirls_kernels.arguments import F64, I64, Pointer, Real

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


def sync_roles() -> None:
    """`sync_block`, for warps that have different roles, and so reach it at different places in the code."""
    raise NotImplementedError


def sync_warp() -> None:
    raise NotImplementedError


def from_lane_xor(value: Number, mask: int) -> Number:
    """The `value` of the lane whose number differs from this one's in the bits of `mask`. The whole warp must call it."""
    raise NotImplementedError


def from_lane(value: Number, lane: int) -> Number:
    """That lane's `value`. The whole warp must call it."""
    raise NotImplementedError


def read_afresh(pointer: F64, index: int) -> float:
    """From shared memory. The compiler may not lift this load out of a loop, where it would take up registers."""
    raise NotImplementedError


def dynamic_doubles() -> F64:
    """The shared memory that the kernel's `Needs` ask for, which may exceed the 48 KiB of `shared_doubles`."""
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


def tall_tensor_multiply(
    upper: float, lower: float, b: float, first: float, second: float, third: float, fourth: float
) -> tuple[float, float, float, float]:
    """Two `tensor_multiply`s by the same B: the upper one's two sums, and then the lower one's."""
    return tensor_multiply(upper, b, first, second) + tensor_multiply(lower, b, third, fourth)


def start_copy(slot: F64, source: Real, is_real: bool) -> None:
    """Starts to copy one value from global to shared memory (cp.async). A float32 fills half of its slot.

    Unless the value `is_real`, its address is not read, and a zero is written.
    """
    raise NotImplementedError


def end_copy_group() -> None:
    """Makes a group of the copies that this thread has started since its last."""
    raise NotImplementedError


def await_copies(unfinished: int) -> None:
    """Waits for all this thread's groups but the last `unfinished`, a constant. Other threads also need a barrier."""
    raise NotImplementedError


def copied_value(slot: F64, source: Real) -> float:
    """What `start_copy` has left in a slot, from an array of the same type as `source`."""
    raise NotImplementedError
