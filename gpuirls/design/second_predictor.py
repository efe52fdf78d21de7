"""A second predictor with columns of its own, such as that of zero inflation. The design holds both predictors' columns.

It always has an intercept. Where either predictor has none, the columns must not be centred.
"""

from typing import NamedTuple

import numpy as np

from gpuirls.design.layout import Layout
from gpuirls.errors import DataError, suggestion
from gpuirls.options import TableLike

PREFIX = "inflation:"  # of its coefficients' names, and of the columns that an array gives it
AN_ARRAY = "an array"  # in the place of its terms
_INTERCEPT_ALONE, _EVERY_COLUMN = "1", "."


class PredictorColumns(NamedTuple):
    """Each predictor's places among the layout's names."""

    first: np.ndarray
    second: np.ndarray

    @property
    def allows_centring(self) -> bool:
        return all(len(own) and own[0] == 0 for own in self)


class SecondPredictor(NamedTuple):
    terms: str  # the right side of a formula, or names of X's columns that + joins
    columns: TableLike = None  # an array of its own, which is loaded beside X

    @classmethod
    def of(cls, given: object, x: TableLike) -> "SecondPredictor":
        """`x` is the call's first argument."""
        if isinstance(given, str):
            return cls(given.strip().removeprefix("~").strip())
        if given is True or (isinstance(given, int) and given == 1):
            return cls(_INTERCEPT_ALONE)
        if np.isscalar(given) or (isinstance(given, list | tuple) and any(isinstance(own, str) for own in given)):
            raise DataError(
                f'inflation must be terms such as "z1 + z2", "1" for a constant, or an array, not {given!r}.'
            )
        return cls(_EVERY_COLUMN) if given is x else cls(AN_ARRAY, given)

    def among(self, layout: Layout, first_has_intercept: bool) -> PredictorColumns:
        """For a matrix."""
        is_its_own = np.array([name.startswith(PREFIX) and self.terms == AN_ARRAY for name in layout.names])
        first = np.flatnonzero(~is_its_own)
        if self.terms in (AN_ARRAY, _EVERY_COLUMN):
            second = np.flatnonzero(is_its_own) if self.terms == AN_ARRAY else first[1:]
        else:
            names = dict.fromkeys(
                word.strip(" `") for word in self.terms.split("+") if word.strip() != _INTERCEPT_ALONE
            )
            for name in (name for name in names if name not in layout.names[1:]):
                raise DataError(f"inflation names {name!r}, which is no column of X.{suggestion(name, layout.names)}")
            second = np.array([layout.names.index(name) for name in names], int)
        return PredictorColumns(first[0 if first_has_intercept else 1 :], np.append(0, second))
