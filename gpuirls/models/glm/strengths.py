"""What the penalty's options come to for each coefficient. The objective is glmnet's:

    deviance / (2 weight) + alpha sum_j factor_j (l1_ratio |s_j b_j| + (1 - l1_ratio) (s_j b_j)^2 / 2)

where s_j is column j's standard deviation, or one without `standardize`.
"""

import math

import numpy as np

from gpuirls.backends.request import Gram, prior_weights
from gpuirls.engine.moments import Moments, column_moments
from gpuirls.models.glm.coefficients import NamedCoefficients
from gpuirls.models.glm.penalties import Penalties
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.solvers.box import Box
from gpuirls.solvers.elastic_net import FORBIDDING, Penalty
from gpuirls.solvers.problem import Point

_CONSTANT = 1e-13  # a variance under this share of a column's mean square is rounding

# An automatic path, as in glmnet.
_PATH_LENGTH = 50
_TALL_PATH_END, _WIDE_PATH_END = 1e-4, 1e-2  # of its first penalty
_LEAST_L1_RATIO = 1e-3  # no ridge penalty zeroes a coefficient, so its path starts where this lasso's would
_JUST_ABOVE = 1 + 1e-7  # so that rounding lets no coefficient in at the first penalty
_LEAST_GRADIENT = 1e-300


class Strengths:
    def __init__(
        self,
        coefficients: NamedCoefficients,
        penalties: Penalties,
        box: Box | None,
        weight: float,
        moments: Moments | None = None,
        response_unit: float = 1.0,
    ) -> None:
        """`weight` is that of all the rows. The ridge part is divided by `response_unit`, as glmnet standardizes y too."""
        engine = coefficients.engine
        moments = moments or column_moments(engine)
        mean_squares = moments.squares / weight
        variances = mean_squares - (moments.sums / weight) ** 2
        deviations = np.sqrt(np.where(variances > _CONSTANT * mean_squares, variances, 0.0))
        deviations = coefficients.of_columns(deviations, 1.0)
        factors = penalties.by_coefficient(coefficients)
        units = deviations if penalties.standardize else coefficients.scale

        self.l1_ratio, self.weight, self._box = penalties.l1_ratio, weight, box
        self._is_tall = engine.rows > len(factors)
        self.squares = coefficients.of_columns(moments.squares, weight)
        # Each coefficient's weight in the two penalties.
        self.l1 = factors * units
        self.l2 = factors * units**2 / response_unit
        # A constant column adds nothing to an intercept.
        self.frozen = (deviations == 0) & coefficients.is_slope & engine.basis.layout.intercept

    @classmethod
    def at_flat_start(cls, problem: GlmProblem, penalties: Penalties, flat: Point) -> "Strengths":
        """Takes the columns' moments from the Gram of the `flat` point, where that can spare a sweep."""
        moments = _moments(problem, flat)
        return cls(problem.coefficients, penalties, problem.box, problem.weight, moments, problem.response_unit())

    def penalty(self, alpha: float, weight: float) -> Penalty:
        """Gives the penalty on the summed loss of rows of this weight. An infinite one frees only the unpenalized."""
        is_infinite = alpha == math.inf
        pinned = self.frozen | ((self.l1 > 0) & is_infinite)
        strength = 0.0 if is_infinite else alpha * weight
        l1, l2 = strength * self.l1_ratio * self.l1, strength * (1 - self.l1_ratio) * self.l2
        if (box := self._box) is None:
            return Penalty(np.where(pinned, FORBIDDING, l1), l2)
        nearest_zero = box.clip(np.zeros(len(l1)))
        box = Box(np.where(pinned, nearest_zero, box.lower), np.where(pinned, nearest_zero, box.upper))
        return Penalty(np.where(pinned & (nearest_zero == 0), FORBIDDING, l1), l2, box)

    def gradients(self, beta: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Gives the size of each score, or zero where a bound holds the coefficient against it."""
        return np.abs(np.where(self._box.is_blocked(beta, score), 0.0, score) if self._box else score)

    def automatic_alphas(self, beta: np.ndarray, score: np.ndarray) -> tuple[float, ...]:
        """Gives a path down from the least penalty that outweighs every score of the fit under an infinite one."""
        is_penalized = self.l1 > 0
        largest = (self.gradients(beta, score)[is_penalized] / self.l1[is_penalized]).max(initial=_LEAST_GRADIENT)
        first = _JUST_ABOVE * largest / self.weight / max(self.l1_ratio, _LEAST_L1_RATIO)
        return tuple(first * np.geomspace(1, _TALL_PATH_END if self._is_tall else _WIDE_PATH_END, _PATH_LENGTH))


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
