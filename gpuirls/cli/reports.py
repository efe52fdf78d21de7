"""The tables that `gpuirls fit` can add to a fit's summary. Every rank takes part in making them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import gpuirls
from gpuirls.errors import printable

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


def _by_coefficient(fit: "gpuirls.Fit", limits: "np.ndarray", **errors: "np.ndarray") -> "pd.DataFrame":
    return fit.to_frame()[["estimate"]].assign(**errors, lower=limits[:, 0], upper=limits[:, 1])


def bootstrap_table(fit: "gpuirls.Fit", count: int, seed: int) -> "pd.DataFrame":
    replicates = fit.bootstrap(count, seed=seed)
    return _by_coefficient(fit, replicates.conf_int(), std_error=replicates.bse)


REPORTS: "dict[str, Callable[[gpuirls.Fit], pd.DataFrame]]" = {
    "anova": lambda fit: fit.anova(),
    "drop1": lambda fit: fit.drop1(),
    "drop1-pearson": lambda fit: fit.drop1(dispersion="pearson"),
    "profile": lambda fit: _by_coefficient(fit, fit.conf_int(method="profile")),
    "margins": lambda fit: fit.margins(),
}


def printed(name: str, table: "pd.DataFrame") -> str:
    return f"\n{name}\n" + table.rename(index=lambda label: printable(str(label))).to_string(
        index_names=False, float_format="{:.5g}".format
    )
