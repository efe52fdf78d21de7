"""The design's columns, in the user's order and in the kernels'."""

import functools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Layout:
    """Users see the intercept first. Kernels see the dense columns, then the intercept, then the sparse ones."""

    names: tuple[str, ...]
    intercept: bool
    columns: int  # dense ones, without the intercept
    position: np.ndarray  # each kernel column's place among `names`

    @functools.cached_property
    def order(self) -> np.ndarray:
        """Each name's place among the kernels' columns."""
        return self.position.argsort()

    @classmethod
    def plain(cls, names: tuple[str, ...], intercept: bool, sparse: bool = False) -> "Layout":
        """For a matrix that is all dense or all sparse."""
        columns = 0 if sparse else len(names)
        position = np.arange(len(names) + intercept, dtype=np.int32)
        if not intercept:
            return cls(names, False, columns, position)
        position[:columns] += 1
        position[columns] = 0
        return cls(("Intercept", *names), True, columns, position)
