"""What kernels take: numbers, pointers, and named groups of them.

A kernel's annotations are its signature. A group is a named tuple in the source and on the host, and a flat run of
64-bit arguments in between, so it costs nothing.
"""

import inspect
import typing
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple, TypeAlias

from gpuirls_kernels.code import Kernel, Precision

# On the host, an array of NumPy's or CuPy's, or None. In a kernel, the address of its first element, or null.
Pointer: TypeAlias = Any
F64: TypeAlias = Annotated[Pointer, "*f8"]
I64: TypeAlias = Annotated[Pointer, "*i8"]
I32: TypeAlias = Annotated[Pointer, "*i4"]
Real: TypeAlias = Annotated[Pointer, "real"]  # to float64 or float32, as the kernel's `Code` says

ParameterValues: TypeAlias = tuple[float, float, float, float]  # a row function's parameters, padded with zeros
MOST_PARAMETERS = len(typing.get_args(ParameterValues))


class Matrix(NamedTuple):
    """The design's dense columns. Column j, in the solver's basis, is (x[:, j] - shift[j]) * scale[j].

    A column past X's own reads as zero, so a shift of -1 makes it the intercept.
    """

    x: Real
    row_stride: int  # in elements
    column_stride: int
    columns: int  # X's own
    dense: int  # with the intercept
    shift: F64
    scale: F64


class SparseRows(NamedTuple):
    """The design's sparse columns, in compressed rows. They follow the dense ones."""

    indptr: I64  # null: every row has `slots` entries
    slots: int
    indices: I32  # null: there are no sparse columns
    values: F64  # null: all are one


class Vectors(NamedTuple):
    """A value for each row. A null weight is one, and any other null is zero."""

    y: F64
    weights: F64
    freq: F64
    offset: F64
    extra: F64


class Members(NamedTuple):
    """What sets apart the K fits of a batch, which share a row function and the rows of X."""

    parameters: F64  # a line of `ParameterValues` for each
    responses: F64  # row-major, with NaN for a gap. Null: all have the block's own y.
    responses_in_a_row: int
    columns: I64  # of `responses`, for each
    have_gaps: int  # zero: there is no need to look
    salts: I64  # of each one's bootstrap weights. Null: the rows count as they are.
    units: I64  # each row's number or its cluster's, which draws its weight
    draws_whole: int  # see `bootstrap_repeats`


class Runs(NamedTuple):
    """Stretches of adjacent rows, each of which belongs to one fit of a batch."""

    starts: I64
    stops: I64
    members: I64


class Strided(NamedTuple):
    """A short vector whose elements lie `stride` apart, such as one row's K predictors among those of many rows."""

    values: F64
    first: int
    stride: int


def read(vector: Strided, index: int) -> float:
    return vector.values[vector.first + index * vector.stride]


def write(vector: Strided, index: int, value: float) -> None:
    vector.values[vector.first + index * vector.stride] = value


def parameters_of(table: F64, member: int) -> ParameterValues:
    first = member * MOST_PARAMETERS
    return table[first], table[first + 1], table[first + 2], table[first + 3]


def raw_value(matrix: Matrix, row: int, column: int) -> float:
    return matrix.x[row * matrix.row_stride + column * matrix.column_stride] if column < matrix.columns else 0.0


def in_basis(matrix: Matrix, raw: float, column: int) -> float:
    return (raw - matrix.shift[column]) * matrix.scale[column]


def basis_value(matrix: Matrix, row: int, column: int) -> float:
    return in_basis(matrix, raw_value(matrix, row, column), column)


def is_column_major(matrix: Matrix) -> bool:
    return (matrix.columns > 1) & (abs(matrix.row_stride) < abs(matrix.column_stride))


def triangle(row: int, column: int) -> int:
    """An entry's place in a lower triangle that is packed row by row. `triangle(n, 0)` is the size of n rows."""
    return (row * (row + 1) >> 1) + column


def flatten(arguments: Iterable[object]) -> list[Any]:
    """The members of groups, in the groups' place."""
    flat: list[Any] = []
    for argument in arguments:
        if isinstance(argument, tuple):
            flat += flatten(argument)
        else:
            flat.append(argument)
    return flat


def map_signature(
    kernel: Kernel, real: Precision, leaf: Callable[[str], Any], group: Callable[[list[Any], type], Any]
) -> list[Any]:
    """Describes each argument: by `leaf(kind)`, or by `group(members, its class)`.

    A kind is "i8" or "f8" or, for a pointer, a star and the element's type.
    """

    def describe(annotation: Any) -> Any:
        if annotation in (int, float):
            return leaf("i8" if annotation is int else "f8")
        if typing.get_origin(annotation) is Annotated:
            (kind,) = annotation.__metadata__
            return leaf(f"*{real}" if kind == "real" else kind)
        if typing.get_origin(annotation) is tuple:
            return group([describe(member) for member in typing.get_args(annotation)], tuple)
        return group([describe(member) for member in annotation.__annotations__.values()], annotation)

    return [describe(parameter.annotation) for parameter in inspect.signature(kernel).parameters.values()]


def flat_kinds(kernel: Kernel, real: Precision) -> list[str]:
    """The kinds of the arguments that the compiled kernel takes."""
    return flatten(map_signature(kernel, real, str, lambda members, _: tuple(members)))
