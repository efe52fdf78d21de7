"""The multinomial logit. The first class is the base, and each other class has its own coefficients."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.solvers.joint import JointProblem
from gpuirls.solvers.problem import Facts, Point, Qr
from gpuirls_kernels.rows import multinomial
from gpuirls_kernels.rows.generic import EVERY_ROW, Fold

_FEW_CLASSES = 20
_MOST_FRACTIONS = 100  # among the labels; more are measurements
_EMPTY_CLASS = 1e-6  # of a row's weight. It gives a finite start to a class whose rows all weigh nothing.


class Multinomial(JointProblem, GlmProblem):
    def __init__(self, engine: Engine, qr: Qr = Qr.IF_NEEDED) -> None:
        self.classes = engine.classes
        nobs = require_rows(engine.count_observations(columns=False))
        _check_classes(engine.labels["y"], self.classes, nobs)
        self.class_weights = engine.each(_class_weights, len(self.classes))
        self.weight = float(self.class_weights.sum())
        facts = Facts(
            predictors=len(self.classes) - 1,
            newton=True,
            eta_unit=1.0,
            mean_weight=self.weight / nobs,
            qr=qr,
            separation=multinomial.separation(),
        )
        super().__init__(engine, multinomial.fit(), EVERY_ROW, facts)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{label}:{name}" for label in self.classes[1:] for name in self.basis.layout.names)

    @property
    def rarest_outcome(self) -> float:
        return self.class_weights.min() / self.weight

    def on(self, sample: Engine, qr: Qr, aliased: np.ndarray) -> "Multinomial":
        other = copy.copy(self)
        other.engine, other.facts, other.aliased = sample, replace(self.facts, qr=qr), aliased
        return other

    def folded(self, fold: Fold) -> Self:
        part = copy.copy(self)
        part.parameters = fold
        return part

    def flat_start(self) -> np.ndarray:
        beta = np.zeros((self.facts.predictors, self.basis.size))
        if self.basis.layout.intercept:
            log_weights = np.log(self.class_weights + _EMPTY_CLASS * self.facts.mean_weight)
            beta[:, 0] = log_weights[1:] - log_weights[0]
        return beta.ravel()

    def begin(self, gram: Gram = Gram.EXACT, quickly: bool = False) -> Point:
        return self.evaluate(self.flat_start(), gram)

    def score_point(self, beta: np.ndarray, residual_squares: float) -> Point:
        return self.evaluate(beta, Gram.NONE)

    def typical_curvature(self) -> float:
        return 1 / len(self.classes)

    def deviance(self, loss: float) -> float:
        return 2 * loss

    def null_deviance(self) -> float:
        weights = self.class_weights[self.class_weights > 0]
        if not self.basis.layout.intercept:  # every class is equally likely
            return 2 * self.weight * float(np.log(len(self.classes)))
        return float(-2 * weights @ np.log(weights / self.weight))


def _class_weights(context: object, device: Device, block: Block, classes: int) -> np.ndarray:
    weight = block.total_weight()
    return np.bincount(on_host(block.y).astype(np.intp), None if weight is None else on_host(weight), classes)


def _check_classes(label: str, classes: Sequence[object], nobs: float) -> None:
    if len(classes) < 2:
        raise DataError(f"{label} has only one class, {classes[0]!r}.")
    fractions = sum(isinstance(level, float) and not level.is_integer() for level in classes)
    if (len(classes) > _FEW_CLASSES and 2 * len(classes) > nobs) or fractions > _MOST_FRACTIONS:
        raise DataError(
            f"{label} has {len(classes):,} classes in {nobs:,.0f} rows, so it looks continuous or like an id. A "
            "multinomial fit gives each class its own coefficients. Use another family, or cut it into a few classes."
        )
