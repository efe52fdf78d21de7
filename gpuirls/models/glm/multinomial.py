"""The multinomial logit. The first class is the base, and each other class has its own coefficients."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.models.glm.classes import ClassWeights
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.solvers.joint import JointProblem
from gpuirls.solvers.problem import Facts, Point, Qr
from gpuirls_kernels.rows import multinomial
from gpuirls_kernels.rows.generic import EVERY_ROW, Fold

_EMPTY_CLASS = 1e-6  # of a row's weight. It gives a finite start to a class whose rows all weigh nothing.


class Multinomial(JointProblem, GlmProblem):
    def __init__(self, engine: Engine, qr: Qr = Qr.IF_NEEDED) -> None:
        self.classes = engine.classes
        self.class_weights = ClassWeights.of(engine, "A multinomial fit gives each class its own coefficients")
        self.weight = self.class_weights.total
        facts = Facts(
            predictors=len(self.classes) - 1,
            newton=True,
            eta_unit=1.0,
            mean_weight=self.class_weights.mean,
            qr=qr,
            separation=multinomial.separation(),
        )
        super().__init__(engine, multinomial.fit(), EVERY_ROW, facts)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{label}:{name}" for label in self.classes[1:] for name in self.basis.layout.names)

    @property
    def rarest_outcome(self) -> float:
        return self.class_weights.weights.min() / self.weight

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
            log_weights = np.log(self.class_weights.weights + _EMPTY_CLASS * self.facts.mean_weight)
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
        if not self.basis.layout.intercept:  # every class is equally likely
            return 2 * self.weight * float(np.log(len(self.classes)))
        return self.class_weights.null_deviance
