"""Fewer Grams. The score decides the answer and the Gram only the speed, so cheap curvature serves until the end."""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from gpuirls.backends.protocol import Gram, Request
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.solvers.factor import TRUSTED_INFLATION, Factor
from gpuirls.solvers.irls import Outcome, Solution, distance, irls
from gpuirls.solvers.problem import Point, Problem
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import SCALARS

_MEMORY = 8
P = TypeVar("P", bound=Problem)


def approach(
    problem: Problem,
    evaluate: Callable[[np.ndarray], Point],
    point: Point,
    factor: Factor,
    tol: float,
    max_iter: int,
    slowest: float,
    unverified: bool = False,
) -> Solution:
    """Quasi-Newton steps on exact scores: `factor`'s curvature, corrected by the last few secants (Anderson's method).

    It pauses at its best point once two steps have each left more than `slowest` of the score. If the caller
    will check an `unverified` answer, it stops a sweep early, where the last rate says that the step will be enough.
    """
    positions, residuals, slow, ratio = [], [], 0, 1.0
    for iteration in itertools.count(1):
        problem.engine.log("score", point.sums.loss or None, point.beta)
        white = factor.whiten(point.sums.score)
        positions.append(point.beta + factor.colour(white))
        residuals.append(white)
        beta = positions[-1]
        if len(residuals) > 1:
            changes = np.diff(residuals[-_MEMORY:], axis=0)
            sizes = np.linalg.norm(changes, axis=1) + 1e-300
            mix = np.linalg.lstsq(changes.T / sizes, white, rcond=1e-8)[0] / sizes
            beta = beta - mix @ np.diff(positions[-_MEMORY:], axis=0)
        left = distance(problem, point, factor, factor.colour(white))
        if left * (ratio if unverified else 1) <= tol:
            return Solution(beta, point, factor, Outcome.CONVERGED, iteration)
        if iteration >= max_iter or slow >= 2:
            return Solution(beta if slow < 2 else point.beta, point, factor, Outcome.PAUSED, iteration)
        trial = evaluate(beta)
        ratio = (
            float(np.linalg.norm(factor.whiten(trial.sums.score)) / np.linalg.norm(white)) if trial.valid else np.inf
        )
        if not ratio < 1:
            break
        point, slow = trial, slow + (ratio > slowest)
    return Solution(point.beta, point, factor, Outcome.PAUSED, iteration)


def bare_newton(problem: Problem, opening: Code) -> tuple[np.ndarray, int] | None:
    """A start for a small problem, where IRLS's checks cost more than its sweeps; and the steps that it took.

    The `opening` row function gives the first step. None means that the steps did not converge as Newton's should.
    """
    engine, size = problem.engine, problem.basis.size
    beta, request, last = np.zeros(size), Request(opening, np.zeros(size), problem.k, Gram.EXACT), math.inf
    for iteration in range(8):
        packed = engine.packed(request)
        score, gram = packed[SCALARS : SCALARS + size], packed[SCALARS + size :]
        root, failed = lapack.dpptrf(size, gram)
        if not (iteration or failed):  # near an aliased column, the steps would wander
            diagonal = np.arange(1, size + 1).cumsum() - 1
            failed = (root[diagonal] ** 2 < 1e-6 * gram[diagonal]).any()
        step = lapack.dpptrs(size, root, score)[0]
        decrement = float(step @ score)
        if failed or not (decrement < last / 2 and math.isfinite(packed[0])):
            break
        if iteration:
            engine.log("irls", float(packed[0]), beta)
        beta = beta + step[problem.basis.layout.order]
        # Each decrement is about the square of the last, times a constant that the last two give.
        if iteration > 1 and decrement**3 <= engine.options.tol**2 * last**2 * problem.mean_weight * engine.rows:
            return beta, iteration
        request, last = problem.request(beta, Gram.EXACT), decrement if iteration else math.inf
    return None


def _sampling_step(engine: Engine, share: float) -> int:
    """The cheapest prime step by a count of sweeps, or 1 if plain IRLS is cheaper. A prime dodges periodic layouts."""
    size, (rough, exact) = engine.basis.size, engine.backend.costs()

    def sweeps(step: int) -> float:
        rate = 2 * math.sqrt(size * step / (share * engine.rows))  # how far a sample's Gram is from the whole one
        steps = math.log(1e-8) / math.log(rate) if rate < 0.75 else math.inf
        return 6 * (2 + rough) / step + steps + 1 + exact

    step = min((7, 11, 13, 17, 23, 31, 47, 67, 97, 149, 211, 307, 457, 701, 1009), key=sweeps)
    # A sample says little about a factor's rare levels, and a Gram of factors is cheap.
    cheap_factors = engine.basis.dense < size and exact < 3
    return step if not cheap_factors and sweeps(step) < 7 * (1 + exact) + 4 else 1


def sample_start(
    pose: Callable[[Engine], P], begin: Callable[[P, Gram], Point], engine: Engine, share: float
) -> tuple[np.ndarray, Factor, float] | None:
    """A sample's estimate, with its factor and spread scaled up to all the rows.

    `share` is the part of the rows that carry information, as with rare events.
    None means that no sample is worth it, or that it cannot stand in for the rows, as when it lacks a rare level.
    """
    step, options = _sampling_step(engine, share), engine.options
    if step == 1:
        return None
    sample = pose(engine.sample(step))
    sample.aliased, sample.has_qr = np.zeros(engine.basis.size, bool), False

    def thin(point: Point) -> bool:
        """Whether a column has only a few rows behind it, which say nothing of its curvature in the others."""
        squares = np.diagonal(point.sums.gram)  # type: ignore[arg-type]
        return squares.min() * sample.engine.rows < 100 * np.median(squares)

    def enough(point: Point, decrement: float) -> bool:
        return thin(point) or decrement < engine.basis.size * point.spread / point.sums.count

    try:
        rough = irls(sample, begin(sample, Gram.ROUGH), options.tol, 25, "sample", Gram.ROUGH, enough)
    except DataError:  # if the fault is in the data, the full fit will meet it too
        return None
    if (
        rough.outcome != Outcome.PAUSED
        or thin(rough.point)
        or not rough.factor.keep.all()
        or rough.factor.inflation > TRUSTED_INFLATION / 100
    ):
        return None
    return rough.beta, rough.factor.scaled(step), rough.point.spread * step
