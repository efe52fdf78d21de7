"""What a user might run on a GPU instead. Each takes CuPy arrays, and raises ImportError if it is not installed."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from gpuirls.arrays import Array
from gpuirls_bench.ranks import bisquare_weights

_MOST_ITERATIONS, _TOLERANCE = 50, 1e-8


def _score_and_weight(xp: ModuleType, loss: str, eta: Array, y: Array) -> tuple[Array, Array]:
    if loss == "bisquare":
        weight = bisquare_weights(y - eta)
        return weight * (y - eta), weight
    mean = xp.exp(eta) if loss == "poisson" else 1 / (1 + xp.exp(-eta))
    return y - mean, mean if loss == "poisson" else mean * (1 - mean)


def newton(xp: ModuleType, x: Array, y: Array, loss: str) -> list[float]:
    """Plain IRLS in a few lines of any array library. Like gpuirls, it inverts the last Gram for standard errors."""
    design = xp.concatenate([xp.ones_like(y)[:, None], x], axis=1)
    beta = xp.zeros_like(design[0])
    if loss == "bisquare":
        beta = xp.linalg.solve(design.T @ design, y @ design)
    for _ in range(_MOST_ITERATIONS):
        score, weight = _score_and_weight(xp, loss, design @ beta, y)
        step = xp.linalg.inv((design.T * weight) @ design) @ (score @ design)
        beta = beta + step
        if float(abs(step).max()) < _TOLERANCE:
            break
    return beta.tolist()


def _pytorch(x: Array, y: Array, loss: str) -> np.ndarray:
    import torch

    if not torch.cuda.is_available():
        raise ImportError("This PyTorch was built without CUDA.")
    try:
        return np.array(newton(torch, torch.from_dlpack(x), torch.from_dlpack(y), loss))
    finally:
        torch.cuda.synchronize()


def _cuml(x: Array, y: Array, loss: str) -> np.ndarray:
    from cuml.linear_model import LogisticRegression

    model = LogisticRegression(penalty=None, tol=1e-12, max_iter=2000, output_type="numpy").fit(x, y)
    return np.append(model.intercept_, model.coef_)


def peers_for(loss: str) -> dict[str, Callable[[Array, Array, str], np.ndarray]]:
    return {"PyTorch": _pytorch, "cuML": _cuml} if loss == "binomial" else {"PyTorch": _pytorch}
