"""Keys as the user writes them: the factors after a formula's `|` or in `absorb=`, and the clusters in `groups=`.

A key's levels only tell rows apart. They never become columns, so there may be any number of them.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import NamedTuple

from gpuirls.design.syntax import mentioned
from gpuirls.errors import DataError, Warn
from gpuirls.options import PerRow, TableLike
from gpuirls.sources.lazy import is_lazy, known_columns
from gpuirls.sources.paths import as_paths

FIRST_KEY = "groups"  # the name of a block's first key. The others are "key 2", "key 3" and so on.
MOST_WAYS = 6  # of clustering. The covariance takes a pass for each of their 2^ways - 1 intersections.
_BRACKETED = re.compile(r"\([^()]*\)")
_VARYING_SLOPE = re.compile(r"[^(]*\[.*")  # as in fixest's a[x]
_OTHER_OPERATORS = "*/-%~"


def is_key(vector: str) -> bool:
    """Whether a vector of this name holds levels, and not numbers."""
    return vector == FIRST_KEY or vector.startswith("key ")


def one_of_many(place: int) -> str:
    """The name of the vector that holds one of several responses."""
    return f"y {place}"


def is_one_of_many(vector: str) -> bool:
    """Whether a vector of this name is one of a formula's several responses, which are "y 0", "y 1" and so on."""
    return vector.startswith("y ")


class KeyTerm(NamedTuple):
    """One factor, or the interaction of several."""

    name: str  # as the user knows it
    columns: tuple[str, ...]  # the keys that it crosses

    @property
    def key(self) -> str:
        """The name of its codes among a block's keys."""
        return ":".join(self.columns)


def crossing(terms: Sequence[KeyTerm]) -> KeyTerm:
    columns = tuple(dict.fromkeys(column for term in terms for column in term.columns))
    return KeyTerm(":".join(term.name for term in terms), columns)


def intersections(ways: Sequence[KeyTerm]) -> Iterator[tuple[int, KeyTerm]]:
    """The crossing of every subset of the ways, with its sign in the sum of inclusion and exclusion."""
    for size in range(1, len(ways) + 1):
        for subset in itertools.combinations(ways, size):
            yield (1 if size % 2 else -1), crossing(subset)


def _split(text: str, separators: str) -> list[str]:
    """At each separator that is outside brackets and quotes."""
    if not any(separator in text for separator in separators):
        return [text.strip()]
    from formulaic.errors import FormulaSyntaxError  # slow to load, and most fits on arrays never come here
    from formulaic.parser.algos.tokenize import tokenize

    cuts, depth = [-1], 0
    with contextlib.suppress(FormulaSyntaxError):  # whatever parses the parts will name the fault
        for token in tokenize(text.replace("%", "/")):  # to formulaic, a % opens a name such as %in%
            if token.kind is token.Kind.CONTEXT:
                depth += 1 if token.token in "([" else -1
            elif token.kind is token.Kind.OPERATOR and not depth:
                cuts += [at for at in range(token.source_start, token.source_end + 1) if text[at] in separators]
    return [text[start + 1 : stop].strip() for start, stop in itertools.pairwise([*cuts, len(text)])]


def warn_of_summed_keys(option: str, text: str, columns: Sequence[str], warn: Warn) -> None:
    """After a bar, "firm + year" is two factors. In brackets, or as `groups`, it is a sum, which merges unlike pairs."""
    parts = [part.strip("`") for part in _split(text[1:-1] if _BRACKETED.fullmatch(text) else text, "+*^")]
    if len(parts) > 1 and set(parts) <= set(columns):
        warn(
            UserWarning(
                f"{text} is computed as arithmetic, and its results are the levels. For each of these factors, write "
                f"{option}={parts}, and for their combinations, {option}={[':'.join(parts)]}."
            )
        )


def split_formula(formula: str) -> tuple[str, str | None]:
    """What comes before the `|`, and what comes after it, if there is one."""
    if "|" not in formula:
        return formula, None
    columns, *absorbed = _split(formula, "|")
    if len(absorbed) > 1 or any(len(_split(part, "~")) > 1 for part in absorbed):
        raise DataError("A formula takes one |, before the absorbed factors. Instrumental variables are not offered.")
    return columns, absorbed[0] if absorbed else None


def split_responses(formula: str) -> tuple[list[str], str]:
    """The parts of the sum on its left, and the rest of it from the ~ on."""
    left, *right = _split(formula, "~")
    return ([text for text in _split(left, "+") if text], "~ " + " ~ ".join(right)) if right else ([], formula)


def _column_names(data: TableLike) -> Sequence[object]:
    """Those that are known without reading."""
    return list(data) if isinstance(data, Mapping) else known_columns(data) or ()


def _row_count(data: TableLike) -> int | None:
    if isinstance(data, Mapping):
        data = next(iter(data.values()), None)
    if is_lazy(data):
        return None
    if hasattr(data, "shape"):
        return data.shape[0] if len(data.shape) else None
    return len(data) if isinstance(data, Sized) and as_paths(data) is None else None


class KeyReader:
    """Collects the distinct columns and arrays that some options name. One that is named twice is read once."""

    def __init__(self, data: TableLike) -> None:
        self._data = data
        self.sources: dict[str, tuple[str, PerRow]] = {}  # a key's name -> how messages name it, and its value

    def terms(self, option: str, value: PerRow) -> tuple[KeyTerm, ...]:
        """The option holds text such as "a + b:c", an array, or a list, dict or table of those."""
        if value is None:
            return ()
        if option == "groups" and isinstance(value, str):  # one expression, in which + is a sum
            return (KeyTerm(value, (self._key(option, value),)),)
        items = self._items(value)
        terms: list[KeyTerm] = []
        for place, (name, item) in enumerate(items, 1):
            if isinstance(item, str):
                terms += self._written(option, item)
            else:
                key = self._key(option if len(items) == 1 else f"{option}[{place - 1}]", item)
                is_named = isinstance(name, str) and all(term.name != name for term in terms)
                terms.append(KeyTerm(str(name) if is_named else f"factor{place}", (key,)))
        if not terms:
            raise DataError(f"{option}= needs at least one factor.")
        return tuple({frozenset(term.columns): term for term in terms}.values())

    def _items(self, value: PerRow) -> list[tuple[object, PerRow]]:
        """Each factor's name, if it has one, and its value."""
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, list | tuple) and not self._is_one_for_each_row(value):
            return [(getattr(item, "name", None), item) for item in value]
        if len(getattr(value, "shape", ())) == 2 and value.shape[1] > 1:
            names = _column_names(value)
            return [(name, value[name]) for name in names] if names else [(None, column) for column in value.T]
        return [(getattr(value, "name", None), value)]

    def _is_one_for_each_row(self, items: Sequence[object]) -> bool:
        """A list may also be the rows' own labels."""
        rows = _row_count(self._data)
        if not items or not all(isinstance(item, Sized) for item in items):
            return bool(items) or rows == 0
        if not all(isinstance(item, str) for item in items):
            return len(items) == rows and all(isinstance(item, list | tuple) and len(item) == 1 for item in items)
        if rows is None:  # of files, or of a lazy table
            return len(set(items)) < len(items)
        if len(items) != rows:
            return False
        names = set(_column_names(self._data))
        if len(items) <= MOST_WAYS:  # a rank may have as few rows as there are terms
            return not all(item in names or names.intersection(mentioned(str(item))) for item in items)
        return not names.issuperset(items)

    def _written(self, option: str, text: str) -> Iterator[KeyTerm]:
        if text in _column_names(self._data):
            yield KeyTerm(text, (self._key(option, text),))
            return
        for term in _split(text, "+"):
            factors = list(dict.fromkeys(_unquoted(factor, text) for factor in _split(term, ":^")))
            yield KeyTerm(":".join(factors), tuple(self._key(option, factor) for factor in factors))

    def _key(self, label: str, value: PerRow) -> str:
        for name, (_, known) in self.sources.items():
            if known is value or (isinstance(known, str) and isinstance(value, str) and known == value):
                return name
        name = f"key {len(self.sources) + 1}" if self.sources else FIRST_KEY
        self.sources[name] = label, value
        return name


def _unquoted(factor: str, whole: str) -> str:
    if re.fullmatch("`[^`]+`", factor):
        return factor[1:-1]
    if not factor or len(_split(factor, _OTHER_OPERATORS)) > 1 or _VARYING_SLOPE.fullmatch(factor):
        raise DataError(
            f"{whole!r} must be factors that are joined by + and crossed by : or ^. Slopes that vary by level, as in "
            "a[x], cannot be absorbed. Put a column's name in backticks if it holds an operator."
        )
    return factor
