"""What the user gave a model: `(formula, data)` or `(X, y)`, and the options that hold a value for each row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from .. import resources
from ..comm import Comm
from ..errors import DataError
from ..options import Options, Reading
from .arrays import load_arrays
from .block import Dataset

OPTION_NAMES = {"weights": "weights", "freq": "freq_weights", "offset": "offset"}
_MATRICES = 7  # as large as the Gram, alive at once: the threads' sums, the factor, its inverse and the covariance


def gram_fits(columns: int, memory: int) -> bool:
    return 8 * columns**2 * _MATRICES <= memory


def check_size(columns: int, needs_gram: bool, memory: int, cause: str = "") -> None:
    if not columns:
        raise DataError("The model has no columns: it needs an intercept or a predictor.")
    if needs_gram and not gram_fits(columns, memory):
        needed = 8 * columns**2 * _MATRICES
        raise DataError(
            f"The model has {columns:,} columns{cause}. Its Gram and covariance need {resources.format_bytes(needed)}, "
            f"and there is {resources.format_bytes(memory)}. Use fewer columns, or a glm with solver='lbfgs', which "
            "needs no Gram and gives no standard errors."
        )


@dataclass(frozen=True)
class Input:
    formula: str | None
    data: Any  # the table, or X
    vectors: dict[str, Any]  # a block's field -> a column name or an array
    options: dict[str, str]  # a block's field -> the option that gave it
    response: str
    intercept: bool
    missing: str
    reading: Reading

    @classmethod
    def of(
        cls, x: Any, y: Any, given: Any, options: Options, own: dict[str, tuple[str, Any]], response: str
    ) -> "Input":
        formula = given.get("formula", x if isinstance(x, str) else None)
        named = {field: (option, getattr(options, option)) for field, option in OPTION_NAMES.items()} | own
        data = x if formula is None else given.get("data", y)
        if formula is None and response != "none":
            named["y"] = ("y", y)
        if (
            data is None
            or (formula is None and response != "none" and y is None)
            or not isinstance(formula, str | None)
        ):
            raise DataError("A model takes a formula and a table, as in ('y ~ x', data), or a matrix and a response.")
        vectors = {field: value for field, (_, value) in named.items() if value is not None}
        missing = options.missing or ("raise" if formula is None else "drop")
        labels = {field: named[field][0] for field in vectors}
        return cls(formula, data, vectors, labels, response, bool(options.intercept), missing, options.reading)

    def columns(self) -> dict[str, str | None]:
        return {field: value if isinstance(value, str) else None for field, value in self.vectors.items()}

    def identity(self) -> dict[str, Any]:
        """What must be the same on every rank."""
        own = {self.options[field]: name or "an array" for field, name in self.columns().items()}
        if self.formula is not None:
            from .sources import as_paths

            own["the kind of data"] = "a table" if as_paths(self.data) is None else "files"
        return own | {"the formula": self.formula, "intercept": self.intercept, "missing": self.missing}

    def load(
        self, options: Options, comm: Comm, memory: int, scope: Mapping[str, Any], needs_gram: bool,
        warn: Callable[[Warning], None],
    ) -> Dataset:  # fmt: skip
        def check(columns: int, cause: str = "") -> None:
            comm.together(lambda: check_size(columns, needs_gram, memory, cause), "the model's size to be checked")

        if self.formula is None:
            data = load_arrays(
                self.data, self.vectors, self.options, self.intercept, self.missing, comm, self.response == "classes"
            )
            check(len(data.layout.names))
            return replace(data, response=self.response)
        from .tables import load_table

        return load_table(self, options.memory_limit or memory * 3 // 4, options.progress, comm, scope, check, warn)
