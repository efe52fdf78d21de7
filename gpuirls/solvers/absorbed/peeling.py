"""Pruning by a work list, which is how the k-core of a graph is found: only a level that has lost a row is looked at.

It takes the same turns as `pruning` does, between the shared levels and the groups, and so gives the same limits. But a
turn costs only as much as the rows that it drops, so a chain of any length takes time in proportion to its rows.
"""

import math
from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    """Those that are still in the fit."""

    levels: np.ndarray  # a column for each factor. No two factors share a number.
    counts: np.ndarray  # how often each is repeated
    at_zero: np.ndarray  # masks of the responses at either end of their range, if they can be separated
    at_highest: np.ndarray


class _Graph:
    """Its arrays are held as memory views, whose single items Python reads several times sooner."""

    def __init__(self, rows: Rows, levels: int) -> None:
        self._factors = rows.levels.shape[1]
        entries = rows.levels.ravel()

        def by_level(of_rows: np.ndarray) -> np.ndarray:
            return np.bincount(entries, of_rows.repeat(self._factors), levels)

        sizes = np.bincount(entries, minlength=levels)
        self._entries = entries.data
        self._members = (entries.argsort(kind="stable") // self._factors).data
        self._bounds = np.append(0, np.cumsum(sizes)).data
        self._rows = Rows._make(values.data for values in rows)
        self._is_live = bytearray([True]) * len(rows.counts)
        # Of each level's live rows:
        self._sizes = sizes.data
        self._counts, self._at_zero, self._at_highest = (by_level(values).data for values in rows[1:])

    def limit(self, level: int, drops_singletons: bool) -> float:
        """Zero for a level that stays."""
        size = self._sizes[level]
        if size and self._at_zero[level] == size:
            return -math.inf
        if size and self._at_highest[level] == size:
            return math.inf
        return math.nan if not size or (drops_singletons and self._counts[level] <= 1) else 0.0

    def drop(self, level: int, touched: set[int]) -> float:
        """Drops the level's rows, and adds all their levels to `touched`. Gives their count, with repeats."""
        rows, dropped = self._rows, 0.0
        for row in self._members[self._bounds[level] : self._bounds[level + 1]]:
            if not self._is_live[row]:
                continue
            self._is_live[row] = False
            dropped += rows.counts[row]
            for other in self._entries[row * self._factors : (row + 1) * self._factors]:
                self._sizes[other] -= 1
                self._counts[other] -= rows.counts[row]
                self._at_zero[other] -= rows.at_zero[row]
                self._at_highest[other] -= rows.at_highest[row]
                touched.add(other)
        return dropped


def peel(rows: Rows, limits: np.ndarray, shared: int, drops_singletons: bool) -> np.ndarray:
    """Fills in the `limits` of all levels, of which the first are `shared`. Gives the separated and singleton rows.

    It begins with the shared levels that have a limit, but whose rows have not yet been dropped.
    """
    graph = _Graph(rows, len(limits))
    separated = singletons = 0.0
    doomed: list[int] = np.flatnonzero(limits[:shared] != 0).tolist()
    touched: set[int] = set()
    is_turn_of_groups = True
    while doomed or touched:
        # A row in both a separated level and a singleton counts as separated.
        separated += sum(graph.drop(level, touched) for level in doomed if math.isinf(limits[level]))
        singletons += sum(graph.drop(level, touched) for level in doomed if math.isnan(limits[level]))

        due = {level for level in touched if (level >= shared) == is_turn_of_groups}
        touched = touched - due  # a new set, as one that was once large would stay slow to go through
        doomed = []
        for level in due:
            if limits[level] == 0 and (limit := graph.limit(level, drops_singletons)) != 0:
                limits[level] = limit
                doomed.append(level)
        is_turn_of_groups = not is_turn_of_groups
    return np.array([separated, singletons])
