"""The way to a GLM's answer. The score decides the answer and the Gram only the speed, so Grams are spared:

1. A sample of the rows gives a start, and a Gram that is nearly right.
2. Score sweeps, steered by that Gram, go nearly all the way.
3. Exact IRLS takes the last step. Its Gram proves convergence, and gives the standard errors.

Where a Gram costs little more than a read, as on tensor cores, Newton's steps go from stage 1 straight to the answer.
If no sample can stand in for the rows, IRLS itself goes near the answer, and its last Gram steers stage 2. A small
problem has no Grams worth sparing, and takes unchecked Newton steps in place of stages 1 and 2.
Whatever an earlier stage gives is only a start, so a stage that fails costs time and nothing else.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.solvers.anderson import anderson
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.newton import unchecked_newton
from gpuirls.solvers.problem import Point, Qr
from gpuirls.solvers.refine import refine
from gpuirls.solvers.sampling import WANTED_GAIN, Approximation, sample_approximation, takes_newton_steps

_ROWS_AN_EVENT_INFORMS = 4  # a rare event carries the information of this many balanced rows, whose variance is 1/4
_LEAST_INFORMATIVE = 1e-9
_COSTLY_GRAM = 0.75  # score sweeps. A cheaper one is not worth sparing once IRLS has begun.
_GRAMS_TO_FINISH = 3  # that IRLS would take from where the score sweeps begin
_FAST_RATE = 0.1  # score sweeps that gain a digit each go on, however cheap a Gram is

# Newton's last step squares the error, so the stages before it may stop this far above the tolerance. What is left
# then moves the standard errors by less than the tolerance.
_SCORE_SWEEP_SLACK, _LAST_STEP_SLACK = 10, 30
# Fisher scoring's leaves a share of the error. That is under 1 / this, if even a step on a stale Gram left no more.
_SCORING_SLACK = 10

# In units of the dispersion, a decrement between these is near the answer: the Gram hardly changes any more, but one
# Newton step is still far from enough.
_ONE_STEP_AWAY, _NEAR_FOR_EACH_COEFFICIENT = 1e-5, 10


class Start(NamedTuple):
    beta: np.ndarray | None = None  # None: the model's own start
    iterations: int = 0  # that led to it. With none, it is the user's, and must be valid.
    contracts: bool = False  # a step from it is known to gain a factor of `_SCORING_SLACK`


def solve(problem: GlmProblem, start: Start, shortcuts: bool) -> Solution:
    engine, facts = problem.engine, problem.facts
    if facts.linear:
        return _exact_irls(problem, start) if problem.box else refine(engine, _exact_irls(problem, start))
    if not shortcuts:
        return _exact_irls(problem, start)
    if engine.is_large(facts.predictors):
        return _solve_large(problem, start)
    if start.beta is None and facts.newton and problem.opening and not (engine.options.bounded or problem.box):
        start = Start(*unchecked_newton(problem, problem.opening) or start)
    return _exact_irls(problem, start)


def _solve_large(problem: GlmProblem, start: Start) -> Solution:
    engine, facts, by_newton = problem.engine, problem.facts, takes_newton_steps(problem)
    if start.beta is None and (sampled := _from_sample(problem)):
        start = Start(sampled.beta, iterations=1) if by_newton else score_sweeps(problem, sampled) or start
    if by_newton or engine.backend.costs(facts.predictors).exact <= _COSTLY_GRAM:
        return _exact_irls(problem, start, quickly=True)

    def is_near(point: Point, decrement: float) -> bool:
        return _ONE_STEP_AWAY < decrement / point.dispersion < _NEAR_FOR_EACH_COEFFICIENT * problem.size

    solution = _exact_irls(problem, start, quickly=True, pause=is_near)
    if solution.outcome != Outcome.PAUSED:
        return solution
    near = Approximation(solution.beta, solution.factor, solution.point.residual_squares)
    nearer = score_sweeps(problem, near) or Start(solution.point.beta)
    return _exact_irls(problem, nearer._replace(iterations=solution.iterations + nearer.iterations), quickly=True)


def _from_sample(problem: GlmProblem) -> Approximation | None:
    def begin(rows: Engine) -> tuple[GlmProblem, Point]:
        # A column that is aliased in the sample may not be so in all the rows, so none is looked for.
        sample = problem.on(rows, Qr.NEVER, aliased=np.zeros(problem.basis.size, bool))
        return sample, sample.begin(Gram.ROUGH, quickly=True)

    informative = min(1.0, max(_ROWS_AN_EVENT_INFORMS * problem.rarest_outcome, _LEAST_INFORMATIVE))
    return sample_approximation(problem, begin, informative)


def score_sweeps(problem: GlmProblem, near: Approximation) -> Start | None:
    """To where one exact Gram will usually finish. None if `near` is outside the model's domain on some row."""
    engine, facts = problem.engine, problem.facts
    lengths: list[float] = []  # of the whitened scores

    def evaluate(beta: np.ndarray) -> Point:
        point = problem.score_point(beta, near.residual_squares)
        if problem.box and point.valid:  # the steps then lead to where the score and the bounds' reactions balance
            reactions = problem.box.newton_step(near.factor, beta, point.sums.score).reactions
            point = replace(point, sums=replace(point.sums, score=point.sums.score + reactions))
        lengths.append(float(np.linalg.norm(near.factor.whiten(point.sums.score))))
        return point

    point = evaluate(near.beta)
    if not point.valid:
        return None
    # Past this rate, IRLS would be quicker than the sweeps still to come.
    irls_cost = _GRAMS_TO_FINISH * (1 + engine.backend.costs(facts.predictors).exact)
    slowest = max(_FAST_RATE, WANTED_GAIN ** (1 / irls_cost))
    tol = engine.options.tol * (_SCORE_SWEEP_SLACK if facts.newton else _SCORING_SLACK)
    found = anderson(problem, evaluate, point, near.factor, tol, engine.options.max_iter, slowest, unverified=True)
    contracts = len(lengths) > 1 and bool((np.diff(np.log(lengths)) < -np.log(_SCORING_SLACK)).all())
    return Start(found.beta, found.iterations, contracts)


def _exact_irls(
    problem: GlmProblem, start: Start, quickly: bool = False, pause: Callable[[Point, float], bool] | None = None
) -> Solution:
    options = problem.engine.options
    point = None if start.beta is None else problem.evaluate(problem.feasible(start.beta), Gram.EXACT)
    if point is None or (start.iterations and not point.valid):
        point = problem.begin(quickly=quickly)
    slack = _LAST_STEP_SLACK if problem.facts.newton else _SCORING_SLACK if start.contracts else 1
    tol = options.tol * (slack if start.iterations else 1)
    return irls(problem, point, tol, max(options.max_iter - start.iterations, 0), pause=pause).after(start.iterations)
