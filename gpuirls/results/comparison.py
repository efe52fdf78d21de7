"""Wald and likelihood-ratio tests."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gpuirls.design.observations import Observations
from gpuirls.errors import ConvergenceWarning, DataError, RankWarning, suggestion, warn
from gpuirls.results.fit import Fit

_NO_VARIANCE = 1e-12  # of the largest eigenvalue or singular value: below it, a direction is rounding
_CONTRADICTION = 1e-8  # of the hypothesis' values, that restrictions which repeat each other may leave unexplained
_OTHER_DATA = 1e-6  # sums that differ by more are of other data; by less, perhaps of a copy in float32
_SAME_DATA = 1e-11  # and by less than this, only their order of summation differs
_LIKELIHOOD_NOISE = 1e-7


@dataclass(frozen=True)
class TestResult:
    statistic: float  # chi-squared
    df: int
    pvalue: float


def _columns(fit: Fit, name: str) -> list[int]:
    design = fit._inner.design
    found = [name] if name in fit.names else design.term_columns(name) if design else []
    if not set(found) & set(fit.names):
        terms = [product.term for product in design.products] if design else []
        raise DataError(f"There is no coefficient or term {name!r}.{suggestion(name, [*fit.names, *terms])}")
    return [index for index, own in enumerate(fit.names) if own in found and np.isfinite(fit.params[index])]


def _restrictions(fit: Fit, hypothesis: str | Sequence[str] | ArrayLike, value: ArrayLike) -> np.ndarray:
    given = np.atleast_1d(hypothesis)
    if given.dtype.kind in "UO" and all(isinstance(name, str) for name in given):
        names = given.tolist()
        chosen = list(dict.fromkeys(index for name in names for index in _columns(fit, name)))
        matrix = (np.arange(len(fit.names)) == np.array(chosen)[:, None]).astype(float)
    else:
        matrix = np.atleast_2d(np.asarray(hypothesis, float))
    if matrix.shape[1] != len(fit.names) or np.size(value) not in (1, len(matrix)):
        raise DataError(f"The hypothesis needs {len(fit.names)} columns, and one value or one for each of its rows.")
    used = matrix.any(axis=0)
    if not used.any() or not np.isfinite(fit.bse[used]).all():
        raise DataError("The hypothesis involves coefficients that were not estimated.")
    return matrix


def _covariance_root(fit: Fit, matrix: np.ndarray) -> np.ndarray:
    """A with A A' = R V R', found without forming that product, which would square its condition number."""
    inner = fit._inner
    centred = matrix - np.outer(matrix[:, 0], inner.shift)
    if inner.factored:
        outer, meat = centred @ inner.factored[1], inner.factored[2]
    else:
        used = centred.any(axis=0)
        cov = inner.centred_cov()[np.ix_(used, used)]
        errors = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
        outer, meat = centred[:, used] * errors, cov / errors / errors[:, None]
    directions, triangle = np.linalg.qr(outer.T)
    variances, axes = np.linalg.eigh(directions.T @ meat @ directions)
    varies = variances > _NO_VARIANCE * meat.diagonal().max()
    return triangle.T @ axes[:, varies] * np.sqrt(variances[varies])


def _unit_rows(matrix: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    return matrix / lengths[:, None], vector / lengths


def wald_test(fit: Fit, hypothesis: str | Sequence[str] | ArrayLike, value: ArrayLike) -> TestResult:
    """W = (R b - r)' (R V R')^-1 (R b - r), against chi-squared, or W / df against F where a dispersion is estimated."""
    fit._inner.centred_cov()
    matrix = _restrictions(fit, hypothesis, value)
    values = np.broadcast_to(np.ravel(value).astype(float), len(matrix))

    rows, targets = _unit_rows(matrix[:, matrix.any(axis=0)], values)
    nearest, _, independent, _ = np.linalg.lstsq(rows, targets, rcond=_NO_VARIANCE)
    if independent < len(rows) and np.linalg.norm(rows @ nearest - targets) > _CONTRADICTION * np.linalg.norm(targets):
        raise DataError("The hypothesis contradicts itself: some rows repeat others, but with other values.")

    root, gap = _unit_rows(_covariance_root(fit, matrix), matrix @ np.nan_to_num(fit.params) - values)
    whitened, _, df, _ = np.linalg.lstsq(root, gap, rcond=_NO_VARIANCE)
    if df < independent:
        clustered = fit.model == "gee" or fit.settings.get("cov") == "cluster"
        cause = ": there are too few clusters" if clustered else ""
        warn(
            RankWarning(
                f"The covariance of these {independent} restrictions has rank {df}{cause}. The statistic tests only "
                f"{df} combinations of them, and says nothing reliable about all. Test fewer at once."
            )
        )
    statistic = float(whitened @ whitened) if df else np.nan
    pvalue = (
        special.fdtrc(df, fit.df_resid, statistic / max(df, 1)) if fit._inner.student else special.chdtrc(df, statistic)
    )
    return TestResult(statistic, int(df), float(pvalue))


def _free_parameters(fit: Fit) -> int:
    if fit.aic is not None and fit.llf is not None and np.isfinite(fit.llf):
        return round(fit.aic / 2 + fit.llf)
    return int(np.isfinite(fit.params).sum())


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


def _require_same_observations(restricted: Fit, full: Fit) -> None:
    if abs(restricted.nobs - full.nobs) > 0:
        raise DataError(
            f"The fits have {restricted.nobs:,} and {full.nobs:,} observations; they must have the same rows."
        )
    first, second = (fit._inner.design.vectors.get("y") if fit._inner.design else None for fit in (restricted, full))
    doubtful = first != second and None not in (first, second)  # all that a fit of an earlier format can tell
    seen = restricted._inner.observations, full._inner.observations
    if seen[0] and seen[1]:
        differences = _differences(seen[0], seen[1])
        for what in (what for what, size in differences.items() if size > _OTHER_DATA):
            raise DataError(f"The fits have different {what}, so their likelihoods cannot be compared.")
        # Equal sums of one column are its rows in another order. Of two columns, they may be chance.
        reordered = seen[0].first_rows != seen[1].first_rows and (first is None or first != second)
        doubtful = reordered or max(differences.values()) > _SAME_DATA
    if doubtful:
        warn(
            UserWarning(
                "The fits' responses differ, in order or in value. The test holds only for the same observations."
            )
        )


def _warn_unless_nested_laws(restricted: Fit, full: Fit) -> None:
    nested = [("poisson", "negative_binomial"), ("exponential", "weibull"), ("exponential", "gamma")]
    for name in ("family", "link", "dist"):
        pair = restricted.settings.get(name), full.settings.get(name)
        if pair[0] != pair[1] and pair not in nested and None not in pair:
            warn(UserWarning(f"One fit has {name}={pair[0]!r} and the other {pair[1]!r}, so they may not be nested."))
            return


def lr_test(restricted: Fit, full: Fit) -> TestResult:
    """Compares two nested fits to the same rows. A quasi-likelihood uses the deviance over the full fit's dispersion."""
    _require_same_observations(restricted, full)
    if restricted.model != full.model:
        raise DataError(f"A fit of {restricted.model} is not nested in one of {full.model}.")
    if restricted.llf is not None and full.llf is not None:
        statistic, size = 2 * (full.llf - restricted.llf), abs(full.llf)
    elif restricted.deviance is not None and full.deviance is not None and full._inner.gain is not None:
        if any(restricted.settings.get(name) != full.settings.get(name) for name in ("family", "link", "power")):
            raise DataError("Fits without a likelihood can be compared only within one family and link.")
        statistic, size = (restricted.deviance - full.deviance) / full.scale, full.deviance / full.scale
    else:
        raise DataError(f"These fits of {full.model} have no likelihood. Use wald_test.")
    fewer, more = _free_parameters(restricted), _free_parameters(full)
    if more <= fewer:
        raise DataError(f"The restricted fit has {fewer} parameters and the full one {more}: give the smaller first.")
    if statistic < -_LIKELIHOOD_NOISE * (size + 1):
        raise DataError(
            "The restricted fit is the better one, so the models are not nested, or the full fit has not converged."
        )
    _warn_unless_nested_laws(restricted, full)
    if not (restricted.converged and full.converged):
        warn(ConvergenceWarning("A fit in this test has not converged."))
    statistic = max(float(statistic), 0.0)
    return TestResult(statistic, more - fewer, float(special.chdtrc(more - fewer, statistic)))
