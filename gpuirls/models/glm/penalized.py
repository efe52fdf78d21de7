"""Ridge, lasso and elastic net: single fits, paths and k-fold selection."""

import math
from typing import Any

import numpy as np

from gpuirls.backends.request import Gram, Request
from gpuirls.design.keys.draws import fold_count
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError
from gpuirls.fitting.report import given_start, plain_fit
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.firth import Firth, estimate_firth, report_firth
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.newton_path import Optimum, follow_path, without_penalty
from gpuirls.models.glm.path import Path
from gpuirls.models.glm.penalties import NO_PENALTY, Penalties, path_details
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.report import report_glm
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.strategy import Start, solve
from gpuirls.models.glm.strengths import Strengths
from gpuirls.models.glm.theta import estimate_theta
from gpuirls.models.glm.working_set import PathFit, TrainingSet
from gpuirls.results.fit import Fit
from gpuirls.solvers.elastic_net import Penalty
from gpuirls.solvers.irls import Solution
from gpuirls.solvers.problem import Qr
from gpuirls_kernels.rows import glm
from gpuirls_kernels.rows.generic import Fold


def quasi_newton_start(problem: GlmProblem) -> np.ndarray:
    """The unpenalized estimate, by L-BFGS."""
    ((fit,),) = Path(problem, NO_PENALTY, "lbfgs").follow([0.0])
    return fit.beta


def fit_penalized(problem: GlmProblem, penalties: Penalties, solver: str) -> Fit:
    path = Path(problem, penalties, solver)
    alphas = penalties.alphas or _automatic_alphas(path)
    folds = _folds(problem, penalties.folds) if penalties.folds else []
    fits, held_out, converged = [], [], True
    for whole, *rests in path.follow(alphas, folds):
        fits.append(whole)
        held_out.append([rest.held_out_deviance for rest in rests])
        converged &= all(fit.converged for fit in (whole, *rests))

    details: dict[str, Any] = {}
    chosen = len(alphas) - 1
    if folds:
        details |= _validation(np.array(held_out), problem.weight - np.array([training.weight for training in folds]))
        chosen = int(np.nan_to_num(details["cv_deviance"], nan=np.inf).argmin())
    details |= path_details(alphas, chosen, [problem.to_user(fit.beta) for fit in fits])

    iterations = sum(fit.iterations for fit in fits)
    if not converged:
        text = f"The fit did not converge in {iterations} iterations. Raise max_iter or alpha."
        problem.engine.warn(ConvergenceWarning(text))
    best = fits[chosen]._replace(converged=converged, iterations=iterations)
    return _report(problem, best, path.strengths.penalty(alphas[chosen], problem.weight), details)


def fit_penalized_firth(scoring: Scoring, penalties: Penalties) -> Fit:
    """Adds the elastic net to Jeffreys' penalty."""
    problem, solutions = Firth(scoring), list[Solution]()

    def solve_under(penalty: Penalty) -> Optimum:
        problem.penalty = penalty
        solutions.append(estimate_firth(problem, solutions[-1].beta if solutions else _first_start(scoring)))
        return Optimum.of(problem, solutions[-1], problem.size)

    path = follow_path(Strengths(scoring.coefficients, penalties, scoring.box, scoring.weight), penalties, solve_under)
    problem.box = None
    fit = report_firth(problem, without_penalty(problem, solutions[-1]), CovarianceType())
    return path.applied_to(fit, -fit.details["penalized_log_likelihood"], scoring.engine.warn)


def fit_penalized_with_theta(poisson: Scoring, penalties: Penalties) -> Fit:
    """Estimates the negative binomial's theta afresh under each penalty."""
    ends: list[tuple[Scoring, Solution]] = []

    def solve_under(penalty: Penalty) -> Optimum:
        problem = poisson.on(poisson.engine, Qr.NEVER, aliased=np.zeros(poisson.size, bool))
        problem.penalty = penalty
        start = Start(ends[-1][1].beta if ends else _first_start(poisson))
        ends.append(estimate_theta(problem, solve(problem, start, shortcuts=False)))
        return Optimum.of(*ends[-1], problem.size)

    path = follow_path(Strengths(poisson.coefficients, penalties, poisson.box, poisson.weight), penalties, solve_under)
    fit = report_glm(ends[-1][0], without_penalty(*ends[-1]), CovarianceType(), free_theta=True)
    assert fit.llf is not None
    return path.applied_to(fit, -fit.llf, poisson.engine.warn)


def _first_start(problem: Scoring) -> np.ndarray:
    given = given_start(problem.engine)
    return problem.flat_start() if given is None else given


def _automatic_alphas(path: Path) -> tuple[float, ...]:
    ((null,),) = path.follow([math.inf])
    return path.strengths.automatic_alphas(null.beta, path.problem.evaluate(null.beta, Gram.NONE).sums.score)


def _folds(problem: GlmProblem, count: int | str) -> list[TrainingSet]:
    """Those that hold some of the rows, but not all."""
    is_drawn, training_sets = isinstance(count, int), []
    count = count if isinstance(count, int) else _count_given_folds(problem.engine)
    for fold in (Fold(index / count, (index + 1) / count, inside=1.0) for index in range(count)):
        request = Request(
            glm.folded(glm.response_sums("gaussian")), np.zeros(1), glm.FoldedShape(0.0, *fold), columns=False
        )
        if (weight := problem.engine.sweep(request).own.total_weight) > 0:
            training_sets.append(TrainingSet(problem.weight - weight, fold))
    if len(training_sets) < 2:
        raise DataError(
            f"There are too few rows for {count} folds." if is_drawn else "folds= needs at least two folds."
        )
    return training_sets


def _count_given_folds(engine: Engine) -> int:
    from gpuirls.design.levels import lookalikes  # spares other fits the import of pandas

    for warning in lookalikes("folds=", engine.data.groups, "folds"):
        engine.warn(warning)
    return fold_count(engine.data)


def _validation(deviances: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The held-out deviance for a unit of weight, and its standard error. `deviances` has a column for each fold."""
    rates = deviances / weights
    mean = np.average(rates, axis=1, weights=weights)
    variance = np.average((rates - mean[:, None]) ** 2, axis=1, weights=weights)
    return {"cv_deviance": mean, "cv_error": np.sqrt(variance / (len(weights) - 1))}


def _report(problem: GlmProblem, optimum: PathFit, penalty: Penalty, details: dict[str, Any]) -> Fit:
    sums, nonzero = problem.evaluate(optimum.beta, Gram.NONE).sums, int(np.count_nonzero(optimum.beta))
    deviance, df_resid, scale = problem.deviance(sums.loss), sums.count - nonzero, 1.0
    details = {**details, "nonzero_coefficients": nonzero}
    if isinstance(problem, Multinomial):
        details["classes"] = problem.classes
    if isinstance(problem, Scoring) and not problem.family.fixed_dispersion:
        scale = sums.squares / df_resid if df_resid > 0 else np.nan
    return plain_fit(
        problem.names,
        problem.to_user(optimum.beta),
        cov=None,
        layout=problem.basis.layout,
        family=problem.family.for_rows if isinstance(problem, Scoring) else None,
        nobs=sums.count,
        df_resid=df_resid,
        converged=optimum.converged,
        n_iter=optimum.iterations,
        scale=scale,
        deviance=deviance,
        null_deviance=problem.null_deviance(),
        objective=(deviance / 2 + penalty(optimum.beta)) / problem.weight,
        details=details,
    )
