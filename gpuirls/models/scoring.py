"""Fisher scoring for a GLM family: the census, the start, the solve, separation and the null model."""

from dataclasses import dataclass, replace

import numpy as np

from gpuirls_kernels.code import Code
from gpuirls_kernels.rows.families import FAMILIES
from gpuirls_kernels.rows.links import LINKS

from ..backends.protocol import Gram, Request
from ..errors import DataError
from ..solvers.engine import Engine
from ..solvers.irls import Outcome, Solution, irls
from ..solvers.problem import Point, Problem
from ..solvers.refine import refine
from ..solvers.shortcut import head_start
from .families import DEFAULT_LINKS, Family
from .report import require_rows


@dataclass(frozen=True)
class Census:
    """What the response says before any fit."""

    count: float
    weight: float
    mean: float
    constant: float  # of the log-likelihood
    omitted: float  # from the row function's loss, to make it half the deviance

    @classmethod
    def take(cls, engine: Engine, family: Family) -> "Census":
        for constants in (False, True) if family.kernel == "binomial" else (True,):
            row = Code("rows.glm.census", (family.kernel, constants))
            if not (sums := engine.sweep(Request(row, np.zeros(1), family.k, columns=False))).loss:
                break
        if sums.score[0]:
            engine.check_rules()
        return cls(require_rows(sums.count), sums.a, sums.b / sums.a, sums.loss, sums.c)

    def deviance(self, loss: float) -> float:
        return max(2 * (loss + self.omitted), 0.0)


class Scoring(Problem):
    def __init__(self, engine: Engine, family: Family, census: Census, columns: bool = True) -> None:
        super().__init__(engine, family.row("fit"), family.k, columns)
        self.family, self.census = family, census
        self.linear = self.monotone = (family.kernel, family.link) == ("gaussian", "identity")
        self.newton = DEFAULT_LINKS.get(family.kernel) == family.link and family.kernel not in ("tweedie", "negative_binomial")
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

    def begin(self, gram: Gram = Gram.EXACT) -> Point:
        """R's start or, where that leaves the link's domain, the nearest point towards a flat fit that does not."""
        zero = np.zeros(self.basis.size)
        if self.linear:
            return self.evaluate(zero, gram)
        opening = Problem(self.engine, self.family.row("start"), self.k, self.columns)
        opening.aliased, opening.has_qr, opening.repeated = self.aliased, self.has_qr, False
        first = opening.evaluate(zero, gram)
        beta, self.aliased = opening.factorize(first).solve(first.sums.score), opening.aliased
        flat = self.flat_start()
        for candidate in (beta, *(flat + share * (beta - flat) for share in (0.5, 0.1, 0.0))):
            if np.isfinite(candidate).all() and (point := self.evaluate(candidate, gram)).valid:
                return point
        raise DataError(f"No start was found that keeps the mean in range under the {self.family.link} link. Give start=.")


def solve(problem: Scoring, start: np.ndarray | None, shortcut: bool) -> Solution:
    engine, earlier = problem.engine, 0

    def score(beta: np.ndarray, spread: float) -> Point:
        # Where the link cannot leave its domain, the loss is not needed to see that it has.
        safe = LINKS[problem.family.link].vanishes and (problem.family.link == "log") != (problem.family.kernel == "binomial")
        row = Code("rows.generic.lean", (problem.row,)) if safe else problem.row
        return Point(beta, engine.sweep(replace(problem.request(beta), row=row)), None, spread)

    if start is None and shortcut and not problem.linear:
        found = head_start(lambda part: Scoring(part, problem.family, problem.census), Scoring.begin, engine, score)
        start, earlier = found or (None, 0)
    point = problem.begin() if start is None else problem.evaluate(start, Gram.EXACT)
    # A head start aims under the tolerance. A near miss is not worth a second Gram when one Newton step mends it.
    tol = engine.options.tol * (10 if earlier and problem.newton else 1)
    solution = irls(problem, point, tol, max(engine.options.max_iter - earlier, 0))
    solution = refine(engine, solution) if problem.linear else solution
    return replace(solution, iterations=solution.iterations + earlier)


def null_deviance(engine: Engine, family: Family, census: Census) -> float:
    """With the offset, and the intercept if there is one."""
    problem = Scoring(engine, family, census, columns=False)
    if not engine.basis.layout.intercept:
        point = problem.evaluate(np.zeros(1), Gram.NONE)
        return census.deviance(point.sums.loss) if point.valid else np.nan
    if "offset" not in engine.labels:
        point = problem.evaluate(problem.flat_start(), Gram.EXACT)
        if point.valid and point.sums.score[0] ** 2 <= 1e-14 * point.sums.gram[0, 0] * point.spread:  # type: ignore[index]
            return census.deviance(point.sums.loss)
    try:
        point = problem.begin()
        solution = irls(problem, point, 1e-6, 100, stage=None)
    except DataError:
        return np.nan
    usable = solution.outcome in (Outcome.CONVERGED, Outcome.SEPARATED)
    return census.deviance(solution.point.sums.loss) if usable else np.nan
