"""The code behind `device`. Nothing else uses numba-cuda's extension interface."""

import math
from collections.abc import Callable

from llvmlite import ir
from numba import cuda
from numba.cuda import cgutils, types
from numba.cuda.extending import intrinsic

from gpuirls_kernels import primitives
from gpuirls_kernels.cuda import TALL_TENSOR_FROM, THREADS, WARP, Capability, device
from gpuirls_kernels.cuda.device import block_count, block_index, thread_index
from gpuirls_kernels.target import Numba, Replacements, shared_intrinsics

_WHOLE_WARP = 0xFFFFFFFF
_GLOBAL_SPACE, _SHARED_SPACE = 1, 3  # NVVM's numbers for them
_ALIGNMENT = 16  # bytes, which lets two doubles load as one
_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()


def _special_register(name: str) -> Numba:
    """Widened without its sign, which shows the compiler that `//` and `%` by a power of two are a shift and a mask."""

    def read(typing_context: Numba) -> Numba:
        def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
            kind = ir.FunctionType(_INT32, [])
            register = cgutils.get_or_insert_function(builder.module, kind, f"llvm.nvvm.read.ptx.sreg.{name}")
            return builder.zext(builder.call(register, []), _INT64)

        return types.int64(), emit

    return intrinsic(read)


def _allocator(element: Numba, shared: bool) -> Numba:
    def allocate(typing_context: Numba, size: Numba) -> Numba:
        if not isinstance(size, types.IntegerLiteral):
            return None  # Numba then tries again, with the constant

        def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
            array = ir.ArrayType(context.get_data_type(element), size.literal_value)
            if not shared:
                return builder.bitcast(cgutils.alloca_once(builder, array), array.element.as_pointer())
            memory = ir.GlobalVariable(builder.module, array, builder.module.get_unique_name("tile"), _SHARED_SPACE)
            memory.linkage, memory.align, memory.initializer = "internal", _ALIGNMENT, ir.Constant(array, ir.Undefined)
            return builder.addrspacecast(memory, array.element.as_pointer())

        return types.CPointer(element)(size), emit

    return intrinsic(allocate)


def _atomic(operation: str) -> Numba:
    def update(typing_context: Numba, pointer: Numba, index: Numba, value: Numba) -> Numba:
        def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
            builder.atomic_rmw(operation, builder.gep(args[0], [args[1]]), args[2], "monotonic")
            return context.get_dummy_value()

        return types.void(pointer, types.int64, types.int64), emit

    return intrinsic(update)


@intrinsic
def _dynamic_doubles(typing_context: Numba) -> Numba:
    def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
        memory = ir.GlobalVariable(builder.module, ir.ArrayType(_DOUBLE, 0), "dynamic_shared", _SHARED_SPACE)
        memory.linkage, memory.align = "external", _ALIGNMENT
        return builder.addrspacecast(memory, _DOUBLE.as_pointer())

    return types.CPointer(types.float64)(), emit


def _in_shared_space(builder: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
    """The 32-bit address by which an instruction names shared memory."""
    return builder.ptrtoint(builder.addrspacecast(pointer, _DOUBLE.as_pointer(_SHARED_SPACE)), _INT32)


def _assembly(builder: ir.IRBuilder, kind: ir.FunctionType, text: str, constraints: str, operands: Numba) -> ir.Value:
    """It is convergent, so the compiler will not copy it into branches that a warp's lanes may take apart."""
    return builder.call(ir.InlineAsm(kind, text, constraints, side_effect=True), operands, attrs=("convergent",))


def _instruction(builder: ir.IRBuilder, text: str, constraints: str = "", *operands: ir.Value) -> None:
    """One that has no result, and that no load or store may cross."""
    kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
    _assembly(builder, kind, text, ",".join(filter(None, [constraints, "~{memory}"])), operands)


def _plain_instruction(text: str) -> Numba:
    def run(typing_context: Numba) -> Numba:
        def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
            _instruction(builder, text)
            return context.get_dummy_value()

        return types.void(), emit

    return intrinsic(run)


@intrinsic
def _read_afresh(typing_context: Numba, pointer: Numba, index: Numba) -> Numba:
    def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
        address = _in_shared_space(builder, builder.gep(args[0], [args[1]]))
        kind = ir.FunctionType(_DOUBLE, [_INT32])
        return _assembly(builder, kind, "ld.volatile.shared.f64 $0, [$1];", "=d,r,~{memory}", [address])

    return types.float64(pointer, types.int64), emit


@intrinsic
def _start_copy(typing_context: Numba, slot: Numba, source: Numba, is_real: Numba) -> Numba:
    def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
        size = source.dtype.bitwidth // 8
        origin = builder.ptrtoint(
            builder.addrspacecast(args[1], args[1].type.pointee.as_pointer(_GLOBAL_SPACE)), _INT64
        )
        bytes_read = builder.select(args[2], _INT32(size), _INT32(0))
        text = f"cp.async.ca.shared.global [$0], [$1], {size}, $2;"
        _instruction(builder, text, "r,l,r", _in_shared_space(builder, args[0]), origin, bytes_read)
        return context.get_dummy_value()

    return types.void(slot, source, types.boolean), emit


@intrinsic
def _await_copies(typing_context: Numba, unfinished: Numba) -> Numba:
    if not isinstance(unfinished, types.IntegerLiteral):
        return None  # Numba then tries again, with the constant

    def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
        _instruction(builder, f"cp.async.wait_group {unfinished.literal_value};")
        return context.get_dummy_value()

    return types.void(unfinished), emit


@intrinsic
def _copied_value(typing_context: Numba, slot: Numba, source: Numba) -> Numba:
    def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
        return context.cast(builder, builder.load(builder.bitcast(args[0], args[1].type)), source.dtype, types.float64)

    return types.float64(slot, source), emit


def _matrix_product(text: str, sum_count: int) -> tuple[Numba, Numba]:
    """The signature and the code of an mma instruction, whose operands are A's values, one of B, and then the sums."""
    operand_count = sum_count // 2 + 1 + sum_count
    result = types.UniTuple(types.float64, sum_count)

    def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
        kind = ir.FunctionType(ir.LiteralStructType([_DOUBLE] * sum_count), [_DOUBLE] * operand_count)
        sums = _assembly(builder, kind, text, ",".join(["=d"] * sum_count + ["d"] * operand_count), args)
        return context.make_tuple(builder, result, [builder.extract_value(sums, at) for at in range(sum_count)])

    return result(*(types.float64,) * operand_count), emit


@intrinsic
def _tensor_multiply(typing_context: Numba, a: Numba, b: Numba, first: Numba, second: Numba) -> Numba:
    return _matrix_product("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {$0, $1}, {$2}, {$3}, {$4, $5};", 2)


@intrinsic
def _tall_tensor_multiply(
    typing_context: Numba,
    upper: Numba,
    lower: Numba,
    b: Numba,
    first: Numba,
    second: Numba,
    third: Numba,
    fourth: Numba,
) -> Numba:
    operands = "{$0, $1, $2, $3}, {$4, $5}, {$6}, {$7, $8, $9, $10}"
    return _matrix_product(f"mma.sync.aligned.m16n8k4.row.col.f64.f64.f64.f64 {operands};", 4)


def _sync_block() -> None:
    cuda.syncthreads()


def _sync_warp() -> None:
    cuda.syncwarp()


def _from_lane_xor(value: float, mask: int) -> float:
    return cuda.shfl_xor_sync(_WHOLE_WARP, value, mask)


def _from_lane(value: float, lane: int) -> float:
    return cuda.shfl_sync(_WHOLE_WARP, value, lane)


def _fused_multiply_add(a: float, b: float, c: float) -> float:
    return cuda.fma(a, b, c)


def _log1p(x: float) -> float:
    """log(1 + x) = log(u) + (x - (u - 1)) / u, to first order in the rounding of u = 1 + x.

    The device library's has two branches, and the lanes of a warp usually take both.
    """
    u = 1.0 + x
    correction = (x - (u - 1.0)) * (1.0 / u)
    return math.log(u) + (correction if correction == correction else 0.0)  # it is NaN where u is zero or infinite


def _worker() -> int:
    return block_index() * THREADS + thread_index()


def _workers() -> int:
    return block_count() * THREADS


def _lanes() -> int:
    return WARP


_EVERYWHERE: Replacements = {
    **shared_intrinsics(types, intrinsic),
    primitives.fused_multiply_add: _fused_multiply_add,
    primitives.worker: _worker,
    primitives.workers: _workers,
    primitives.lanes: _lanes,
    device.thread_index: _special_register("tid.x"),
    device.block_index: _special_register("ctaid.x"),
    device.block_count: _special_register("nctaid.x"),
    device.sync_block: _sync_block,
    device.sync_warp: _sync_warp,
    device.from_lane_xor: _from_lane_xor,
    device.shared_doubles: _allocator(types.float64, shared=True),
    device.shared_singles: _allocator(types.float32, shared=True),
    device.own_doubles: _allocator(types.float64, shared=False),
    device.own_singles: _allocator(types.float32, shared=False),
    device.atomic_add: _atomic("add"),
    device.atomic_min: _atomic("min"),
    device.atomic_max: _atomic("max"),
    device.tensor_multiply: _tensor_multiply,
    device.sync_roles: _plain_instruction("barrier.sync 0;"),
    device.from_lane: _from_lane,
    device.read_afresh: _read_afresh,
    device.dynamic_doubles: _dynamic_doubles,
    device.start_copy: _start_copy,
    device.end_copy_group: _plain_instruction("cp.async.commit_group;"),
    device.await_copies: _await_copies,
    device.copied_value: _copied_value,
}


def replacements(capability: Capability, is_tuned: bool) -> Replacements:
    """The plain kernels keep the device library's functions, since the tuned ones are judged by them."""
    own: dict[Callable[..., object], Numba] = {primitives.log1p: _log1p} if is_tuned else {}
    if capability >= TALL_TENSOR_FROM:
        own[device.tall_tensor_multiply] = _tall_tensor_multiply
    return {**_EVERYWHERE, **own}
