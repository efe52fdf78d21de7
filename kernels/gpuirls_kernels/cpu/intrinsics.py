"""The LLVM behind `vectors`, which maps onto whatever registers the processor has."""

import functools
import operator
from collections.abc import Callable, Iterable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from gpuirls_kernels import primitives
from gpuirls_kernels.cpu import vectors
from gpuirls_kernels.cpu.vectors import LANES
from gpuirls_kernels.target import Numba, Replacements

INT32, INT64, DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, LANES)
BYTES = ir.IntType(8).as_pointer()
_FOR_READING, _INTO_L2, _AS_DATA = INT32(0), INT32(2), INT32(1)  # llvm.prefetch's arguments


class _VectorType(types.Type): ...


_vector = _VectorType("vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def _members(builder: ir.IRBuilder, value: ir.Value) -> list[ir.Value]:
    if not isinstance(value.type, ir.Aggregate):
        return [value]
    return [leaf for member in cgutils.unpack_tuple(builder, value) for leaf in _members(builder, member)]


def primitive(result: Numba, emit: Callable[..., ir.Value | None]) -> Numba:
    """An intrinsic of type `result`, whose code is `emit(builder, *values)`. Groups arrive as their members.

    A `result` of None stands for the type of the first argument.
    """

    def typer(typing_context: Numba, *arguments: Numba) -> Numba:
        def generate(context: Numba, builder: ir.IRBuilder, signature: Numba, values: list[ir.Value]) -> ir.Value:
            value = emit(builder, *_members(builder, values[0]))
            return context.get_dummy_value() if value is None else value

        kinds = [types.unliteral(kind) for kind in arguments]
        return (kinds[0] if result is None else result)(types.StarArgTuple.from_types(kinds)), generate

    typer.__name__ = emit.__name__
    return intrinsic(typer)


def _invoke(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, order: Iterable[int]) -> ir.Value:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT32, len(order)), order))


def _interleaved(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, run: int) -> tuple[ir.Value, ir.Value]:
    """Runs of `run` lanes from `a` and `b` in turn: the even runs, and the odd ones."""
    even = [lane + LANES - run if lane & run else lane for lane in range(LANES)]
    return _shuffle(builder, a, b, even), _shuffle(builder, a, b, (lane + run for lane in even))


def _vector_at(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [index]), ir.VectorType(pointer.type.pointee, LANES).as_pointer())


def _widened(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return value if value.type == VECTOR else builder.fpext(value, VECTOR)


def progression(builder: ir.IRBuilder, first: ir.Value, step: ir.Value, count: int) -> list[ir.Value]:
    return [builder.add(first, builder.mul(step, INT64(index))) for index in range(count)]


def splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, INT32(0))
    return _shuffle(builder, first, first, [0] * LANES)


def load(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return _widened(builder, builder.load(_vector_at(builder, pointer, index), align=4))


def store(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, value: ir.Value) -> None:
    builder.store(value, _vector_at(builder, pointer, index), align=8)


def fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return _invoke(builder, f"llvm.fmuladd.v{LANES}f64", VECTOR, a, b, c)


def prefetch(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> None:
    address = builder.bitcast(builder.gep(pointer, [index]), BYTES)
    _invoke(builder, "llvm.prefetch.p0", ir.VoidType(), address, _FOR_READING, _INTO_L2, _AS_DATA)


def load_first(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, count: ir.Value) -> ir.Value:
    """Up to `count` elements, then zeros. Memory past them is not touched."""
    lanes = ir.Constant(ir.VectorType(INT64, LANES), list(range(LANES)))
    mask, address = builder.icmp_signed("<", lanes, splat(builder, count)), _vector_at(builder, pointer, index)
    name, kind = f"llvm.masked.load.v{LANES}{pointer.type.pointee.intrinsic_name}.p0", address.type.pointee
    alignment, zeros = INT32(4), ir.Constant(kind, None)
    return _widened(builder, _invoke(builder, name, kind, address, alignment, mask, zeros))


def store_totals(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, *four: ir.Value) -> None:
    """Each round halves the vectors, and interleaves what is left of them."""

    def merged(first: ir.Value, second: ir.Value, run: int) -> ir.Value:
        """One of the two shuffles is a blend, which is cheaper."""
        straight = [lane + LANES if lane & run else lane for lane in range(LANES)]
        crossed = [lane + LANES - run if lane & run else lane + run for lane in range(LANES)]
        return builder.fadd(_shuffle(builder, first, second, straight), _shuffle(builder, first, second, crossed))

    a, b, c, d = four
    sums = merged(merged(a, b, 1), merged(c, d, 1), 2)
    quarters = (_shuffle(builder, sums, sums, range(first, first + 4)) for first in range(0, LANES, 4))
    totals = functools.reduce(builder.fadd, quarters)
    builder.store(totals, builder.bitcast(builder.gep(pointer, [index]), totals.type.as_pointer()), align=8)


def _transpose(builder: ir.IRBuilder, *values: ir.Value) -> None:
    source, starts, columns, target, row_stride = values

    def start(column: int) -> ir.Value:
        return builder.load(builder.gep(starts, [INT64(column)]))

    lines = []
    for column in range(LANES):
        exists = builder.icmp_signed(">", columns, INT64(column))
        lines.append(builder.select(exists, load(builder, source, start(column)), ir.Constant(VECTOR, None)))
        prefetch(builder, source, start(LANES + column))
    for run in (1 << power for power in range(LANES.bit_length() - 1)):  # swap ever larger squares across the diagonal
        for line in (line for line in range(LANES) if not line & run):
            lines[line], lines[line | run] = _interleaved(builder, lines[line], lines[line | run], run)
    for index, row in zip(progression(builder, INT64(0), row_stride, LANES), lines, strict=True):
        store(builder, target, index, row)


def _call(builder: ir.IRBuilder, address: ir.Value, *arguments: ir.Value) -> None:
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


def _syrk(builder: ir.IRBuilder, address: ir.Value, *values: ir.Value) -> None:
    """Fortran takes everything by reference, and its upper triangle is a row-major array's lower."""
    size, rows, tile, tile_stride, out, out_stride = values

    def reference(value: ir.Value) -> ir.Value:
        return cgutils.alloca_once_value(builder, builder.trunc(value, INT32) if value.type == INT64 else value)

    upper, untransposed, one = ir.IntType(8)(ord("U")), ir.IntType(8)(ord("N")), reference(tile.type.pointee(1.0))
    shape = map(reference, (upper, untransposed, size, rows))
    _call(builder, address, *shape, one, tile, reference(tile_stride), one, out, reference(out_stride))


def _use_wide_vectors(builder: ir.IRBuilder) -> None:
    # llvmlite knows no attributes with values, so its check is passed by.
    set.add(builder.function.attributes, f'"prefer-vector-width"="{64 * LANES}"')


def _overload(operation: Callable[..., object], instruction: str) -> None:
    on_vectors = primitive(_vector, lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(operation, inline="always")
    def implement(a, b):  # type: ignore[no-untyped-def]  # Numba wants the same signature as the lambda's
        return (lambda a, b: on_vectors(a, b)) if a == _vector and b == _vector else None


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")

REPLACEMENTS: Replacements = {
    primitives.fused_multiply_add: primitive(types.float64, lambda builder, a, b, c: builder.fma(a, b, c)),
    vectors.splat: primitive(_vector, splat),
    vectors.load: primitive(_vector, load),
    vectors.store: primitive(types.void, store),
    vectors.fma: primitive(_vector, fma),
    vectors.store_totals: primitive(types.void, store_totals),
    vectors.transpose: primitive(types.void, _transpose),
    primitives.prefetch: primitive(types.void, prefetch),
    vectors.add_in_any_order: primitive(None, lambda builder, a, b: builder.fadd(a, b, flags=("reassoc", "contract"))),
    vectors.element_bytes: primitive(types.int64, lambda _, pointer: INT64(8 if pointer.type.pointee == DOUBLE else 4)),
    vectors.to_bits: primitive(types.int64, lambda builder, value: builder.bitcast(value, INT64)),
    vectors.from_bits: primitive(types.float64, lambda builder, bits: builder.bitcast(bits, DOUBLE)),
    vectors.call: primitive(types.void, _call),
    vectors.syrk: primitive(types.void, _syrk),
    vectors.use_wide_vectors: primitive(types.void, _use_wide_vectors),
}
