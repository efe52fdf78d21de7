"""Generalized linear models."""

import functools
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import numpy as np

from gpuirls.backends.protocol import Gram
from gpuirls.design.draws import with_uniform_draws
from gpuirls.design.local_rows import Response
from gpuirls.design.sizes import check_size, gram_fits
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, choice, whole
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.report import covariance_vectors, criteria, given_start, refuse, report, residual_df
from gpuirls.fitting.run import Model, run
from gpuirls.inference.covariance import Symmetric
from gpuirls.inference.sandwich import sandwich
from gpuirls.models.glm.families import DEFAULT_LINKS, Family
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.penalized import Penalties, fit_penalized, quasi_newton_start
from gpuirls.models.glm.scoring import Scoring, refined, scoring, solve
from gpuirls.models.glm.sketch import Sampled, Sketching, sample_estimate
from gpuirls.models.glm.theta import estimate_theta
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Outcome, Solution, irls


def glm(
    X: Any = None,
    y: Any = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    cov: str = "model",
    groups: Any = None,
    alpha: Any = 0.0,
    l1_ratio: float = 0.0,
    standardize: bool = True,
    penalty_factors: Any = None,
    folds: int | None = None,
    solver: str = "auto",
    sampling: str | None = None,
    sample_size: int | None = None,
    refine: bool | None = None,
    seed: int = 0,
    **options: Unpack[Common],
) -> Fit:
    """Fit a generalized linear model to `(formula, data)` or `(X, y)`.

    `power` is the Tweedie family's, and `theta` the negative binomial's, which is estimated if absent. `cov` is "model",
    "HC0" to "HC3", or "cluster" with `groups`. `alpha` is a penalty, or a list or "auto" for a path, from which `folds`
    selects. `sampling`, `sample_size` and `refine` belong to `solver="sketch"`.
    """

    def describe() -> Model:
        if choice("family", family, [*DEFAULT_LINKS, "multinomial"]) == "multinomial":
            refuse(
                {"link": None if link == "logit" else link, "power": power, "theta": theta, **options},
                family,
                "link",
                "power",
                "theta",
                "offset",
            )
        if solver != "sketch":
            refuse(
                {"sampling": sampling, "sample_size": sample_size, "refine": refine},
                f"solver={solver!r}",
                "sampling",
                "sample_size",
                "refine",
            )
        plan = Plan(
            None if family == "multinomial" else Family.of(family, link, power, theta),
            cov, solver, Penalties.of(alpha, l1_ratio, standardize, penalty_factors, folds),
            Sketching.of(sampling, sample_size, refine, seed) if solver == "sketch" else None,
        )  # fmt: skip
        return plan.model("glm", groups, seed)

    return run(describe, X, y, options)


@dataclass(frozen=True)
class Plan:
    family: Family | None  # None for the multinomial
    cov: str
    solver: str
    penalties: Penalties | None = None
    sketching: Sketching | None = None

    def model(self, name: str, groups: Any, seed: int) -> Model:
        family, penalties, vectors = self.family, self.penalties, covariance_vectors(self.cov, groups)
        choice(
            "solver",
            self.solver,
            ["auto", "cholesky", "lbfgs", *(["qr", "sketch"] if family and not penalties else [])],
        )
        approximate = self.sketching and not self.sketching.refine
        if self.cov != "model" and (penalties or approximate or not family):
            raise DataError(f"cov={self.cov!r} is not offered for a penalized, approximate or multinomial fit.")
        if family and family.free_theta and (penalties or approximate):
            raise DataError("A penalized or approximate negative binomial fit needs theta=.")
        settings = (family.settings if family else {"family": "multinomial"}) | {"cov": self.cov, "solver": self.solver}
        settings |= (penalties.settings if penalties else {}) | (asdict(self.sketching) if self.sketching else {})
        random = self.sketching or (penalties and penalties.folds)
        return Model(
            name, settings | ({"seed": whole("seed", seed, 0)} if random else {}), self.fit, vectors,
            family.response if family else Response.CLASSES, [family.rule] if family else [], context={},
            needs_gram=self.solver != "lbfgs" and (not penalties or self.solver == "cholesky"),
            arrange=functools.partial(with_uniform_draws, seed) if random else None,
        )  # fmt: skip

    def fit(self, engine: Engine) -> Fit:
        problem = scoring(engine, self.family) if self.family else Multinomial(engine)
        size = problem.equations * problem.basis.size
        if self.penalties or (self.solver == "lbfgs" and not gram_fits(size, engine.memory)):
            return fit_penalized(problem, self.penalties or Penalties((0.0,)), self.solver)
        check_size(
            size,
            True,
            engine.memory,
            "" if self.family else f", for the {len(engine.classes):,} classes of its response",
        )
        start = quasi_newton_start(problem).beta if self.solver == "lbfgs" else given_start(engine, problem.equations)
        if isinstance(problem, Multinomial):
            return _fit_multinomial(problem, start)
        problem.force_qr, earlier = self.solver == "qr", 0
        if (
            self.sketching
            and (start is None or not self.sketching.refine)
            and (found := sample_estimate(problem, self.sketching))
        ):
            if not self.sketching.refine:
                return _report_sampled(problem, found)
            start, earlier = refined(
                problem, found.solution.beta, found.solution.factor, found.solution.point.spread
            ) or (None, 0)
        solution = solve(problem, start, self.solver == "auto", earlier)
        if problem.family.free_theta:
            return report_glm(*estimate_theta(problem, solution), self.cov, free_theta=True)
        return report_glm(problem, solution, self.cov)


def report_glm(
    problem: Scoring, solution: Solution, cov: str, free_theta: bool = False, extra: np.ndarray | None = None
) -> Fit:
    """`extra` is added to the covariance."""
    engine, family, census, sums = problem.engine, problem.family, problem.census, solution.point.sums
    scale = 1.0 if family.fixed_dispersion else sums.a / residual_df(problem, solution)
    if not family.fixed_dispersion and solution.outcome == Outcome.CONVERGED:
        warn_if_exact(problem, solution, sums.a)
    deviance, rank = problem.deviance(sums.loss), problem.allowed(problem.basis.size).sum()
    llf = family.loglikelihood(deviance, census.constant, census.weight, census.count)
    covariance = (
        scale if cov == "model" else sandwich(engine, cov, problem.terms(solution.beta), solution.factor, census.count)
    )
    fit = report(
        problem,
        solution,
        covariance if extra is None else scale * solution.factor.inverse + extra,
        student=not family.fixed_dispersion,
        family=(family.kernel, family.k[0]),
        scale=scale,
        deviance=deviance,
        null_deviance=problem.null_deviance(),
        theta=family.shape if family.name == "negative_binomial" else None,
        **criteria(llf, rank + (free_theta or not family.fixed_dispersion), census.count),
    )
    if fit.theta == np.inf and fit.converged:
        engine.warn(
            ConvergenceWarning("theta goes to infinity: the counts are not overdispersed. This is the Poisson fit.")
        )
        return replace(fit, converged=False)
    return fit


def _report_sampled(problem: Scoring, found: Sampled) -> Fit:
    """The statistics are those of all the rows at the sampled estimate, and its standard errors include the sampling."""
    solution, basis = replace(found.solution, point=problem.evaluate(found.solution.beta, Gram.NONE)), problem.basis
    fit = report_glm(problem, solution, "model", extra=found.cov)
    centred = Symmetric(meat=found.cov * basis.scale * basis.scale[:, None])
    covariance = replace(fit._inner.require_covariance(), centred=centred)
    sampling = replace(fit, _inner=replace(fit._inner, covariance=covariance))
    return replace(fit, details={"approximate": True, "sample_size": found.size, "sampling_error": sampling.bse})


def _fit_multinomial(problem: Multinomial, start: np.ndarray | None) -> Fit:
    options = problem.engine.options
    point = problem.evaluate(problem.flat_start() if start is None else start, Gram.EXACT)
    solution = irls(problem, point, options.tol, options.max_iter)
    loss, rank = solution.point.sums.loss, problem.allowed(len(solution.beta)).sum()
    return problem.report(
        solution, nobs=problem.count, df_resid=problem.count - rank, converged=solution.outcome == Outcome.CONVERGED,
        n_iter=solution.iterations, deviance=2 * loss, null_deviance=problem.null_deviance(),
        **criteria(-loss, rank, problem.count),
    )  # fmt: skip
