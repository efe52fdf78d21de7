"""IRLS on rows sampled by their influence: Lange's Algorithm 2.

Each row keeps one uniform draw, and is sampled when that is under its probability. So the sample changes only as far as
the probabilities do, and the iterates can settle. When they do not, the sample grows.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import Gram, Request, prior_weights
from gpuirls.design.block import Block
from gpuirls.engine.engine import DRAWN_ROWS, Local
from gpuirls.errors import DataError, choice, whole
from gpuirls.models.glm.scoring import Scoring
from gpuirls.ranks import add
from gpuirls.solvers import leverage
from gpuirls.solvers.aliasing import find_aliased
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Qr
from gpuirls.solvers.qr import RowTerms
from gpuirls_kernels.rows import generic, glm

SAMPLINGS = ("uniform", "leverage", "weighted", "working")
_UNIFORM_SHARE = 0.2  # keeps every row's probability away from zero, and so its weight bounded
_LEAST_SIZE, _ROWS_A_COLUMN = 2000, 40  # of the first sample
_MOST_ITERATIONS = 50
_TINY = 1e-300  # divides the score of a row of weight zero

# A constant factor in the leverages is enough here, so both of their projections are small.
_EMBEDDING_ROWS_A_COLUMN, _EMBEDDING_SPARE_ROWS, _EMBEDDING_COPIES = 8, 200, 2
_PROJECTED_COLUMNS = 12

# The decrement is a weighted chi-squared. It may exceed its mean by 3 + 20 / rank times, which chance seldom gives.
_CHANCE_EXCESS, _FEW_COLUMNS_EXCESS = 3, 20
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Sketching:
    sampling: str
    sample_size: int | None
    refine: bool
    seed: int

    @classmethod
    def of(cls, sampling: str | None, sample_size: int | None, refine: bool | None, seed: int) -> "Sketching":
        size = None if sample_size is None else whole("sample_size", sample_size)
        return cls(choice("sampling", sampling or "leverage", SAMPLINGS), size, refine is None or bool(refine), seed)


@dataclass
class Influences:
    """The engine's context: what one rank last measured of each of its rows."""

    values: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Sampled(NamedTuple):
    solution: Solution  # of the sample's problem
    size: int
    cov: np.ndarray  # of the estimate about the exact one


def sample_estimate(problem: Scoring, settings: Sketching) -> Sampled | None:
    """None if the sample has had to grow to all the rows."""
    sampler, follows_estimate = _Sampler(problem, settings), settings.sampling in ("weighted", "working")
    if settings.sampling != "uniform" and sampler.size < problem.engine.rows:
        sampler.measure(None)
    while sampler.size < problem.engine.rows:
        found = sampler.fit()
        if found and follows_estimate:  # these measures need an estimate, and the plain leverages have given one
            sampler.measure(found.solution.beta)
            found = sampler.fit()
        if found and sampler.is_settled(found):
            return found
        sampler.size *= 2
    return None


class _Sampler:
    def __init__(self, problem: Scoring, settings: Sketching) -> None:
        self.problem, self.engine, self.settings = problem, problem.engine, settings
        self.size = settings.sample_size or max(_LEAST_SIZE, _ROWS_A_COLUMN * problem.basis.size)
        self.total_influence = 0.0

    def measure(self, beta: np.ndarray | None) -> None:
        """Each row's influence: under the working weights at `beta`, or else under the prior ones."""
        engine, problem, columns = self.engine, self.problem, self.problem.basis.size
        terms = RowTerms(prior_weights(columns)) if beta is None else problem.terms(beta)
        rows = _EMBEDDING_ROWS_A_COLUMN * columns + _EMBEDDING_SPARE_ROWS
        sketch = leverage.Sketch("sparse", rows, _PROJECTED_COLUMNS, self.settings.seed, _EMBEDDING_COPIES)
        whitener, pearson = leverage.sketched_projection(engine, terms, sketch), None
        if self.settings.sampling == "working" and beta is not None:
            pearson = problem.evaluate(beta, Gram.NONE).sums.squares
        self.total_influence = engine.call(_measure, terms, whitener, pearson)
        engine.log("influence")

    def fit(self) -> Sampled | None:
        """None if the sample has no finite, unique estimate."""
        engine, problem = self.engine, self.problem
        uniform_rows = self.size * (_UNIFORM_SHARE if self.total_influence else 1.0)
        gain = (self.size - uniform_rows) / self.total_influence if self.total_influence else 0.0
        count = engine.call(_draw, uniform_rows / engine.rows, gain)
        if not count:
            return None
        sample = problem.on(engine.view(DRAWN_ROWS, count), Qr.IF_NEEDED, aliased=~problem.allowed())
        try:
            solution = irls(sample, sample.begin(), engine.options.tol, _MOST_ITERATIONS, "sample")
        except DataError:
            engine.check_finite()
            return None
        if solution.outcome == Outcome.SINGULAR and problem.aliased is None:
            problem.aliased = find_aliased(engine)
            return self.fit() if problem.aliased.any() else None
        if solution.outcome != Outcome.CONVERGED:
            return None
        row = generic.outer_product(glm.fit(problem.family.kernel, problem.family.link), times_extra=True)
        meat = sample.engine.sweep(Request(row, solution.beta, sample.parameters, Gram.EXACT)).known_gram
        return Sampled(solution, count, solution.factor.inverse @ meat @ solution.factor.inverse)

    def is_settled(self, found: Sampled) -> bool:
        """Whether the score of all the rows is no larger at this estimate than its sampling error explains."""
        point, factor = self.problem.evaluate(found.solution.beta, Gram.NONE), found.solution.factor
        if not point.valid:
            return False
        decrement = np.sum(factor.whiten(point.sums.score) ** 2)
        expected = np.sum(found.cov * found.solution.point.sums.known_gram)  # the trace of their product
        allowed = expected * (_CHANCE_EXCESS + _FEW_COLUMNS_EXCESS / factor.rank)
        return bool(decrement <= allowed + _ROUNDING * point.residual_squares)


def _measure(local: Local, terms: TermsFunction, whitener: np.ndarray, pearson: float | None) -> float:
    def of_block(device: Device, block: Block) -> list[np.ndarray]:
        score, weight = terms(None, device, block)
        influence = leverage.scores(device, block, weight, whitener)
        if pearson:  # what the working response adds, as a further column, to a row's leverage
            influence += score**2 / device.xp.maximum(weight, _TINY) / pearson
        return [np.minimum(np.nan_to_num(on_host(influence)), 1.0)]

    influences: Influences = local.context
    influences.values = np.concatenate(local.backend.each(of_block, add) or [np.zeros(0)])
    return float(influences.values.sum())


def _draw(local: Local, uniform: float, gain: float) -> int:
    """Each row is taken with probability q = uniform + gain * influence, and then stands for 1 / q rows.

    Its `extra` becomes (1 - q) / q, for each repeat: the weight of its squared score in the sampling variance.
    """
    influences: Influences = local.context
    parts, first = [], 0
    for block in local.data.blocks():
        influence = influences.values[first : first + block.rows] if gain else np.zeros(block.rows)
        chance = np.minimum(uniform + gain * influence, 1.0)
        rows, first = np.flatnonzero(block.extra < chance), first + block.rows
        if len(rows):
            piece = block.take(rows)
            repeats = (1.0 if piece.freq is None else on_host(piece.freq)) / chance[rows]
            parts.append(replace(piece, freq=repeats, extra=repeats * (1 - chance[rows])))
    local.samples[DRAWN_ROWS] = local.backend.on(parts)
    return sum(part.rows for part in parts)
