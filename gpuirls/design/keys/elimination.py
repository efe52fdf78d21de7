"""A large factor that was written as a term, such as C(shop), turned into a key so that it can be absorbed."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.design.block import Block
from gpuirls.design.key_terms import KeyTerm
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm

if TYPE_CHECKING:
    from gpuirls.design.formulas.coding import Design

LEAST_LEVELS = 500  # the Gram of fewer is factored in less time than the rows are sorted
_KEY = "key of the eliminated factor"


class Elimination(NamedTuple):
    """Its level 0 is the base, if the design has an intercept."""

    term: str
    layout: Layout  # of the whole design
    places: slice  # of the factor's columns, among the layout's names
    rest: Layout  # the other columns, always with an intercept
    slot: int  # the factor's, among a row's sparse entries
    first_column: int  # among the sparse ones

    @classmethod
    def of(cls, design: "Design | None") -> "Elimination | None":
        """The factor must have most of the columns, as indicators that span the intercept or stand in for it."""
        if design is None or not design.products:
            return None
        index = int(np.argmax([product.size for product in design.products]))
        before, factor, after = design.products[:index], design.products[index], design.products[index + 1 :]
        (coding, *crossed), others = factor.codings, sum(product.size for product in (*before, *after))
        if crossed or not coding.indicator or factor.size < max(LEAST_LEVELS, others + 1):
            return None
        if design.intercept != (coding.base is not None):
            return None
        first, sparse = (
            design.intercept + sum(product.size for product in before),
            [each for each in before if each.sparse],
        )
        return cls(
            factor.term,
            design.layout,
            places=slice(first, first + factor.size),
            rest=replace(design, intercept=True, products=[*before, *after]).layout,
            slot=sum(len(product.slots) for product in sparse),
            first_column=sum(product.size for product in sparse),
        )

    @property
    def columns(self) -> int:
        return self.places.stop - self.places.start

    @property
    def levels(self) -> int:
        return self.columns + self.layout.intercept

    def arrange(self, data: LocalRows, comm: Comm) -> LocalRows:
        import pandas as pd  # a formula has loaded it

        parts = comm.together(lambda: data.store.update(data.parts, self._with_key), "the factor to be eliminated")
        keys, absorbed = data.keys | {_KEY: pd.RangeIndex(self.levels)}, (KeyTerm(self.term, (_KEY,)),)
        return replace(data, parts=parts, layout=self.rest, keys=keys, absorbed=absorbed)

    def _with_key(self, block: Block) -> Block:
        assert block.sparse is not None
        whole = block.sparse
        own = whole.indices.reshape(-1, whole.slots)[:, self.slot]
        levels = np.where(own == whole.columns, 0, own - self.first_column + self.layout.intercept).astype(np.int32)
        others = np.ones(whole.columns, bool)
        others[self.first_column : self.first_column + self.columns] = False
        rest = whole.with_columns(others, np.arange(whole.slots) != self.slot)
        return replace(block, sparse=rest, keys=block.keys | {_KEY: levels})
