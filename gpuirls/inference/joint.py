"""The sandwich of a model with several predictors: a row's score is its K predictors' scores, each times its columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.arguments import vectors_of
from gpuirls.backends.dense import predictor
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls.inference.clusters import Bread, cluster_meat, score_totals
from gpuirls.inference.sandwich import CovarianceType, with_factors
from gpuirls.solvers.factor import Sandwich
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Problem
from gpuirls_kernels.portable.design import Combinations
from gpuirls_kernels.portable.joint import row_scores


@dataclass(frozen=True)
class _JointTerms:
    """A `TermsFunction` whose score has a line for each predictor, and which gives no curvature."""

    request: Request[Any]

    def __call__(self, context: object, device: Device, block: Block) -> tuple[Array, None]:
        request, bare = self.request, replace(block, offset=None)  # the row function places the offset itself
        eta = device.xp.concatenate([predictor(device, bare, beta) for beta in request.beta])
        scratch, scores = device.xp.empty(len(eta)), device.xp.empty(len(eta))
        inputs = request.predictors, eta, vectors_of(block), request.parameter_values
        device.map(row_scores(request.row), 0, block.rows, *inputs, scratch, scores)  # type: ignore[arg-type]
        return scores.reshape(request.predictors, -1), None


def _row_meat(context: object, device: Device, block: Block, terms: TermsFunction, bread: Bread) -> np.ndarray:
    scores, _ = terms(context, device, replace(block, freq=None))  # each repeat is a row of its own
    scores = scores if block.freq is None else scores * device.xp.sqrt(block.freq)
    size, whitener = bread.root.shape[1], device.put(bread.root)
    meat = device.xp.zeros((size, size))
    for _, totals in score_totals(device, block, Combinations(), scores, bread.scalars):
        white = totals @ whitener
        meat += white.T @ white
    return on_host(meat)


def joint_sandwich(
    problem: Problem, solution: Solution, errors: CovarianceType, terms: TermsFunction | None = None
) -> Sandwich:
    """Gives the robust or clustered covariance of a problem with several predictors.

    Any parameters after the problem's own are scalars, such as a log scale. `terms` then gives their scores too.
    """
    engine, root = problem.engine, solution.factor.full_root
    terms = terms or _JointTerms(problem.request(solution.beta))
    of_coefficients, of_scalars = np.split(root, [problem.size])
    seen = np.vstack([problem.to_user(of_coefficients.T).T, of_scalars])[root.any(axis=1)]
    bread = Bread(np.vstack([problem.coefficients_of(of_coefficients), of_scalars]), True, seen, len(of_scalars))
    if errors.kind == "cluster":
        meat, clustering = cluster_meat(engine, terms, bread, one_factor=errors.small_sample)
    else:
        meat, clustering = engine.each(_row_meat, terms, bread), None
    engine.log("sandwich")
    plain = Sandwich(root, meat, clustering=clustering)
    return with_factors(plain, errors, solution.point.sums.count, solution.factor.rank)
