"""A start from every n-th row: its estimate is near the answer, and its Gram is near that of all the rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.solvers.factor import TRUSTED_INFLATION, Factor
from gpuirls.solvers.irls import Outcome, irls
from gpuirls.solvers.problem import Point, Problem

_STEPS = (7, 11, 13, 17, 23, 31, 47, 67, 97, 149, 211, 307, 457, 701, 1009)  # a prime dodges periodic layouts
_SHORT_STEPS = (2, 3, 5)
# A sample's rows for each coefficient. In simulated logistic fits, three Newton steps reach the tolerance from the
# first number, unless the classes are nearly separated. Under the second, a sample spares less than it costs.
_AMPLE_ROWS, _FEWEST_ROWS = 500, 50

# A count of sweeps chooses the step.
_USUAL_ITERATIONS = 7  # of plain IRLS
_SAMPLE_ITERATIONS = 6
_STRIDED_READ = 2  # a sample's row takes this many times as long to read, as nothing can be prefetched
_PLAIN_OVERHEAD = 4  # sweeps' worth of logarithms in plain IRLS's losses, which score sweeps are spared
WANTED_GAIN = 1e-8  # from the sample's error to the tolerance
_SLOWEST_RATE = 0.75
_CHEAP_GRAM = 3  # score sweeps
_ROWS_A_LEVEL = 300  # of the sample, on average

_MOST_SAMPLE_ITERATIONS = 25
_LEAST_ROWS_BEHIND_A_COLUMN = 100
_LARGEST_INFLATION = TRUSTED_INFLATION / 100  # a float32 Gram has no digits beyond it


class Approximation(NamedTuple):
    """Coefficients near the answer, with a factor and residual squares that are near those of all the rows."""

    beta: np.ndarray
    factor: Factor
    residual_squares: float


def takes_newton_steps(problem: Problem) -> bool:
    """Whether the way on from a sample is by Newton's steps, and not by score sweeps."""
    return problem.facts.newton and problem.engine.backend.costs(problem.facts.predictors).favour_newton


def sampling_step(problem: Problem, informative: float) -> int:
    """The step that makes the whole fit cheapest, or 1 if that is plain IRLS.

    `informative` is the share of the rows that carry information, which is small if events are rare.
    """
    engine, basis = problem.engine, problem.basis
    rough, exact, _ = engine.backend.costs(problem.facts.predictors)
    by_newton = takes_newton_steps(problem)

    def sweeps(step: int) -> float:
        # By Marchenko and Pastur, a Gram of m rows is within 2 sqrt(p / m) of the whole one. A score sweep gains that.
        rate = 2 * math.sqrt(basis.size * step / (informative * engine.rows))
        score_sweeps = math.log(WANTED_GAIN) / math.log(rate) if rate < _SLOWEST_RATE else math.inf
        # Each of Newton's steps doubles the digits that are right, where a score sweep adds the same number again.
        on_all_rows = math.log2(score_sweeps) * (1 + exact) if by_newton else score_sweeps
        return _SAMPLE_ITERATIONS * (_STRIDED_READ + rough) / step + on_all_rows + 1 + exact

    step = min(_STEPS, key=sweeps)
    if by_newton:
        return _dense_enough(step, informative * engine.rows / basis.size)
    has_rare_levels = engine.rows < step * _ROWS_A_LEVEL * (basis.size - basis.dense)
    if has_rare_levels and exact < _CHEAP_GRAM:  # a sample says little about them
        return 1
    return step if sweeps(step) < _USUAL_ITERATIONS * (1 + exact) + _PLAIN_OVERHEAD else 1


def _dense_enough(cheapest: int, rows_a_coefficient: float) -> int:
    """Newton's steps double the digits only from near the answer, so a thin sample would cost a sweep more."""
    steps = [step for step in (*_SHORT_STEPS, *_STEPS) if step <= min(cheapest, rows_a_coefficient / _AMPLE_ROWS)]
    return max(steps, default=_SHORT_STEPS[0] if rows_a_coefficient >= _SHORT_STEPS[0] * _FEWEST_ROWS else 1)


def sample_approximation(
    problem: Problem, begin: Callable[[Engine], tuple[Problem, Point]], informative: float
) -> Approximation | None:
    """`begin` poses the same problem on a sample's engine, and gives its first point.

    None means that no sample is worth it, or that it cannot stand in for the rows, as when it lacks a rare level.
    """
    step = sampling_step(problem, informative)
    if step == 1:
        return None
    engine, too_thin = problem.engine.sample(step), False

    def is_enough(point: Point, decrement: float) -> bool:
        """A step within the sample's own standard errors brings it no nearer to the answer."""
        nonlocal too_thin
        too_thin = _has_thin_column(point, problem, engine.rows)
        return too_thin or decrement < problem.size * point.dispersion

    try:
        sample, first = begin(engine)
        found = irls(sample, first, engine.options.tol, _MOST_SAMPLE_ITERATIONS, "sample", Gram.ROUGH, is_enough)
    except DataError:  # if the fault is in the data, the full fit will meet it too
        return None
    if found.outcome != Outcome.PAUSED or too_thin:
        return None
    if not found.factor.keep.all() or found.factor.inflation > _LARGEST_INFLATION:
        return None
    return Approximation(found.beta, found.factor.scaled(step), found.point.residual_squares * step)


def _has_thin_column(point: Point, problem: Problem, rows: int) -> bool:
    """Whether a column has only a few rows behind it, which say nothing of its curvature in the others."""
    squares = point.sums.known_gram.diagonal().reshape(problem.facts.predictors, -1)
    return bool((squares.min(axis=1) * rows < _LEAST_ROWS_BEHIND_A_COLUMN * np.median(squares, axis=1)).any())
