"""Regression by iteratively reweighted least squares: R's answers, from a laptop to a GPU cluster."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceWarning, DataError, DeviceError, RankWarning, SeparationWarning

if TYPE_CHECKING:
    from .models.custom import irls
    from .models.glm import glm
    from .models.rlm import rlm
    from .results.fit import Fit

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "DataError", "DeviceError", "Fit", "RankWarning", "SeparationWarning", "glm", "irls", "rlm"]

# Loaded on first use, so that the command line starts quickly.
_HOMES = {
    "Fit": "results.fit",
    "glm": "models.glm",
    "irls": "models.custom",
    "Banded": "data.banded",
    "aft": "models.aft",
    "gee": "models.gee",
    "leverage_scores": "models.leverage",
    "lp": "models.lp",
    "mle": "models.mle",
    "nls": "models.nls",
    "quantile": "models.quantile",
    "rcm": "models.rcm",
    "rcm_sample": "models.rcm",
    "scatter": "data.scatter",
    "sparse_recovery": "models.recovery",
    "wls": "models.wls",
    "load": "results.storage",
    "lr_test": "results.tests",
    "rlm": "models.rlm",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuirls' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
