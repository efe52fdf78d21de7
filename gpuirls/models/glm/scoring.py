"""Fisher scoring for a GLM family: the census, the start, the solve, separation and the null model."""

import copy
import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuirls.backends.protocol import Gram, Request
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.models.glm.families import DEFAULT_LINKS, Family
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Point, Problem
from gpuirls.solvers.refine import refine
from gpuirls.solvers.shortcut import approach, bare_newton, sample_start
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows.families import FAMILIES, binomial_saturated
from gpuirls_kernels.rows.links import LINKS

_RARE = 0.1  # events for each row
_SAFE_STEP = 5.0  # in the basis, where a column's values reach about one


@dataclass(frozen=True)
class Census:
    """What the response says before any fit."""

    count: float
    weight: float
    mean: float
    constant: float  # of the log-likelihood
    omitted: float  # from the row function's loss, to make it half the deviance
    from_one: float  # the deviance from a mean of one

    @classmethod
    def take(cls, engine: Engine, family: Family) -> "Census":
        for constants in (False, True) if family.kernel == "binomial" else (True,):
            row = Code("rows.glm.census", (family.kernel, constants))
            if not (sums := engine.sweep(Request(row, np.zeros(1), family.k, Gram.EXACT, columns=False))).loss:
                break
        if sums.score[0]:
            engine.check_rules()
        return cls(require_rows(sums.count), sums.a, sums.b / sums.a, sums.loss, sums.c, sums.gram[0, 0])  # type: ignore[index]


class Scoring(Problem):
    equations = 1

    def __init__(self, engine: Engine, family: Family, census: Census, columns: bool = True) -> None:
        super().__init__(engine, family.row("fit"), family.k, columns)
        self.family, self.census = family, census
        self.linear = self.monotone = (family.kernel, family.link) == ("gaussian", "identity")
        self.newton = DEFAULT_LINKS.get(family.kernel) == family.link and family.kernel not in (
            "tweedie",
            "negative_binomial",
        )
        self.unit, self.mean_weight = float(LINKS[family.link].vanishes), census.weight / census.count
        if self.unit and FAMILIES[family.kernel].touches and family.kernel != "gaussian":
            self.recession = Code("rows.glm.recession", (family.kernel,))

    def flat_start(self) -> np.ndarray:
        """The intercept that gives every row about the mean response."""
        beta, family = np.zeros(self.basis.size), FAMILIES[self.family.kernel]
        mean = self.census.mean
        if not family.lowest < mean < family.highest:
            mean = family.start(mean, 1.0)
        try:
            beta[0] = LINKS[self.family.link].forward(mean) * self.basis.layout.intercept
        except (ValueError, ZeroDivisionError):
            beta[0] = np.nan
        return beta

    @functools.cached_property
    def level_start(self) -> np.ndarray:
        """The flat start, moved so that a Poisson model's total is right whatever its offset."""
        beta = self.flat_start()
        if (self.family.kernel, self.family.link) == ("poisson", "log") and "offset" in self.engine.labels:
            expected = self._intercept_only().evaluate(beta[:1], Gram.EXACT).sums.gram[0, 0]  # type: ignore[index]
            beta[0] += np.log(self.weight * self.census.mean * self.engine.share / expected)
        return beta

    def _intercept_only(self) -> "Scoring":
        return Scoring(self.engine, self.family, self.census, columns=False)

    @property
    def events(self) -> float:
        """For each row, of the rarer kind. It is one for a response that does not count events."""
        mean = self.census.mean
        return {"binomial": min(mean, 1 - mean), "poisson": mean}.get(self.family.kernel, 1.0)

    def begin_quickly(self, gram: Gram = Gram.EXACT) -> Point:
        """From R's start, rare events cost an iteration for each unit that the intercept must fall.

        A level start spares those. It overshoots on a level far above the mean, which its first step shows.
        """
        if self.newton and 0 < self.events < _RARE and self.basis.layout.intercept:
            point = self.evaluate(self.level_start, gram)
            if point.valid and np.abs(self.factorize(point).solve(point.sums.score)).max() < _SAFE_STEP:
                return point
        return self.begin(gram)

    def begin(self, gram: Gram = Gram.EXACT) -> Point:
        """R's start or, where that leaves the link's domain, the nearest point towards a flat fit that does not."""
        zero = np.zeros(self.basis.size)
        if self.linear:
            return self.evaluate(self.flat_start(), gram)
        opening = Problem(self.engine, self.family.row("start"), self.k, self.columns)
        opening.aliased, opening.has_qr, opening.repeated = self.aliased, self.has_qr, False
        first = opening.evaluate(zero, gram)
        beta, self.aliased = opening.factorize(first).solve(first.sums.score), opening.aliased
        flat = self.flat_start()
        for candidate in (beta, *(flat + share * (beta - flat) for share in (0.5, 0.1, 0.0))):
            if np.isfinite(candidate).all() and (point := self.evaluate(candidate, gram)).valid:
                return point
        raise DataError(
            f"No start was found that keeps the mean in range under the {self.family.link} link. Give start=."
        )

    @property
    def weight(self) -> float:
        return self.census.weight

    @property
    def names(self) -> tuple[str, ...]:
        return self.basis.layout.names

    def to_user(self, beta: np.ndarray) -> np.ndarray:
        return self.basis.to_user(beta)

    def deviance(self, loss: float) -> float:
        return max(2 * (loss + self.census.omitted), 0.0)

    def score(self, beta: np.ndarray, spread: float) -> Point:
        """A sweep for the score alone. The loss is needed only to show that the link has left its domain."""
        safe = LINKS[self.family.link].vanishes and (self.family.link == "log") != (self.family.kernel == "binomial")
        row = Code("rows.generic.lean", (self.row,)) if safe else self.row
        return Point(beta, self.engine.sweep(replace(self.request(beta), row=row)), None, spread)

    def folded(self, low: float, high: float, inside: bool) -> "Scoring":
        """The same model on the rows whose lots lie inside, or outside, a range."""
        part, k = copy.copy(self), (self.k[0], low, high, float(inside))
        part.row, part.k = Code("rows.generic.folded", (self.row,)), k
        if self.census.omitted:
            census = Code("rows.generic.folded", (Code("rows.glm.census", (self.family.kernel, True)),))
            part.census = replace(
                self.census, omitted=self.engine.sweep(Request(census, np.zeros(1), k, columns=False)).c
            )
        return part

    def typical_curvature(self) -> float:
        flat = self._intercept_only()
        return float(flat.evaluate(self.flat_start()[:1], Gram.EXACT).sums.gram[0, 0]) / self.weight  # type: ignore[index]

    def response_deviation(self) -> float:
        request = Request(
            Code("rows.glm.fit", ("gaussian", "identity")),
            np.array([self.census.mean]),
            columns=False,
            offset=self.linear,
        )
        sums = self.engine.sweep(request)
        return float(np.sqrt(max(sums.a / self.weight - (sums.score[0] / self.weight) ** 2, 0.0)))

    def null_deviance(self) -> float:
        """With the offset, and the intercept if there is one."""
        flat = self._intercept_only()
        if not self.basis.layout.intercept:
            point = flat.evaluate(np.zeros(1), Gram.NONE)
            return self.deviance(point.sums.loss) if point.valid else np.nan
        family, census, start = FAMILIES[self.family.kernel], self.census, flat.flat_start()
        if (
            "offset" not in self.engine.labels
            and family.lowest < census.mean < family.highest
            and np.isfinite(start[0])
        ):
            if self.family.kernel == "binomial":
                return self.deviance(-self.weight * binomial_saturated(census.mean))
            # Deviances add like sums of squares: from any one mean to the rows' mean, and from that to the rows.
            deviance = census.from_one - self.weight * family.deviance(census.mean, 1.0, self.k[0])
            if deviance > 1e-5 * census.from_one and (census.mean > 0 or self.family.link in ("identity", "inverse")):
                return deviance
        try:
            if (self.family.kernel, self.family.link) == ("poisson", "log") and census.mean > 0:
                point = flat.evaluate(self.level_start[:1], Gram.EXACT)
            else:
                point = flat.begin()
            solution = irls(flat, point, 1e-6, 100, stage=None)
        except DataError:
            return np.nan
        usable = solution.outcome in (Outcome.CONVERGED, Outcome.SEPARATED)
        return self.deviance(solution.point.sums.loss) if usable else np.nan


class LeastSquares(Scoring):
    """The loss is quadratic, so one sweep's sums give it at every point, and the rows are read once."""

    anchor: Point | None = None
    inflation = 1.0

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        if self.anchor is None:
            point = super().evaluate(beta, gram)
            self.anchor = point if gram and point.valid else None
            return point
        base, step = self.anchor.sums, beta - self.anchor.beta
        score = base.score - base.gram @ step
        squares = base.a - float(step @ (base.score + score))
        if squares < 1e-5 * self.inflation * base.a:  # too much would cancel, so the rows are asked again
            sums = replace(super().evaluate(beta, Gram.NONE).sums, gram=base.gram if gram else None)
        else:
            sums = replace(base, loss=squares / 2, a=squares, score=score, gram=base.gram if gram else None)
        return Point(beta, sums, sums.loss, sums.a)

    def factorize(self, point: Point) -> Factor:
        factor = super().factorize(point)
        self.inflation = np.inf if factor.by_qr else factor.inflation
        return factor

    def folded(self, low: float, high: float, inside: bool) -> Scoring:
        """The rest of the rows are the whole less the fold, so a fold costs one sweep for the whole path."""
        part: Any = super().folded(low, high, inside)
        if self.anchor:
            if self._fold[0] != low:
                held_out = super().folded(low, high, True)
                self._fold = low, Problem.evaluate(held_out, self.anchor.beta, Gram.EXACT).sums
            whole, own = self.anchor.sums, self._fold[1]
            rest = replace(whole, a=whole.a - own.a, score=whole.score - own.score, gram=whole.gram - own.gram)
            part.anchor = replace(self.anchor, sums=own if inside else rest)
        return part

    _fold: tuple[float, Any] = (-1.0, None)


def scoring(engine: Engine, family: Family) -> Scoring:
    kind = LeastSquares if (family.kernel, family.link) == ("gaussian", "identity") else Scoring
    return kind(engine, family, Census.take(engine, family))


def refined(problem: Scoring, beta: np.ndarray, factor: Factor, spread: float) -> tuple[np.ndarray, int] | None:
    """From a sample's estimate and curvature, to where one exact Gram will usually finish; and the sweeps that took."""
    point, options = problem.score(beta, spread), problem.engine.options
    if not point.valid:
        return None
    # Past this rate, three more Grams would be quicker than the sweeps still to come.
    slowest = max(0.1, 1e-8 ** (1 / (3 * (1 + problem.engine.backend.costs()[1]))))
    tol = options.tol * (10 if problem.newton else 1)
    found = approach(
        problem, lambda at: problem.score(at, spread), point, factor, tol, options.max_iter, slowest, unverified=True
    )
    return found.beta, found.iterations


def solve(problem: Scoring, start: np.ndarray | None, shortcut: bool, earlier: int = 0) -> Solution:
    """`earlier` counts the score sweeps that gave `start`."""
    engine, options = problem.engine, problem.engine.options
    shortcut &= not problem.linear
    if start is None and shortcut and not engine.large and problem.newton and not options.bounded:
        start, earlier = bare_newton(problem, problem.family.row("start")) or (None, 0)
    shortcut &= engine.large
    if start is None and shortcut:
        share = min(1.0, max(4 * problem.events, 1e-9))
        sampled = sample_start(
            lambda part: Scoring(part, problem.family, problem.census), Scoring.begin_quickly, engine, share
        )
        start, earlier = (sampled and refined(problem, *sampled)) or (None, 0)

    def near(point: Point, decrement: float) -> bool:
        """Within a few standard errors the Gram hardly changes, but one exact Newton step is still far from enough."""
        return 1e-5 < decrement * point.sums.count / point.spread < 10 * problem.basis.size

    # Where no sample could stand in for the rows, one of their own Grams can still serve several steps.
    for pause in (near, None) if shortcut and engine.backend.costs()[1] > 0.75 else (None,):
        point = None if start is None else problem.evaluate(start, Gram.EXACT)
        if point is None or (earlier and not point.valid):
            point = problem.begin_quickly() if shortcut else problem.begin()
        # Score sweeps aim under this. It leaves the standard errors within `tol`, and a Newton step finishes the rest.
        tol = options.tol * (30 if earlier and problem.newton else 1)
        solution = irls(problem, point, tol, max(options.max_iter - earlier, 0), pause=pause)
        if solution.outcome != Outcome.PAUSED:
            break
        start, sweeps = refined(problem, solution.beta, solution.factor, solution.point.spread) or (
            solution.point.beta,
            0,
        )
        earlier += solution.iterations + sweeps
    solution = refine(engine, solution) if problem.linear else solution
    return replace(solution, iterations=solution.iterations + earlier)
