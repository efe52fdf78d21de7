"""A GLM's checked options, and the kind of fit that they call for."""

import functools
from dataclasses import asdict, dataclass

import numpy as np

from gpuirls.design.draws import with_uniform_draws
from gpuirls.design.local_rows import Response
from gpuirls.design.sizes import check_size, gram_fits
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice, whole
from gpuirls.fitting.report import covariance_vectors, given_start
from gpuirls.fitting.run import Model
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.least_squares import LeastSquares
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.penalties import NO_PENALTY, Penalties
from gpuirls.models.glm.report import report_glm, report_multinomial, report_sampled
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.sketch import Influences, Sketching, sample_estimate
from gpuirls.models.glm.strategy import Start, score_sweeps, solve
from gpuirls.models.glm.theta import estimate_theta
from gpuirls.options import PerRow
from gpuirls.results.fit import Fit
from gpuirls.solvers.problem import Qr
from gpuirls.solvers.sampling import Approximation


@dataclass(frozen=True)
class Plan:
    family: Family | None  # None for the multinomial
    cov: str
    solver: str
    penalties: Penalties | None = None
    sketching: Sketching | None = None

    def model(self, name: str, groups: PerRow, seed: int) -> Model:
        family, penalties, vectors = self.family, self.penalties, covariance_vectors(self.cov, groups)
        self._check()
        is_random = bool(self.sketching or (penalties and penalties.folds))
        settings = {
            **(family.settings if family else {"family": "multinomial"}),
            "cov": self.cov,
            "solver": self.solver,
            **(penalties.settings if penalties else {}),
            **(asdict(self.sketching) if self.sketching else {}),
            **({"seed": whole("seed", seed, 0)} if is_random else {}),
        }
        return Model(
            name,
            settings,
            self.fit,
            vectors,
            response=family.response if family else Response.CLASSES,
            rules=[family.rule] if family else [],
            context=Influences() if self.sketching else None,
            needs_gram=self.solver != "lbfgs" and (not penalties or self.solver == "cholesky"),
            arrange=functools.partial(with_uniform_draws, seed) if is_random else None,
        )

    def _check(self) -> None:
        family, penalties = self.family, self.penalties
        unpenalized_solvers = ["qr", "sketch"] if family else ["qr"]
        choice("solver", self.solver, ["auto", "cholesky", "lbfgs", *([] if penalties else unpenalized_solvers)])
        approximate = self.sketching and not self.sketching.refine
        if self.cov != "model" and (penalties or approximate or not family):
            raise DataError(f"cov={self.cov!r} is not offered for a penalized, approximate or multinomial fit.")
        if family and family.free_theta and (penalties or approximate):
            raise DataError("A penalized or approximate negative binomial fit needs theta=.")

    def fit(self, engine: Engine) -> Fit:
        problem = self._problem(engine)
        if self.penalties or self.solver == "lbfgs":
            from gpuirls.models.glm import penalized  # spares other fits the import of its solvers

        if self.penalties or (self.solver == "lbfgs" and not gram_fits(problem.size, engine.memory)):
            return penalized.fit_penalized(problem, self.penalties or NO_PENALTY, self.solver)
        cause = "" if self.family else f", for the {len(engine.classes):,} classes of its response"
        check_size(problem.size, needs_gram=True, memory=engine.memory, cause=cause)

        given = given_start(engine, problem.facts.predictors)
        beta = penalized.quasi_newton_start(problem) if self.solver == "lbfgs" else given
        if isinstance(problem, Multinomial):
            return report_multinomial(problem, solve(problem, Start(beta), shortcuts=self.solver == "auto"))
        return self._fit_family(problem, beta)

    def _problem(self, engine: Engine) -> Scoring | Multinomial:
        qr = Qr.for_solver(self.solver)
        if self.family is None:
            return Multinomial(engine, qr)
        kind = LeastSquares if self.family.is_least_squares else Scoring
        return kind(engine, self.family, summarize_response(engine, self.family), qr)

    def _fit_family(self, problem: Scoring, beta: np.ndarray | None) -> Fit:
        start, sketching = Start(beta), self.sketching
        if sketching and (beta is None or not sketching.refine) and (found := sample_estimate(problem, sketching)):
            if not sketching.refine:
                return report_sampled(problem, found)
            near = Approximation(found.solution.beta, found.solution.factor, found.solution.point.residual_squares)
            start = score_sweeps(problem, near) or start
        solution = solve(problem, start, shortcuts=self.solver == "auto")
        if problem.family.free_theta:
            return report_glm(*estimate_theta(problem, solution), self.cov, free_theta=True)
        return report_glm(problem, solution, self.cov)
