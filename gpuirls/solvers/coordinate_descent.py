"""Inexact lasso steps, for so many coefficients that factoring their Gram would cost more than the sweeps."""

from typing import NamedTuple, Protocol

import numpy as np

from gpuirls.solvers.anderson import extrapolated
from gpuirls.solvers.elastic_net import Penalty
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu import descent
from gpuirls_kernels.cpu.descent import Coordinates, Cycles

_CYCLES_A_ROUND = 2  # between two extrapolations
_MOST_ROUNDS = 200
_FORCING = 3e-3  # a cycle that gains this share of what the first did is the last
_LEAST_GAIN = 1e-2  # and so is one that gains this share of the resolution's square


class Quadratic(Protocol):
    """A Gram G in some form. A step's image is linear in it."""

    diagonal: np.ndarray

    def no_image(self) -> np.ndarray: ...

    def cycle(self, coordinates: Coordinates, cycles: Cycles, image: np.ndarray) -> None: ...

    def squared_length(self, step: np.ndarray, image: np.ndarray | None = None) -> float:
        """step' G step"""


class WholeGram:
    def __init__(self, gram: np.ndarray) -> None:
        self.gram, self.diagonal = np.ascontiguousarray(gram), gram.diagonal().copy()

    def no_image(self) -> np.ndarray:
        return np.zeros(len(self.gram))

    def cycle(self, coordinates: Coordinates, cycles: Cycles, image: np.ndarray) -> None:
        cpu.load(descent.on_gram())(coordinates, cycles, len(self.gram), self.gram, image)

    def squared_length(self, step: np.ndarray, image: np.ndarray | None = None) -> float:
        return float(step @ (self.gram @ step if image is None else image))


class HeldColumns(NamedTuple):
    """A line of float32 for each column."""

    values: np.ndarray
    squares: np.ndarray


class WeightedColumns:
    """For few rows, whose Gram would take longer to form than all the cycles on them. It only steers, so float32 will do."""

    def __init__(self, columns: HeldColumns, curvature: np.ndarray) -> None:
        self._columns, self._weight = columns.values, curvature.astype(np.float32)
        self._inverse_weight = 1 / np.where(self._weight > 0, self._weight.astype(float), np.inf)
        self.diagonal = (columns.squares @ self._weight).astype(float)

    def no_image(self) -> np.ndarray:
        return np.zeros_like(self._weight)

    def cycle(self, coordinates: Coordinates, cycles: Cycles, image: np.ndarray) -> None:
        kernel = cpu.load(descent.on_columns().with_real("f4"))
        kernel(coordinates, cycles, len(image), self._columns, self._weight, image)

    def squared_length(self, step: np.ndarray, image: np.ndarray | None = None) -> float:
        image = self._weight * (step.astype(np.float32) @ self._columns) if image is None else image
        return float(image * self._inverse_weight @ image)


def descend(
    quadratic: Quadratic, score: np.ndarray, beta: np.ndarray, penalty: Penalty, resolution: float
) -> np.ndarray:
    """Most of the way to the minimum of the penalty plus the quadratic that has this score at `beta`.

    Only the active coefficients move, and those whose score outweighs their penalty. Anderson's method speeds the cycles.
    """
    chosen = np.flatnonzero((beta != 0) | (np.abs(score) > penalty.l1))
    target, image, gain = beta.copy(), quadratic.no_image(), np.zeros(1)
    coordinates = penalty.coordinates(chosen, target, score, quadratic.diagonal)
    norms, size = np.sqrt(quadratic.diagonal + penalty.l2)[chosen], len(chosen)

    def objective(at: np.ndarray, image: np.ndarray) -> float:
        return quadratic.squared_length(at - beta, image) / 2 - score @ (at - beta) + penalty.rise(beta, at)

    quadratic.cycle(coordinates, Cycles(1, 0.0, gain), image)
    cycles, states, moves = Cycles(_CYCLES_A_ROUND, max(_FORCING * gain[0], _LEAST_GAIN * resolution**2), gain), [], []
    for _ in range(_MOST_ROUNDS):
        before = target[chosen]
        quadratic.cycle(coordinates, cycles, image)
        if not gain[0] > cycles.enough:
            break
        states.append(np.concatenate([(target - beta)[chosen], image]))
        moves.append(norms * (target[chosen] - before))
        state, mixed = extrapolated(states, moves), beta.copy()
        mixed[chosen] += state[:size]
        if penalty.allows(mixed) and objective(mixed, state[size:]) < objective(target, image):
            target[:], image[:] = mixed, state[size:]
    return target
