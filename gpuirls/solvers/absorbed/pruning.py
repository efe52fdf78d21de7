"""Dropping the levels that say nothing about the slopes: those whose responses are all at one end, and singletons.

Dropping one factor's level can leave another's like that, so it goes on until none is left. A level that is dropped
has a **limit** in place of an effect: an infinity if it is separated, and otherwise NaN.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array
from gpuirls.engine.panel import Panel
from gpuirls.engine.piece import Piece
from gpuirls_kernels.portable.levels import Codes

_ROWS, _ABOVE_LOWEST, _BELOW_HIGHEST = _COUNTS = range(3)  # what is counted for each level
_SEPARATED_MARK = 2.0**20  # no sum of other marks reaches it


class Pruning(NamedTuple):
    highest: float | None  # the response's range is from zero to this. None if nothing can be separated.
    singletons: bool


class Pruned(NamedTuple):
    """Rows, with their repeats."""

    separated: float = 0.0
    singletons: float = 0.0


def _limits(xp: ModuleType, counts: Array, earlier: Array, pruning: Pruning) -> Array:
    limits = xp.where(counts[:, _ROWS] <= float(pruning.singletons), np.nan, 0.0)
    if pruning.highest is not None:
        limits = xp.where((counts[:, _ROWS] > 0) & (counts[:, _ABOVE_LOWEST] == 0), -np.inf, limits)
        limits = xp.where((counts[:, _ROWS] > 0) & (counts[:, _BELOW_HIGHEST] == 0), np.inf, limits)
    return xp.where(earlier == 0, limits, earlier)


def _drop_levels(piece: Piece, codes: Codes, limits: Array) -> np.ndarray:
    """Gives a `Pruned`."""
    xp = piece.device.xp
    if not (limits != 0).any():
        return np.zeros(2)
    marks, counts = xp.zeros(piece.rows), piece.counts()
    piece.levels.add_effects(codes, xp.where(xp.abs(limits) == np.inf, _SEPARATED_MARK, 1.0 * (limits != 0)), marks)
    separated, dropped = float((counts * (marks >= _SEPARATED_MARK)).sum()), float((counts * (marks > 0)).sum())
    if dropped:
        piece.drop(marks > 0)
    return np.array([separated, dropped - separated])


def _round(piece: Piece, table: Array, sums: Array, pruning: Pruning) -> np.ndarray:
    """The first column of `table` holds the shared levels' limits. Their counts are added to `sums`."""
    xp, levels, y = piece.device.xp, piece.levels, piece.block(columns=False).y
    pruned = _drop_levels(piece, levels.shared_codes, table[:, 0].copy())
    lines = xp.zeros((piece.rows, sums.shape[1]))
    lines[:, _ROWS] = 1.0
    if pruning.highest is not None:
        lines[:, _ABOVE_LOWEST], lines[:, _BELOW_HIGHEST] = y > 0, y < pruning.highest
    earlier = piece.limits.get()
    earlier = xp.zeros(levels.groups) if earlier is None else earlier
    limits = _limits(xp, levels.group_sums(piece.counts(), lines), earlier, pruning)
    piece.limits.set(limits)
    pruned += _drop_levels(piece, levels.group_codes, limits)
    levels.add_shared_sums(piece.counts(), lines, sums)
    return pruned


def prune(panel: Panel, pruning: Pruning, limits: np.ndarray) -> tuple[np.ndarray, Pruned]:
    """From the shared levels' limits so far to their new ones. The groups' are in the pieces."""
    table, pruned = panel.zeros(len(_COUNTS)), np.zeros(2)
    while True:
        table[:, 0] = limits
        counts, dropped = panel.by_level(_round, table, pruning)
        earlier, limits = limits, _limits(np, counts, limits, pruning)
        pruned += dropped
        if not ((earlier == 0) & (limits != 0) & (counts[:, _ROWS] > 0)).any():
            return limits, Pruned(*pruned.tolist())
