"""The multinomial logit. The first class is the base, and each other class has its own coefficients."""

import copy
import itertools
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import predictor, total_weight
from gpuirls.backends.protocol import GIVEN, PREDICTOR, Device, Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.fitting.report import explain, plain_fit
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Point, Problem

_FEW_CLASSES = 20
_MOST_FRACTIONS = 100  # among the labels; more are measurements

Fold = tuple[float, float, float] | None


def _predictors(device: Device, block: Block, table: np.ndarray) -> Array:
    eta = device.xp.zeros((len(table) + 1, block.rows))
    for index, beta in enumerate(table, 1):
        eta[index] = predictor(device, block, beta)
    return eta


def _weight(device: Device, block: Block, fold: Fold) -> Array:
    weight = total_weight(device, block)
    return weight if fold is None else weight * (((fold[0] <= block.extra) & (block.extra < fold[1])) == bool(fold[2]))


def _sums(
    context: Any, device: Device, block: Block, table: np.ndarray, gram: Gram, fold: Fold
) -> tuple[float, np.ndarray]:
    """The loss, and a packed sweep for each class and then, with the Gram, for each pair of classes."""
    xp, weight, eta = device.xp, _weight(device, block, fold), _predictors(device, block, table)
    request = Request(GIVEN, table[0], gram=gram, repeated=True)
    with np.errstate(all="ignore"):
        eta -= eta.max(axis=0)
        chance = xp.exp(eta)
        total = chance.sum(axis=0)
        chance /= total
        own = [block.y == index for index in range(len(eta))]
        loss = float(
            (weight * (xp.log(total) - sum(xp.where(mine, eta[index], 0.0) for index, mine in enumerate(own)))).sum()
        )
        vectors = [(weight * (own[a] - chance[a]), weight * chance[a] * (1 - chance[a])) for a in range(1, len(eta))]
        pairs = itertools.combinations(range(1, len(eta)), 2) if gram else ()
        every = itertools.chain(vectors, ((None, weight * chance[a] * chance[b]) for a, b in pairs))
        return loss, np.array(
            [device.sums(Block(block.x, y, extra=extra, sparse=block.sparse), request) for y, extra in every]
        )


def _class_weights(context: Any, device: Device, block: Block, count: int) -> np.ndarray:
    return np.bincount(on_host(block.y).astype(int), on_host(total_weight(device, block)), count)


def _recession(context: Any, device: Device, block: Block, table: np.ndarray) -> np.ndarray:
    eta, counted = _predictors(device, block, table), total_weight(device, block) > 0
    lead = (sum(device.xp.where(block.y == index, eta[index], 0.0) for index in range(len(eta))) - eta) * counted
    return np.array([float((device.xp.maximum(sign * lead, 0.0) ** 2).sum()) for sign in (1, -1)])


def _refuse_continuous(label: str, classes: list[Any], count: float) -> None:
    fractions = sum(isinstance(level, float) and not level.is_integer() for level in classes)
    if (len(classes) > _FEW_CLASSES and 2 * len(classes) > count) or fractions > _MOST_FRACTIONS:
        raise DataError(
            f"{label} has {len(classes):,} classes in {count:,.0f} rows, so it looks continuous or like an id. A "
            "multinomial fit gives each class its own coefficients. Use another family, or cut it into a few classes."
        )


class Multinomial(Problem):
    newton, has_qr, unit, recession = True, False, 1.0, PREDICTOR
    fold: Fold = None

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine, GIVEN)
        self.classes = engine.classes
        self.count = require_rows(engine.sweep(Request(PREDICTOR, np.zeros(self.basis.size))).count)
        self.totals = engine.each(_class_weights, len(self.classes))
        if len(self.classes) < 2:
            raise DataError(f"{engine.labels['y']} has only one class, {self.classes[0]!r}.")
        _refuse_continuous(engine.labels["y"], self.classes, self.count)
        self.equations, self.weight = len(self.classes) - 1, float(self.totals.sum())
        self.mean_weight = self.weight / self.count

    def flat_start(self) -> np.ndarray:
        table, logs = np.zeros((self.equations, self.basis.size)), np.log(self.totals + 1e-6 * self.mean_weight)
        table[:, 0] = (logs[1:] - logs[0]) * self.basis.layout.intercept
        return table.ravel()

    def typical_curvature(self) -> float:
        return 1 / len(self.classes)

    def folded(self, low: float, high: float, inside: bool) -> "Multinomial":
        part = copy.copy(self)
        part.fold = low, high, float(inside)
        return part

    def deviance(self, loss: float) -> float:
        return 2 * loss

    def null_deviance(self) -> float:
        shares = (
            self.totals / self.weight
            if self.basis.layout.intercept
            else np.full(len(self.totals), 1 / len(self.totals))
        )
        return float(-2 * self.totals[self.totals > 0] @ np.log(shares[self.totals > 0]))

    def allowed(self, size: int) -> np.ndarray:
        return np.ones(size, bool) if self.aliased is None else np.tile(~self.aliased, self.equations)

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        size, count = self.basis.size, self.equations
        loss, packed = self.engine.each(_sums, beta.reshape(count, size), gram, self.fold)
        parts, square = [Sums.unpack(one, self.basis) for one in packed], None
        if gram:
            blocks = np.zeros((count, size, count, size))
            for (a, b), part in zip(
                [*((a, a) for a in range(count)), *itertools.combinations(range(count), 2)], parts, strict=True
            ):
                blocks[a, :, b] = blocks[b, :, a] = part.gram if a == b else -part.gram  # type: ignore[operator]
            square = blocks.reshape(len(beta), len(beta))
        score = np.concatenate([part.score for part in parts[:count]])
        return Point(beta, Sums(loss, 0, 0, 0, self.count, 0, score, square), loss, min(self.weight, 2 * abs(loss)))

    def recedes(self, direction: np.ndarray) -> bool:
        gained, harmed = self.engine.each(_recession, direction.reshape(self.equations, -1))
        return bool(harmed < 1e-15 * gained)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{label}:{name}" for label in self.classes[1:] for name in self.basis.layout.names)

    def to_user(self, beta: np.ndarray) -> np.ndarray:
        return np.concatenate([self.basis.to_user(own) for own in beta.reshape(self.equations, -1)])

    def report(self, solution: Solution, **fields: Any) -> Fit:
        allowed, basis = self.allowed(len(solution.beta)), self.basis
        explain(self.engine, solution, allowed, self.names)
        params = np.where(allowed, self.to_user(solution.beta), np.nan)
        root = solution.factor.full_root.reshape(self.equations, basis.size, -1) * basis.scale[:, None]
        root[:, 0] -= basis.shift @ root
        root = root.reshape(len(params), -1)
        cov = root @ root.T
        cov[~solution.factor.keep] = np.nan
        return plain_fit(self.names, params, cov, basis.layout, details={"classes": self.classes}, **fields)
