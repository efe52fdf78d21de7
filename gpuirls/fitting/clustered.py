"""What a fit with clustered errors says of its clusters, and the errors that it withholds because they are rounding.

The scores of all rows add up to zero. Where the design can fit each cluster by itself, so do each cluster's, and the
sandwich then has nothing to measure: its variance is zero but for rounding, whatever the noise in the data.
"""

import itertools
from dataclasses import replace

import numpy as np

from gpuirls.engine.engine import Engine
from gpuirls.errors import listing
from gpuirls.results.fit import Fit
from gpuirls.results.values import CLUSTER_COUNTS, VANISHED_ERRORS
from gpuirls.solvers.factor import Clustering

# Of the variance that independent rows would give. It allows for a solver's tolerance as well as for rounding.
_VANISHED_SHARE = 1e-12


def inverse_diagonal(root: np.ndarray) -> np.ndarray:
    """The diagonal of root @ root.T."""
    return np.einsum("ij,ij->i", root, root)


def with_clusters(engine: Engine, fit: Fit, clustering: Clustering, unit_variances: np.ndarray) -> Fit:
    """Adds the clusters to the fit's details. `unit_variances` is the inverse Gram's diagonal, for its coefficients."""
    details = fit.details | {CLUSTER_COUNTS: clustering.counts}
    has_vanished = fit.bse**2 < _VANISHED_SHARE * clustering.dispersion * unit_variances
    if vanished := list(itertools.compress(fit.names, has_vanished)):
        details[VANISHED_ERRORS] = vanished
        text = (
            f"The clustered standard errors of {listing(vanished)} are zero but for rounding, and are given as NaN. The "
            "clusters hold no information on them, as when each cluster has coefficients of its own. Cluster on a finer "
            "unit, or use cov='HC1' if the rows are independent."
        )
        engine.warn(UserWarning(text))
    return replace(fit, details=details)
