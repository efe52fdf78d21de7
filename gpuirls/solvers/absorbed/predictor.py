"""The rows' linear predictor, which the pieces hold: its sums, what a step does to it, and its moves."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuirls.arrays import Array, dot
from gpuirls.backends.request import Request, Sums
from gpuirls.engine.panel import Panel
from gpuirls.engine.piece import Piece, quotient
from gpuirls.solvers.absorbed import rectifier
from gpuirls.solvers.absorbed.projection import LevelWeights
from gpuirls.solvers.problem import Facts
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow

_LEAST_CURVATURE = 1e-100  # of the score. A row whose curvature has underflowed still has to pull.
_LONG_STEP = 1e-3  # under separation, a step stays this long on some rows, and vanishes on the others


class Likelihood(NamedTuple):
    row: Code[AnyRow]  # with the expected curvature, which the standard errors use
    parameters: tuple[float, ...]
    facts: Facts
    highest: float | None  # of the response, if rows can be separated


class Point(NamedTuple):
    """The sums at some predictor. Its weights and its working residuals are in the pieces."""

    sums: Sums[Any]
    weight_sums: LevelWeights
    residual_squares: float
    eta_squares: float  # with the weights
    slope: float  # of the log-likelihood, along the pieces' step

    @property
    def valid(self) -> bool:
        return math.isfinite(self.sums.loss + self.sums.probe + self.weight_sums.total + self.residual_squares)

    @property
    def noise(self) -> float:
        """The size of a row's working residual. One wild row cannot make both the squares and the loss huge."""
        return math.sqrt(min(self.residual_squares, 2 * abs(self.sums.loss) or math.inf) / self.weight_sums.total)

    @property
    def eta_size(self) -> float:
        return math.sqrt(self.eta_squares / self.weight_sums.total)


class Movement(NamedTuple):
    """What a step does to the rows' predictors."""

    largest: float
    gained: float = 0.0  # squares, of the rows that move towards the end of their range at which they lie
    harmed: float = 0.0  # and of the others
    largest_harm: float = 0.0

    def merged(self, other: "Movement") -> "Movement":
        largest, largest_harm = max(self.largest, other.largest), max(self.largest_harm, other.largest_harm)
        return Movement(largest, self.gained + other.gained, self.harmed + other.harmed, largest_harm)

    def separates(self, harm: float) -> bool:
        return self.largest > _LONG_STEP and self.harmed < harm * self.gained


def evaluate(panel: Panel, row: Code[AnyRow], parameters: tuple[float, ...], length: float) -> Point:
    """At this `length` of the pieces' step."""
    request = Request(row, np.zeros(1), parameters, columns=False)
    by_level, (sums, totals) = panel.by_level(_evaluate, panel.zeros(), request, length)
    weight, *others = totals.tolist()
    return Point(sums, LevelWeights(by_level, weight), *others)


def start_flat(piece: Piece, level: float) -> None:
    xp, offset = piece.device.xp, piece.block(columns=False).offset
    piece.eta.set(level + (xp.zeros(piece.rows) if offset is None else offset))
    piece.effects.set(level + xp.zeros(piece.levels.groups))


def _evaluate(
    piece: Piece, table: Array, level_weights: Array, request: Request[Any], length: float
) -> tuple[Sums[Any], np.ndarray]:
    """Also the numbers of a `Point`."""
    device, step = piece.device, piece.step.get() if length else None
    eta = piece.eta.get() if step is None else piece.eta.get() + length * step
    score, curvature, sums = device.terms_and_sums(replace(piece.block(columns=False), offset=eta), request)
    weights = device.xp.maximum(curvature, _LEAST_CURVATURE * device.xp.abs(score))
    target = quotient(device, score, weights)
    piece.set_least_squares(weights, target, level_weights)
    slope = 0.0 if step is None else dot(score, step)
    return sums, np.array([float(weights.sum()), dot(score, target), dot(weights * eta, eta), slope])


def movement(piece: Piece, highest: float | None) -> Movement:
    xp, step = piece.device.xp, piece.step.get()
    largest = max(float(step.max()), -float(step.min()))
    largest = math.inf if math.isnan(largest) else largest
    if highest is None or largest <= _LONG_STEP:
        return Movement(largest, harmed=dot(step, step))
    gain = xp.maximum(rectifier.towards_end(piece, highest) * step, 0.0)
    harm = xp.abs(step) - gain
    return Movement(largest, dot(gain, gain), dot(harm, harm), float(harm.max()))


def move(piece: Piece, length: float) -> None:
    piece.eta.set(piece.eta.get() + length * piece.step.get())
    piece.effects.set(piece.effects.get() + length * piece.effects_step.get())
