"""Explicit vectors and raw calls for Numba on the CPU. LLVM maps the vectors onto whatever registers exist."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from gpuirls_kernels.cpu import vector_lanes

LANES = vector_lanes()
_I32, _I64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_BYTES = ir.IntType(8).as_pointer()


class _Vector(types.Type): ...


vector = _Vector("vector")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _primitive(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes an intrinsic of `emit(builder, *values)`. `result` is its type, or a function of the argument types."""

    def wrap(emit: Callable[..., Any]) -> Any:
        def typer(_: Any, *args: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                value = emit(builder, *cgutils.unpack_tuple(builder, values[0]))
                return context.get_dummy_value() if value is None else value

            kinds = [types.unliteral(kind) for kind in args]
            kind = result if isinstance(result, types.Type) else result(*kinds)
            return kind(types.StarArgTuple.from_types(kinds)), generate

        typer.__name__ = emit.__name__
        return intrinsic(typer)

    return wrap


def _invoke(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _interleaved(builder: Any, a: Any, b: Any, bit: int) -> tuple[Any, Any]:
    """Runs of `bit` lanes from `a` and `b` in turn: the even runs, and the odd ones."""
    even = [i + LANES - bit if i & bit else i for i in range(LANES)]
    return _shuffle(builder, a, b, even), _shuffle(builder, a, b, (i + bit for i in even))


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, _I32(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _slot(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), ir.VectorType(pointer.type.pointee, LANES).as_pointer())


def _widen(builder: Any, value: Any) -> Any:
    return value if value.type == _VECTOR else builder.fpext(value, _VECTOR)


def _load(builder: Any, pointer: Any, index: Any) -> Any:
    return _widen(builder, builder.load(_slot(builder, pointer, index), align=4))


def _store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, _slot(builder, pointer, index), align=8)


def _load_first(builder: Any, pointer: Any, index: Any, count: Any) -> Any:
    """Up to `count` elements, then zeros; memory past them is not touched."""
    lanes = ir.Constant(ir.VectorType(_I64, LANES), list(range(LANES)))
    mask = builder.icmp_signed("<", lanes, _splat(builder, count))
    slot = _slot(builder, pointer, index)
    name = f"llvm.masked.load.v{LANES}{pointer.type.pointee.intrinsic_name}.p0"
    kind = slot.type.pointee
    return _widen(builder, _invoke(builder, name, kind, slot, _I32(4), mask, ir.Constant(kind, None)))


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _invoke(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, a, b, c)


def _store_totals(builder: Any, pointer: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> None:
    """The sums of four vectors' lanes. Each round halves the vectors, and interleaves what is left of them."""

    def merged(first: Any, second: Any, bit: int) -> Any:
        return builder.fadd(*_interleaved(builder, first, second, bit))

    sums = merged(merged(a, b, 1), merged(c, d, 1), 2)
    four = functools.reduce(builder.fadd, (_shuffle(builder, sums, sums, range(i, i + 4)) for i in range(0, LANES, 4)))
    builder.store(four, builder.bitcast(builder.gep(pointer, [index]), four.type.as_pointer()), align=8)


def _prefetch(builder: Any, pointer: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(pointer, [index]), _BYTES)
    _invoke(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))


def _strided(builder: Any, first: Any, stride: Any, count: int) -> list[Any]:
    return [builder.add(first, builder.mul(stride, _I64(i))) for i in range(count)]


splat = _primitive(vector)(_splat)
load = _primitive(vector)(_load)
load_first = _primitive(vector)(_load_first)
store = _primitive(types.void)(_store)
fma = _primitive(vector)(_fma)
store_totals = _primitive(types.void)(_store_totals)
prefetch = _primitive(types.void)(_prefetch)
fused = _primitive(types.float64)(lambda builder, a, b, c: builder.fma(a, b, c))
to_bits = _primitive(types.int64)(lambda builder, x: builder.bitcast(x, _I64))
from_bits = _primitive(types.float64)(lambda builder, bits: builder.bitcast(bits, _DOUBLE))
advance = _primitive(lambda pointer, count: pointer)(lambda builder, pointer, count: builder.gep(pointer, [count]))


def _overload(operation: Any, instruction: str) -> None:
    function = _primitive(vector)(lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(operation, inline="always")
    def implement(a, b):  # type: ignore[no-untyped-def]  # Numba wants the same signature as the lambda's
        return (lambda a, b: function(a, b)) if a == vector and b == vector else None


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _overload(_operation, _instruction)


@_primitive(types.void)
def call(builder: Any, address: Any, *args: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args])
    builder.call(builder.inttoptr(address, kind.as_pointer()), args)


@_primitive(types.void)
def use_wide_vectors(builder: Any) -> None:
    """LLVM keeps to 256 bits on Intel unless the function asks. llvmlite knows no attributes with values."""
    set.add(builder.function.attributes, f'"prefer-vector-width"="{64 * LANES}"')


@_primitive(types.void)
def transpose(
    builder: Any, source: Any, stride: Any, columns: Any, count: Any, target: Any, at: Any, step: Any
) -> None:
    """Copies a square, `count` elements from each of LANES columns, into as many rows. Columns past `columns` are zero."""
    counts = [builder.select(builder.icmp_signed(">", columns, _I64(j)), count, _I64(0)) for j in range(LANES)]
    starts = [
        builder.select(builder.icmp_signed(">", columns, _I64(j)), builder.mul(stride, _I64(j)), _I64(0))
        for j in range(LANES)
    ]
    rows = [_load_first(builder, source, start, own) for start, own in zip(starts, counts, strict=True)]
    for bit in (1 << power for power in range(LANES.bit_length() - 1)):
        for i in (i for i in range(LANES) if not i & bit):
            rows[i], rows[i | bit] = _interleaved(builder, rows[i], rows[i | bit], bit)
    for index, row in zip(_strided(builder, at, step, LANES), rows, strict=True):
        _store(builder, target, index, row)


def outer_products(widths: list[int], weighted: bool = False) -> Any:
    """Adds to a tile of `out` the outer products of rows of `left` and `right`. Its line i is widths[i] registers.

    Memory is idle meanwhile, so each row also prefetches from `ahead`: a cache line or, if `weighted`, its own length.
    """
    lines = max(widths) if weighted else 1

    @_primitive(types.void)
    def emit(
        builder: Any, left: Any, right: Any, stride: Any, rows: Any, weight: Any, out: Any, step: Any, ahead: Any
    ) -> None:
        zero = ir.Constant(_VECTOR, None)
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(width)] for width in widths]
        with cgutils.for_range(builder, rows) as loop:
            row = builder.mul(loop.index, stride)
            for index in _strided(builder, builder.mul(loop.index, _I64(64 * lines)), _I64(64), lines):
                _prefetch(builder, builder.inttoptr(ahead, _BYTES), index)
            columns = [_load(builder, right, index) for index in _strided(builder, row, _I64(LANES), max(widths))]
            if weighted:
                gain = _splat(builder, builder.load(builder.gep(weight, [loop.index])))
                columns = [builder.fmul(column, gain) for column in columns]
            for index, line in zip(_strided(builder, row, _I64(1), len(sums)), sums, strict=True):
                value = _splat(builder, builder.load(builder.gep(left, [index])))
                for column, cell in zip(columns, line, strict=False):
                    builder.store(_fma(builder, value, column, builder.load(cell)), cell)
        for first, line in zip(_strided(builder, _I64(0), step, len(sums)), sums, strict=True):
            for index, cell in zip(_strided(builder, first, _I64(LANES), len(line)), line, strict=True):
                _store(builder, out, index, builder.fadd(_load(builder, out, index), builder.load(cell)))

    return emit


@_primitive(types.void)
def syrk(builder: Any, address: Any, size: Any, rows: Any, tile: Any, stride: Any, out: Any, step: Any) -> None:
    """BLAS's rank-k update of the lower triangle of a row-major `out`, in the precision of `tile`."""
    one, char = tile.type.pointee(1.0), ir.IntType(8)
    size, rows, stride, step = (builder.trunc(value, _I32) for value in (size, rows, stride, step))
    values = [char(ord("U")), char(ord("N")), size, rows, one, tile, stride, one, out, step]
    args = [v if v is tile or v is out else cgutils.alloca_once_value(builder, v) for v in values]
    builder.call(builder.inttoptr(address, ir.FunctionType(ir.VoidType(), [a.type for a in args]).as_pointer()), args)
