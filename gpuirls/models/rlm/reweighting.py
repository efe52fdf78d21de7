"""M-estimation as a problem for IRLS, and a quicker way to the same solution."""

import numpy as np
from scipy.special import ndtr

from gpuirls.backends.request import Gram, Request
from gpuirls.engine.median import median
from gpuirls.models.rlm.norm import MAD, Norm
from gpuirls.solvers.anderson import anderson
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Facts, Point, Problem
from gpuirls_kernels.rows import robust

# Huber's scale solves sum min(r^2, (d scale)^2) = df scale^2 E min(Z^2, d^2), for a standard normal Z.
_CLIP = 1.345  # d in Chen's equation 22
_INSIDE = 2 * ndtr(_CLIP) - 1
_CLIPPED_VARIANCE = _INSIDE + _CLIP**2 * (1 - _INSIDE) - 2 * _CLIP * np.exp(-(_CLIP**2) / 2) / np.sqrt(2 * np.pi)

_ROUNDING = 4e-16  # of the coefficients' total, as the columns' scale is about one
_TINY = 1e-150  # stands in for a scale of zero, and can still be squared
_DOUBT_A_DRIFT, _LEAST_DOUBT = 4, 1e-9  # the next median is sought within a few times the scale's last change

_SETTLED_DRIFT = 0.02
_MOST_LONG_STEPS = 8
_LONG_STEP = 0.1  # of the scale, in the fitted values' root mean square
_LEAST_MEAN_WEIGHT = 0.5  # below it, the weights differ too much for their mean to stand for them
_LEAST_MEAN_SLOPE = 0.4  # of psi, for a redescending norm to be nearly convex round the estimate
_SLOWEST_CONVEX_RATE, _SLOWEST_REDESCENDING_RATE = 0.7, 0.4


class Reweighting(Problem):
    """Each evaluation re-estimates the scale from the residuals, then weighs the rows."""

    def __init__(self, linear: Problem, norm: Norm, scale_guess: float, df: float) -> None:
        self.norm, self.df = norm, df
        self.scale = scale_guess if isinstance(norm.scale, str) else norm.scale
        self.drift = 1.0  # the scale's last relative change
        self._has_scale = False  # as against a guess
        facts = Facts(monotone=True, qr=linear.facts.qr)
        super().__init__(
            linear.engine, robust.fit(norm.name), norm.parameters(self.scale), facts, aliased=linear.aliased
        )

    def rounding(self, beta: np.ndarray) -> float:
        """Residuals below this are noise."""
        return max(_ROUNDING * float(np.abs(beta).sum()), _TINY)

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        before = self.scale
        if self.norm.estimates_scale:
            self.scale, self._has_scale = self._next_scale(beta), True
        self.drift, self.parameters = min(abs(self.scale - before) / self.scale, 1.0), self.norm.parameters(self.scale)
        sums = self.engine.sweep(self.request(beta, gram))
        # The MAD follows from beta, but Huber's scale is an iteration of its own, which must settle too.
        settling = self.norm.scale == "huber" and abs(self.scale - before) > self.rounding(beta)
        return Point(beta, sums, None, sums.squares, drift=self.drift if settling else 0.0)

    def _next_scale(self, beta: np.ndarray) -> float:
        scale, least = self.scale, self.rounding(beta)
        if self.norm.scale == "mad" or not self._has_scale:
            doubt = _DOUBT_A_DRIFT * self.drift + _LEAST_DOUBT
            scale = median(self.engine, Request(robust.residual_size(), beta), scale * MAD, doubt) / MAD
        if self.norm.scale == "huber":
            request = Request(robust.clipped(), beta, robust.Clip(_CLIP * max(scale, least)))
            scale = np.sqrt(self.engine.sweep(request).own.clipped_squares / (self.df * _CLIPPED_VARIANCE))
        return max(float(scale), least)


def accelerated(problem: Reweighting, start: np.ndarray, least_squares: Factor) -> Solution:
    """Score-only steps on the least-squares Gram. If they go badly, it pauses at a point on plain IRLS's own path."""
    options, convex, earlier = problem.engine.options, problem.norm.convex, 0

    def score(beta: np.ndarray) -> Point:
        return problem.evaluate(beta, Gram.NONE)

    if not convex and problem.norm.scale == "mad":
        # Which solution a redescending norm reaches is decided while the scale falls, so those steps are IRLS's own.
        first = problem.evaluate(start, Gram.EXACT)
        opening = irls(problem, first, options.tol, options.max_iter, pause=lambda *_: problem.drift < _SETTLED_DRIFT)
        if opening.outcome != Outcome.PAUSED:
            return opening
        start, earlier = opening.beta, opening.iterations
    point = score(start) if convex else _long_steps(problem, score(start), least_squares)

    mean_slope = point.sums.own.psi_slope / point.sums.count  # the Hessian is about this times X'X
    if point.valid and mean_slope > (0.0 if convex else _LEAST_MEAN_SLOPE):
        factor, slowest = (
            least_squares.scaled(mean_slope),
            _SLOWEST_CONVEX_RATE if convex else _SLOWEST_REDESCENDING_RATE,
        )
        found = anderson(problem, score, point, factor, options.tol, options.max_iter - earlier, slowest)
        if convex or found.outcome == Outcome.CONVERGED:
            return found.after(earlier)
    return Solution(start, point, least_squares, Outcome.PAUSED, earlier)


def _long_steps(problem: Reweighting, point: Point, least_squares: Factor) -> Point:
    """While steps are long, they keep to IRLS's length, with the mean weight standing for all the weights."""
    for _ in range(_MOST_LONG_STEPS):
        mean_weight = point.sums.own.robust_weight / point.sums.count
        white_step = least_squares.whiten(point.sums.score) / mean_weight
        is_long = np.linalg.norm(white_step) > _LONG_STEP * problem.scale * np.sqrt(point.sums.count)
        if not (mean_weight > _LEAST_MEAN_WEIGHT and is_long):
            break
        point = problem.evaluate(point.beta + least_squares.unwhiten(white_step), Gram.NONE)
    return point
