"""Where rows came from, so that a message can name one."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

_EVERY_ROW = range(2**62)


@dataclass(frozen=True)
class Origin:
    place: str = ""  # such as " of sales.csv" or " on rank 2"
    rows: range | np.ndarray = _EVERY_ROW  # each row's number in that place
    # For text files. Their lines are counted only if there is an error to report.
    lines_before: Callable[[], int] | None = None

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


@dataclass(frozen=True)
class _Joined(Origin):
    """Rows from several places. `rows` counts through them all."""

    pieces: Sequence[tuple[Origin, int]] = ()

    def name(self, row: int) -> str:
        row = self.rows[row]
        for origin, count in self.pieces:
            if row < count:
                return origin.name(row)
            row -= count
        raise IndexError(row)


def joined_origin(pieces: Sequence[tuple[Origin, int]]) -> Origin:
    """Of several blocks' rows, from each one's origin and number of rows. Rows that follow on keep their numbers."""

    def follows(before: Origin, count: int, after: Origin) -> bool:
        one_place = (before.place, before.lines_before) == (after.place, after.lines_before)
        in_order = all(isinstance(each.rows, range) and each.rows.step == 1 for each in (before, after))
        return one_place and in_order and after.rows[0] == before.rows[0] + count

    first, total = pieces[0][0], sum(count for _, count in pieces)
    if all(follows(*before, after) for before, (after, _) in itertools.pairwise(pieces)):
        return replace(first, rows=range(first.rows[0], first.rows[0] + total))
    return _Joined(rows=range(total), pieces=pieces)
