"""Robust regression by M-estimation, after MASS."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from scipy.special import ndtr

from gpuirls.backends.protocol import Gram, Request
from gpuirls.design.checks import WHOLE_REPEATS
from gpuirls.engine.engine import Engine
from gpuirls.engine.median import median
from gpuirls.errors import DataError, choice, number
from gpuirls.fitting.exact_fit import ROUNDING
from gpuirls.fitting.report import covariance_vectors, given_start, report, residual_df
from gpuirls.fitting.run import Model, run
from gpuirls.inference.sandwich import sandwich
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.least_squares import least_squares
from gpuirls.solvers.problem import Point, Problem
from gpuirls.solvers.shortcut import approach
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows.norms import NORMS

SIZE = Code("rows.robust.size")
MAD = 0.6745
_CLIP = 1.345  # d in Chen's equation 22
_INSIDE = 2 * ndtr(_CLIP) - 1
_CLIPPED_VARIANCE = _INSIDE + _CLIP**2 * (1 - _INSIDE) - 2 * _CLIP * np.exp(-(_CLIP**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Norm:
    name: str
    tuning: tuple[float, ...]
    scale: str | float

    @classmethod
    def of(cls, norm: Any, tuning: Any, scale: Any) -> "Norm":
        usual = NORMS[choice("norm", norm, NORMS)].tuning
        own = usual if tuning is None else tuple(number("tuning", value) for value in np.atleast_1d(tuning).tolist())
        if len(own) != len(usual) or (len(own) == 3 and not own[0] <= own[1] < own[2]):
            raise DataError(f"tuning for {norm} is {'three rising numbers' if len(usual) == 3 else 'one number'}.")
        return cls(
            norm, own, choice("scale", scale, ("mad", "huber")) if isinstance(scale, str) else number("scale", scale)
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {"norm": self.name, "tuning": list(self.tuning), "scale": self.scale}


def rlm(
    X: Any = None,
    y: Any = None,
    *,
    norm: str = "huber",
    tuning: Any = None,
    scale: str | float = "mad",
    cov: str = "model",
    groups: Any = None,
    solver: str = "auto",
    **options: Unpack[Common],
) -> Fit:
    """Fit a robust linear model to `(formula, data)` or `(X, y)`, from a least-squares start.

    `scale` is "mad", "huber" or a fixed number. `solver="cholesky"` is plain IRLS, with a Gram in every iteration.
    """

    def describe() -> Model:
        chosen = Norm.of(norm, tuning, scale)
        settings = chosen.settings | {"cov": cov, "solver": choice("solver", solver, ("auto", "cholesky", "qr"))}
        vectors = covariance_vectors(cov, groups)
        return Model("rlm", settings, lambda engine: _fit(engine, chosen, cov, solver), vectors, rules=[WHOLE_REPEATS])

    return run(describe, X, y, options)


class Reweighting(Problem):
    """Each evaluation re-estimates the scale from the residuals, then weighs the rows."""

    monotone = True

    def __init__(self, engine: Engine, norm: Norm, guess: float, df: float) -> None:
        super().__init__(engine, Code("rows.robust.fit", (norm.name,)))
        self.norm, self.df, self.started = norm, df, False
        self.scale, self.drift = guess if isinstance(norm.scale, str) else norm.scale, 1.0

    def rounding(self, beta: np.ndarray) -> float:
        """Residuals below this are noise: the columns' scale is about one."""
        return max(4e-16 * float(np.abs(beta).sum()), 1e-150)

    def _rescale(self, beta: np.ndarray) -> float:
        if not isinstance(self.norm.scale, str):
            return self.norm.scale
        scale = self.scale
        if self.norm.scale == "mad" or not self.started:
            scale = median(self.engine, Request(SIZE, beta), scale * MAD, 4 * self.drift + 1e-9) / MAD
        if self.norm.scale == "huber":
            clipped = self.engine.sweep(Request(SIZE, beta, (_CLIP * max(scale, self.rounding(beta)),))).a
            scale = np.sqrt(clipped / (self.df * _CLIPPED_VARIANCE))
        return max(float(scale), self.rounding(beta))

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        before, self.scale = self.scale, self._rescale(beta)
        self.drift, self.started = min(abs(self.scale - before) / self.scale, 1.0), True
        self.k = (self.scale, *self.norm.tuning)
        sums = self.engine.sweep(self.request(beta, gram))
        # The MAD follows from beta, but Huber's scale is an iteration of its own, which must settle too.
        settling = self.norm.scale == "huber" and abs(self.scale - before) > self.rounding(beta)
        return Point(beta, sums, None, sums.a, self.drift * settling)


def _accelerated(problem: Reweighting, start: np.ndarray, ordinary: Solution) -> Solution:
    """Score-only steps on the least-squares Gram. If they go badly, it pauses at a point on plain IRLS's own path."""
    options, convex, earlier = problem.engine.options, NORMS[problem.norm.name].convex, 0

    def score(beta: np.ndarray) -> Point:
        return problem.evaluate(beta, Gram.NONE)

    if not convex and problem.norm.scale == "mad":
        # Which solution a redescending norm reaches is decided while the scale falls, so those steps are IRLS's own.
        first = problem.evaluate(start, Gram.EXACT)
        opening = irls(problem, first, options.tol, options.max_iter, pause=lambda *_: problem.drift < 0.02)
        if opening.outcome != Outcome.PAUSED:
            return opening
        start, earlier = opening.beta, opening.iterations
    point = score(start)
    for _ in range(0 if convex else 8):  # long steps keep to IRLS's length, with the mean weight standing for them all
        weight = point.sums.c / point.sums.count
        white = ordinary.factor.whiten(point.sums.score) / weight
        if not (weight > 0.5 and np.linalg.norm(white) > 0.1 * problem.scale * np.sqrt(point.sums.count)):
            break
        point = score(point.beta + ordinary.factor.colour(white))
    bend = point.sums.b / point.sums.count
    if point.valid and bend > (0.0 if convex else 0.4):
        factor, budget = ordinary.factor.scaled(bend), options.max_iter - earlier
        found = approach(problem, score, point, factor, options.tol, budget, 0.7 if convex else 0.4)
        if convex or found.outcome == Outcome.CONVERGED:
            return replace(found, iterations=found.iterations + earlier)
    return Solution(start, point, ordinary.factor, Outcome.PAUSED, earlier)


def _fit(engine: Engine, norm: Norm, cov: str, solver: str) -> Fit:
    options = engine.options
    linear, ordinary = least_squares(engine, solver == "qr", polish=False)
    if "freq" in engine.labels and isinstance(norm.scale, str):
        engine.check_rules()
    df = residual_df(linear, ordinary)
    problem = Reweighting(
        engine, norm, np.sqrt(ordinary.point.spread / ordinary.point.sums.count), df if df > 0 else 1.0
    )
    problem.aliased, problem.force_qr = linear.aliased, linear.force_qr

    start = given_start(engine)
    solution = replace(ordinary, beta=ordinary.beta if start is None else start, outcome=Outcome.PAUSED, iterations=0)
    worthwhile = engine.large and (NORMS[norm.name].convex or engine.backend.costs()[1] > 1.2)
    if solver == "auto" and worthwhile and norm.scale != "huber":
        solution = _accelerated(problem, solution.beta * linear.allowed(engine.basis.size), ordinary)
    if solution.outcome == Outcome.PAUSED:
        earlier, first = solution.iterations, problem.evaluate(solution.beta, Gram.EXACT)
        solution = irls(problem, first, options.tol, max(options.max_iter - earlier, 0))
        solution = replace(solution, iterations=solution.iterations + earlier)
    return _report(problem, solution, ordinary, cov)


def huber_dispersion(psi_squares: float, bends: float, bend_squares: float, count: float, rank: int) -> float:
    """What multiplies the inverse of X'X in Huber's H1, from the sums of (scale * psi)^2, psi' and psi'^2."""
    mean = np.float64(bends) / count
    correction = 1 + rank * (bend_squares - count * mean**2) / np.float64(count - 1) / (count * mean**2)
    return float(psi_squares / (count - rank) * (correction / mean) ** 2) if count > rank else np.nan


def _report(problem: Reweighting, solution: Solution, ordinary: Solution, cov: str) -> Fit:
    engine, sums, beta = problem.engine, solution.point.sums, solution.point.beta
    bending = Problem(engine, Code("rows.robust.bread", (problem.norm.name,)), problem.k)
    bending.aliased, bending.repeated = problem.aliased, False
    bent = bending.evaluate(beta, Gram.NONE if cov == "model" else Gram.EXACT)
    covariance: Any
    if cov == "model":
        covariance = huber_dispersion(sums.a, sums.b, bent.sums.a, sums.count, len(ordinary.factor.root))
    else:
        hat = problem.factorize(problem.evaluate(beta, Gram.EXACT)) if cov in ("HC2", "HC3") else None
        covariance = sandwich(engine, cov, problem.terms(beta), bending.factorize(bent), sums.count, hat)
    exact = isinstance(problem.norm.scale, str) and problem.scale <= problem.rounding(beta)
    if isinstance(problem.norm.scale, str) and problem.scale <= ROUNDING * np.abs(beta) @ (
        1 + np.abs(engine.basis.moved)
    ):
        engine.warn(
            UserWarning(
                "The scale is zero but for rounding: half of the rows or more lie exactly on the fit. The coefficients "
                "are those of these rows, and the standard errors mean nothing. A fixed scale= uses all the rows."
            )
        )
    final = replace(solution, factor=ordinary.factor) if solution.outcome != Outcome.SINGULAR else solution
    return report(
        problem,
        final,
        covariance,
        hat=ordinary.factor,
        scale=0.0 if exact else problem.scale,
        objective=sums.loss,
    )
