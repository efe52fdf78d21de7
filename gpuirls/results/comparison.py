"""The likelihood-ratio test of two fits, and the checks that they can be compared."""

import numpy as np

from gpuirls.design.observations import Observations
from gpuirls.errors import ConvergenceWarning, DataError, warn
from gpuirls.inference.significance import TestResult, likelihood_ratio
from gpuirls.results.fit import Fit

_OTHER_DATA = 1e-6  # sums that differ by more are of other data; by less, perhaps of a copy in float32
_SAME_DATA = 1e-11  # and by less than this, only their order of summation differs
# In each pair the first law is the second with one parameter fixed.
_NESTED_LAWS = (("poisson", "negative_binomial"), ("exponential", "weibull"), ("exponential", "gamma"))


def lr_test(restricted: Fit, full: Fit) -> TestResult:
    """Compare two nested fits to the same rows by their likelihood ratio.

    The statistic is 2 (full.llf - restricted.llf). A quasi-likelihood uses the fall in deviance over the full fit's
    dispersion. The test takes no account of a robust covariance, and warns of one.

    Parameters
    ----------
    restricted : Fit
        The smaller model.
    full : Fit
        The larger model, of which `restricted` is a special case.

    Returns
    -------
    TestResult
        The chi-squared `statistic`, its `df` and its `pvalue`.

    Raises
    ------
    DataError
        If the fits are of different observations or models, are in the wrong order, or have no likelihood.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
    >>> constant = gpuirls.glm("count ~ 1", data, family="poisson")
    >>> trend = gpuirls.glm("count ~ dose", data, family="poisson")
    >>> test = gpuirls.lr_test(constant, trend)
    >>> round(test.statistic, 2), test.df
    (23.54, 1)
    """
    _require_same_observations(restricted, full)
    if restricted.model != full.model:
        raise DataError(f"A fit of {restricted.model} is not nested in one of {full.model}.")
    if "firth" in restricted.settings or "firth" in full.settings:
        raise DataError("Two of Firth's fits have different penalties. The full fit's anova and drop1 keep to one.")
    statistic, magnitude = _statistic(restricted, full)
    fewer, more = _free_parameters(restricted), _free_parameters(full)
    if more <= fewer:
        raise DataError(f"The restricted fit has {fewer} parameters and the full one {more}: give the smaller first.")
    result = likelihood_ratio(statistic, more - fewer, magnitude)
    _warn_unless_nested_laws(restricted, full)
    _warn_of_robust_covariance(restricted, full)
    if restricted._is_inflated != full._is_inflated or "bounds" in restricted.settings | full.settings:
        warn(
            UserWarning(
                "The smaller model may lie on a boundary of the larger, where the chi-squared law does not hold."
            )
        )
    if not (restricted.converged and full.converged):
        warn(ConvergenceWarning("A fit in this test has not converged."))
    return result


def _statistic(restricted: Fit, full: Fit) -> tuple[float, float]:
    """Also the magnitude of the numbers whose difference it is."""
    if restricted.llf is not None and full.llf is not None:
        return 2 * (full.llf - restricted.llf), abs(full.llf)
    # A penalized fit has a deviance too, but no covariance, and no chi-squared law.
    if restricted.deviance is None or full.deviance is None or full._inner.covariance is None:
        raise DataError(f"These fits of {full.model} have no likelihood. Use wald_test.")
    if any(restricted.settings.get(name) != full.settings.get(name) for name in ("family", "link", "power")):
        raise DataError("Fits without a likelihood can be compared only within one family and link.")
    return (restricted.deviance - full.deviance) / full.scale, full.deviance / full.scale


def _free_parameters(fit: Fit) -> int:
    """The k of AIC = 2 k - 2 llf where there is one, since it also counts a scale or theta."""
    if fit.aic is not None and fit.llf is not None and np.isfinite(fit.llf):
        return round(fit.aic / 2 + fit.llf)
    return int(np.isfinite(fit.params).sum())


def _require_same_observations(restricted: Fit, full: Fit) -> None:
    if abs(restricted.nobs - full.nobs) > 0:  # false for NaN, which is the nobs of an mle that returns one total
        raise DataError(
            f"The fits have {restricted.nobs:,} and {full.nobs:,} observations; they must have the same rows."
        )
    first, second = restricted._inner.observations, full._inner.observations
    responses = _response_text(restricted), _response_text(full)
    both_named = None not in responses
    same_column = both_named and len(set(responses)) == 1

    if first is None or second is None:  # of a fit in an earlier format, only the response's name is known
        doubtful = both_named and not same_column
    else:
        differences = _differences(first, second)
        for what, size in differences.items():
            if size > _OTHER_DATA:
                raise DataError(f"The fits have different {what}, so their likelihoods cannot be compared.")
        # Equal sums of one column are its rows in another order. Of two columns, they may be chance.
        reordered = first.first_rows != second.first_rows and not same_column
        doubtful = reordered or max(differences.values()) > _SAME_DATA
    if doubtful:
        text = "The fits' responses differ, in order or in value. The test holds only for the same observations."
        warn(UserWarning(text))


def _response_text(fit: Fit) -> str | None:
    design = fit._inner.design
    return design.vectors.get("y") if design else None


def _differences(first: Observations, second: Observations) -> dict[str, float]:
    """The relative differences in what the fits were given."""

    def relative(one: float, other: float, size: float = 0.0) -> float:
        return abs(one - other) / max(abs(one), abs(other), size, np.finfo(float).tiny)

    typical_sum = np.sqrt(first.weight * first.response_squares)  # the sum itself may be near zero
    options = first.censoring.keys() & second.censoring.keys()
    return {
        "weights": max(relative(first.weight, second.weight), relative(first.weight_squares, second.weight_squares)),
        "responses": max(
            relative(first.response, second.response, typical_sum),
            relative(first.response_squares, second.response_squares),
        ),
        "censoring": max((relative(first.censoring[name], second.censoring[name]) for name in options), default=0.0),
    }


def _warn_of_robust_covariance(restricted: Fit, full: Fit) -> None:
    kinds = [fit.settings.get("cov", "model") for fit in (full, restricted)]
    if robust := [kind for kind in kinds if kind != "model"]:
        text = (
            f"lr_test compares likelihoods, which take no account of cov={robust[0]!r}. For a robust test, use the Wald "
            "test of the added terms: the full fit's wald_test."
        )
        warn(UserWarning(text))


def _warn_unless_nested_laws(restricted: Fit, full: Fit) -> None:
    for name in ("family", "link", "dist"):
        smaller, larger = restricted.settings.get(name), full.settings.get(name)
        if smaller is None or larger is None:
            continue
        if smaller != larger and (smaller, larger) not in _NESTED_LAWS:
            warn(UserWarning(f"One fit has {name}={smaller!r} and the other {larger!r}, so they may not be nested."))
            return
