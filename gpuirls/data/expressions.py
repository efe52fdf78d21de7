"""One factor of a formula, such as `np.log(x)` or `C(region)`, evaluated on a chunk."""

import ast
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..errors import DataError
from .chunk import Chunk
from .levels import categorical
from .sources import require

STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Poly", "Diff")
FUNCTIONS = {name: TRANSFORMS[name] for name in ("I", "log", "log2", "log10", "exp", "exp2", *STATEFUL, *CONTRASTS)}
FUNCTIONS |= {"np": np, "abs": np.abs, "sqrt": np.sqrt, "log1p": np.log1p, "offset": TRANSFORMS["I"]}
_NUMPY = {name for name in dir(np) if isinstance(vars(np).get(name), np.ufunc)} - {
    "matmul",
    "vecdot",
    "matvec",
    "vecmat",
}
_NUMPY |= {"where", "clip", "round", "digitize", "isin", "pi", "e", "inf", "nan"}
_ATTRIBUTES = {"np": _NUMPY, "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"}}
_PLAIN = (
    ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Call,
    ast.operator, ast.unaryop, ast.cmpop, ast.Load,
)  # fmt: skip
_COLUMNS, _STATES = "_gpuirls_columns", "_gpuirls_states"


@dataclass(frozen=True)
class Labels:
    """What `C(...)` returns."""

    values: Any
    contrasts: Any = None
    levels: Any = None


FUNCTIONS["C"] = lambda values, contrasts=None, *, levels=None: Labels(values, contrasts, levels)


class _Rewrite(ast.NodeTransformer):
    """Turns column names into look-ups, hands each stateful call its state, and notes what else the text uses."""

    def __init__(self, columns: Collection[str], scope: Mapping[str, Any]) -> None:
        self.known, self.scope = columns, scope
        self.columns: list[str] = []
        self.variables: dict[str, Any] = {}
        self.calls: dict[str, ast.Call] = {}  # stateful ones, innermost first
        self.foreign: list[str] = []

    def _look_up(self, table: str, key: str) -> ast.expr:
        return ast.Subscript(ast.Name(table, ast.Load()), ast.Constant(key), ast.Load())

    def _column(self, name: str) -> ast.expr:
        require(list(self.known), [name])
        self.columns.append(name)
        return self._look_up(_COLUMNS, name)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.known or (node.id not in FUNCTIONS and node.id not in self.scope):
            return self._column(node.id)
        return self._function(node)

    def _function(self, node: ast.Name) -> ast.expr:
        if node.id not in FUNCTIONS:
            if node.id not in self.scope:
                raise DataError(f"The formula calls {node.id}(), which is not a known function.")
            self.variables[node.id] = value = self.scope[node.id]
            self.foreign += [] if is_constant(value) else [node.id]
        self.foreign += [node.id] if node.id in _ATTRIBUTES else []
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.known:  # R's Sepal.Length
            return self._column(ast.unparse(node))
        if isinstance(node.value, ast.Name) and node.attr in _ATTRIBUTES.get(node.value.id, ()):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        text, name = ast.unparse(node), getattr(node.func, "id", None)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        node.func = self._function(node.func) if isinstance(node.func, ast.Name) else self.visit(node.func)
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in STATEFUL:
            node.keywords.append(ast.keyword("_state", self._look_up(_STATES, text)))
            self.calls[text] = node
        return node

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, _PLAIN):
            self.foreign.append(ast.unparse(node))
        return super().generic_visit(node)


def is_constant(value: Any) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return len(value) <= 1000 and all(map(is_constant, value))
    return value is None or isinstance(value, str | int | float | np.number)


def _compiled(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


@dataclass(frozen=True)
class Expression:
    text: str
    columns: tuple[str, ...]
    tree: Any = None  # None for a bare column
    variables: dict[str, Any] = field(default_factory=dict)  # from the caller's scope
    calls: dict[str, ast.Call] = field(default_factory=dict)
    foreign: tuple[str, ...] = ()  # whatever is not on the list of known functions and operators

    @classmethod
    def parse(cls, text: str, columns: Collection[str], scope: Mapping[str, Any]) -> "Expression":
        if text in columns:
            require(list(columns), [text])
            return cls(text, (text,))
        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", text.strip()), mode="eval").body
        except SyntaxError:
            tree = None
        if tree is None or isinstance(tree, ast.Name | ast.Attribute):
            require(list(columns), [text])
        rewrite = _Rewrite(columns, scope)
        tree = rewrite.visit(tree)  # type: ignore[arg-type]
        return cls(
            text, tuple(dict.fromkeys(rewrite.columns)), tree, rewrite.variables, rewrite.calls, tuple(rewrite.foreign)
        )

    @property
    def is_label(self) -> bool:
        return isinstance(self.tree, ast.Call) and getattr(self.tree.func, "id", None) == "C"

    def run(self, tree: ast.expr, chunk: Chunk, states: dict[str, Any], **replaced: Callable[..., Any]) -> Any:
        columns = {name: _series(chunk.columns[name], self.is_label) for name in self.columns}
        scope = FUNCTIONS | self.variables | replaced | {_COLUMNS: columns, _STATES: states, "__builtins__": {}}
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(tree), scope)
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"{self.text} could not be evaluated: {' '.join(str(error).split())}") from error

    def evaluate(self, chunk: Chunk, states: dict[str, Any]) -> "Value":
        if self.tree is None:
            return Value(chunk.columns[self.text])
        value = Value.of(self.run(self.tree, chunk, states), self.text, chunk.rows)
        if self.foreign and chunk.rows > 1:
            self._require_row_wise(chunk, states, value)
        return value

    def _require_row_wise(self, chunk: Chunk, states: dict[str, Any], whole: "Value") -> None:
        """`x - x.mean()` would differ from chunk to chunk, from rank to rank, and at prediction."""
        for rows in (slice(0, min(7, chunk.rows // 2)), slice(chunk.rows // 2, chunk.rows // 2 + 50)):
            columns = {name: chunk.columns[name][rows] for name in self.columns}
            expected = np.asarray(whole.values[rows])
            try:
                few = self.run(self.tree, Chunk(columns, len(expected), chunk.origin), states)
                got = np.asarray(Value.of(few, self.text, len(expected)).values)
                numeric = got.dtype.kind == expected.dtype.kind == "f"
                same = (
                    np.allclose(got, expected, 1e-12, 0, True)
                    if numeric
                    else pd.Series(got).equals(pd.Series(expected))
                )
            except (DataError, ValueError):
                same = False
            if not same:
                raise DataError(
                    f"{self.text} depends on more than one row at a time. Use center(), scale(), poly() or a spline, "
                    "or compute it as a column first."
                )


def _series(column: Any, label: bool) -> pd.Series:
    if isinstance(column, np.ndarray):
        # Narrow types would overflow or round in the formula's arithmetic.
        wide = (
            {"i": np.int64, "u": np.int64, "f": np.float64}.get(column.dtype.kind)
            if column.itemsize < 8 and not label
            else None
        )
        column = column.astype(wide) if wide else column.view()
        column.flags.writeable = False
    return pd.Series(column, copy=False)


@dataclass(frozen=True)
class Value:
    values: Any  # a vector, a matrix or a categorical
    fields: tuple[str, ...] = ()  # a matrix's column names
    spans_intercept: bool = False
    labels: Labels | None = None

    @classmethod
    def of(cls, result: Any, text: str, rows: int) -> "Value":
        if isinstance(result, Labels):
            return cls(
                cls._checked(categorical(result.values), text, rows),
                labels=Labels(None, result.contrasts, result.levels),
            )
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict | pd.DataFrame):
            matrix = np.column_stack([np.asarray(result[key], float) for key in result])
            return cls(
                cls._checked(matrix, text, rows), tuple(map(str, result)), bool(metadata and metadata.spans_intercept)
            )
        if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
            return cls(cls._checked(categorical(result), text, rows))
        array = cls._checked(np.asarray(result), text, rows)
        if array.ndim == 2:
            return cls(array, tuple(map(str, (metadata and metadata.column_names) or range(array.shape[1]))))
        return cls(categorical(array) if array.dtype.kind in "OUS" else array)

    @staticmethod
    def _checked(values: Any, text: str, rows: int) -> Any:
        if values.ndim not in (1, 2) or len(values) != rows:
            raise DataError(f"{text} must give one value for each row.")
        return values
