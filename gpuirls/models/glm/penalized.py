"""Ridge, lasso and elastic net: single fits, paths and k-fold selection."""

import math
from typing import Any

import numpy as np

from gpuirls.backends.request import Gram, Request
from gpuirls.design.draws import fold_count
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError
from gpuirls.fitting.report import plain_fit
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.path import Path
from gpuirls.models.glm.penalties import NO_PENALTY, Penalties
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.working_set import Lane, Reached
from gpuirls.results.fit import Fit
from gpuirls.solvers.elastic_net import Penalty
from gpuirls_kernels.rows import glm
from gpuirls_kernels.rows.generic import Fold

# An automatic path, as in glmnet.
_PATH_LENGTH = 50
_TALL_PATH_END, _WIDE_PATH_END = 1e-4, 1e-2  # of its first penalty
_LEAST_L1_RATIO = 1e-3  # no ridge penalty zeroes a coefficient, so its path starts where this lasso's would
_JUST_ABOVE = 1 + 1e-7  # so that rounding lets no coefficient in at the first penalty
_LEAST_PULL = 1e-300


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
        details |= _validation(np.array(held_out), problem.weight - np.array([lane.weight for lane in folds]))
        chosen = int(np.nan_to_num(details["cv_deviance"], nan=np.inf).argmin())
    if len(alphas) > 1:
        coefficients = np.array([problem.to_user(fit.beta) for fit in fits])
        details |= {"alpha": float(alphas[chosen]), "alphas": np.array(alphas), "path": coefficients}

    iterations = sum(fit.iterations for fit in fits)
    if not converged:
        text = f"The fit did not converge in {iterations} iterations. Raise max_iter or alpha."
        problem.engine.warn(ConvergenceWarning(text))
    best = fits[chosen]._replace(converged=converged, iterations=iterations)
    return _report(problem, best, path.strengths.penalty(alphas[chosen], problem.weight), details)


def _automatic_alphas(path: Path) -> tuple[float, ...]:
    """A coefficient stays at zero while its penalty outweighs its score, with only the unpenalized ones fitted."""
    problem, l1 = path.problem, path.strengths.l1
    ((null,),) = path.follow([math.inf])
    pulls = path.pull(problem.evaluate(null.beta, Gram.NONE))
    pull = (pulls[l1 > 0] / l1[l1 > 0]).max(initial=_LEAST_PULL)
    first = _JUST_ABOVE * pull / problem.weight / max(path.strengths.l1_ratio, _LEAST_L1_RATIO)
    end = _TALL_PATH_END if problem.engine.rows > problem.size else _WIDE_PATH_END
    return tuple(first * np.geomspace(1, end, _PATH_LENGTH))


def _folds(problem: GlmProblem, count: int | str) -> list[Lane]:
    """Those that hold some of the rows, but not all."""
    is_drawn, lanes = isinstance(count, int), []
    count = count if isinstance(count, int) else _count_given_folds(problem.engine)
    for fold in (Fold(index / count, (index + 1) / count, inside=1.0) for index in range(count)):
        request = Request(
            glm.folded(glm.response_sums("gaussian")), np.zeros(1), glm.FoldedShape(0.0, *fold), columns=False
        )
        if (weight := problem.engine.sweep(request).own.total_weight) > 0:
            lanes.append(Lane(problem.weight - weight, fold))
    if len(lanes) < 2:
        raise DataError(
            f"There are too few rows for {count} folds." if is_drawn else "folds= needs at least two folds."
        )
    return lanes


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


def _report(problem: GlmProblem, optimum: Reached, penalty: Penalty, details: dict[str, Any]) -> Fit:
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
