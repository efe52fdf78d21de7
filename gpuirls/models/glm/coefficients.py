"""A model's coefficients as the user names them, for the options that pick some: `bounds` and `penalty_factors`."""

import itertools
from dataclasses import dataclass

import numpy as np

from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, suggestion

NO_COLUMN = -1  # of a threshold


@dataclass(frozen=True)
class NamedCoefficients:
    engine: Engine
    names: tuple[str, ...]  # each is its column's name, after any prefix of its predictor
    columns: np.ndarray  # each one's place among the design's columns
    has_blocks: bool = False  # every predictor has a coefficient for every column

    @classmethod
    def in_blocks(cls, engine: Engine, names: tuple[str, ...]) -> "NamedCoefficients":
        return cls(engine, names, np.arange(len(names)) % engine.basis.size, has_blocks=True)

    def of_columns(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """Gives each coefficient its column's value."""
        return np.append(values, otherwise)[self.columns]

    @property
    def scale(self) -> np.ndarray:
        """Each one's factor from the solver's basis to the user's. It is a power of two, so it changes no digit."""
        return self.of_columns(self.engine.basis.scale, 1.0)

    @property
    def is_slope(self) -> np.ndarray:
        return self.columns >= int(self.engine.basis.layout.intercept)

    @property
    def listed_slopes(self) -> tuple[str, ...]:
        """The names for which a list of values is given. A multinomial's classes all take the same list."""
        layout = self.engine.basis.layout
        if self.has_blocks:
            return layout.names[layout.intercept :]
        return tuple(itertools.compress(self.names, self.is_slope))

    def named(self, option: str, name: str) -> np.ndarray:
        """Gives a mask of the coefficient that has this name, or of those of the column or term that has it.

        Where every predictor has a prefix, as in a multinomial, a name without one stands for them all.
        """
        if name in self.names:
            return np.equal(self.names, name)
        design, column_names = self.engine.data.design, np.append(self.engine.basis.layout.names, "")[self.columns]
        prefixes = np.array([own.removesuffix(column) for own, column in zip(self.names, column_names, strict=True)])
        has_column = (self.columns != NO_COLUMN) & np.not_equal(self.names, "")
        chosen = np.zeros(len(self.names), bool)
        for prefix in dict.fromkeys(prefixes[has_column].tolist()):
            if name.startswith(prefix) or "" not in prefixes[has_column]:
                term = name.removeprefix(prefix)
                of_term = design.term_columns(term) if design else []
                chosen |= has_column & (prefixes == prefix) & np.isin(column_names, [term, *of_term])
        if not chosen.any():
            terms = [product.term for product in design.products] if design else []
            hint = suggestion(name, [*self.names, *terms])
            raise DataError(f"{option} names {name!r}, which is no coefficient or term.{hint}")
        return chosen
