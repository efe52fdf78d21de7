"""Values by row of an `nls` fit, which come from the user's function and not from a linear predictor."""

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.loading.inputs import Input
from gpuirls.design.loading.matrices import as_array, as_block
from gpuirls.errors import DataError, warn_once
from gpuirls.options import PerRow, TableLike
from gpuirls.results.values import CurveFunction, FitValues
from gpuirls.sources.pairing import warn_of_other_orders
from gpuirls.sources.stamps import warn_of_changes

_NOT_SAVED = "A saved nls fit holds no code and no data. Call predict(x, model=your_function)."


def predict(fit: FitValues, x: TableLike, model: CurveFunction | None) -> np.ndarray:
    model = _function(fit, model)
    if x is None:
        x = _fitted_data(fit, with_response=False).data
    return _evaluate(model, x, fit.params)


def residuals(fit: FitValues, x: TableLike, y: PerRow, model: CurveFunction | None) -> np.ndarray:
    model = _function(fit, model)
    if x is None:
        source = _fitted_data(fit, with_response=True)
        fitted = _evaluate(model, source.data, fit.params)
        y = source.vectors["y"].value
    else:
        fitted = _evaluate(model, x, fit.params)
        warn_of_other_orders({"x": x, "y": y}, warn_once())
    return on_host(as_array(y, "y")).reshape(fitted.shape) - fitted


def _function(fit: FitValues, given: CurveFunction | None) -> CurveFunction:
    function = given or fit._inner.curve
    if function is None:
        raise DataError(_NOT_SAVED)
    return function


def _fitted_data(fit: FitValues, with_response: bool) -> Input:
    """With a warning if what will be read of it has changed since the fit."""
    source = fit._inner.source
    if source is None:
        raise DataError(_NOT_SAVED)
    vectors = {"y": source.vectors["y"]} if with_response else {}
    _, stamps = as_block(source.data, vectors, source.response)
    warn_of_changes(source.stamps, stamps, warn_once())
    return source


def _evaluate(model: CurveFunction, x: TableLike, params: np.ndarray) -> np.ndarray:
    """On copies, which the function may change."""
    return np.asarray(model(on_host(as_array(x, "x")).astype(float), params.copy()), float)
