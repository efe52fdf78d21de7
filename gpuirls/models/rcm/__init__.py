"""The random-clumped multinomial (Morel and Nagaraj): each respondent follows the cluster's leader with chance rho."""

import re
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from scipy.special import expit

from gpuirls.backends.protocol import Gram
from gpuirls.design.dependence import Dependence
from gpuirls.design.local_rows import Response
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, SeparationWarning, listing, warn, whole
from gpuirls.fitting.report import criteria, plain_fit, refuse
from gpuirls.fitting.run import Model, run
from gpuirls.models.rcm.clumped import Clumped
from gpuirls.models.rcm.counts import Counts
from gpuirls.options import Common
from gpuirls.results.fit import Fit
from gpuirls.solvers.factor import cholesky
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.sources.pairing import warn_of_other_orders

_EDGE = 9.0  # of logit(rho): past it the fit is taken to be heading for the boundary


def rcm(counts: Any, x: Any = None, **options: Unpack[Common]) -> Fit:
    """Fit to an n x k matrix of counts, with rho constant or logit(rho) linear in `x`.

    Also takes a formula such as "a + b + c ~ visits" and a table. `params` is the k probabilities, and then rho or the
    intercept and slopes of logit(rho).
    """
    table, formula = Counts(), counts if isinstance(counts, str) else None
    given: dict[str, Any] = {**options, "intercept": True}
    if formula is not None:
        left, _, right = formula.partition("~")
        table.terms = [term.strip() for term in re.split(r"[+,]", re.sub(r"^\s*cbind\((.*)\)\s*$", r"\1", left))]
        counts = f"~ {' + '.join(table.terms)} + {right.strip() or 1}"
        given["data"] = options.get("data", x)
    elif x is not None:
        table.covariates = x

    def describe() -> Model:
        refuse(options, "rcm", "offset", "formula")
        if not options.get("intercept", True) or (formula is not None and "~" not in formula):
            raise DataError(
                "rcm takes counts, or a formula such as 'a + b + c ~ 1'. logit(rho) always has an intercept."
            )
        return Model(
            "rcm",
            {},
            lambda engine: _fit(engine, table),
            response=Response.NONE,
            arrange=table.arrange,
            standardize=False,
        )

    fit = run(describe, counts, None, given)
    warn_of_other_orders({"counts": counts, "x": table.covariates}, warn)
    table.dependence = _dependence(table)
    return replace(fit, formula=formula, _inner=table.for_prediction(fit._inner))


def _dependence(table: Counts) -> Dependence | None:
    """Among the covariates of logit(rho)."""
    scatter = table.scatter / table.spread / table.spread[:, None]
    factor = cholesky(scatter, table.varies)
    if factor.keep.all():
        return None
    null_vectors = np.pad(factor.null_vectors(scatter), ((1, 0), (0, 0)))
    return Dependence.of(
        null_vectors, np.append(True, table.varies), np.append(0, table.centre), np.append(1, 1 / table.spread)
    )


def rcm_sample(pi: Any, rho: Any, m: Any, n: int, seed: Any = None) -> np.ndarray:
    """Draws n clusters of counts. `rho` and `m` are numbers, or have a value for each cluster."""
    pi, rho, sizes, n = np.asarray(pi, float), np.asarray(rho, float), np.asarray(m), whole("n", n, 0)
    if pi.ndim != 1 or not (pi >= 0).all() or not abs(pi.sum() - 1) < 1e-8:
        raise DataError("pi must be probabilities that sum to 1.")
    if rho.shape not in ((), (n,)) or not ((rho >= 0) & (rho <= 1)).all():
        raise DataError("rho must lie between 0 and 1: one value, or one for each cluster.")
    if sizes.shape not in ((), (n,)) or not ((sizes >= 0) & (sizes % 1 == 0)).all():
        raise DataError("m must be whole and not negative: one value, or one for each cluster.")
    rng, pi, sizes = np.random.default_rng(seed), pi / pi.sum(), sizes.astype(np.int64)
    followers = rng.binomial(sizes, rho, n)
    counts = rng.multinomial(sizes - followers, pi)
    counts[np.arange(n), rng.choice(len(pi), n, p=pi)] += followers
    return counts


def _starts(engine: Engine, table: Counts, problem: Clumped) -> list[np.ndarray]:
    """Rho = 0 is always a stationary point, so the start comes from the overdispersion, and stays well away from it."""
    given, k = engine.options.start, len(table.seen)
    if engine.resume is not None:
        return [engine.resume]
    if given is not None:
        slopes = given[k:] if table.centre.size else np.log(given[k:] / (1 - given[k:]))
        if (
            len(given) != k + 1 + table.centre.size
            or not np.isfinite(slopes).all()
            or not (given[:k][table.seen] > 0).all()
        ):
            raise DataError(f"start needs {k} positive probabilities, then rho or the coefficients of its logit.")
        return [
            problem.pack(
                given[:k][table.seen], np.append(slopes[0] + slopes[1:] @ table.centre, slopes[1:] * table.spread)
            )
        ]
    rhos = [float(np.clip(np.sqrt(max(table.overdispersion, 0)), 0.05, 0.95))]
    return [
        problem.pack(table.totals, np.append(np.log(rho / (1 - rho)), 0 * table.centre))
        for rho in rhos + [0.4] * (rhos[0] < 0.15)
    ]


def _fit(engine: Engine, table: Counts) -> Fit:
    k, problem, options = len(table.totals), Clumped(engine, table), engine.options
    if not table.seen.all():
        unseen = listing(np.array(table.categories)[~table.seen])
        engine.warn(UserWarning(f"Never seen, so the probability is 0, with no standard error: {unseen}."))
    if table.unanimous is not None:
        return _boundary(engine, table, 1.0, 0)
    found, iterations = [], 0
    for start in _starts(engine, table, problem):
        point = problem.evaluate(start, Gram.EXACT)
        found.append(
            irls(
                problem,
                point,
                options.tol,
                options.max_iter,
                "newton",
                pause=lambda at, _: problem.reach(at.beta) < -_EDGE,
            )
        )
        iterations += found[-1].iterations
    solution = min(found, key=lambda own: own.point.sums.loss)
    if (
        solution.outcome == Outcome.PAUSED
        or -solution.point.sums.loss < table.loglikelihood(table.totals) - 1e-9 * table.weight
        and solution.outcome == Outcome.CONVERGED
    ):
        return _boundary(engine, table, 0.0, iterations)
    return _interior(engine, table, problem, replace(solution, iterations=iterations), k)


def _interior(engine: Engine, table: Counts, problem: Clumped, solution: Solution, k: int) -> Fit:
    pi, slopes = problem.unpack(solution.beta)
    allowed = problem.allowed(len(solution.beta))[k - 1 :]
    # The delta method, from the free logits and the standardized slopes.
    jacobian = np.zeros((k + len(slopes), len(solution.beta)))
    jacobian[:k, : k - 1] = np.delete(np.diag(pi) - np.outer(pi, pi), problem.base, axis=1)
    jacobian[k:, k - 1 :] = np.diag(np.append(1.0, 1 / table.spread))
    jacobian[k, k:] = -table.centre / table.spread
    own = jacobian[k:, k - 1 :] @ slopes
    if not table.centre.size:
        own = expit(own)
        jacobian[k] *= own[0] * (1 - own[0])
    cov = jacobian @ solution.factor.inverse @ jacobian.T
    own[~allowed], cov[k:][~allowed] = np.nan, np.nan
    if not allowed.all():
        engine.warn(
            RankWarning(
                f"Aliased with earlier columns, and so not estimated: {listing(np.array(table.slope_names)[~allowed])}."
            )
        )
    runaway = np.sqrt(solution.factor.inverse.diagonal()[k - 1 :].max()) > 1e3 and table.centre.size
    converged = solution.outcome == Outcome.CONVERGED and problem.concave and not runaway
    if runaway:
        engine.warn(
            SeparationWarning(
                "rho goes to 0 or 1 for some values of x, so its logit's coefficients have no finite estimate."
            )
        )
    elif not converged:
        engine.warn(ConvergenceWarning(f"The fit did not converge in {solution.iterations} iterations."))
    return _report(table, np.append(pi, own), cov, -solution.point.sums.loss, bool(converged), solution.iterations)


def _boundary(engine: Engine, table: Counts, rho: float, iterations: int) -> Fit:
    """At rho = 0 the respondents are independent draws, and at rho = 1 the clusters are."""
    totals = table.totals if table.unanimous is None else table.unanimous
    k, pi, size = len(totals), totals / totals.sum(), 1 + table.centre.size
    cov = np.diag(np.append(pi, np.full(size, np.nan))) / totals.sum()
    cov[:k, :k] -= np.outer(pi, pi) / totals.sum()
    cause = "every cluster is unanimous" if rho else "the counts are no more dispersed than a multinomial's"
    if table.centre.size:
        engine.warn(
            SeparationWarning(
                f"rho is {rho:g} throughout, as {cause}. Its logit's coefficients have no finite estimate."
            )
        )
    else:
        engine.warn(UserWarning(f"rho is {rho:g}, on the boundary, as {cause}. It has no standard error."))
    own = np.append(np.inf if rho else -np.inf, 0 * table.centre) if table.centre.size else rho
    return _report(table, np.append(pi, own), cov, table.loglikelihood(totals), not table.centre.size, iterations)


def _report(table: Counts, estimates: np.ndarray, cov: np.ndarray, llf: float, converged: bool, iterations: int) -> Fit:
    names = (*(f"pi[{name}]" for name in table.categories), *table.slope_names)
    present = np.append(table.seen, np.ones(len(table.slope_names), bool))
    params, full = np.zeros(len(names)), np.full((len(names),) * 2, np.nan)
    params[present], full[np.ix_(present, present)] = estimates, cov
    free = int((~np.isnan(estimates)).sum()) - 1
    return plain_fit(
        names,
        params,
        full,
        nobs=table.count,
        df_resid=table.count - free,
        converged=converged,
        n_iter=iterations,
        **criteria(llf, free, table.count),
    )
