"""Where rows came from, so that a message can name one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

_EVERY_ROW = range(2**62)


@dataclass(frozen=True)
class Origin:
    place: str = ""  # such as " of sales.csv" or " on rank 2"
    rows: range | np.ndarray = _EVERY_ROW  # each row's number in that place
    lines_before: Callable[[], int] | None = (
        None  # for text files; they are counted only if there is an error to report
    )

    def take(self, rows: slice | np.ndarray) -> "Origin":
        if isinstance(rows, slice):
            return replace(self, rows=self.rows[rows])
        if isinstance(self.rows, range):
            return replace(self, rows=self.rows.start + rows * self.rows.step)
        return replace(self, rows=self.rows[rows])

    def name(self, row: int) -> str:
        if self.lines_before:
            return f"row {self.lines_before() + self.rows[row]}{self.place} (the first row of data is 0)"
        return f"row {self.rows[row]}{self.place}"
