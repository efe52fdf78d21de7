"""From a GLM's solution to its fit."""

from dataclasses import replace

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning
from gpuirls.fitting.exact_fit import warn_if_exact
from gpuirls.fitting.report import Statistics, criteria, report, residual_df
from gpuirls.inference.covariance import Symmetric
from gpuirls.inference.joint import joint_sandwich
from gpuirls.inference.sandwich import CovarianceType, sandwich
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.response import ResponseSummary
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.sketch import Sampled
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import Sandwich
from gpuirls.solvers.irls import Outcome, Solution


def report_glm(
    problem: Scoring,
    solution: Solution,
    errors: CovarianceType,
    free_theta: bool = False,
    sampling_cov: np.ndarray | None = None,
) -> Fit:
    engine, family, response, sums = problem.engine, problem.family, problem.response, solution.point.sums
    scale = 1.0 if family.fixed_dispersion else sums.squares / residual_df(problem, solution)
    if not family.fixed_dispersion and solution.outcome == Outcome.CONVERGED:
        warn_if_exact(problem, solution, sums.squares)

    covariance: Sandwich | np.ndarray | float = scale
    if sampling_cov is not None:
        covariance = scale * solution.factor.inverse + sampling_cov
    elif errors.kind != "model":
        covariance = sandwich(engine, errors, problem.terms(solution.beta), solution.factor, response.nobs)

    statistics = glm_statistics(problem, sums.loss, problem.rank(), scale, free_theta)
    fit = report(
        problem, solution, covariance, student=not family.fixed_dispersion, family=family.for_rows, **statistics
    )
    return with_theta_checked(engine, fit)


def glm_statistics(problem: Scoring, loss: float, rank: int, scale: float, free_theta: bool) -> Statistics:
    deviances = problem.deviance(loss), problem.null_deviance()
    return statistics_of(problem.family, problem.response, deviances, rank, scale, free_theta)


def statistics_of(
    family: Family, response: ResponseSummary, deviances: tuple[float, float], rank: int, scale: float, free_theta: bool
) -> Statistics:
    """`deviances` are the model's and the null model's."""
    deviance, null_deviance = deviances
    llf = family.loglikelihood(deviance, response.likelihood_constant, response.weight, response.nobs)
    return Statistics(
        scale=scale,
        deviance=deviance,
        null_deviance=null_deviance,
        theta=family.shape if family.name == "negative_binomial" else None,
        **criteria(llf, rank + (free_theta or not family.fixed_dispersion), response.nobs),
    )


def with_theta_checked(engine: Engine, fit: Fit, limit: str = "the Poisson fit") -> Fit:
    if fit.theta == np.inf and fit.converged:
        text = f"theta goes to infinity: the counts are not overdispersed. This is {limit}."
        engine.warn(ConvergenceWarning(text))
        return replace(fit, converged=False)
    return fit


def report_sampled(problem: Scoring, found: Sampled) -> Fit:
    """The statistics are those of all the rows at the sampled estimate, and its standard errors include the sampling."""
    solution = replace(found.solution, point=problem.evaluate(found.solution.beta, Gram.NONE))
    fit, scale = report_glm(problem, solution, CovarianceType(), sampling_cov=found.cov), problem.basis.scale
    sampling = replace(fit._inner.require_covariance(), centred=Symmetric(meat=found.cov * scale * scale[:, None]))
    sampling_error = np.sqrt(sampling.matrix().diagonal())
    return replace(fit, details={"approximate": True, "sample_size": found.size, "sampling_error": sampling_error})


def report_multinomial(problem: Multinomial, solution: Solution, errors: CovarianceType) -> Fit:
    sums = solution.point.sums
    return report(
        problem,
        solution,
        1.0 if errors.kind == "model" else joint_sandwich(problem, solution, errors),
        names=problem.names,
        deviance=problem.deviance(sums.loss),
        null_deviance=problem.null_deviance(),
        details={"classes": problem.classes},
        **criteria(-sums.loss, problem.rank(), sums.count),
    )
