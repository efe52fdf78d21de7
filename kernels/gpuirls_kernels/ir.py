"""Intrinsics whose LLVM is the same for both targets. Each target wraps them in its own `intrinsic`."""

from typing import Any

from llvmlite import ir


def common(types: Any) -> dict[str, Any]:
    def is_null(_: Any, pointer: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.icmp_unsigned("==", builder.ptrtoint(args[0], ir.IntType(64)), ir.IntType(64)(0))

        return types.boolean(pointer), emit

    return {"is_null": is_null}


def numba_types(types: Any, kinds: list[str]) -> list[Any]:
    scalars = {"f8": types.float64, "f4": types.float32, "i8": types.int64, "i4": types.int32}
    return [types.CPointer(scalars[kind[1:]]) if kind[0] == "*" else scalars[kind] for kind in kinds]
