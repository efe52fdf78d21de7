"""What the response says before any fit. Its sweep reads no column of X."""

from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Numbers
from gpuirls.backends.request import Request, Sums
from gpuirls.design.checks import require_rows
from gpuirls.engine.engine import Engine
from gpuirls.models.glm.families import Family
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import Row, glm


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
    if family.kernel == "binomial":
        binary = engine.sweep(Request(glm.binary_sums(), np.zeros(1), columns=False))
        if not binary.own.not_binary:
            weight = binary.own.total_weight
            return ResponseSummary(require_rows(binary.count), weight, binary.own.weighted_response / weight)

    def sweep(row: Code[Row[glm.Shape, glm.ResponseSums]]) -> Sums[glm.ResponseSums]:
        return engine.sweep(Request(row, np.zeros(1), family.parameters, columns=False))

    sums = sweep(glm.small_count_sums()) if family.kernel == "poisson" and engine.is_large() else None
    if sums is None or sums.own.impossible:
        sums = sweep(glm.response_sums(family.kernel))
    if sums.own.impossible:
        engine.check_rules()
    return ResponseSummary(
        nobs=require_rows(sums.count),
        weight=sums.own.total_weight,
        mean=sums.own.weighted_response / sums.own.total_weight,
        likelihood_constant=sums.own.likelihood_constant,
        omitted_loss=sums.own.omitted_loss,
        deviance_from_one=sums.own.deviance_from_one,
    )
