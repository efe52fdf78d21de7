"""The estimating equations, as a problem for IRLS.

With the GLM's working weights W, its Pearson residuals r and a block-diagonal working correlation R:

    score = X' W^(1/2) R^-1 r        Gram = X' W^(1/2) R^-1 W^(1/2) X
"""

from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines, sums_of_terms
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.models.gee.correlations import Inverse, Pairs, Parameter, WorkingCorrelation, cluster_bounds
from gpuirls.models.glm.scoring import Scoring
from gpuirls.solvers.problem import Facts, Point, Problem, Qr
from gpuirls_kernels.rows import Nothing

_LEAST_ROOT_WEIGHT = 1e-150  # divides the score of a row of weight zero, which is zero too
_LEAST_SCALE = 1e-300  # and the residuals' products in an exact fit


class Equations(Problem, Generic[Parameter]):
    """Each evaluation re-estimates the scale and, unless the user has fixed it, the correlation."""

    scale: float
    parameter: Parameter

    def __init__(self, glm: Scoring, structure: WorkingCorrelation[Parameter], fixed: ArrayLike | None) -> None:
        super().__init__(
            glm.engine, glm.row, glm.parameters, Facts(eta_unit=glm.facts.eta_unit, qr=Qr.NEVER), aliased=glm.aliased
        )
        self.glm, self.structure = glm, structure
        self.clusters, self.pairs = self.engine.each(_count_clusters_and_pairs, structure)
        self.estimates_correlation = fixed is None
        if fixed is not None:
            self.parameter = structure.checked(fixed, self.pairs)

    def terms(self, beta: np.ndarray) -> "CorrelatedTerms[Parameter]":
        return CorrelatedTerms(self.request(beta), self.structure, self.parameter)

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        """The point has no loss, since these equations are not the gradient of one."""
        independent = self.glm.evaluate(beta, Gram.NONE)
        if not independent.valid:
            return independent
        pearson = independent.sums.squares
        self.scale = pearson / max(independent.sums.count - self.rank(), 1)
        if self.estimates_correlation:
            products = self.engine.each(_residual_products, self.request(beta), self.structure)
            self.parameter = self.structure.estimate(products, self.pairs, max(self.scale, _LEAST_SCALE), self.rank())

        correlated = self.engine.each(_score_and_gram, self.terms(beta), gram)
        sums = replace(independent.sums, score=correlated.score, gram=correlated.gram)
        return Point(beta, sums, None, independent.residual_squares)


@dataclass(frozen=True)
class CorrelatedTerms(Generic[Parameter]):
    """Each row's entry of W^(1/2) R^-1 r, and its weight."""

    request: Request[Any]  # for the GLM's own terms
    structure: WorkingCorrelation[Parameter]
    parameter: Parameter

    def __call__(self, context: object, device: Device, block: Block) -> tuple[Array, Array]:
        return self.under(self.structure.inverse(device, block, self.parameter), device, block)

    def under(self, inverse: Inverse, device: Device, block: Block) -> tuple[Array, Array]:
        residual, root_weight = _pearson_residuals(device, block, self.request)
        return root_weight * inverse.times(device, residual), root_weight**2


def _pearson_residuals(device: Device, block: Block, request: Request[Any]) -> tuple[Array, Array]:
    """They carry the link's sign, which cancels. Also W^(1/2)."""
    score, curvature = device.terms(block, request)
    root_weight = device.xp.sqrt(curvature)
    return score / device.xp.maximum(root_weight, _LEAST_ROOT_WEIGHT), root_weight


def _count_clusters_and_pairs(
    context: object, device: Device, block: Block, structure: WorkingCorrelation[Parameter]
) -> tuple[int, Pairs]:
    return len(cluster_bounds(block)) - 1, structure.pairs(block)


def _residual_products(
    context: object, device: Device, block: Block, request: Request[Any], structure: WorkingCorrelation[Parameter]
) -> Parameter:
    residual, _ = _pearson_residuals(device, block, request)
    return structure.products(device, block, residual)


def _score_and_gram(
    context: object, device: Device, block: Block, terms: CorrelatedTerms[Parameter], gram: Gram
) -> Sums[Nothing]:
    """The Gram is that of the inverse's diagonal part, plus that of its L'L."""
    inverse = terms.structure.inverse(device, block, terms.parameter)
    score, weight = terms.under(inverse, device, block)
    sums = sums_of_terms(device, block, score, inverse.diagonal * weight, gram)
    if not (gram and inverse.clusters):
        return sums
    return replace(sums, gram=sums.known_gram + _gram_of_lines(device, block, inverse, weight))


def _gram_of_lines(device: Device, block: Block, inverse: Inverse, weight: Array) -> np.ndarray:
    """sign * (L W^(1/2) X)' (L W^(1/2) X)."""
    total = device.xp.zeros((device.basis.size, device.basis.size))
    for _, piece in lines(device, block, inverse.root, weight):
        total += piece.T @ piece
    return inverse.sign * on_host(total)
