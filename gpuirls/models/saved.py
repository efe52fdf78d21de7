"""Loading a fit, and giving it back the means to refit its model."""

import importlib
import os
from dataclasses import replace

from gpuirls.results import storage
from gpuirls.results.fit import Fit

# Where each model's `Refitter` is. It is imported only for a fit that has it.
_REFITTERS = {
    "glm": "gpuirls.models.glm.refitting",
    "wls": "gpuirls.models.glm.refitting",
    "rlm": "gpuirls.models.rlm",
    "lp": "gpuirls.models.lp",
    "quantile": "gpuirls.models.quantile",
}


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this or an earlier version. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
        The saved fit.

    Returns
    -------
    Fit
        It does not hold the fitted data, so `predict`, `residuals`, `anova` and the like must be given some.

    Raises
    ------
    DataError
        If the file is not a saved fit, is damaged, or comes from a newer version.

    Examples
    --------
    >>> import gpuirls
    >>> import tempfile
    >>> data = {"dose": [1, 2, 3, 4, 5, 6], "count": [2, 3, 6, 7, 12, 19]}
    >>> fit = gpuirls.glm("count ~ dose", data, family="poisson")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/counts.fit")
    ...     loaded = gpuirls.load(f"{folder}/counts.fit")
    >>> loaded.predict({"dose": [7]}).round(1)
    array([29.2])
    """
    fit = storage.read(path, Fit)
    if fit.model not in _REFITTERS:
        return fit
    return replace(fit, _inner=replace(fit._inner, refitter=importlib.import_module(_REFITTERS[fit.model]).REFITTER))
