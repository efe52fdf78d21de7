"""Regression by iteratively reweighted least squares: R's answers, from a laptop to a GPU cluster."""

import importlib
from typing import TYPE_CHECKING

from gpuirls._version import __version__ as __version__
from gpuirls.errors import ConvergenceWarning, DataError, DeviceError, RankWarning, SeparationWarning

if TYPE_CHECKING:
    from gpuirls.comm.scatter import scatter
    from gpuirls.design.banded import Banded
    from gpuirls.fitting.dataset import Dataset
    from gpuirls.models.aft import aft
    from gpuirls.models.gee import gee
    from gpuirls.models.glm import glm
    from gpuirls.models.glm_many import glm_many
    from gpuirls.models.irls import irls
    from gpuirls.models.leverage_scores import leverage_scores
    from gpuirls.models.lp import lp
    from gpuirls.models.mle import mle
    from gpuirls.models.nls import nls
    from gpuirls.models.quantile import quantile
    from gpuirls.models.rcm import rcm, rcm_sample
    from gpuirls.models.rlm import rlm
    from gpuirls.models.saved import load
    from gpuirls.models.sparse_recovery import sparse_recovery
    from gpuirls.models.wls import wls
    from gpuirls.results.comparison import lr_test
    from gpuirls.results.fit import Fit
    from gpuirls.results.fits import Fits

__all__ = [
    "Banded",
    "ConvergenceWarning",
    "DataError",
    "Dataset",
    "DeviceError",
    "Fit",
    "Fits",
    "RankWarning",
    "SeparationWarning",
    "aft",
    "gee",
    "glm",
    "glm_many",
    "irls",
    "leverage_scores",
    "load",
    "lp",
    "lr_test",
    "mle",
    "nls",
    "quantile",
    "rcm",
    "rcm_sample",
    "rlm",
    "scatter",
    "sparse_recovery",
    "wls",
]

# The module that defines each name. It is imported on first use, so that the command line starts quickly.
_HOMES = {
    "Banded": "design.banded",
    "Dataset": "fitting.dataset",
    "Fit": "results.fit",
    "Fits": "results.fits",
    "aft": "models.aft",
    "gee": "models.gee",
    "glm": "models.glm",
    "glm_many": "models.glm_many",
    "irls": "models.irls",
    "leverage_scores": "models.leverage_scores",
    "load": "models.saved",
    "lp": "models.lp",
    "lr_test": "results.comparison",
    "mle": "models.mle",
    "nls": "models.nls",
    "quantile": "models.quantile",
    "rcm": "models.rcm",
    "rcm_sample": "models.rcm",
    "rlm": "models.rlm",
    "scatter": "comm.scatter",
    "sparse_recovery": "models.sparse_recovery",
    "wls": "models.wls",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuirls' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
