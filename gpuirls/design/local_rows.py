"""One rank's rows, once they are read, checked and coded."""

import enum
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gpuirls.design.block import Block, Part
from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.design.key_terms import FIRST_KEY, KeyTerm
from gpuirls.design.layout import Layout
from gpuirls.design.second_predictor import PredictorColumns
from gpuirls.design.store import Store
from gpuirls.errors import listing
from gpuirls.sources.stamps import Stamps

if TYPE_CHECKING:
    import pandas as pd

    from gpuirls.design.formulas.coding import Design

Level = str | int | float  # a factor's level or a response's class, in a form that can be saved


class Response(enum.Enum):
    """What a model takes as its response."""

    NUMBER = enum.auto()
    BINARY = enum.auto()  # also two labels, or two columns of counts
    CLASSES = enum.auto()  # any labels
    ORDERED = enum.auto()  # numbers, or labels whose order has been declared
    BOUND = enum.auto()  # a number that may be infinite
    NONE = enum.auto()

    @property
    def has_classes(self) -> bool:
        return self in (Response.CLASSES, Response.ORDERED)


@dataclass(frozen=True)
class Dropped:
    """The incomplete rows that were left out."""

    rows: int = 0
    gaps: Counter[str] = field(default_factory=Counter)  # by column; one row may have several
    may_be_levels: bool = False  # some were words such as "NA", in a text file's column of labels

    def __add__(self, other: "Dropped") -> "Dropped":
        return Dropped(self.rows + other.rows, self.gaps + other.gaps, self.may_be_levels or other.may_be_levels)

    @property
    def by_column(self) -> str:
        return listing(f"{count:,} in {name}" for name, count in self.gaps.most_common())

    def warning(self) -> Warning:
        rows = f"{self.rows:,} incomplete rows were" if self.rows > 1 else "1 incomplete row was"
        text = f"{rows} left out (gaps: {self.by_column}). Use missing='raise' to refuse such rows."
        if self.may_be_levels:
            text += " If a word such as NA is a level, set keep_default_na=False (--no-keep-default-na)."
        return UserWarning(text)


@dataclass(frozen=True)
class LocalRows:
    parts: Sequence[Part]  # each loads as a block
    layout: Layout
    labels: dict[str, str]  # a block's vector -> how messages name it
    response: Response = Response.NUMBER
    design: "Design | None" = None  # the formula's encoding, for tables
    dropped: Dropped = Dropped()  # over all ranks
    keys: "dict[str, pd.Index]" = field(default_factory=dict)  # each one's labels, by code
    classes: list[Level] | None = None  # the response's labels, by code
    shared: bool = False  # ranks have shared out files, so the rows' order is lost
    stamps: Stamps = field(default_factory=dict)  # of the caller's data, as it was read
    chunk_rows: int = 0  # in which a table was read; its stamps depend on that
    store: Store = field(default_factory=lambda: Store(math.inf))  # of the parts, and of whatever is made from them
    clusters: tuple[KeyTerm, ...] = ()  # the ways of clustering
    absorbed: tuple[KeyTerm, ...] = ()
    predictor_columns: PredictorColumns | None = None  # if there is a second predictor
    advice: str = ""  # in case the design is too wide
    dataset_cache: DatasetCache | None = None  # of the arrays that outlast the fit, which a GPU may then keep too

    @property
    def groups(self) -> "pd.Index | None":
        return self.keys.get(FIRST_KEY)

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    def blocks(self) -> Iterator[Block]:
        return (part.load() for part in self.parts)

    def host_pieces(self) -> Iterator[Block]:
        return (piece for block in self.blocks() for piece in block.host_pieces())
