"""What the user gave a model: `(formula, data)` or `(X, y)`, and the options that hold a value for each row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gpuirls.design.local_rows import Response
from gpuirls.design.surv import Surv
from gpuirls.errors import DataError, Warn
from gpuirls.options import Common, Options, PerRow, Reading, TableLike
from gpuirls.sources.pairing import warn_of_other_orders
from gpuirls.sources.paths import as_paths
from gpuirls.sources.stamps import Stamps

# A block's vector -> the option that gives it in every model.
OPTION_NAMES = {"y": "y", "weights": "weights", "freq": "freq_weights", "offset": "offset"}


class Vector(NamedTuple):
    """An option with a value for each row."""

    option: str
    value: PerRow  # an array, or the text of a column or an expression; None if it was not given


def formula_of(first_argument: object, options: Common) -> str | None:
    return options.get("formula", first_argument if isinstance(first_argument, str) else None)


@dataclass(frozen=True)
class Input:
    formula: str | None
    data: TableLike  # the table, or X
    vectors: dict[str, Vector]  # by the block's vector that each becomes
    response: Response
    intercept: bool
    missing: str
    reading: Reading
    surv: Surv | None = None  # the formula's left side, where that is a call of Surv
    # When the data is read again, after the fit: what the fit saw of it.
    stamps: Stamps = field(default_factory=dict)
    chunk_rows: int = 0

    @classmethod
    def of(
        cls,
        arguments: tuple[TableLike, TableLike],
        given: Common,
        options: Options,
        own_vectors: Mapping[str, Vector],
        response: Response,
        surv: Surv | None,
    ) -> "Input":
        """`arguments` are the call's first two, and `own_vectors` are the options that only some models have."""
        first, second = arguments
        formula = formula_of(first, given)
        data = first if formula is None else given.get("data", second)
        needs_y = formula is None and response != Response.NONE
        if data is None or (needs_y and second is None) or not isinstance(formula, str | None):
            raise DataError("A model takes a formula and a table, as in ('y ~ x', data), or a matrix and a response.")
        vectors = {
            "weights": Vector("weights", options.weights),
            "freq": Vector("freq_weights", options.freq_weights),
            "offset": Vector("offset", options.offset),
            **own_vectors,
            "y": Vector("y", second if needs_y else None),
        }
        return cls(
            formula,
            data,
            {name: vector for name, vector in vectors.items() if vector.value is not None},
            response,
            intercept=bool(options.intercept),
            missing=options.missing or ("raise" if formula is None else "drop"),
            reading=options.reading,
            surv=surv,
        )

    def texts(self) -> dict[str, str | None]:
        """Each vector's column or expression, or None for an array."""
        return {name: value if isinstance(value, str) else None for name, (_, value) in self.vectors.items()}

    def identity(self) -> dict[str, object]:
        """What must be the same on every rank."""
        own: dict[str, object] = {self.vectors[name].option: text or "an array" for name, text in self.texts().items()}
        if self.formula is not None:
            own["the kind of data"] = "a table" if as_paths(self.data) is None else "files"
        return own | {"the formula": self.formula, "intercept": self.intercept, "missing": self.missing}

    def warn_of_other_orders(self, warn: Warn) -> None:
        table = "X" if self.formula is None else "the table"
        warn_of_other_orders({table: self.data, **dict(self.vectors.values())}, warn)
