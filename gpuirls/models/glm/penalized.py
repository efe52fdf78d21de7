"""Ridge, lasso and elastic net, as in glmnet and Spark: single fits, warm-started paths and k-fold selection."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuirls.backends.protocol import Gram, Request
from gpuirls.engine.moments import column_sums
from gpuirls.errors import ConvergenceWarning, DataError, choice, listing, number, suggestion, whole
from gpuirls.fitting.report import given_start, plain_fit
from gpuirls.models.glm.multinomial import Multinomial
from gpuirls.models.glm.scoring import Scoring
from gpuirls.results.fit import Fit
from gpuirls.solvers.proximal import Optimum, Penalty, ProximalNewton, QuasiNewton
from gpuirls_kernels.code import Code

WEIGHTS = Code("rows.generic.weights")
_WIDEST_GRAM = 2000  # beyond this, factoring it costs more than the sweeps that it saves
_PATH_LENGTH = 50
_FORBIDDING = 1e150  # an L1 weight that holds a coefficient at zero


@dataclass(frozen=True)
class Penalties:
    alphas: tuple[float, ...] | None  # None: a path down from the smallest that zeroes every coefficient
    l1_ratio: float = 0.0
    standardize: bool = True
    factors: Any = None
    folds: int | None = None

    @classmethod
    def of(cls, alpha: Any, l1_ratio: Any, standardize: Any, factors: Any, folds: Any) -> "Penalties | None":
        share = number("l1_ratio", l1_ratio, below=1, closed=True)
        alphas = None
        if not (isinstance(alpha, str) and choice("alpha", alpha, ["auto"])):
            values = np.ravel(0.0 if alpha is None else alpha).tolist()
            alphas = tuple(sorted({number("alpha", value, closed=True) for value in values}, reverse=True))
        if alphas == () or (folds is not None and alphas and len(alphas) < 2):
            raise DataError("folds= chooses among several penalties: give alpha='auto', or a list.")
        if isinstance(factors, dict):
            factors = {name: number("penalty_factors", value, closed=True) for name, value in factors.items()}
        elif factors is not None:
            factors = [number("penalty_factors", value, closed=True) for value in np.ravel(factors).tolist()]
        return (
            None
            if alphas == (0.0,)
            else cls(alphas, share, bool(standardize), factors, folds and whole("folds", folds, 2))
        )

    @property
    def settings(self) -> dict[str, Any]:
        alpha = "auto" if self.alphas is None else self.alphas[0] if len(self.alphas) == 1 else list(self.alphas)
        own = {"alpha": alpha, "l1_ratio": self.l1_ratio, "standardize": self.standardize}
        return own | {
            name: value for name, value in (("penalty_factors", self.factors), ("folds", self.folds)) if value
        }

    def by_column(self, names: tuple[str, ...]) -> np.ndarray:
        """For the columns but the intercept. As in glmnet, they are rescaled to a mean of one."""
        factors = np.ones(len(names)) if self.factors is None else self.factors
        if isinstance(factors, dict):
            for name in factors.keys() - set(names):
                raise DataError(
                    f"penalty_factors names {name!r}, which is not a penalized column.{suggestion(name, names)}"
                )
            factors = [factors.get(name, 1.0) for name in names]
        if len(factors) != len(names) or (len(names) and not np.any(factors)):
            raise DataError(f"penalty_factors needs {len(names)} numbers, not all zero, for {listing(names)}.")
        return np.array(factors) / (np.mean(factors) if len(names) else 1.0)


class _Path:
    def __init__(self, problem: Scoring | Multinomial, penalties: Penalties, solver: str) -> None:
        self.problem, self.penalties, self.engine = problem, penalties, problem.engine
        basis, size = problem.basis, problem.basis.size * problem.equations
        self.with_gram = solver == "cholesky" or (solver != "lbfgs" and size <= _WIDEST_GRAM)
        self.first = problem.evaluate(problem.flat_start(), Gram.EXACT if self.with_gram else Gram.NONE)
        if not self.first.valid:
            raise DataError(
                "The model with no predictors is out of the link's range. Use an intercept, or another link."
            )
        sums, squares = self._moments()
        variances = np.maximum(squares / problem.weight - (sums / problem.weight) ** 2, 0.0)
        deviations = np.sqrt(variances * (variances > 1e-13 * squares / problem.weight))
        intercept = basis.layout.intercept
        factors = np.concatenate([np.zeros(int(intercept)), penalties.by_column(basis.layout.names[intercept:])])
        units = deviations if penalties.standardize else basis.scale
        self.l1, self.l2 = (np.tile(factors * units**power, problem.equations) for power in (1, 2))
        # A constant column adds nothing to an intercept.
        self.frozen = np.tile((deviations == 0) & intercept & (np.arange(basis.size) > 0), problem.equations)
        if isinstance(problem, Scoring) and problem.family.name == "gaussian":
            self.l2 /= problem.response_deviation() or 1.0
        self.diagonal = (
            np.zeros(0) if self.with_gram else np.tile(squares, problem.equations) * problem.typical_curvature()
        )

    def _moments(self) -> np.ndarray:
        engine, gram = self.engine, self.first.sums.gram
        if not self.with_gram:
            return column_sums(engine)
        if self.problem.linear and engine.basis.layout.intercept and gram is not None:
            return np.array([gram[0], gram.diagonal()])
        sums = engine.sweep(Request(WEIGHTS, np.zeros(engine.basis.size), gram=Gram.EXACT))
        return np.array([sums.score, sums.gram.diagonal()])  # type: ignore[union-attr]

    def penalty(self, alpha: float, weight: float) -> Penalty:
        share = self.penalties.l1_ratio
        return Penalty(
            np.where(self.frozen, _FORBIDDING, alpha * weight * share * self.l1), alpha * weight * (1 - share) * self.l2
        )

    def solver(self, problem: Scoring | Multinomial, share: float = 1.0) -> ProximalNewton | QuasiNewton:
        if not self.with_gram:
            return QuasiNewton(problem, share * self.diagonal)
        return ProximalNewton(problem, None if problem.linear else share * np.asarray(self.first.sums.gram))

    def alphas(self) -> np.ndarray:
        if self.penalties.alphas is not None:
            return np.array(self.penalties.alphas)
        held = Penalty(_FORBIDDING * ((self.l1 > 0) | self.frozen), 0 * self.l2)
        flat = self.solver(self.problem).solve(held, self.first, False)
        pulls = np.abs(flat.point.sums.score[self.l1 > 0]) / self.l1[self.l1 > 0]
        largest = (1 + 1e-7) * pulls.max(initial=1e-300) / self.problem.weight / max(self.penalties.l1_ratio, 1e-3)
        return largest * np.geomspace(1, 1e-4 if self.engine.rows > len(self.l1) else 1e-2, _PATH_LENGTH)

    def follow(self, problem: Scoring | Multinomial, weight: float, alphas: np.ndarray) -> Iterator[Optimum]:
        whole_data, solver = problem is self.problem, self.solver(problem, weight / self.problem.weight)
        start = given_start(self.engine, problem.equations) if whole_data and len(alphas) == 1 else None
        point = (
            self.first
            if whole_data and start is None
            else problem.evaluate(self.first.beta if start is None else start * ~self.frozen, Gram.NONE)
        )
        for alpha in alphas:
            optimum = solver.solve(self.penalty(alpha, weight), point if point.valid else self.first, len(alphas) == 1)
            point = optimum.point
            yield optimum

    def cross_validate(self, alphas: np.ndarray, folds: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """The held-out deviance for each unit of weight, its standard error, and whether every fit converged."""
        losses, weights, converged = [], [], True
        for low, high in ((fold / folds, (fold + 1) / folds) for fold in range(folds)):
            request = Request(Code("rows.generic.folded", (WEIGHTS,)), np.zeros(1), (0, low, high, 1), columns=False)
            if not 0 < (weight := self.engine.sweep(request).a) < self.problem.weight:
                continue
            held_out, rest = (self.problem.folded(low, high, inside) for inside in (True, False))
            optima = list(self.follow(rest, self.problem.weight - weight, alphas))
            losses.append(
                [held_out.deviance(held_out.evaluate(optimum.beta, Gram.NONE).sums.loss) / weight for optimum in optima]
            )
            weights.append(weight)
            converged &= all(optimum.converged for optimum in optima)
        if len(losses) < 2:
            raise DataError(f"There are too few rows for {folds} folds.")
        mean = np.average(losses, axis=0, weights=weights)
        return mean, np.sqrt(np.average((losses - mean) ** 2, axis=0, weights=weights) / (len(losses) - 1)), converged


def quasi_newton_start(problem: Scoring | Multinomial) -> Optimum:
    path = _Path(problem, Penalties((0.0,)), "lbfgs")
    return next(path.follow(problem, problem.weight, np.zeros(1)))


def fit_penalized(problem: Scoring | Multinomial, penalties: Penalties, solver: str) -> Fit:
    path = _Path(problem, penalties, solver)
    alphas = path.alphas()
    optima = list(path.follow(problem, problem.weight, alphas))
    converged, chosen, details = all(optimum.converged for optimum in optima), len(alphas) - 1, dict[str, Any]()
    if penalties.folds:
        details["cv_deviance"], details["cv_error"], all_converged = path.cross_validate(alphas, penalties.folds)
        chosen, converged = (
            int(np.argmin(np.nan_to_num(details["cv_deviance"], nan=np.inf))),
            converged and all_converged,
        )
    if len(alphas) > 1:
        details |= {
            "alpha": float(alphas[chosen]),
            "alphas": alphas,
            "path": np.array([problem.to_user(o.beta) for o in optima]),
        }
    best, iterations = optima[chosen], sum(optimum.iterations for optimum in optima)
    if not converged:
        problem.engine.warn(
            ConvergenceWarning(f"The fit did not converge in {iterations} iterations. Raise max_iter or alpha.")
        )
    deviance, count = problem.deviance(best.point.sums.loss), best.point.sums.count
    penalty, nonzero = path.penalty(alphas[chosen], problem.weight)(best.beta), int(np.count_nonzero(best.beta))
    details |= {"nonzero_coefficients": nonzero} | (
        {"classes": problem.classes} if isinstance(problem, Multinomial) else {}
    )
    free = isinstance(problem, Scoring) and not problem.family.fixed_dispersion
    return plain_fit(
        problem.names, problem.to_user(best.beta), None, problem.basis.layout,
        family=(problem.family.kernel, problem.family.k[0]) if isinstance(problem, Scoring) else None,
        nobs=count, df_resid=count - nonzero, converged=converged, n_iter=iterations, deviance=deviance,
        scale=(best.point.sums.a / (count - nonzero) if count > nonzero else np.nan) if free else 1.0,
        null_deviance=problem.null_deviance(), objective=(deviance / 2 + penalty) / problem.weight, details=details,
    )  # fmt: skip
