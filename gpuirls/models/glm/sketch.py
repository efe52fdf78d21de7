"""IRLS on rows sampled by their influence: Lange's Algorithm 2.

Each row keeps one random lot, and is sampled when that is under its probability. So the sample changes only as far as
the probabilities do, and the iterates can settle. When they do not, the sample grows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import PREDICTOR, Device, Gram, Request
from gpuirls.design.block import Block
from gpuirls.engine.engine import Local
from gpuirls.errors import DataError, choice, whole
from gpuirls.models.glm.scoring import Scoring
from gpuirls.ranks import add
from gpuirls.solvers import leverage
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import RowTerms, find_aliased
from gpuirls_kernels.code import Code

SAMPLINGS = ("uniform", "leverage", "weighted", "working")
_KEY = 0  # of the sample among the engine's backends
_UNIFORM_SHARE = 0.2  # keeps every row's probability away from zero, and so its weight bounded


@dataclass(frozen=True)
class Sketching:
    sampling: str
    sample_size: int | None
    refine: bool
    seed: int

    @classmethod
    def of(cls, sampling: Any, sample_size: Any, refine: Any, seed: Any) -> "Sketching":
        size = None if sample_size is None else whole("sample_size", sample_size)
        return cls(choice("sampling", sampling or "leverage", SAMPLINGS), size, refine is None or bool(refine), seed)


@dataclass(frozen=True)
class Sampled:
    solution: Solution  # of the sample's problem
    size: int
    cov: np.ndarray  # of the estimate about the exact one


def _measure(local: Local, terms: RowTerms, matrix: np.ndarray, pearson: float | None) -> float:
    def own(device: Device, block: Block) -> list[np.ndarray]:
        score, weight = terms(None, device, block)
        influence = leverage.scores(device, block, weight, matrix)
        if pearson:  # what the working response adds, as a further column, to a row's leverage
            influence += on_host(score**2 / device.xp.maximum(weight, 1e-300)) / pearson
        return [np.minimum(np.nan_to_num(influence), 1.0)]

    local.context["influence"] = np.concatenate(local.backends[1].each(own, add) or [np.zeros(0)])
    return float(local.context["influence"].sum())


def _draw(local: Local, even: float, gain: float) -> int:
    """Each row is taken with probability even + gain * influence, and then stands for the inverse of that."""
    parts, at = [], 0
    for block in (part.load() for part in local.data.parts):
        chance = np.minimum(
            even + (gain * local.context["influence"][at : at + block.rows] if gain else np.zeros(block.rows)), 1.0
        )
        rows, at = np.flatnonzero(block.extra < chance), at + block.rows
        if len(rows):
            piece = block.take(rows)
            repeats = (1.0 if piece.freq is None else on_host(piece.freq)) / chance[rows]
            parts.append(replace(piece, freq=repeats, extra=repeats * (1 - chance[rows])))
    local.backends[_KEY] = local.backends[1].on(parts)
    return sum(part.rows for part in parts)


class _Sampler:
    def __init__(self, problem: Scoring, settings: Sketching) -> None:
        self.problem, self.engine, self.settings, self.total = problem, problem.engine, settings, 0.0
        self.size = settings.sample_size or max(2000, 40 * problem.basis.size)

    def measure(self, beta: np.ndarray | None) -> None:
        """A constant factor in the leverages is enough here, so both projections are small."""
        engine, columns = self.engine, self.problem.basis.size
        terms = RowTerms(Request(PREDICTOR, np.zeros(columns))) if beta is None else self.problem.terms(beta)
        matrix = leverage.sketched_projection(engine, terms, "sparse", 8 * columns + 200, 12, self.settings.seed, 2)
        working = self.settings.sampling == "working"
        pearson = self.problem.evaluate(beta, Gram.NONE).sums.a if working and beta is not None else None
        self.total = engine.call(_measure, terms, matrix, pearson)
        engine.log("influence")

    def fit(self) -> Sampled | None:
        """None if the sample has no finite, unique estimate."""
        engine, problem, share = self.engine, self.problem, _UNIFORM_SHARE if self.total else 1.0
        count = engine.call(_draw, share * self.size / engine.rows, self.total and (1 - share) * self.size / self.total)
        sample = Scoring(engine.view(_KEY, count), problem.family, problem.census)
        sample.aliased = ~problem.allowed(problem.basis.size)
        try:
            solution = irls(sample, sample.begin(), engine.options.tol, 50, "sample") if count else None
        except DataError:
            engine.check_finite()
            return None
        if solution and solution.outcome == Outcome.SINGULAR and problem.aliased is None:
            problem.aliased = find_aliased(engine)
            return self.fit() if problem.aliased.any() else None
        if not solution or solution.outcome != Outcome.CONVERGED:
            return None
        request = Request(Code("rows.generic.sampling_meat", (sample.row,)), solution.beta, sample.k, Gram.EXACT)
        inverse = solution.factor.inverse
        return Sampled(solution, count, inverse @ sample.engine.sweep(request).gram @ inverse)

    def settled(self, found: Sampled) -> bool:
        """Whether the score of all the rows is no larger at this estimate than its sampling error explains."""
        point, factor = self.problem.evaluate(found.solution.beta, Gram.NONE), found.solution.factor
        expected = np.sum(found.cov * found.solution.point.sums.gram)
        decrement = np.sum(factor.whiten(point.sums.score) ** 2) if point.valid else np.inf
        return bool(decrement <= expected * (3 + 20 / len(factor.root)) + 1e-12 * point.spread)


def sample_estimate(problem: Scoring, settings: Sketching) -> Sampled | None:
    """None if the sample has had to grow to all the rows."""
    sampler, dynamic = _Sampler(problem, settings), settings.sampling in ("weighted", "working")
    if settings.sampling != "uniform" and sampler.size < problem.engine.rows:
        sampler.measure(None)
    while sampler.size < problem.engine.rows:
        found = sampler.fit()
        if found and dynamic:  # these measures need an estimate, and the plain leverages have given one
            sampler.measure(found.solution.beta)
            found = sampler.fit()
        if found and sampler.settled(found):
            return found
        sampler.size *= 2
    return None
