"""A fit's absorbed effects: their values by label, and what they add to the predictor of any row."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.design.key_terms import KeyTerm
from gpuirls.inference.absorbed_rank import ConnectedSets
from gpuirls.solvers.absorbed.rectifier import SEPARATED_FROM

if TYPE_CHECKING:
    import pandas as pd

_HOLDS_THE_INTERCEPT = "These effects hold the intercept."
_FROM_FIRST_LEVEL = "The first level is zero, in each set of levels that {largest} connects."


@dataclass(frozen=True)
class AbsorbedFactor:
    term: KeyTerm
    effects: np.ndarray  # by code. A level that was dropped has its limit.
    cells: np.ndarray | None  # of an interaction: for each level, the code of each column
    sets: ConnectedSets | None  # None for the largest factor, and for one that it connects whole


class Direction(NamedTuple):
    """In which the estimate goes to infinity. Its largest value on the fitted rows is one."""

    params: np.ndarray  # with an intercept
    effects: list[np.ndarray]  # of each factor


@dataclass(frozen=True)
class Effects:
    factors: list[AbsorbedFactor]  # in the user's order
    largest: int  # among them
    labels: "dict[str, pd.Index]"  # of each key that they use, by code
    directions: list[Direction]
    is_rank_exact: bool

    @functools.cached_property
    def indexes(self) -> "list[pd.Index]":
        """Each factor's levels, by code."""
        import pandas as pd  # slow to import, and a fit from arrays has no other need of it

        def index(factor: AbsorbedFactor) -> pd.Index:
            labels = [self.labels[key] for key in factor.term.columns]
            if factor.cells is None:
                return labels[0].rename(factor.term.name)
            names = factor.term.name.split(":")
            return pd.MultiIndex(labels, list(factor.cells.T), names=names if len(names) == len(labels) else None)

        return [index(factor) for factor in self.factors]

    def by_name(self) -> "dict[str, pd.Series]":
        import pandas as pd

        largest, found = self.factors[self.largest], {}
        of_groups = largest.effects.copy()
        for factor, index in zip(self.factors, self.indexes, strict=True):
            order, effects, note = _sorted(index), of_groups, _HOLDS_THE_INTERCEPT
            if factor is not largest:
                sets = factor.sets or ConnectedSets(np.zeros(len(of_groups), int), np.zeros(len(index), int))
                finite, base = order[np.isfinite(factor.effects[order])], np.zeros(len(index))
                base[sets.of_levels[finite[::-1]]] = factor.effects[finite[::-1]]  # the first is written last
                of_groups += base[sets.of_groups]
                effects, note = (
                    factor.effects - base[sets.of_levels],
                    _FROM_FIRST_LEVEL.format(largest=largest.term.name),
                )
            found[factor.term.name] = effects, order, index, note
        series = {}
        for name, (effects, order, index, note) in found.items():  # only now are the groups' effects final
            series[name] = pd.Series(effects[order], index[order], name=name)
            series[name].attrs["normalization"] = note
        return series

    def levels_of(self, keys: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Each row's level of each factor, from the codes of its keys; -1 if the fit has not seen it."""
        import pandas as pd

        def crossed(factor: AbsorbedFactor, index: pd.MultiIndex) -> np.ndarray:
            codes = [keys[key] for key in factor.term.columns]
            return index.get_indexer(pd.MultiIndex(index.levels, codes, verify_integrity=False))

        return [
            keys[factor.term.key] if factor.cells is None else crossed(factor, index)
            for factor, index in zip(self.factors, self.indexes, strict=True)
        ]

    def unconnected(self, levels: list[np.ndarray]) -> np.ndarray:
        """A mask of the rows that pair levels of different sets, whose sum of effects depends on the normalization."""
        groups, apart = levels[self.largest], np.zeros(len(levels[0]), bool)
        for factor, own in zip(self.factors, levels, strict=True):
            if factor.sets:
                apart |= factor.sets.of_groups[groups] != factor.sets.of_levels[own]
        return apart

    def total(self, levels: list[np.ndarray]) -> np.ndarray:
        return sum(self.values(levels), np.zeros(len(levels[0])))

    def values(self, levels: list[np.ndarray]) -> list[np.ndarray]:
        """Of each factor. An unseen level gives NaN."""
        return [
            np.where(own < 0, np.nan, factor.effects[own]) for factor, own in zip(self.factors, levels, strict=True)
        ]

    def limits(self, levels: list[np.ndarray], of_slopes: list[np.ndarray], has_upper_end: bool) -> np.ndarray:
        """Infinite for a separated row, NaN for one that is drawn both ways, and zero for the rest.

        `of_slopes` holds x'params, for each of the `directions`.
        """
        pulls = [np.where(np.isinf(values), values, 0.0) for values in self.values(levels)]
        for direction, values in zip(self.directions, of_slopes, strict=True):
            values = values + sum(effects[own] for effects, own in zip(direction.effects, levels, strict=True))
            pulls.append(np.where(np.abs(values) > SEPARATED_FROM, np.copysign(np.inf, values), 0.0))
        total = np.sum(pulls, axis=0)
        return np.where(
            np.min(levels, axis=0) < 0, np.nan, total if has_upper_end else np.where(np.isnan(total), -np.inf, total)
        )


def _sorted(index: "pd.Index") -> np.ndarray:
    """Labels of types that cannot be compared are put in the order of their text."""
    try:
        return index.argsort()
    except TypeError:
        return np.argsort([str(label) for label in index])
