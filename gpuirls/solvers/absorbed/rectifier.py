"""Separation that no one level shows: slopes and effects together move some rows to the end of their range for ever.

A **certificate** is a predictor that moves only such rows, and each towards its own end. The rectifier of Correia,
Guimaraes and Zylkin (2019) finds one by turns: project on the model, and clip what has the wrong sign. Here it runs
only on rows that a Newton step or a vanishing weight has put under suspicion.

The turns never shorten the part of the start that lies along a certificate. So once every suspect is below its start,
there is none among them.
"""

from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, dot
from gpuirls.engine.panel import Panel
from gpuirls.engine.piece import Piece
from gpuirls.solvers.absorbed.projection import Accuracy, Coefficients, LevelWeights, Projection

SEPARATED_FROM = 1e-4  # a row's value under a certificate whose largest is one
_OTHERS_WEIGHT = 1e3  # of rows that are not suspected. More would take fewer turns, and more steps in each.
_MOST_TURNS = 25
_ACCURACY = Accuracy(share=1e-10, enough=1e-14)
_FALLEN = 1 - 1e-6
# What a projection of a certificate may leave unclipped, against its squares and against its largest value's.
_LEAK_OF_SQUARES, _LEAK_OF_LARGEST = 1e-13, 1e-10


class Certificate(NamedTuple):
    """Its largest value on the rows is one."""

    coefficients: Coefficients
    groups: np.ndarray  # their effects
    rows: float  # that it separates, with their repeats


def towards_end(piece: Piece, highest: float) -> Array:
    """The way that the predictor must go for ever to fit each row: -1, 1, or 0 if there is none."""
    y = piece.block(columns=False).y
    sides = 1.0 * (y == highest) - 1.0 * (y == 0)
    return sides * (piece.counts() > 0) if piece.has_idle_rows else sides


def suspect_moving_rows(piece: Piece, highest: float, noise: float, largest: float) -> int:
    """Those that the last step moved towards their end by more than its `noise`."""
    moved = towards_end(piece, highest) * piece.step.get()
    piece.suspicion.set(moved * (moved > noise) / largest)
    return int((moved > noise).sum())


def suspect_weightless_rows(piece: Piece, highest: float, least_weight: float) -> int:
    suspects = (towards_end(piece, highest) != 0) & (piece.weights.get() < least_weight)
    piece.suspicion.set(1.0 * suspects)
    return int(suspects.sum())


def _begin(piece: Piece, table: Array, level_weights: Array, highest: float) -> float:
    suspicion = piece.suspicion.get()
    weights = piece.device.xp.where(suspicion > 0, 1.0, _OTHERS_WEIGHT) * (piece.counts() > 0)
    piece.set_least_squares(weights, towards_end(piece, highest) * suspicion, level_weights)
    return float(weights.sum())


def _clip(piece: Piece, highest: float) -> tuple[float, float, int, list[float]]:
    """The squares that were clipped, those that are left, the suspects that have not fallen, and the largest value."""
    sides, suspicion, fitted = towards_end(piece, highest), piece.suspicion.get(), piece.step.get()
    values = piece.device.xp.maximum(sides * fitted, 0.0) * (suspicion > 0)
    leak = fitted - sides * values
    piece.target.set(sides * values)
    standing = int((values > _FALLEN * suspicion).sum())
    return dot(piece.weights.get() * leak, leak), dot(values, values), standing, [float(values.max())]


def _drop_separated(piece: Piece, least: float) -> float:
    separated = piece.device.xp.abs(piece.target.get()) > least
    count = float((piece.counts() * separated).sum())
    if count:
        piece.drop(separated)
    return count


def drop_separated(panel: Panel, highest: float, effects_first: bool, with_slopes: bool) -> Certificate | None:
    """Among the suspects. Whatever it finds, the pieces' least squares problem and step are overwritten.

    The effects alone take a fraction of the time, so with `effects_first` they are tried before the slopes join them.
    """
    projection = Projection(panel)
    found = _rectify(panel, highest, projection, with_slopes=False) if effects_first or not with_slopes else None
    return found or (_rectify(panel, highest, projection, with_slopes=True) if with_slopes else None)


def _rectify(panel: Panel, highest: float, projection: Projection, with_slopes: bool) -> Certificate | None:
    weight_sums = LevelWeights(*panel.by_level(_begin, panel.zeros(), highest))
    for turn in range(_MOST_TURNS):
        solve = (
            projection.solve if with_slopes and (not turn or projection.is_ill_conditioned) else projection.solve_target
        )
        projected = solve(weight_sums, _ACCURACY)
        leak, squares, standing, by_piece = panel.each(_clip, highest)
        if not (standing and projected.converged):
            return None
        largest = max(by_piece)
        if leak <= min(_LEAK_OF_SQUARES * squares, _LEAK_OF_LARGEST * largest**2):
            coefficients = Coefficients(*(values / largest for values in projected.coefficients))
            rows = panel.each(_drop_separated, SEPARATED_FROM * largest)
            return Certificate(coefficients, panel.of_groups("effects_step") / largest, rows)
    return None
