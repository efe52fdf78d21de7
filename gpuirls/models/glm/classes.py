"""What a response of classes says before any fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError

_FEW_CLASSES = 20
_MOST_FRACTIONS = 100  # among the labels; more are measurements


class ClassWeights(NamedTuple):
    weights: np.ndarray
    nobs: float

    @classmethod
    def of(cls, engine: Engine, cost: str) -> "ClassWeights":
        """`cost` is a sentence on what each class adds to the model, for a refusal."""
        nobs = require_rows(engine.count_observations(columns=False))
        _check_classes(engine.labels["y"], engine.classes, nobs, cost)
        return cls(engine.each(_class_weights, len(engine.classes)), nobs)

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    @property
    def mean(self) -> float:
        """Of a row's weight."""
        return self.total / self.nobs

    @property
    def null_deviance(self) -> float:
        """Where each class has its own share of the weight."""
        weights = self.weights[self.weights > 0]
        return float(-2 * weights @ np.log(weights / self.total))


def _class_weights(context: object, device: Device, block: Block, classes: int) -> np.ndarray:
    weight = block.total_weight()
    return np.bincount(on_host(block.y).astype(np.intp), None if weight is None else on_host(weight), classes)


def _check_classes(label: str, classes: Sequence[object], nobs: float, cost: str) -> None:
    if len(classes) < 2:
        raise DataError(f"{label} has only one class, {classes[0]!r}.")
    fractions = sum(isinstance(level, float) and not level.is_integer() for level in classes)
    if (len(classes) > _FEW_CLASSES and 2 * len(classes) > nobs) or fractions > _MOST_FRACTIONS:
        raise DataError(
            f"{label} has {len(classes):,} classes in {nobs:,.0f} rows, so it looks continuous or like an id. {cost}. "
            "Use another family, or cut it into a few classes."
        )
