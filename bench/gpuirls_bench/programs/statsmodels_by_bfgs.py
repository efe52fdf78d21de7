"""statsmodels' ordinal and zero-inflated fits, with the arguments of `race.R`.

Their Hessians are numerical, wholly or in part, and take many minutes on large data. So they run here, where they can be stopped.
"""

import sys
import time
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

_OPTIONS = {"method": "bfgs", "maxiter": 1000, "disp": 0}


def ordinal(x: np.ndarray, y: np.ndarray, tol: float) -> np.ndarray:
    """Its parameters end with the first threshold and the logarithms of the gaps."""
    model = OrderedModel(y, x, distr="logit")
    result = model.fit(gtol=tol, **_OPTIONS)
    slopes, thresholds = result.params[: x.shape[1]], model.transform_threshold_params(result.params)[1:-1]
    return np.append(slopes, thresholds) + 0 * result.bse


def zero_inflated(x: np.ndarray, y: np.ndarray, tol: float, family: str) -> np.ndarray:
    """Its parameters are the inflation's, the count's, and then any 1 / theta."""
    x = sm.add_constant(x)
    kind = sm.ZeroInflatedPoisson if family == "poisson" else sm.ZeroInflatedNegativeBinomialP
    result = kind(y, x, exog_infl=x).fit(gtol=tol, **_OPTIONS)
    inflation, count, _ = np.split(result.params + 0 * result.bse, [x.shape[1], 2 * x.shape[1]])
    return np.append(count, inflation)


def main(folder: Path, model: str, family: str, tol: float) -> None:
    y = np.fromfile(folder / "y")
    x = np.fromfile(folder / "x").reshape(-1, len(y)).T
    print("ready", flush=True)
    began = time.perf_counter()
    coefficients = ordinal(x, y, tol) if model == "OrderedModel" else zero_inflated(x, y, tol, family)
    print(time.perf_counter() - began, *coefficients.tolist())


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3], float(sys.argv[4]))
