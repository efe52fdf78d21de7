"""The mathematics of tests and intervals: the laws of estimates, Wald's test and the likelihood ratio."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # it loads scipy.special, which is slow, only when that is used

from gpuirls.arrays import Numbers
from gpuirls.errors import DataError, number
from gpuirls.inference.covariance import NO_VARIANCE, Covariance

_CONTRADICTION = 1e-8  # of the hypothesis' values, that restrictions which repeat each other may leave unexplained
# Of the log-likelihood. Each fit stops within its tolerance of the maximum, so equal models may differ by this much.
_LIKELIHOOD_NOISE = 1e-7


@dataclass(frozen=True)
class TestResult:
    statistic: float  # chi-squared
    df: int
    pvalue: float


class Reference(NamedTuple):
    """The laws that statistics are referred to: t and F where a dispersion is estimated, else normal and chi-squared."""

    student: bool
    df_resid: Numbers

    def two_sided_pvalues(self, tvalues: np.ndarray) -> np.ndarray:
        lower = -np.abs(tvalues)
        return 2 * (scipy.special.stdtr(self.df_resid, lower) if self.student else scipy.special.ndtr(lower))

    def critical_value(self, alpha: float) -> Numbers:
        """The half-width of a 1 - alpha interval, in standard errors."""
        upper = 1 - number("alpha", alpha, below=1) / 2
        return scipy.special.stdtrit(self.df_resid, upper) if self.student else scipy.special.ndtri(upper)

    def table(self, estimates: np.ndarray, errors: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
        """The columns of a table of coefficients."""
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics, margin = estimates / errors, errors * self.critical_value(alpha)
        columns = {"estimate": estimates, "std_error": errors, "statistic": statistics}
        return columns | {
            "p_value": self.two_sided_pvalues(statistics),
            "lower": estimates - margin,
            "upper": estimates + margin,
        }

    def joint_pvalue(self, statistic: float, df: int) -> float:
        """Of a chi-squared statistic, or of statistic / df against F."""
        if self.student:
            return float(scipy.special.fdtrc(df, self.df_resid, statistic / max(df, 1)))
        return float(scipy.special.chdtrc(df, statistic))


class Hypothesis(NamedTuple):
    """R b = r."""

    combinations: np.ndarray  # R
    values: np.ndarray  # r

    def independent_restrictions(self) -> int:
        """The rank of R. Rows that repeat others must repeat their values too."""
        rows, values = _unit_rows(self.combinations[:, self.combinations.any(axis=0)], self.values)
        nearest, _, rank, _ = np.linalg.lstsq(rows, values, rcond=NO_VARIANCE)
        if rank < len(rows) and np.linalg.norm(rows @ nearest - values) > _CONTRADICTION * np.linalg.norm(values):
            raise DataError("The hypothesis contradicts itself: some rows repeat others, but with other values.")
        return int(rank)


def _unit_rows(matrix: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same equations with rows of length one, so that their rank does not depend on their units."""
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    return matrix / lengths[:, None], vector / lengths


def wald(hypothesis: Hypothesis, params: np.ndarray, covariance: Covariance, reference: Reference) -> TestResult:
    """W = (R b - r)' (R V R')^-1 (R b - r), on as many degrees of freedom as R V R' has rank.

    With A A' = R V R', W is the squared length of the z that solves A z = R b - r.
    """
    departure = hypothesis.combinations @ np.nan_to_num(params) - hypothesis.values
    root, departure = _unit_rows(covariance.root_for(hypothesis.combinations), departure)
    whitened, _, rank, _ = np.linalg.lstsq(root, departure, rcond=NO_VARIANCE)
    statistic = float(whitened @ whitened) if rank else np.nan
    return TestResult(statistic, int(rank), reference.joint_pvalue(statistic, int(rank)))


def likelihood_ratio(statistic: float, df: int, magnitude: float) -> TestResult:
    """Refers 2 (l_full - l_restricted) to chi-squared. `magnitude` is that of the numbers that were subtracted."""
    if statistic < -_LIKELIHOOD_NOISE * (magnitude + 1):
        raise DataError(
            "The restricted fit is the better one, so the models are not nested, or the full fit has not converged."
        )
    statistic = max(float(statistic), 0.0)
    return TestResult(statistic, df, float(scipy.special.chdtrc(df, statistic)))
