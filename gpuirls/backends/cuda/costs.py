"""What a Gram adds to a sweep on a GPU, in sweeps for the score alone. The solvers choose their steps by it."""

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.protocol import GramCosts
from gpuirls_kernels.cuda import fused

# With tensor cores, as measured on an H200 at these widths. Past the last, the cost grows in proportion to the width.
_TENSOR_COSTS = {48: 0.3, 65: 0.95, 129: 1.7, 200: 5.8, 1000: 18.0}
_CHEAP_GRAM = 1.0

# Without them: the columns at which a rough and an exact Gram's arithmetic take as long as reading X, from published rates.
_FULL_FP64_BALANCE, _WEAK_FP64_BALANCE = (40, 40), (100, 5)
_WEIGHTING = 0.2  # of a score sweep


def gram_costs(gpu: Gpu, basis: Basis, predictors: int) -> GramCosts:
    """With K predictors, the score reads X twice, and there is a float64 Gram for each pair of them."""
    dense, pairs_a_predictor = basis.dense, (predictors + 1) / 2
    if gpu.tensor_fp64:
        widths, costs = list(_TENSOR_COSTS), list(_TENSOR_COSTS.values())
        cost = float(np.interp(dense, widths, costs)) * max(1.0, dense / widths[-1]) * predictors * pairs_a_predictor
        has_sparse_columns = basis.size > dense  # whose Gram is not on tensor cores
        return GramCosts(cost, cost, favour_newton=cost < _CHEAP_GRAM and not has_sparse_columns)
    rough, exact = _WEAK_FP64_BALANCE if gpu.weak_fp64 else _FULL_FP64_BALANCE
    if predictors > 1:
        cost = _WEIGHTING + dense / exact * pairs_a_predictor
        return GramCosts(cost, cost)
    reads = 1 if dense <= fused.MOST_COLUMNS else 2
    return GramCosts(_WEIGHTING + dense / rough / reads, _WEIGHTING + dense / exact / reads)
