"""One factor of a formula, such as `np.log(x)` or `C(region)`, evaluated on a chunk."""

import ast
import contextlib
import pickle
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gpuirls.design import syntax
from gpuirls.design.formulas.arithmetic import OPERATORS, Arithmetic, NotLogical, Operand, as_floats_if_unbounded
from gpuirls.design.formulas.functions import (
    FUNCTIONS,
    KNOWN_ATTRIBUTES,
    R_FUNCTIONS,
    STATEFUL,
    Labels,
    continued_spline,
)
from gpuirls.design.formulas.operands import Use, as_number_if_unbounded, as_operands, comparable, uses_in
from gpuirls.errors import QUOTED_LENGTH, DataError, Warn
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Keep
from gpuirls.sources.columns import EXACT_IN_FLOATS
from gpuirls.sources.labels import categorical
from gpuirls.sources.source import require_columns

State = dict[str, Any]  # what a call such as scale(x) learnt from the rows; its keys and values are formulaic's
States = dict[str, State]  # by the call's text

_HARMLESS_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Call),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
# The names by which a rewritten tree reaches what it needs.
_COLUMNS, _STATES, _ARITHMETIC, _OPERATORS = (f"_gpuirls_{name}" for name in ("columns", "states", "math", "operators"))
_COMPARABLE = "_gpuirls_comparable"
_LONGEST_CONSTANT = 1000  # values in a list, such as knots, that is saved with a fit
# Two short runs of rows, of unlike lengths, are evaluated again alone, to see that no row depends on another.
_FIRST_RUN_ROWS = 7
_MIDDLE_RUN_ROWS = 50
# Relative differences that rounding may leave between two evaluations.
_SAME_ARITHMETIC = 1e-12
_OTHER_ARITHMETIC = 1e-6  # NumPy computes some functions of small integers in single precision


def _name(name: str) -> ast.expr:
    return ast.Name(name, ast.Load())


def _look_up(table: str, key: str) -> ast.expr:
    return ast.Subscript(_name(table), ast.Constant(key), ast.Load())


def _beside(column: ast.expr, other: ast.expr) -> ast.expr:
    """The `other` side of a comparison, in the terms of the `column` if that is one."""
    is_column = isinstance(column, ast.Subscript) and ast.unparse(column.value) == _COLUMNS
    return ast.Call(_name(_COMPARABLE), [other, column], []) if is_column else other


def _arithmetic(method: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Attribute(_name(_ARITHMETIC), method, ast.Load()), list(args), [])


def is_constant(value: object) -> bool:
    """Whether a variable from the caller's scope is plain enough to be saved."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return len(value) <= _LONGEST_CONSTANT and all(map(is_constant, value))
    return value is None or isinstance(value, str | int | float | np.number)


class _Rewrite(ast.NodeTransformer):
    """Turns column names into look-ups and operators into `Arithmetic`, and notes what else the text uses."""

    def __init__(self, known: Collection[str], scope: Mapping[str, object], numpy_arithmetic: bool) -> None:
        self.known, self.scope, self.numpy_arithmetic = known, scope, numpy_arithmetic
        self.operands: dict[str, tuple[str, Use]] = {}  # by their keys in the tree
        self._uses: dict[ast.AST, Use] = {}
        self.variables: dict[str, Operand] = {}
        self.stateful_calls: dict[str, ast.Call] = {}
        self.foreign: list[str] = []
        self.has_remainder = False

    def rewritten(self, tree: ast.expr) -> ast.expr:
        self._uses = uses_in(tree, lambda name: None if name in self.known else self.scope.get(name))
        return self.visit(tree)

    def _column(self, name: str, node: ast.AST) -> ast.expr:
        require_columns(list(self.known), [name])
        use = self._uses.get(node, Use.ANY)
        self.operands[f"{use} {name}"] = name, use
        return _look_up(_COLUMNS, f"{use} {name}")

    def _function_or_variable(self, node: ast.Name) -> ast.expr:
        if node.id in KNOWN_ATTRIBUTES:  # the bare module, through which anything could be reached
            self.foreign.append(node.id)
        if node.id in FUNCTIONS:
            return node
        if node.id not in self.scope:
            raise DataError(f"The formula calls {node.id}(), which is not a known function.")
        self.variables[node.id] = self.scope[node.id]
        if not is_constant(self.scope[node.id]):
            self.foreign.append(node.id)
        return node

    def _callee(self, node: ast.expr) -> ast.expr:
        if not isinstance(node, ast.Name):
            return self.visit(node)
        own = self.scope.get(node.id)
        # A loaded fit marks the user's functions, which it could not save, as NotImplemented.
        if node.id in R_FUNCTIONS and not callable(own) and own is not NotImplemented:
            return _name(f"_gpuirls_{node.id}")
        return self._function_or_variable(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.known or (node.id not in FUNCTIONS and node.id not in self.scope):
            return self._column(node.id, node)
        return self._function_or_variable(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.known:  # R's Sepal.Length
            return self._column(ast.unparse(node), node)
        if isinstance(node.value, ast.Name) and node.attr in KNOWN_ATTRIBUTES.get(node.value.id, ()):
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        text, name = ast.unparse(node), ast.unparse(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value), node)
        node.func = self._callee(node.func)
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name == "np.isin" and len(node.args) > 1:
            node.args[1] = _beside(node.args[0], node.args[1])
        elif isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and node.args:
            node.args[0] = _beside(node.func.value, node.args[0])
        if name in STATEFUL:
            node.keywords.append(ast.keyword("_state", _look_up(_STATES, text)))
            self.stateful_calls[text] = node
        function = vars(np).get(name[3:]) if name.startswith("np.") else FUNCTIONS.get(name)
        if isinstance(function, np.ufunc) and not self.numpy_arithmetic:
            self.has_remainder |= function in (np.mod, np.floor_divide)
            return ast.Call(_arithmetic("apply").func, [node.func, *node.args], node.keywords)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        left, right = node.left, node.comparators[0]
        node.left, node.comparators[0] = _beside(right, left), _beside(left, right)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if operands := syntax.caret_operands(node):
            return _arithmetic("caret", *map(self.visit, operands))
        if isinstance(node.op, ast.BitXor) and not self.numpy_arithmetic:
            return _arithmetic("exclusive_or", self.visit(node.left), self.visit(node.right))
        self.has_remainder |= isinstance(node.op, ast.Mod | ast.FloorDiv)
        return self._operator(node, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._operator(node, node.operand)

    def _operator(self, node: ast.BinOp | ast.UnaryOp, *operands: ast.expr) -> ast.AST:
        if self.numpy_arithmetic or type(node.op) not in OPERATORS:
            return self.generic_visit(node)
        return _arithmetic("apply", _look_up(_OPERATORS, type(node.op).__name__), *map(self.visit, operands))

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if not isinstance(node, _HARMLESS_NODES):
            self.foreign.append(syntax.source_of(node))
        return super().generic_visit(node)


@dataclass(frozen=True)
class Value:
    """An expression's result on one chunk."""

    values: Operand  # a vector, a matrix or a categorical
    fields: tuple[str, ...] = ()  # a matrix's column names
    spans_intercept: bool = False
    labels: Labels | None = None  # the contrasts and levels that C() was given

    @classmethod
    def of(cls, result: Operand, text: str, rows: int, is_key: bool) -> "Value":
        def checked(values: Operand) -> Operand:
            if values.ndim not in (1, 2) or len(values) != rows:
                raise DataError(f"{text} must give one value for each row.")
            return values

        if isinstance(result, Labels):
            return cls(checked(categorical(result.values)), labels=replace(result, values=None))
        metadata = getattr(result, "__formulaic_metadata__", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict | pd.DataFrame):
            matrix = np.column_stack([np.asarray(result[key], float) for key in result])
            return cls(checked(matrix), tuple(map(str, result)), bool(metadata and metadata.spans_intercept))
        if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
            return cls(checked(categorical(result)))
        array = checked(np.asarray(result))
        if array.ndim == 2:
            return cls(array, tuple(map(str, (metadata and metadata.column_names) or range(array.shape[1]))))
        array = array if is_key else as_floats_if_unbounded(array)
        return cls(categorical(array) if array.dtype.kind in "OUS" else array)


def same_values(first: Value, second: Value, tolerance: float = _SAME_ARITHMETIC) -> bool:
    one, other = np.asarray(first.values), np.asarray(second.values)
    if one.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        return one.shape == other.shape and np.allclose(one, other, rtol=tolerance, atol=0, equal_nan=True)
    return pd.Series(one).equals(pd.Series(other))


@dataclass(frozen=True)
class Expression:
    text: str
    columns: tuple[str, ...]
    tree: ast.expr | None = None  # None for a bare column
    variables: dict[str, Operand] = field(default_factory=dict)  # from the caller's scope
    stateful_calls: dict[str, ast.Call] = field(default_factory=dict)  # by their text, the innermost first
    foreign: tuple[str, ...] = ()  # whatever is not on the list of known functions and operators
    is_key: bool = False  # its values name levels or groups
    has_remainder: bool = False
    # In `p & q ^ r` on booleans, `^` has Python's precedence. This tree is tried first, and fails on anything else.
    logical_tree: ast.expr | None = None
    numpy_arithmetic: bool = False
    operands: dict[str, tuple[str, Use]] = field(default_factory=dict)  # the columns that its trees look up, and how

    @classmethod
    def parse(
        cls,
        text: str,
        columns: Collection[str],
        scope: Mapping[str, object],
        is_key: bool = False,
        numpy_arithmetic: bool = False,
    ) -> "Expression":
        """`numpy_arithmetic` leaves the operators as NumPy has them, for a fit that was saved under that rule."""
        if text in columns:
            require_columns(list(columns), [text])
            return cls(text, (text,), is_key=is_key)
        try:
            parsed = syntax.parse(text, caret_is_power=not numpy_arithmetic)
            if parsed is None or isinstance(parsed, ast.Name | ast.Attribute):
                require_columns(list(columns), [text])
            assert parsed is not None
            rewrite = _Rewrite(columns, scope, numpy_arithmetic)
            tree = rewrite.rewritten(parsed)
        except RecursionError:
            raise DataError(f"{text[:QUOTED_LENGTH]}... is nested too deeply. Compute it as a column first.") from None
        logical, logical_rewrite = None, _Rewrite(columns, scope, numpy_arithmetic=False)
        if "^" in text and "&" in text and not (numpy_arithmetic or rewrite.stateful_calls):
            as_python = syntax.parse(text, caret_is_power=False)
            logical = as_python and logical_rewrite.rewritten(as_python)
        return cls(
            text,
            columns=tuple(dict.fromkeys(name for name, _ in rewrite.operands.values())),
            tree=tree,
            variables=rewrite.variables,
            stateful_calls=rewrite.stateful_calls,
            foreign=tuple(rewrite.foreign),
            is_key=is_key or _makes_factor(tree),
            has_remainder=rewrite.has_remainder,
            logical_tree=logical,
            numpy_arithmetic=numpy_arithmetic,
            operands=rewrite.operands | logical_rewrite.operands,
        )

    @property
    def label_columns(self) -> set[str]:
        """Those of its columns whose value labels it would use, if they have any."""
        return {name for name, use in self.operands.values() if use != Use.NUMBERS} if self.tree else {self.text}

    @property
    def key_column(self) -> str | None:
        """The column whose own values are the levels or groups, as in `C(code)`."""
        if self.tree is None:
            return self.text if self.is_key else None
        direct = isinstance(self.tree, ast.Call) and self.tree.args and isinstance(self.tree.args[0], ast.Subscript)
        return self.columns[0] if direct and self.columns and _makes_factor(self.tree) else None

    def require_known_functions(self) -> None:
        """Of a formula that came from a file."""
        if self.foreign:
            raise DataError(
                f"{self.text} uses {self.foreign[0]}, and a saved fit runs only known formula functions. Compute it as a "
                "column, and fit again."
            )

    def run(self, tree: ast.expr, chunk: Chunk, states: States, **functions: Callable[..., Operand]) -> Operand:
        """The raw result of this expression's tree, or of a part of it. `functions` take the place of the usual ones."""

        def in_terms_of(constant: Operand, column: pd.Series) -> Operand:
            codebook = chunk.codebooks.get(column.name)
            return comparable(constant, column, codebook.labels if codebook else {})

        scope = {
            **FUNCTIONS,
            **{f"_gpuirls_{name}": function for name, function in R_FUNCTIONS.items()},
            **self.variables,
            **functions,
            _COLUMNS: as_operands(chunk, self.operands, self.is_key),
            _COMPARABLE: in_terms_of,
            _STATES: states,
            _ARITHMETIC: Arithmetic(exact=self.is_key or self.has_remainder),
            _OPERATORS: {node.__name__: operation for node, operation in OPERATORS.items()},
            "__builtins__": {},
        }
        try:
            with np.errstate(all="ignore"):
                return eval(compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval"), scope)
        except (DataError, NotLogical):
            raise
        except Exception as error:
            raise DataError(f"{self.text} could not be evaluated: {' '.join(str(error).split())}") from error

    def _value(self, chunk: Chunk, states: States, warn: Warn = lambda warning: None) -> Value:
        assert self.tree is not None
        splines = {name: continued_spline(name, warn) for name in ("bs", "cr", "cs")}
        if self.logical_tree:
            with contextlib.suppress(NotLogical):
                return Value.of(self.run(self.logical_tree, chunk, states), self.text, chunk.rows, self.is_key)
        return Value.of(self.run(self.tree, chunk, states, **splines), self.text, chunk.rows, self.is_key)

    def evaluate(self, chunk: Chunk, states: States, warn: Warn) -> Value:
        if self.tree is None:
            column = chunk.columns[self.text]
            return Value(column if self.is_key else as_number_if_unbounded(column))
        if self.variables or self.foreign:  # these may mean something else in the next fit
            return self._checked_value(chunk, states, warn)

        def kept(keep: Keep) -> Value:
            value = self._value(chunk, states, warn)
            return replace(value, values=keep(np.asfortranarray(value.values) if value.fields else value.values))

        learnt = pickle.dumps([states[call] for call in self.stateful_calls])
        what = self.text, self.is_key, self.numpy_arithmetic, learnt
        return chunk.cache.once(what, [chunk.columns[name] for name in self.columns], kept)

    def _checked_value(self, chunk: Chunk, states: States, warn: Warn) -> Value:
        value = self._value(chunk, states, warn)
        if self.foreign and chunk.rows > 1:
            self._require_row_wise(chunk, states, value)
        if self.foreign and not self.is_key:
            self._warn_if_integers_wrap(chunk, states, value, warn)
        return value

    def _require_row_wise(self, chunk: Chunk, states: States, whole: Value) -> None:
        """`x - x.mean()` would differ from chunk to chunk, from rank to rank, and at prediction."""
        middle = chunk.rows // 2
        for rows in (slice(0, min(_FIRST_RUN_ROWS, middle)), slice(middle, middle + _MIDDLE_RUN_ROWS)):
            try:
                same = same_values(self._value(chunk.take(rows), states), Value(whole.values[rows]))
            except (DataError, ValueError):
                same = False
            if not same:
                raise DataError(
                    f"{self.text} depends on more than one row at a time. Use center(), scale(), poly() or a spline, "
                    "or compute it as a column first."
                )

    def _warn_if_integers_wrap(self, chunk: Chunk, states: States, value: Value, warn: Warn) -> None:
        """The arithmetic inside a user's function is out of reach, but its answer in floats shows what was lost."""
        floats = {
            name: column.astype(float)
            for name in self.columns
            if isinstance(column := chunk.columns[name], np.ndarray)
            and column.dtype.kind in "biu"
            and np.abs(column).max() < EXACT_IN_FLOATS
        }
        if not floats or isinstance(value.values, pd.Categorical):
            return
        try:
            in_floats = self._value(replace(chunk, columns=chunk.columns | floats), states)
            same = same_values(in_floats, value, _OTHER_ARITHMETIC)
        except (DataError, ValueError):  # it needs integers, as an index or a bit mask does
            return
        if not same:
            warn(
                UserWarning(
                    f"{self.text} gives other values when its columns are floats: inside it, integers may overflow or "
                    "booleans add as an OR. If that is not meant, convert the columns to floats."
                )
            )


def _makes_factor(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("C", "_gpuirls_factor", syntax.AS_FACTOR)
