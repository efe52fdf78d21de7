"""What a column is inside an expression. Its place there decides: `sex` is 2 in `sex != 2`, and "female" in `C(sex)`."""

import ast
import contextlib
import datetime
import enum
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from gpuirls.design.formulas.arithmetic import Operand
from gpuirls.design.formulas.functions import FUNCTIONS, R_FUNCTIONS
from gpuirls.design.levels import TIME_TYPES
from gpuirls.design.syntax import AS_FACTOR
from gpuirls.errors import DataError
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Column
from gpuirls.sources.labels import holds_python_dates, own_type
from gpuirls.sources.text import cells

_KEEP_LEVELS = ("C", "factor", AS_FACTOR, "I")
_COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)
_UNBOUNDED = ("integer", "mixed-integer-float")


class Use(enum.StrEnum):
    LEVELS = enum.auto()  # as it stands
    NUMBERS = enum.auto()  # labelled codes are numbers
    ANY = enum.auto()  # they are labels, as they are beside text
    OWN = enum.auto()  # the same, as an argument of the user's own function
    BRANCH = enum.auto()  # one of two columns that np.where picks from: labels if both have them


def _is_text(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, (*_COLLECTIONS, dict)) and any(map(_is_text, value)))


def uses_in(tree: ast.expr, variable: Callable[[str], object]) -> dict[ast.AST, Use]:
    """For each node that is an operand or an argument. `variable` gives a name's value in the caller's scope, if any."""

    def holds_text(node: ast.AST | None) -> bool:
        if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
            return any(map(holds_text, node.keys if isinstance(node, ast.Dict) else node.elts))
        return _is_text(
            variable(node.id) if isinstance(node, ast.Name) else isinstance(node, ast.Constant) and node.value
        )

    def is_column(node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and variable(node.id) is None or ast.unparse(node).startswith("Q(")

    uses: dict[ast.AST, Use] = {}
    for node in ast.walk(tree):
        operands = list(ast.iter_child_nodes(node)) if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare) else []
        if isinstance(node, ast.Call) and node.args:
            name = ast.unparse(node.func)
            if name in _KEEP_LEVELS:
                uses[node.args[0]] = Use.LEVELS
            elif name in FUNCTIONS or name in R_FUNCTIONS or name.startswith("np."):
                operands = list(node.args)
                if name == "np.where" and len(operands) == 3 and all(map(is_column, operands[1:])):
                    uses |= dict.fromkeys(operands[1:], Use.BRANCH)
                    operands = operands[:1]
            elif isinstance(node.func, ast.Name):
                uses |= dict.fromkeys(node.args, Use.OWN)
            elif isinstance(node.func, ast.Attribute):  # a method, as in sex.isin([1, 2])
                operands = [node.func.value, *node.args]
        if not any(map(holds_text, operands)):
            uses |= dict.fromkeys(operands, Use.NUMBERS)
    return uses


def as_number_if_unbounded(column: Column) -> Column:
    """Integers beyond 64 bits are held as labels, which only a key needs."""
    if own_type(column) in _UNBOUNDED and column.categories.dtype == object:
        with contextlib.suppress(OverflowError):
            return np.append(column.categories.to_numpy(float), np.nan).take(column.codes)
    return column


def as_operands(chunk: Chunk, uses: Mapping[str, tuple[str, Use]], is_key: bool) -> dict[str, pd.Series]:
    """`uses` has a column's name and use under each key."""
    branches = [chunk.columns[name] for name, use in uses.values() if use == Use.BRANCH]
    branch = Use.ANY if all(isinstance(own, pd.Categorical) for own in branches) else Use.NUMBERS
    return {
        key: _operand(chunk, name, branch if use == Use.BRANCH else use, is_key) for key, (name, use) in uses.items()
    }


def _operand(chunk: Chunk, name: str, use: Use, is_key: bool) -> pd.Series:
    """A read-only series. Narrow types are widened, but for a key's floats, whose levels would change their names."""
    column = chunk.columns[name]
    if use == Use.NUMBERS and name in chunk.codebooks and isinstance(column, pd.Categorical):
        column = chunk.codebooks[name].as_codes(column)
    elif use == Use.OWN and holds_python_dates(column):
        pass
    elif use != Use.LEVELS and own_type(column) in TIME_TYPES:
        column = pd.DatetimeIndex(column.categories).array.take(column.codes, allow_fill=True)
    elif not is_key:
        column = as_number_if_unbounded(column)
    elif use != Use.LEVELS and own_type(column) in _UNBOUNDED:
        column = np.asarray(column)
    if isinstance(column, np.ndarray):
        if column.itemsize < 8 and column.dtype.kind in "iu":
            column = column.astype(np.int64)
        elif column.itemsize < 8 and column.dtype.kind == "f" and not is_key:
            column = column.astype(np.float64)
        else:
            column = column.view()
        column.flags.writeable = False
    return pd.Series(column, name=name, copy=False)


def comparable(constant: Operand, column: pd.Series, labels: Mapping[float | str, str]) -> Operand:
    """A constant in the terms of the column that it is compared with. Text never equals a number, and nothing would say so."""
    if isinstance(constant, list | tuple | set):
        return [comparable(each, column, labels) for each in constant]
    if isinstance(constant, datetime.date | np.datetime64) and column.dtype.kind == "M":
        moment = pd.Timestamp(constant)  # one without a zone is in UTC, as NumPy has it
        return moment.tz_localize("UTC") if column.dt.tz and not moment.tz else moment
    if isinstance(constant, str) and column.dtype.kind in "biuf":
        codes = {label: code for code, label in labels.items()}
        number = codes.get(constant, cells.TRUTHS.get(constant.lower(), cells.number(constant, ".")))
        if number is None:
            raise DataError(f"Column {column.name!r} holds numbers, and is compared with the text {constant!r}.")
        return number
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type == "string":
        if isinstance(constant, str):
            return constant if constant in labels.values() else labels.get(constant, constant)
        if isinstance(constant, int | float | np.number) and len(column.cat.categories):
            raise DataError(
                f"Column {column.name!r} holds text, such as {column.cat.categories[0]!r}, and is compared with the "
                f"number {constant}. Compare it with text, in quotes."
            )
    return constant
