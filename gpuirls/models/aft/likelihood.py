"""The likelihood of censored times, maximized by Newton's method in the coefficients and the log of the scale.

The scale is one number for all rows, so it needs no predictor of its own: it borders the coefficients' Gram.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import Gram, Request
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.solvers.factor import cholesky
from gpuirls.solvers.problem import Facts, Point, Problem, Qr
from gpuirls_kernels.rows import aft
from gpuirls_kernels.rows.aft import LogScale, ScaleSums

_LONGEST_SCALE_STEP = 2.0  # in log scale. A longer Newton step shows a curvature that cannot be trusted.


class Censoring(NamedTuple):
    """`rows.aft` defines these."""

    law: str
    logged: bool
    events: bool


@dataclass(frozen=True)
class _Scores:
    """A `TermsFunction` that gives a line of the rows' scores for each request, and no curvature."""

    requests: list[Request[Any]]

    def __call__(self, context: object, device: Device, block: Block) -> tuple[Array, None]:
        scores = [device.terms(block, request)[0] for request in self.requests]
        return device.xp.concatenate(scores).reshape(len(scores), -1), None


class Likelihood(Problem):
    """A `beta` that is longer than the design ends in log scale. Otherwise the scale is fixed at one."""

    def __init__(
        self, engine: Engine, censoring: Censoring, weight: float, nobs: float, aliased: np.ndarray | None
    ) -> None:
        separation = aft.separation(censoring.logged, censoring.events)
        facts = Facts(newton=True, mean_weight=weight / nobs, qr=Qr.NEVER, separation=separation)
        super().__init__(engine, aft.fit(*censoring), LogScale(0.0), facts, aliased=aliased)
        self.censoring, self.weight = censoring, weight

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        free_scale = len(beta) > self.size
        request = replace(self.request(beta, gram), parameters=LogScale(beta[-1] if free_scale else 0.0))
        sums = self.engine.sweep(request)
        if free_scale:
            sums = replace(sums, score=np.append(sums.score, sums.own.score))
            if sums.gram is not None and np.isfinite(sums.loss + sums.gram.trace()):
                border = self.engine.sweep(
                    Request(aft.scale_score(*self.censoring), request.beta, request.parameters, repeated=True)
                )
                sums = replace(sums, gram=self._bordered(sums.gram, border.score, sums.own))
        return Point(beta, sums, sums.loss, residual_squares=self.weight)  # a standardized residual is about one

    def scores(self, beta: np.ndarray) -> TermsFunction:
        """Gives each row's score in eta and, if the scale is free, in log scale."""
        free_scale = len(beta) > self.size
        in_eta = replace(self.request(beta), parameters=LogScale(beta[-1] if free_scale else 0.0))
        return _Scores([in_eta, replace(in_eta, row=aft.row_scale_score(*self.censoring))] if free_scale else [in_eta])

    def _bordered(self, gram: np.ndarray, border: np.ndarray, scale: ScaleSums) -> np.ndarray:
        """Far from the optimum the loss is not convex in log scale. There, the scale takes a bounded step by itself."""
        corner, slope = scale.curvature, abs(scale.score)
        profile_curvature = corner - border @ cholesky(gram, self.allowed()).solve(border)
        if not profile_curvature > slope / _LONGEST_SCALE_STEP:
            border, corner = np.zeros_like(border), max(corner, slope)
        return np.block([[gram, border[:, None]], [border, corner]])
