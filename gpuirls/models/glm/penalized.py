"""Ridge, lasso and elastic net: single fits, warm-started paths and k-fold selection. The objective is glmnet's:

    deviance / (2 weight) + alpha sum_j factor_j (l1_ratio |s_j b_j| + (1 - l1_ratio) (s_j b_j)^2 / 2)

where s_j is column j's standard deviation, or one without `standardize`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpuirls.backends.request import Gram, Request, prior_weights
from gpuirls.engine.moments import Moments, column_moments
from gpuirls.errors import ConvergenceWarning, DataError
from gpuirls.fitting.report import given_start, plain_fit
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.penalties import NO_PENALTY, Penalties
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.scoring import Scoring
from gpuirls.results.fit import Fit
from gpuirls.solvers.elastic_net import Penalty
from gpuirls.solvers.proximal import Optimum, ProximalNewton, QuasiNewton
from gpuirls_kernels.rows import glm
from gpuirls_kernels.rows.generic import Fold

_WIDEST_GRAM = 2000  # beyond this, factoring it costs more than the sweeps that it saves
_CONSTANT = 1e-13  # a variance under this share of a column's mean square is rounding
_FORBIDDING = 1e150  # an L1 weight that holds a coefficient at zero

# An automatic path, as in glmnet.
_PATH_LENGTH = 50
_TALL_PATH_END, _WIDE_PATH_END = 1e-4, 1e-2  # of its first penalty
_LEAST_L1_RATIO = 1e-3  # no ridge penalty zeroes a coefficient, so its path starts where this lasso's would
_JUST_ABOVE = 1 + 1e-7  # so that rounding lets no coefficient in at the first penalty
_LEAST_PULL = 1e-300


class CrossValidation(NamedTuple):
    deviance: np.ndarray  # held out, for each unit of weight, at each penalty
    error: np.ndarray  # its standard error
    converged: bool


class _Path:
    def __init__(self, problem: GlmProblem, penalties: Penalties, solver: str) -> None:
        self.problem, self.penalties, self.engine = problem, penalties, problem.engine
        self.with_gram = solver == "cholesky" or (solver != "lbfgs" and problem.size <= _WIDEST_GRAM)
        self.flat = problem.evaluate(problem.flat_start(), Gram.EXACT if self.with_gram else Gram.NONE)
        if not self.flat.valid:
            raise DataError(
                "The model with no predictors is out of the link's range. Use an intercept, or another link."
            )

        moments, basis, predictors = self._moments(), problem.basis, problem.facts.predictors
        mean_squares = moments.squares / problem.weight
        variances = mean_squares - (moments.sums / problem.weight) ** 2
        deviations = np.sqrt(np.where(variances > _CONSTANT * mean_squares, variances, 0.0))
        intercept = basis.layout.intercept
        factors = np.concatenate([np.zeros(int(intercept)), penalties.by_column(basis.layout.names[intercept:])])
        units = deviations if penalties.standardize else basis.scale

        # Each coefficient's weight in the two penalties.
        self.l1, self.l2 = np.tile(factors * units, predictors), np.tile(factors * units**2, predictors)
        if isinstance(problem, Scoring) and problem.family.name == "gaussian":  # glmnet standardizes y too
            self.l2 /= problem.response_deviation() or 1.0
        # A constant column adds nothing to an intercept.
        self.frozen = np.tile((deviations == 0) & intercept & (np.arange(basis.size) > 0), predictors)
        if not self.with_gram:
            self.gram_diagonal = np.tile(moments.squares, predictors) * problem.typical_curvature()

    def _moments(self) -> Moments:
        if not self.with_gram:
            return column_moments(self.engine)
        if self.problem.facts.linear and self.problem.basis.layout.intercept:  # its Gram is X'WX already
            return Moments(self.flat.sums.known_gram[0], self.flat.sums.known_gram.diagonal())
        sums = self.engine.sweep(prior_weights(self.problem.basis.size, Gram.EXACT, response=1.0))
        return Moments(sums.score, sums.known_gram.diagonal())

    def penalty(self, alpha: float, weight: float) -> Penalty:
        """On the summed loss of rows that have this total weight."""
        l1_ratio, strength = self.penalties.l1_ratio, alpha * weight
        l1 = np.where(self.frozen, _FORBIDDING, strength * l1_ratio * self.l1)
        return Penalty(l1, strength * (1 - l1_ratio) * self.l2)

    def _solver(self, problem: GlmProblem, share_of_rows: float = 1.0) -> ProximalNewton | QuasiNewton:
        if not self.with_gram:
            return QuasiNewton(problem, share_of_rows * self.gram_diagonal)
        return ProximalNewton(problem, None if problem.facts.linear else share_of_rows * self.flat.sums.known_gram)

    def alphas(self) -> np.ndarray:
        if self.penalties.alphas is not None:
            return np.array(self.penalties.alphas)
        # A coefficient stays at zero while its penalty outweighs its score, with only the unpenalized ones fitted.
        penalized = self.l1 > 0
        held = Penalty(_FORBIDDING * (penalized | self.frozen), np.zeros_like(self.l2))
        score = self._solver(self.problem).solve(held, self.flat, resumable=False).point.sums.score
        pull = (np.abs(score[penalized]) / self.l1[penalized]).max(initial=_LEAST_PULL)
        first = _JUST_ABOVE * pull / self.problem.weight / max(self.penalties.l1_ratio, _LEAST_L1_RATIO)
        end = _TALL_PATH_END if self.engine.rows > self.problem.size else _WIDE_PATH_END
        return first * np.geomspace(1, end, _PATH_LENGTH)

    def follow(self, problem: GlmProblem, weight: float, alphas: np.ndarray) -> Iterator[Optimum]:
        """Each penalty's fit starts from the last. `problem` may hold only some folds, of this total weight."""
        all_rows, single = problem is self.problem, len(alphas) == 1
        start = given_start(self.engine, problem.facts.predictors) if all_rows and single else None
        if start is not None:
            point = problem.evaluate(start * ~self.frozen, Gram.NONE)
        else:
            point = self.flat if all_rows else problem.evaluate(self.flat.beta, Gram.NONE)
        solver = self._solver(problem, weight / self.problem.weight)
        for alpha in alphas:
            optimum = solver.solve(self.penalty(alpha, weight), point if point.valid else self.flat, resumable=single)
            point = optimum.point
            yield optimum

    def cross_validate(self, alphas: np.ndarray, folds: int) -> CrossValidation:
        deviances, weights, converged = [], [], True
        for fold in (Fold(index / folds, (index + 1) / folds, inside=1.0) for index in range(folds)):
            weight = self._weight_of(fold)
            if not 0 < weight < self.problem.weight:
                continue
            held_out, rest = self.problem.folded(fold), self.problem.folded(fold._replace(inside=0.0))
            optima = list(self.follow(rest, self.problem.weight - weight, alphas))
            losses = (held_out.evaluate(optimum.beta, Gram.NONE).sums.loss for optimum in optima)
            deviances.append([held_out.deviance(loss) / weight for loss in losses])
            weights.append(weight)
            converged &= all(optimum.converged for optimum in optima)
        if len(deviances) < 2:
            raise DataError(f"There are too few rows for {folds} folds.")
        mean = np.average(deviances, axis=0, weights=weights)
        variance = np.average((deviances - mean) ** 2, axis=0, weights=weights)
        return CrossValidation(mean, np.sqrt(variance / (len(deviances) - 1)), converged)

    def _weight_of(self, fold: Fold) -> float:
        request = Request(
            glm.folded(glm.response_sums("gaussian")), np.zeros(1), glm.FoldedShape(0.0, *fold), columns=False
        )
        return self.engine.sweep(request).own.total_weight


def quasi_newton_start(problem: GlmProblem) -> np.ndarray:
    """The unpenalized estimate, by L-BFGS."""
    return next(_Path(problem, NO_PENALTY, "lbfgs").follow(problem, problem.weight, np.zeros(1))).beta


def fit_penalized(problem: GlmProblem, penalties: Penalties, solver: str) -> Fit:
    path = _Path(problem, penalties, solver)
    alphas = path.alphas()
    optima = list(path.follow(problem, problem.weight, alphas))
    converged, chosen = all(optimum.converged for optimum in optima), len(alphas) - 1
    details: dict[str, Any] = {}
    if penalties.folds:
        validation = path.cross_validate(alphas, penalties.folds)
        chosen, converged = (
            int(np.nan_to_num(validation.deviance, nan=np.inf).argmin()),
            converged and validation.converged,
        )
        details |= {"cv_deviance": validation.deviance, "cv_error": validation.error}
    if len(alphas) > 1:
        coefficients = np.array([problem.to_user(optimum.beta) for optimum in optima])
        details |= {"alpha": float(alphas[chosen]), "alphas": alphas, "path": coefficients}

    iterations = sum(optimum.iterations for optimum in optima)
    if not converged:
        text = f"The fit did not converge in {iterations} iterations. Raise max_iter or alpha."
        problem.engine.warn(ConvergenceWarning(text))
    best = optima[chosen]._replace(converged=converged, iterations=iterations)
    return _report(problem, best, path.penalty(alphas[chosen], problem.weight), details)


def _report(problem: GlmProblem, optimum: Optimum, penalty: Penalty, details: dict[str, Any]) -> Fit:
    sums, nonzero = optimum.point.sums, int(np.count_nonzero(optimum.beta))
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
