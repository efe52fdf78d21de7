"""The design's columns, in the user's order and in the kernels'."""

import functools
import itertools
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

    @functools.cached_property
    def gram_order(self) -> np.ndarray:
        """Each pair of names' place in a lower triangle of the kernels' columns, which is packed row by row."""
        order = self.order
        line_starts = order * (order + 1) // 2
        return np.maximum.outer(line_starts, line_starts) + np.minimum.outer(order, order)

    def with_columns(self, kept: np.ndarray) -> "Layout":
        """Those in a mask of the names, which must hold any intercept."""
        in_kernel_order = kept[self.position]
        position = (np.cumsum(kept, dtype=np.int32) - 1)[self.position[in_kernel_order]]
        names = tuple(itertools.compress(self.names, kept))
        return Layout(names, self.intercept, int(in_kernel_order[: self.columns].sum()), position)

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
