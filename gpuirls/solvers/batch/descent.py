"""A batch's steps: IRLS's, or quasi-Newton ones that need no Gram. Each member has its own step control."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuirls.backends.batch import BatchSums, of_members
from gpuirls.backends.request import Gram
from gpuirls.solvers.batch import Batch, Sweeps
from gpuirls.solvers.batch.factor import factorize, is_trusted, unwhiten, variances, whiten
from gpuirls.solvers.convergence import step_yardstick
from gpuirls.solvers.line_search import OVERSHOOT, is_acceptable, loss_noise
from gpuirls.solvers.problem import Facts, residual_squares
from gpuirls.solvers.separation import LONG_STEP, vanished_gain

_MOST_SWEEPS = 60  # a member that needs more is not an easy one
_SHORTEST_STEP = 2.0**-12


@dataclass(frozen=True)
class Descent:
    """Where each member stands. It is changed in place."""

    point: np.ndarray  # the coefficients of the `sums`
    steps: np.ndarray  # the next
    sums: BatchSums
    roots: np.ndarray  # R, where R R' is the inverse Gram or stands in for it
    decrements: np.ndarray
    settled: np.ndarray
    iterations: np.ndarray

    @classmethod
    def at(cls, beta: np.ndarray, sums: BatchSums, roots: np.ndarray) -> "Descent":
        count, steps = len(beta), np.zeros(beta.shape)
        return cls(beta.copy(), steps, sums, roots, np.zeros(count), np.zeros(count, bool), np.zeros(count, int))

    @property
    def beta(self) -> np.ndarray:
        return self.point + self.steps

    @property
    def least_loss(self) -> np.ndarray:
        """At `beta`. The step there gains half its decrement."""
        return self.sums.loss - self.decrements / 2


class _Verdict(NamedTuple):
    settled: np.ndarray
    is_well_conditioned: np.ndarray


class _Method(NamedTuple):
    gram: Gram
    # Both take the numbers of some members. The first renews their roots, from the sums at the end of their last steps.
    learn: Callable[[np.ndarray, BatchSums, np.ndarray], None]
    judge: Callable[[np.ndarray, np.ndarray], _Verdict]  # their next steps


def _descend(batch: Sweeps, state: Descent, method: _Method, most_iterations: int) -> Descent:
    steps, lengths = state.steps, np.ones(len(state.steps))
    moved, is_live = np.flatnonzero(state.sums.valid), np.zeros(len(steps), bool)
    for _ in range(_MOST_SWEEPS):
        roots = of_members(state.roots, moved)
        white = whiten(roots, state.sums.score[moved])
        steps[moved], lengths[moved] = unwhiten(roots, white), 1.0
        state.decrements[moved] = np.einsum("kr,kr->k", white, white)
        state.iterations[moved] += 1
        settled, is_well_conditioned = method.judge(moved, steps[moved])
        state.settled[moved] = settled & is_well_conditioned
        is_live[moved] = is_well_conditioned & ~settled & (state.iterations[moved] < most_iterations)

        if not len(live := np.flatnonzero(is_live & (lengths >= _SHORTEST_STEP))):
            break
        taken = lengths[live, None] * steps[live]
        trial = batch.take(live).sums(state.point[live] + taken, method.gram)
        batch.engine.log(f"{len(live):,} side by side")
        better = np.flatnonzero(trial.valid & _improves(state.sums[live], trial, taken))
        moved, trial = live[better], trial[better]
        method.learn(moved, trial, lengths[moved])
        state.point[moved] += taken[better]
        state.sums[moved] = trial
        lengths[live] /= 2  # those that have moved start afresh
    return state


def _improves(before: BatchSums, after: BatchSums, steps: np.ndarray) -> np.ndarray:
    slopes = np.einsum("kj,kj->k", steps, before.score)
    overshot = np.einsum("kj,kj->k", steps, after.score) < -OVERSHOOT * slopes
    noise = loss_noise(before.loss, residual_squares(before.squares, before.loss), before.count)
    return is_acceptable(before.loss - after.loss, slopes, noise, overshot)


def irls(batch: Batch, facts: Facts, beta: np.ndarray, allowed: np.ndarray, sums: BatchSums | None = None) -> Descent:
    """On each member's `allowed` columns. `sums` are those at `beta` with the Gram, if they are known."""
    basis, options = batch.engine.basis, batch.engine.options
    sums = sums or batch.sums(beta, Gram.EXACT)
    state = Descent.at(beta, sums, factorize(sums.gram, allowed, basis))

    def learn(which: np.ndarray, after: BatchSums, lengths: np.ndarray) -> None:
        state.roots[which] = factorize(after.gram, allowed[which], basis)

    def judge(which: np.ndarray, steps: np.ndarray) -> _Verdict:
        own, roots, sizes = state.sums[which], of_members(state.roots, which), np.abs(steps)
        squares = residual_squares(own.squares, own.loss)[:, None]
        inverse_diagonal = variances(roots)
        yardstick = step_yardstick(facts, np.abs(state.point[which]), inverse_diagonal, squares, own.count[:, None])
        is_well_conditioned = is_trusted(own.gram, inverse_diagonal, allowed[which])
        settled = ((sizes < options.tol * yardstick) | ~allowed[which]).all(axis=1)
        if facts.separation:
            gains_nothing = settled | (state.decrements[which] < vanished_gain(facts))
            is_well_conditioned &= ~(gains_nothing & (sizes.max(axis=1) > LONG_STEP))
        return _Verdict(settled, is_well_conditioned)

    return _descend(batch, state, _Method(Gram.EXACT, learn, judge), options.max_iter)


def quasi_newton(batch: Sweeps, beta: np.ndarray, roots: np.ndarray, enough: float) -> Descent:
    """BFGS, until the decrement is `enough`. A member moves only within the span of its root's columns.

    In coordinates that R whitens, let a step s lower the score by y. Then R becomes R (I + s v'), where

        v = s / (|s| sqrt(s'y)) - y / s'y
    """
    state = Descent.at(beta, batch.sums(beta), np.array(roots))

    def learn(which: np.ndarray, after: BatchSums, lengths: np.ndarray) -> None:
        own, score = state.roots[which], state.sums.score[which]
        step, fall = lengths[:, None] * whiten(own, score), whiten(own, score - after.score)
        curvature = np.einsum("kr,kr->k", step, fall)[:, None]
        v = step / (np.linalg.norm(step, axis=1, keepdims=True) * np.sqrt(curvature)) - fall / curvature
        state.roots[which] = own + unwhiten(own, step)[:, :, None] * np.where(curvature > 0, v, 0.0)[:, None]

    def judge(which: np.ndarray, steps: np.ndarray) -> _Verdict:
        return _Verdict(state.decrements[which] <= enough, np.isfinite(state.decrements[which]))

    return _descend(batch, state, _Method(Gram.NONE, learn, judge), _MOST_SWEEPS)
