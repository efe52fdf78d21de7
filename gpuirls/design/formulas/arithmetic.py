"""Arithmetic in formulas, as in mathematics: `^` is a power, integers do not wrap, and booleans count as 0 and 1.

An integer result stays an integer while it fits in 64 bits, so a key such as `100 * firm + year` is exact. One that
does not fit becomes a float or, where every digit matters, an array of Python's unbounded integers.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Operand: TypeAlias = Any  # a column, a matrix or a constant: whatever a formula's text evaluates to
Operation: TypeAlias = Callable[..., Operand]

# Just under 2^63, as the float that estimates a result's size is itself rounded.
_LARGEST_INTEGER = 2.0**63 * (1 - 1e-15)
_LARGEST_FLOAT = float(np.finfo(float).max)

OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: operator.lshift,
    ast.USub: operator.neg,
}

_POWERS = (operator.pow, np.power)
_PRODUCTS = (operator.mul, np.multiply)
# Each operation that takes integers to integers, with its twin in floats, which shows how large the result is.
_INTEGER_OPERATIONS: dict[Operation, Operation] = {
    **dict.fromkeys((operator.add, np.add), np.add),
    **dict.fromkeys((operator.sub, np.subtract), np.subtract),
    **dict.fromkeys(_PRODUCTS, np.multiply),
    **dict.fromkeys(_POWERS, np.power),
    **dict.fromkeys((operator.floordiv, np.floor_divide), np.floor_divide),
    **dict.fromkeys((operator.mod, np.mod), np.mod),
    **dict.fromkeys((operator.lshift, np.left_shift), lambda value, bits: value * 2.0**bits),
    **dict.fromkeys((operator.neg, np.negative), np.negative),
    np.square: np.square,
    np.absolute: np.absolute,
}


class NotLogical(Exception):
    """A `^` that was read as an exclusive or has met something other than booleans."""


def _kind(value: Operand) -> str:
    """NumPy's letter for the type: "b", "i" or "f" for numbers, and "O" for anything else."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype):
        return "O"
    if dtype.kind == "O":
        return "i" if pd.api.types.infer_dtype(np.ravel(value)) == "integer" else "O"
    return "i" if dtype.kind == "u" else dtype.kind if dtype.kind in "bif" else "O"


def _cast(value: Operand, dtype: type) -> Operand:
    if isinstance(value, int) and dtype is float:
        return np.float64(value if abs(value) <= _LARGEST_FLOAT else np.inf if value > 0 else -np.inf)
    if isinstance(value, int | float | np.generic):
        return np.float64(value) if dtype is float else int(value)
    return value.astype(np.int64).astype(object) if dtype is object and _kind(value) == "b" else value.astype(dtype)


def _fits(value: Operand, limit: float) -> bool:
    return not np.any(np.abs(value) > limit)


def _works_in_floats(operation: Operation) -> bool:
    """Whether NumPy answers in floats, which for booleans would be of half precision."""
    if not isinstance(operation, np.ufunc):
        return operation is operator.truediv
    return operation is np.reciprocal or not any(types[0] in "?l" for types in operation.types)


@dataclass(frozen=True)
class Arithmetic:
    """What a formula's operators, and the NumPy functions that it calls, are replaced by."""

    exact: bool  # the result is a key or goes through a remainder, so a rounded integer would be a wrong one

    def apply(self, operation: Operation, *operands: Operand, **keywords: Operand) -> Operand:
        kinds = {_kind(operand) for operand in operands}
        if "O" in kinds or keywords:
            return operation(*operands, **keywords)
        if _works_in_floats(operation) or ("f" in kinds and operation in _INTEGER_OPERATIONS):
            return operation(*(operand if _kind(operand) == "f" else _cast(operand, float) for operand in operands))
        # A product of booleans is right as it stands, and its levels keep their names.
        if operation not in _INTEGER_OPERATIONS or (kinds == {"b"} and operation in _PRODUCTS):
            return operation(*operands)
        return self._on_integers(operation, operands)

    def _on_integers(self, operation: Operation, operands: tuple[Operand, ...]) -> Operand:
        floats = [_cast(operand, float) for operand in operands]
        rounded = _INTEGER_OPERATIONS[operation](*floats)
        if not np.all(np.isfinite(rounded)) or (operation in _POWERS and np.any(floats[1] < 0)):
            return rounded
        if all(_fits(value, _LARGEST_INTEGER) for value in (*floats, rounded)):
            return operation(*(_cast(operand, np.int64) for operand in operands))
        if not self.exact and np.ndim(rounded):
            return rounded
        return operation(*(_cast(operand, object) for operand in operands))

    def caret(self, base: Operand, exponent: Operand) -> Operand:
        if _kind(base) == _kind(exponent) == "b":
            return base ^ exponent
        return self.apply(operator.pow, base, exponent)

    def exclusive_or(self, first: Operand, second: Operand) -> Operand:
        if not _kind(first) == _kind(second) == "b":
            raise NotLogical
        return first ^ second


def as_floats_if_unbounded(values: np.ndarray) -> np.ndarray:
    """Python's integers, once they are a column of the design and no longer a key."""
    return values.astype(float) if values.dtype.kind == "O" and _kind(values) == "i" else values
