"""What a CPU kernel may call beyond the portable primitives: explicit vectors and calls by address.

These are declarations, which `intrinsics` replaces with LLVM when a kernel is compiled.
"""

from typing import Protocol, TypeVar

from gpuirls_kernels.arguments import F64, I64, Real
from gpuirls_kernels.cpu import vector_lanes

LANES = vector_lanes()
ROWS_AT_ONCE = 4  # whose sums `store_totals` finishes together
CACHE_LINE = 64  # bytes
DOUBLES_IN_A_CACHE_LINE = CACHE_LINE // 8

Float = TypeVar("Float")  # of either precision


class Vector(Protocol):
    """LANES doubles."""

    def __add__(self, other: "Vector") -> "Vector": ...
    def __sub__(self, other: "Vector") -> "Vector": ...
    def __mul__(self, other: "Vector") -> "Vector": ...


def splat(value: float) -> Vector:
    """The same value in every lane."""
    raise NotImplementedError


def load(pointer: Real, index: int) -> Vector:
    raise NotImplementedError


def store(pointer: F64, index: int, value: Vector) -> None:
    raise NotImplementedError


def fma(a: Vector, b: Vector, c: Vector) -> Vector:
    """a * b + c"""
    raise NotImplementedError


def store_totals(pointer: F64, index: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    """Stores four numbers: the sum of each vector's lanes."""
    raise NotImplementedError


def transpose(source: Real, starts: I64, columns: int, target: F64, row_stride: int) -> None:
    """Copies a square of side LANES from columns, which begin at `starts`, into rows. Those past `columns` become zero.

    It reads them too, and fetches the same rows of the next LANES `starts`.
    """
    raise NotImplementedError


def add_in_any_order(total: Float, term: Float) -> Float:
    """Lets LLVM vectorize a sum, whose rounding then depends on the processor."""
    raise NotImplementedError


def element_bytes(pointer: Real) -> int:
    raise NotImplementedError


def to_bits(value: float) -> int:
    raise NotImplementedError


def from_bits(bits: int) -> float:
    raise NotImplementedError


def call(address: int, *arguments: object) -> None:
    """Calls another kernel. Nothing checks the arguments against its signature."""
    raise NotImplementedError


def syrk(address: int, size: int, rows: int, tile: Real, tile_stride: int, out: Real, out_stride: int) -> None:
    """BLAS's rank-k update, at `address`: adds tile'tile to the lower triangle of a row-major `out`."""
    raise NotImplementedError


def use_wide_vectors() -> None:
    """Lets LLVM vectorize the calling kernel's loops at full width. On Intel it otherwise keeps to 256 bits."""
    raise NotImplementedError
