"""What the response says before any fit. Its sweep reads no column of X."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuirls.arrays import Numbers
from gpuirls.backends.request import Request, Sums
from gpuirls.design.checks import require_rows
from gpuirls.design.observations import ObservedSums
from gpuirls.engine.engine import ALL_ROWS, Engine
from gpuirls.models.glm.families import Family
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow, Nothing, glm


class ResponseSummary(NamedTuple):
    """For a batch, each has a value for each member."""

    nobs: Numbers
    weight: Numbers
    mean: Numbers
    # `glm.ResponseSums` defines these three. They are zero for a binomial response of zeros and ones.
    likelihood_constant: float = 0.0
    omitted_loss: float = 0.0
    deviance_from_one: float = 0.0

    def deviance(self, loss: float) -> float:
        return max(2 * (loss + self.omitted_loss), 0.0)


def summarize_response(engine: Engine, family: Family) -> ResponseSummary:
    def sweep(request: Request[Any]) -> Sums[Any]:
        """Each kind of response sweep also finds what the fit remembers of its observations."""
        sums = engine.sweep(request)
        if engine.row_set == ALL_ROWS:
            own = sums.own
            engine.record.observed = ObservedSums(
                own.total_weight, own.weight_squares, own.weighted_response, sums.squares
            )
        return sums

    summary = summary_by(sweep, family, tries_table=engine.is_large())
    if summary is None:
        engine.check_rules()
    assert summary is not None
    require_rows(summary.nobs)
    return summary


def summary_by(sweep: Callable[[Request[Any]], Sums[Any]], family: Family, tries_table: bool) -> ResponseSummary | None:
    """None if a response is outside the family's range. The table of small counts is quicker, but one more kernel."""

    def of(row: Code[AnyRow], parameters: tuple[float, ...] = family.parameters) -> Sums[Any]:
        return sweep(Request(row, np.zeros(1), parameters, columns=False))

    if family.kernel == "binomial" and not (sums := of(glm.binary_sums(), Nothing())).own.not_binary:
        own = glm.ResponseSums._make((*sums.own, 0.0, 0.0, 0.0))
    elif family.kernel == "poisson" and tries_table and not (sums := of(glm.small_count_sums())).own.impossible:
        own = sums.own
    elif (own := (sums := of(glm.response_sums(family.kernel))).own).impossible:
        return None
    return ResponseSummary(
        nobs=sums.count,
        weight=own.total_weight,
        mean=own.weighted_response / (own.total_weight or np.nan),
        likelihood_constant=own.likelihood_constant,
        omitted_loss=own.omitted_loss,
        deviance_from_one=own.deviance_from_one,
    )
