"""The code behind `device`. Nothing else uses numba-cuda's extension interface."""

from llvmlite import ir
from numba import cuda
from numba.cuda import cgutils, types
from numba.cuda.extending import intrinsic

from gpuirls_kernels import primitives
from gpuirls_kernels.cuda import THREADS, WARP, device
from gpuirls_kernels.cuda.device import block_count, block_index, thread_index
from gpuirls_kernels.target import Numba, Replacements, shared_intrinsics

_WHOLE_WARP = 0xFFFFFFFF
_SHARED_SPACE = 3  # NVVM's number for it
_ALIGNMENT = 16  # bytes, which lets two doubles load as one
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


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
def _tensor_multiply(typing_context: Numba, a: Numba, b: Numba, first: Numba, second: Numba) -> Numba:
    pair = types.UniTuple(types.float64, 2)

    def emit(context: Numba, builder: ir.IRBuilder, signature: Numba, args: Numba) -> ir.Value:
        double = ir.DoubleType()
        kind = ir.FunctionType(ir.LiteralStructType([double, double]), [double] * 4)
        text = "mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {$0, $1}, {$2}, {$3}, {$4, $5};"
        sums = builder.asm(kind, text, "=d,=d,d,d,d,d", args, side_effect=True)
        return context.make_tuple(builder, pair, [builder.extract_value(sums, 0), builder.extract_value(sums, 1)])

    return pair(*(types.float64,) * 4), emit


def _sync_block() -> None:
    cuda.syncthreads()


def _sync_warp() -> None:
    cuda.syncwarp()


def _from_lane_xor(value: float, mask: int) -> float:
    return cuda.shfl_xor_sync(_WHOLE_WARP, value, mask)


def _fused_multiply_add(a: float, b: float, c: float) -> float:
    return cuda.fma(a, b, c)


def _worker() -> int:
    return block_index() * THREADS + thread_index()


def _workers() -> int:
    return block_count() * THREADS


def _lanes() -> int:
    return WARP


REPLACEMENTS: Replacements = {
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
}
