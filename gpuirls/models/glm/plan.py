"""A GLM's checked options, and the kind of fit that they call for."""

import functools
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Number

import numpy as np

from gpuirls.design.keys.draws import with_given_folds, with_uniform_draws
from gpuirls.design.keys.elimination import Elimination
from gpuirls.design.loading.inputs import KeyOptions, absorbs, formula_of
from gpuirls.design.local_rows import Response
from gpuirls.design.sizes import check_size, gram_fits
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice, whole
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import given_start, refuse
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.bounds import Bounds, on_its_bounds, past_separation
from gpuirls.models.glm.direct import fit_directly
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.features import FEATURES, require_compatible
from gpuirls.models.glm.firth import fit_firth
from gpuirls.models.glm.least_squares import LeastSquares
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.penalties import GIVEN, NO_PENALTY, Penalties
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.regularization import Regularization
from gpuirls.models.glm.report import report_glm, report_multinomial, report_sampled
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring, usual_requests
from gpuirls.models.glm.sketch import Influences, Sketching, sample_estimate
from gpuirls.models.glm.strategy import Start, score_sweeps, solve
from gpuirls.models.glm.theta import estimate_theta
from gpuirls.options import Common, PerRow
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Qr
from gpuirls.solvers.sampling import Approximation

ABSORBED_EFFECTS = "a fit with absorbed effects"  # in the refusal of an option
_SOLVERS = ("auto", "cholesky", "qr", "lbfgs", "sketch")
_FIRTH_FAMILIES = ("binomial", "poisson")


def draws_rows(arguments: Mapping[str, object]) -> bool:
    """Whether a call with these arguments draws a sample or folds, by each row's place among the others."""
    return arguments.get("solver") == "sketch" or isinstance(arguments.get("folds"), Number)


@dataclass(frozen=True)
class Absorbing:
    drop_singletons: bool

    @classmethod
    def of(cls, first_argument: object, absorb: PerRow, drop_singletons: bool, options: Common) -> "Absorbing | None":
        if not isinstance(drop_singletons, bool | np.bool_):
            raise DataError(f"drop_singletons must be True or False, not {drop_singletons!r}.")
        if absorbs(formula_of(first_argument, options), absorb):
            refuse(options, ABSORBED_EFFECTS, "start", "checkpoint")
            return cls(bool(drop_singletons))
        if drop_singletons:
            raise DataError("drop_singletons=True goes with absorbed effects: give absorb=, or a | in the formula.")
        return None


@dataclass(frozen=True)
class Plan:
    family: Family | None  # None for the multinomial
    errors: CovarianceType
    solver: str
    penalties: Penalties | None = None
    sketching: Sketching | None = None
    absorbing: Absorbing | None = None
    firth: bool = False
    bounds: Bounds | None = None

    def model(self, name: str, groups: PerRow, absorb: PerRow, seed: int, folds: PerRow = None) -> Model:
        family, penalties = self.family, self.penalties
        self.check()
        has_own_folds = bool(penalties and penalties.folds == GIVEN)
        is_random = bool(self.sketching or (penalties and penalties.folds and not has_own_folds))
        draws = functools.partial(with_uniform_draws, seed) if is_random else None
        settings = {
            **(family.settings if family else {"family": "multinomial"}),
            **self.errors.settings,
            "solver": self.solver,
            **self.regularization.settings,
            **({"firth": True} if self.firth else {}),
            **(asdict(self.sketching) if self.sketching else {}),
            **({"drop_singletons": True} if self.absorbing and self.absorbing.drop_singletons else {}),
            **({"seed": whole("seed", seed, 0)} if is_random else {}),
        }
        return Model(
            name,
            settings,
            self.fit,
            keys=KeyOptions(groups, absorb, may_absorb=True, folds=folds if has_own_folds else None),
            eliminating=self._fit_eliminated if self._can_eliminate else None,
            direct=functools.partial(fit_directly, family) if family and self._can_be_direct else None,
            response=family.response if family else Response.CLASSES,
            rules=[family.rule] if family else [],
            context=Influences() if self.sketching else None,
            needs_gram=self._penalizes_by_newton
            or (self.solver != "lbfgs" and (not penalties or self.solver == "cholesky")),
            standardize=self.regularization.allows_centring,
            arrange=with_given_folds if has_own_folds else draws,
        )

    @property
    def regularization(self) -> Regularization:
        return Regularization(self.bounds, self.penalties)

    def check(self, likelihood: str | None = None) -> None:
        """Refuses features that do not combine. `likelihood` names that of a model with a module of its own."""
        choice("solver", self.solver, _SOLVERS)
        family, penalties = self.family, self.penalties
        in_use = {
            "absorb": self.absorbing,
            "penalty": penalties,
            "firth": self.firth,
            "bounds": self.bounds,
            likelihood or "multinomial": likelihood or not family,
            "theta": family and family.free_theta,
            "leverage" if self.errors.needs_leverages else "sandwich": self.errors.kind != "model",
            self.solver: self.solver in FEATURES,
            "folds": penalties and penalties.folds,
            "approximate": self.sketching and not self.sketching.refine,
        }
        if self.firth and family and family.name not in _FIRTH_FAMILIES and not family.free_theta:
            raise DataError("firth=True goes with family='binomial' or 'poisson'.")
        require_compatible([name for name, is_used in in_use.items() if is_used])

    @property
    def _penalizes_by_newton(self) -> bool:
        return bool(self.penalties and (self.absorbing or self.firth or (self.family and self.family.free_theta)))

    def fit(self, engine: Engine) -> Fit:
        if self.absorbing and self.family:
            from gpuirls.models.glm.absorbed import fit_absorbed  # spares other fits the import of its solvers

            return fit_absorbed(engine, self.family, self.errors, self.absorbing.drop_singletons, self.regularization)
        problem = self._problem(engine)
        if not self.bounds:
            return self._fit_problem(problem)
        problem.box = self.bounds.box(problem.coefficients)
        return self.bounds.with_held_named(problem.coefficients, self._fit_problem(problem))

    def _fit_problem(self, problem: Scoring | Multinomial) -> Fit:
        engine = problem.engine
        if self.penalties or self.solver == "lbfgs":
            from gpuirls.models.glm import penalized  # spares other fits the import of its solvers

        if self.penalties and self._penalizes_by_newton and isinstance(problem, Scoring):
            fit_by_newton = penalized.fit_penalized_firth if self.firth else penalized.fit_penalized_with_theta
            return fit_by_newton(problem, self.penalties)
        if self.penalties or (self.solver == "lbfgs" and not gram_fits(problem.size, engine.memory)):
            return penalized.fit_penalized(problem, self.penalties or NO_PENALTY, self.solver)
        cause = "" if self.family else f", for the {len(engine.classes):,} classes of its response"
        check_size(problem.size, needs_gram=True, memory=engine.memory, cause=cause, advice=engine.data.advice)

        given = given_start(engine, problem.facts.predictors)
        beta = penalized.quasi_newton_start(problem) if self.solver == "lbfgs" else given
        if isinstance(problem, Multinomial):
            return report_multinomial(
                problem, on_its_bounds(problem, self._solve(problem, Start(beta)), problem.names), self.errors
            )
        if self.firth:
            return fit_firth(problem, beta, self.errors)
        return self._fit_family(problem, beta)

    def _solve(self, problem: GlmProblem, start: Start) -> Solution:
        solution = solve(problem, start, shortcuts=self.solver == "auto")
        return past_separation(
            problem, solution, lambda beta: solve(problem, Start(beta, iterations=1), shortcuts=False)
        )

    @property
    def _can_be_direct(self) -> bool:
        return self._can_eliminate and self.errors.kind == "model" and not (self.family and self.family.free_theta)

    @property
    def _can_eliminate(self) -> bool:
        is_plain = self.solver == "auto" and not (self.absorbing or self.penalties or self.firth or self.bounds)
        return is_plain and self.family is not None and not self.errors.needs_leverages

    def _fit_eliminated(self, engine: Engine, elimination: Elimination) -> Fit | None:
        from gpuirls.models.glm.eliminated import fit_eliminated  # spares other fits the import of its solvers

        assert self.family is not None
        return fit_eliminated(engine, elimination, self.family, self.errors)

    def _problem(self, engine: Engine) -> Scoring | Multinomial:
        qr = Qr.for_solver(self.solver)
        if self.family is None:
            return Multinomial(engine, qr)
        engine.expect(usual_requests(self.family, engine.basis.size))
        kind = LeastSquares if self.family.is_least_squares else Scoring
        return kind(engine, self.family, summarize_response(engine, self.family), qr)

    def _fit_family(self, problem: Scoring, beta: np.ndarray | None) -> Fit:
        start, sketching = Start(beta), self.sketching
        if sketching and (beta is None or not sketching.refine) and (found := sample_estimate(problem, sketching)):
            if not sketching.refine:
                return report_sampled(problem, found)
            near = Approximation(found.solution.beta, found.solution.factor, found.solution.point.residual_squares)
            start = score_sweeps(problem, near) or start
        solution, free_theta = self._solve(problem, start), problem.family.free_theta
        if free_theta:
            problem, solution = estimate_theta(problem, solution)
        return report_glm(problem, on_its_bounds(problem, solution, problem.names), self.errors, free_theta)
