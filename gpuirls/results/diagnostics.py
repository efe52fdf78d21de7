"""The values by row that need the response: residuals, leverage and robust weights."""

from collections.abc import Iterator

import numpy as np

from gpuirls.errors import DataError, choice
from gpuirls.results import curves
from gpuirls.results.query import Query
from gpuirls.results.rows import Rows
from gpuirls.results.streaming import Compute, stream
from gpuirls.results.values import FitValues

_FIELDS = ("y", "weights", "offset")
_RESIDUALS = ("response", "pearson", "deviance")


def stream_observed(fit: FitValues, query: Query, compute: Compute) -> Iterator[np.ndarray]:
    """`stream`, over rows that have their response and weights."""
    if fit.model in ("aft", "rcm") or fit._has_classes:
        raise DataError("This model has no residuals or leverage: its response is not one observed number.")
    return stream(fit, query, _FIELDS, compute)


def _for_every_row(fit: FitValues, query: Query, compute: Compute) -> np.ndarray:
    return np.concatenate(list(stream_observed(fit, query, compute)))


def residuals(fit: FitValues, query: Query, kind: str | None) -> np.ndarray:
    if fit.model == "nls":
        return curves.residuals(fit, query.data, query.y, query.keywords.get("model"))
    default = "pearson" if fit._is_inflated else "deviance" if fit.model == "glm" else "response"
    chosen = choice("kind", kind or default, _RESIDUALS[:2] if fit._is_inflated else _RESIDUALS)
    return _for_every_row(fit, query, lambda rows: rows.residuals(chosen))


def leverage(fit: FitValues, query: Query) -> np.ndarray:
    return _for_every_row(fit, query, Rows.leverage)


def robust_weights(fit: FitValues, query: Query) -> np.ndarray:
    if fit.model != "rlm":
        raise DataError(f"Robust weights belong to rlm, and this is a fit of {fit.model}.")
    return _for_every_row(fit, query, Rows.robust_weights)
