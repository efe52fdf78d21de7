"""Predictions and their confidence limits. They come in chunks, so that the command line can write any number."""

from collections.abc import Iterator

import numpy as np

from gpuirls.errors import DataError, choice
from gpuirls.results import curves, survival
from gpuirls.results.means import chance_of_extra_zero
from gpuirls.results.query import Query
from gpuirls.results.rows import Rows
from gpuirls.results.streaming import stream
from gpuirls.results.values import FitValues

INTERVAL_COLUMNS = ("mean", "lower", "upper")

_FIELDS = ("offset",)  # a prediction needs neither the response nor the weights
_KINDS = ("mean", "link")
_SURVIVAL_KINDS = ("quantile", "survival")
_INFLATED_KINDS = ("count", "zero")
# These links hold only for eta > 0. A limit for eta that passes zero stands for the mean at that end.
_MEAN_AT_ZERO = {"inverse": np.inf, "inverse_squared": np.inf, "sqrt": 0.0}


def prediction_names(fit: FitValues, kind: str) -> list[str]:
    """Of the columns that `predictions` gives."""
    if fit._has_classes and not (fit._is_ordinal and kind == "link"):
        return [f"prediction[{name}]" for name in fit.details["classes"]]
    return ["prediction"]


def _with_unseen(query: Query, unseen: str) -> Query:
    return query._replace(unseen_is_missing=choice("unseen", unseen, ("raise", "missing")) == "missing")


def predictions(fit: FitValues, query: Query, kind: str, unseen: str = "raise") -> Iterator[np.ndarray]:
    query, keywords = _with_unseen(query, unseen), dict(query.keywords)
    if fit.model == "nls":
        return iter([curves.predict(fit, query.data, keywords.get("model"))])
    own_kinds = _SURVIVAL_KINDS if fit.model == "aft" else _INFLATED_KINDS if fit._is_inflated else ()
    choice("kind", kind, _KINDS + own_kinds)

    if kind in _SURVIVAL_KINDS:
        q, time = keywords.pop("q", None), keywords.pop("time", None)
        if kind == "quantile":
            wanted = survival.quantiles(fit.settings["dist"], fit.scale, q)
        else:
            wanted = survival.chances_to_survive(fit.settings["dist"], fit.scale, time)
        query = query._replace(keywords=keywords)
        return stream(fit, query, _FIELDS, lambda rows: wanted.of_eta(rows.eta), wanted.shape)

    def compute(rows: Rows) -> np.ndarray:
        if kind in _INFLATED_KINDS:
            return rows.mean_at(rows.eta) if kind == "count" else chance_of_extra_zero(rows.zeta)
        return rows.eta if kind == "link" else rows.mean()

    width = len(prediction_names(fit, kind))
    return stream(fit, query, _FIELDS, compute, (width,) if width > 1 else ())


def intervals(fit: FitValues, query: Query, alpha: float, unseen: str = "raise") -> Iterator[np.ndarray]:
    """`INTERVAL_COLUMNS`. The limits are eta +- z sqrt(x' V x) through the inverse link, so they stay in range."""
    if fit._has_classes or fit._is_inflated or fit.model in ("rcm", "aft"):
        raise DataError("Limits for the mean are given where it depends on one linear predictor alone.")
    fit._inner.refuse_effects("predict_interval")
    critical_value = fit._reference.critical_value(alpha)
    fit._inner.require_covariance()  # before any data is read
    mean_at_zero = _MEAN_AT_ZERO.get(fit.settings.get("link", "identity"))

    def compute(rows: Rows) -> np.ndarray:
        eta, margin = rows.eta, critical_value * np.sqrt(rows.eta_variance())
        mean = rows.mean_at(np.where(np.isfinite(margin), eta, np.nan))  # a row without limits is a gap throughout
        from_below, from_above = rows.mean_at(eta - margin), rows.mean_at(eta + margin)
        if mean_at_zero is not None:
            from_below = np.where((eta > 0) & (eta <= margin), mean_at_zero, from_below)
        # Under a falling link, the lower limit for eta is the upper one for the mean.
        return np.column_stack([mean, np.minimum(from_below, from_above), np.maximum(from_below, from_above)])

    return stream(fit, _with_unseen(query, unseen), _FIELDS, compute, (len(INTERVAL_COLUMNS),))
