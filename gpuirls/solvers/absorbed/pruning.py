"""Dropping the levels that say nothing about the slopes: those whose responses are all at one end, and singletons.

Dropping one factor's level can leave another's like that, so it goes on until none is left. A level that is dropped
has a **limit** in place of an effect: an infinity if it is separated, and otherwise NaN.
"""

import itertools
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.engine.panel import Panel
from gpuirls.engine.piece import Piece
from gpuirls.solvers.absorbed.peeling import Rows, peel
from gpuirls_kernels.portable.levels import Codes

_ROWS, _NOT_ZERO, _BELOW_HIGHEST = _COUNTS = range(3)  # what is counted for each level
# A round reads every row, and a chain of levels loses only its ends in each. What is left after so many is peeled.
_ROUNDS_BEFORE_PEELING = 20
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
        limits = xp.where((counts[:, _ROWS] > 0) & (counts[:, _NOT_ZERO] == 0), -np.inf, limits)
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
        lines[:, _NOT_ZERO], lines[:, _BELOW_HIGHEST] = y != 0, y < pruning.highest
    earlier = piece.limits.get()
    earlier = xp.zeros(levels.groups) if earlier is None else earlier
    limits = _limits(xp, levels.group_sums(piece.counts(), lines), earlier, pruning)
    piece.limits.set(limits)
    pruned += _drop_levels(piece, levels.group_codes, limits)
    levels.add_shared_sums(piece.counts(), lines, sums)
    return pruned


def _live_rows(piece: Piece, pruning: Pruning) -> list[Rows]:
    """A row's levels are numbered with the shared ones first, and then the groups."""
    block, factors, counts = piece.on_host(), piece.factors, on_host(piece.counts())
    levels = np.column_stack([*factors.shared_codes(block), block.keys[factors.largest] + np.int32(factors.levels)])
    can_separate = pruning.highest is not None
    ends = (block.y == 0) & can_separate, (block.y == pruning.highest) & can_separate
    return [Rows._make(values[counts > 0] for values in (levels, counts, *ends))]


def _drop_peeled(piece: Piece, table: Array, sums: Array, of_groups: np.ndarray) -> None:
    limits = piece.device.put(of_groups[piece.first_group :][: piece.levels.groups].copy())
    piece.limits.set(limits)
    _drop_levels(piece, piece.levels.shared_codes, table)
    _drop_levels(piece, piece.levels.group_codes, limits)


def _peel(panel: Panel, pruning: Pruning, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Does all the remaining rounds on the leading rank. Gives the shared levels' limits, and a `Pruned`."""
    rows = Rows._make(map(np.concatenate, zip(*panel.each(_live_rows, pruning), strict=True)))
    every_limit = np.concatenate([limits, panel.of_groups("limits")])
    pruned = peel(rows, every_limit, len(limits), pruning.singletons)
    limits, of_groups = np.split(every_limit, [len(limits)])
    panel.by_level(_drop_peeled, limits, of_groups)
    return limits, pruned


def prune(panel: Panel, pruning: Pruning, limits: np.ndarray) -> tuple[np.ndarray, Pruned]:
    """From the shared levels' limits so far to their new ones. The groups' are in the pieces."""
    table, pruned = panel.zeros(len(_COUNTS)), np.zeros(2)
    for rounds in itertools.count():
        if rounds == _ROUNDS_BEFORE_PEELING:
            limits, dropped = _peel(panel, pruning, limits)
            pruned += dropped
        table[:, 0] = limits
        counts, dropped = panel.by_level(_round, table, pruning)
        earlier, limits = limits, _limits(np, counts, limits, pruning)
        pruned += dropped
        if not ((earlier == 0) & (limits != 0) & (counts[:, _ROWS] > 0)).any():
            break
    return limits, Pruned(*pruned.tolist())
