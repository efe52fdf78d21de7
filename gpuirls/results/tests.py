"""Wald and likelihood-ratio tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..errors import ConvergenceWarning, DataError, suggestion, warn
from .fit import Fit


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


def wald_test(fit: Fit, hypothesis: Any, value: Any) -> TestResult:
    fit._inner.centred_cov()
    names = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
    if all(isinstance(name, str) for name in names):
        chosen = list(dict.fromkeys(index for name in names for index in _columns(fit, name)))
        matrix = (np.arange(len(fit.names)) == np.array(chosen)[:, None]).astype(float)
    else:
        matrix = np.atleast_2d(np.asarray(hypothesis, float))
    if matrix.shape[1] != len(fit.names) or np.size(value) not in (1, len(matrix)):
        raise DataError(f"The hypothesis needs {len(fit.names)} columns, and one value or one for each of its rows.")
    used = matrix.any(axis=0)
    if not used.any() or not np.isfinite(fit.bse[used]).all():
        raise DataError("The hypothesis involves coefficients that were not estimated.")
    matrix = matrix[:, used]
    cov = matrix @ fit.cov_params()[np.ix_(used, used)] @ matrix.T
    errors = np.sqrt(cov.diagonal())
    gap = (matrix @ fit.params[used] - np.asarray(value, float)) / errors
    solved, _, df, _ = np.linalg.lstsq(cov / errors / errors[:, None], gap, rcond=1e-12)
    statistic = float(gap @ solved)
    pvalue = special.fdtrc(df, fit.df_resid, statistic / df) if fit._inner.student else special.chdtrc(df, statistic)
    return TestResult(statistic, int(df), float(pvalue))


def _free(fit: Fit) -> int:
    if fit.aic is not None and fit.llf is not None and np.isfinite(fit.llf):
        return round(fit.aic / 2 + fit.llf)
    return int(np.isfinite(fit.params).sum())


def lr_test(restricted: Fit, full: Fit) -> TestResult:
    """Compares two nested fits to the same rows. A quasi-likelihood uses the deviance over the full fit's dispersion."""
    if abs(restricted.nobs - full.nobs) > 0:
        raise DataError(
            f"The fits have {restricted.nobs:,} and {full.nobs:,} observations; they must have the same rows."
        )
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
    df = _free(full) - _free(restricted)
    if df <= 0:
        raise DataError(
            f"The restricted fit has {_free(restricted)} parameters and the full one {_free(full)}: give the smaller first."
        )
    if statistic < -1e-7 * (size + 1):
        raise DataError(
            "The restricted fit is the better one, so the models are not nested, or the full fit has not converged."
        )
    if not (restricted.converged and full.converged):
        warn(ConvergenceWarning("A fit in this test has not converged."))
    statistic = max(float(statistic), 0.0)
    return TestResult(statistic, df, float(special.chdtrc(df, statistic)))
