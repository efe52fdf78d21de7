"""What the penalty's options come to for each coefficient. The objective is glmnet's:

    deviance / (2 weight) + alpha sum_j factor_j (l1_ratio |s_j b_j| + (1 - l1_ratio) (s_j b_j)^2 / 2)

where s_j is column j's standard deviation, or one without `standardize`.
"""

import math

import numpy as np

from gpuirls.backends.request import Gram, prior_weights
from gpuirls.engine.moments import Moments, column_moments
from gpuirls.models.glm.penalties import Penalties
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.scoring import Scoring
from gpuirls.solvers.box import Box
from gpuirls.solvers.elastic_net import Penalty
from gpuirls.solvers.problem import Point

_CONSTANT = 1e-13  # a variance under this share of a column's mean square is rounding
_FORBIDDING = 1e150  # an L1 weight that holds a coefficient at zero


class Strengths:
    def __init__(self, problem: GlmProblem, penalties: Penalties, flat: Point) -> None:
        moments, basis, predictors = _moments(problem, flat), problem.basis, problem.facts.predictors
        mean_squares = moments.squares / problem.weight
        variances = mean_squares - (moments.sums / problem.weight) ** 2
        deviations = np.sqrt(np.where(variances > _CONSTANT * mean_squares, variances, 0.0))
        intercept = basis.layout.intercept
        factors = np.concatenate([np.zeros(int(intercept)), penalties.by_column(basis.layout.names[intercept:])])
        units = deviations if penalties.standardize else basis.scale

        self.l1_ratio, self._box = penalties.l1_ratio, problem.box
        self.squares = np.tile(moments.squares, predictors)
        # Each coefficient's weight in the two penalties.
        self.l1, self.l2 = np.tile(factors * units, predictors), np.tile(factors * units**2, predictors)
        if isinstance(problem, Scoring) and problem.family.name == "gaussian":  # glmnet standardizes y too
            self.l2 /= problem.response_deviation() or 1.0
        # A constant column adds nothing to an intercept.
        self.frozen = np.tile((deviations == 0) & intercept & (np.arange(basis.size) > 0), predictors)

    def penalty(self, alpha: float, weight: float) -> Penalty:
        """On the summed loss of rows that have this total weight. An infinite one leaves only the unpenalized free."""
        is_infinite = alpha == math.inf
        pinned, strength = self.frozen | ((self.l1 > 0) & is_infinite), 0.0 if is_infinite else alpha * weight
        l1, l2, box = strength * self.l1_ratio * self.l1, strength * (1 - self.l1_ratio) * self.l2, self._box
        if box is None:
            return Penalty(np.where(pinned, _FORBIDDING, l1), l2)
        nearest_zero = box.clip(np.zeros(len(l1)))
        box = Box(np.where(pinned, nearest_zero, box.lower), np.where(pinned, nearest_zero, box.upper))
        return Penalty(np.where(pinned & (nearest_zero == 0), _FORBIDDING, l1), l2, box)


def _moments(problem: GlmProblem, flat: Point) -> Moments:
    engine, size, gram = problem.engine, problem.basis.size, flat.sums.gram
    if gram is None:
        return column_moments(engine)
    has_one_curvature = problem.facts.linear or "offset" not in engine.labels
    if has_one_curvature and problem.basis.layout.intercept and gram[0, 0] > 0:  # its Gram is a multiple of X'WX
        gain = problem.weight / gram[0, 0]
        return Moments(gain * gram[0, :size], gain * gram.diagonal()[:size])
    sums = engine.sweep(prior_weights(size, Gram.EXACT, response=1.0))
    return Moments(sums.score, sums.known_gram.diagonal())
