"""What the strategy and the penalized fits ask of a GLM, whether it has one predictor or several."""

import abc
import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.models.glm.coefficients import NamedCoefficients
from gpuirls.solvers.problem import Point, Problem, Qr
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow
from gpuirls_kernels.rows.generic import Fold


class GlmProblem(Problem, abc.ABC):
    weight: float  # of all the rows
    opening: Code[AnyRow] | None = None  # the row function whose first step from zero is R's start, if there is one

    @property
    def names(self) -> tuple[str, ...]:
        """Of the coefficients."""
        return self.basis.layout.names

    @property
    def coefficients(self) -> NamedCoefficients:
        return NamedCoefficients.in_blocks(self.engine, self.names)

    def response_unit(self) -> float:
        """Gives the number by which a ridge penalty is divided."""
        return 1.0

    @property
    @abc.abstractmethod
    def rarest_outcome(self) -> float:
        """Its count for each row. It is one for a response that does not count events."""

    @abc.abstractmethod
    def on(self, sample: Engine, qr: Qr, aliased: np.ndarray) -> "GlmProblem":
        """The same model, on a sample of the rows."""

    @abc.abstractmethod
    def folded(self, fold: Fold) -> Self:
        """The same model, on the rows of one fold or on all but them."""

    def with_observed_curvature(self) -> Self:
        """The same model, whose Grams are Newton's and not Fisher's. They may steer, but give no standard errors."""
        return self

    def on_columns(self, kept: np.ndarray) -> Self:
        """The same model, with the columns in a mask."""
        narrower = copy.copy(self)
        narrower.engine = self.engine.on_columns(kept)
        narrower.basis = narrower.engine.basis
        narrower.box = self.box and self.box.of(np.tile(kept, self.facts.predictors))
        return narrower

    @property
    def shares_sweeps(self) -> bool:
        """Whether `evaluate_each` reads the rows once."""
        return False

    def evaluate_each(self, parts: Sequence[Self], betas: Sequence[np.ndarray]) -> list[Point]:
        """With no Gram. Each of the `parts` is this problem, or one that is `folded` from it."""
        return [part.evaluate(beta, Gram.NONE) for part, beta in zip(parts, betas, strict=True)]

    @abc.abstractmethod
    def flat_start(self) -> np.ndarray:
        """The intercepts that give every row about the mean response."""

    @abc.abstractmethod
    def begin(self, gram: Gram = Gram.EXACT, quickly: bool = False) -> Point:
        """The first point. `quickly` allows a start other than R's, where that spares iterations."""

    @abc.abstractmethod
    def score_point(self, beta: np.ndarray, residual_squares: float) -> Point:
        """The cheapest sweep that gives the score, and shows whether `beta` is in the model's domain."""

    @abc.abstractmethod
    def typical_curvature(self) -> float:
        """For a unit of weight."""

    @abc.abstractmethod
    def deviance(self, loss: float) -> float: ...

    @abc.abstractmethod
    def null_deviance(self) -> float:
        """With the offset, and the intercept if there is one."""
