"""What the user gave a model: `(formula, data)` or `(X, y)`, and the options that hold a value for each row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gpuirls.design.dataset.resident import as_given
from gpuirls.design.formulas.surv import Surv
from gpuirls.design.key_terms import MOST_WAYS, KeyReader, KeyTerm, crossing, split_formula
from gpuirls.design.local_rows import Response
from gpuirls.design.second_predictor import SecondPredictor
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


class KeyOptions(NamedTuple):
    """As the user gave them."""

    groups: PerRow = None
    absorb: PerRow = None
    may_absorb: bool = False  # whether the model can
    by: PerRow = None
    folds: PerRow = None  # never given with any other


def formula_of(first_argument: object, options: Common) -> str | None:
    return options.get("formula", first_argument if isinstance(first_argument, str) else None)


def data_of(first_argument: TableLike, second: TableLike, options: Common) -> TableLike:
    """The table, or X."""
    return first_argument if formula_of(first_argument, options) is None else options.get("data", second)


def absorbs(formula: str | None, absorb: PerRow) -> bool:
    return absorb is not None or (isinstance(formula, str) and split_formula(formula)[1] is not None)


def _absorbed(formula: str | None, keys: KeyOptions) -> PerRow:
    written = None if formula is None else split_formula(formula)[1]
    if written is None:
        return keys.absorb
    if not keys.may_absorb:
        raise DataError("Only glm and wls absorb the factors after a |. Here, write each as a term, such as C(shop).")
    if keys.absorb is not None:
        raise DataError("Give the absorbed factors after the formula's | or as absorb=, not both.")
    return written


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
    clusters: tuple[KeyTerm, ...] = ()
    absorbed: tuple[KeyTerm, ...] = ()
    by: tuple[KeyTerm, ...] = ()  # each combination of their levels gets a fit of its own
    second: SecondPredictor | None = None
    many: bool = False  # y is a matrix, or the formula's left side a sum, with a fit for each part
    trusted: bool = True  # False: the formula came from a file, and only known functions may run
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
        keys: KeyOptions,
        many: bool,
    ) -> "Input":
        """`arguments` are the call's first two, and `own_vectors` are the options that only some models have."""
        first, second = arguments
        formula = formula_of(first, given)
        data = data_of(first, second, given)
        needs_y = formula is None and response != Response.NONE
        if data is None or (needs_y and second is None) or not isinstance(formula, str | None):
            raise DataError("A model takes a formula and a table, as in ('y ~ x', data), or a matrix and a response.")
        reader = KeyReader(as_given(data))
        clusters, absorbed = reader.terms("groups", keys.groups), reader.terms("absorb", _absorbed(formula, keys))
        by = reader.terms("by", keys.by)
        if sum(len(term.columns) for term in reader.terms("folds", keys.folds)) > 1:
            raise DataError("folds= takes their number, or one column or array with each row's fold.")
        if len(clusters) > MOST_WAYS:
            raise DataError(f"groups= names {len(clusters):,} ways of clustering, and the most is {MOST_WAYS}.")
        vectors = {
            "weights": Vector("weights", options.weights),
            "freq": Vector("freq_weights", options.freq_weights),
            "offset": Vector("offset", options.offset),
            **own_vectors,
            **{name: Vector(*source) for name, source in reader.sources.items()},
            "responses" if many else "y": Vector("Y" if many else "y", second if needs_y else None),
        }
        return cls(
            formula,
            data,
            {name: vector for name, vector in vectors.items() if vector.value is not None},
            response,
            intercept=bool(options.intercept or absorbed),
            missing=options.missing or ("raise" if formula is None else "drop"),
            reading=options.reading,
            surv=surv,
            clusters=clusters,
            absorbed=absorbed,
            by=by,
            many=many,
        )

    @property
    def groups(self) -> KeyTerm | None:
        """The crossing of all that `by` names."""
        return crossing(self.by) if self.by else None

    def texts(self) -> dict[str, str | None]:
        """Each vector's column or expression, or None for an array."""
        return {name: value if isinstance(value, str) else None for name, (_, value) in self.vectors.items()}

    def identity(self) -> dict[str, object]:
        """What must be the same on every rank."""
        own: dict[str, object] = {self.vectors[name].option: text or "an array" for name, text in self.texts().items()}
        if self.absorbed or self.by or len(self.clusters) > 1 or any(len(way.columns) > 1 for way in self.clusters):
            terms = *self.clusters, *self.absorbed, *self.by
            own["the keys"] = [[self.texts()[key] for key in term.columns] for term in terms]
        if self.formula is not None:
            own["the kind of data"] = "a table" if as_paths(as_given(self.data)) is None else "files"
        return own | {"the formula": self.formula, "intercept": self.intercept, "missing": self.missing}

    def warn_of_other_orders(self, warn: Warn) -> None:
        table = "X" if self.formula is None else "the table"
        warn_of_other_orders({table: as_given(self.data), **dict(self.vectors.values())}, warn)
