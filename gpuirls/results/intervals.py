"""Intervals that take more fits: from the profile likelihood, and from a bootstrap."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, listing, number, warn, whole
from gpuirls.inference.significance import Reference
from gpuirls.results.query import Query
from gpuirls.results.reruns import refitter_of, rerun_of
from gpuirls.results.values import FitValues, Rerun

_LEAST_REPLICATES = 2  # that give a standard deviation


def profile_limits(fit: FitValues, query: Query, alpha: float) -> np.ndarray:
    """R's confint refers a glm to the normal law whatever its dispersion, and a linear model to t."""
    critical_value = Reference(fit.model == "wls", fit.df_resid).critical_value(alpha)
    limits = refitter_of(fit, "A profile").profile_limits(fit, rerun_of(fit, query), critical_value)
    if (cov := fit.settings.get("cov", "model")) != "model":
        warn(UserWarning(f"A profile follows the deviance, which takes no account of cov={cov!r}. Wald intervals do."))
    if lost := _names(fit, np.isnan(limits).any(axis=1)):
        warn(ConvergenceWarning(f"The profile could not be followed to a limit, which is NaN, for {lost}."))
    return limits


def _names(fit: FitValues, mask: np.ndarray) -> str:
    """Of those that the fit has estimated."""
    return listing(np.array(fit.names)[mask & np.isfinite(fit.params)])


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The replicates of a fit, which `Fit.bootstrap` describes."""

    names: tuple[str, ...]
    params: np.ndarray

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.params):,} replicates of {len(self.names)} coefficients>"

    @property
    def bse(self) -> np.ndarray:
        """Each coefficient's standard deviation over the replicates."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a column that is all NaN
            return np.nanstd(self.params, axis=0, ddof=1)

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """A row of (lower, upper) for each coefficient: the replicates of rank (n + 1) alpha / 2 from either end."""
        tail = number("alpha", alpha, below=1) / 2
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.nanquantile(self.params, [tail, 1 - tail], axis=0, method="weibull").T


def bootstrap(fit: FitValues, query: Query, count: int, seed: int) -> Bootstrap:
    """The query's `groups` are the clusters to draw."""
    keywords = dict(query.keywords)
    groups, query = keywords.pop("groups"), query._replace(keywords=keywords)
    count, seed = whole("n", count, _LEAST_REPLICATES), whole("seed", seed, 0)
    refitter = refitter_of(fit, "bootstrap")
    rerun = rerun_of(fit, query, groups)
    if groups is None and fit.settings.get("cov") == "cluster":
        rerun = _by_the_fits_clusters(fit, rerun)
    params = refitter.replicates(fit, rerun, count, seed)
    params.flags.writeable = False

    failed = np.isnan(params).all(axis=1)
    if failed.any():
        text = f"{failed.sum():,} of {count:,} replicates have not converged, as under separation. They are NaN"
        warn(ConvergenceWarning(f"{text}, and the rest may understate the spread."))
    if lost := _names(fit, np.isnan(params[~failed]).any(axis=0)):
        warn(RankWarning(f"Some replicates drew no rows that identify {lost}. Those values are NaN, and are left out."))
    return Bootstrap(fit.names, params)


def _by_the_fits_clusters(fit: FitValues, rerun: Rerun) -> Rerun:
    ways = fit._inner.source.clusters if fit._inner.source else ()
    if len(ways) != 1 or not set(ways[0].columns) <= rerun.source.vectors.keys():
        raise DataError("This fit has clustered errors. Give groups=, to say which clusters the bootstrap draws.")
    return rerun._replace(source=replace(rerun.source, clusters=ways))
