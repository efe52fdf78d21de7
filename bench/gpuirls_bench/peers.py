"""The other libraries, each on its fastest route to an answer. Only statsmodels and lifelines give standard errors.

Each is imported inside its fit, as any of them may be missing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Protocol

import numpy as np

from gpuirls_bench.contest import Contender, Sample
from gpuirls_bench.simulate import POWERS

_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)
# L-BFGS and Newton-CG pay for each digit, so coarse steps would make them work longer than the accuracy needs.
_MULTINOMIAL_TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)
_PATH_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7)
RIDGE_TOLERANCES = {
    "lbfgs": (1e-7, 3e-8, 1e-8, 1e-9),
    "newton-cg": (1e-6, 1e-7, 1e-8, 1e-9),
    "liblinear": (1e-4, 1e-5, 1e-6),
}
_MAD_OF_NORMAL = 0.6745  # rounded as in MASS, so that statsmodels aims at the same answer as gpuirls


class _Estimator(Protocol):
    intercept_: np.ndarray
    coef_: np.ndarray


class _StatsmodelsResult(Protocol):
    params: np.ndarray
    bse: np.ndarray


def _coefficients(model: _Estimator) -> np.ndarray:
    return np.append(model.intercept_, model.coef_)


def glum(family: str) -> Contender:
    def fit(sample: Sample, tol: float | None) -> np.ndarray:
        from glum import GeneralizedLinearRegressor

        name = f"tweedie ({POWERS[family]})" if family == "tweedie" else family
        model = GeneralizedLinearRegressor(family=name, alpha=0, solver="irls-ls", gradient_tol=tol, drop_first=True)
        return _coefficients(model.fit(sample.x, sample.y, offset=sample.offset))

    return Contender("glum", fit, _TOLERANCES)


def glum_non_negative() -> Contender:
    """A Poisson fit. glum keeps to bounds only with its coordinate descent."""

    def fit(sample: Sample, tol: float | None) -> np.ndarray:
        from glum import GeneralizedLinearRegressor

        zeros = np.zeros(sample.x.shape[1])
        model = GeneralizedLinearRegressor(
            family="poisson", alpha=0, solver="irls-cd", lower_bounds=zeros, gradient_tol=tol
        )
        return _coefficients(model.fit(sample.x, sample.y))

    return Contender("glum", fit, _TOLERANCES)


def glum_path() -> Contender:
    """A logistic elastic net. It gives a row of coefficients for each penalty."""

    def fit(sample: Sample, tol: float | None) -> np.ndarray:
        from glum import GeneralizedLinearRegressor

        model = GeneralizedLinearRegressor(
            family="binomial",
            alpha=list(np.atleast_1d(sample.alpha)),
            alpha_search=True,
            l1_ratio=sample.l1_ratio,
            gradient_tol=tol,
        ).fit(sample.x, sample.y)
        return np.column_stack([model.intercept_path_, model.coef_path_])

    return Contender("glum", fit, _PATH_TOLERANCES)


def _skglm_path(sample: Sample, tol: float | None) -> np.ndarray:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    solver = solvers.ProxNewton(tol=tol, warm_start=True, fit_intercept=True, max_iter=100)
    model, x, path = GeneralizedLinearEstimator(datafits.Logistic(), solver=solver), np.asfortranarray(sample.x), []
    for alpha in np.atleast_1d(sample.alpha):
        model.penalty = penalties.L1_plus_L2(alpha, sample.l1_ratio)
        path.append(_coefficients(model.fit(x, sample.y)))
    return np.array(path)


SKGLM_PATH = Contender("skglm", _skglm_path, _PATH_TOLERANCES)


def scikit_learn(family: str, solver: str) -> Contender:
    def fit(sample: Sample, tol: float | None) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression, PoissonRegressor, TweedieRegressor

        options = {"solver": solver, "tol": tol, "max_iter": 1000}
        if family == "binomial":
            model = LogisticRegression(C=np.inf, **options)
        elif family == "poisson":
            model = PoissonRegressor(alpha=0, **options)
        else:
            model = TweedieRegressor(power=POWERS[family], link="log", alpha=0, **options)
        return _coefficients(model.fit(sample.x, sample.y))

    # L-BFGS stops on the loss's rounding before it reaches the accuracy, so one tight setting shows its best.
    return Contender(f"scikit-learn {solver}", fit, (1e-10,) if solver == "lbfgs" else _TOLERANCES)


def scikit_learn_multinomial(solver: str) -> Contender:
    def fit(sample: Sample, tol: float | None) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(C=np.inf, solver=solver, tol=tol, max_iter=1000).fit(sample.x, sample.y)
        # It has a row for every class, and only their differences are determined. gpuirls takes them from the first.
        by_class = np.column_stack([model.intercept_, model.coef_])
        return (by_class[1:] - by_class[0]).ravel()

    return Contender(f"scikit-learn {solver}", fit, _MULTINOMIAL_TOLERANCES)


def scikit_learn_ridge(solver: str) -> Contender:
    def fit(sample: Sample, tol: float | None) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        # Its C multiplies the summed loss, where alpha is set against the mean loss.
        model = LogisticRegression(C=1 / (sample.alpha * len(sample.y)), solver=solver, tol=tol, max_iter=2000)
        return _coefficients(model.fit(sample.x, sample.y))

    return Contender(f"scikit-learn {solver}", fit, RIDGE_TOLERANCES[solver])


def _statsmodels(
    name: str,
    fit: Callable[[ModuleType, np.ndarray, Sample, float | None], _StatsmodelsResult],
    tolerances: tuple[float | None, ...] = (None,),
) -> Contender:
    """`fit` gets `statsmodels.api`, X with a column of ones, the sample and the tolerance."""

    def run(sample: Sample, tol: float | None) -> np.ndarray:
        import statsmodels.api as sm

        result = fit(sm, np.column_stack([np.ones(len(sample.x)), sample.x]), sample, tol)
        return result.params + 0 * result.bse  # standard errors are formed only when asked for

    return Contender(f"statsmodels {name}", run, tolerances)


def _mad(model: object, residuals: np.ndarray) -> float:
    return float(np.median(np.abs(residuals))) / _MAD_OF_NORMAL


def _bisquare(sm: ModuleType, x: np.ndarray, sample: Sample, tol: float | None) -> _StatsmodelsResult:
    return sm.RLM(sample.y, x, sm.robust.norms.TukeyBiweight()).fit(tol=tol, conv="coefs", scale_est=_mad)


def _exchangeable(sm: ModuleType, x: np.ndarray, sample: Sample, _: float | None) -> _StatsmodelsResult:
    model = sm.GEE(sample.y, x, sample.groups, family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable())
    return model.fit()


STATSMODELS_GLM = _statsmodels("GLM", lambda sm, x, sample, _: sm.GLM(sample.y, x, sm.families.Binomial()).fit())
STATSMODELS_LOGIT = _statsmodels("Logit", lambda sm, x, sample, _: sm.Logit(sample.y, x).fit(disp=0))
STATSMODELS_POISSON = _statsmodels("Poisson", lambda sm, x, sample, _: sm.Poisson(sample.y, x).fit(disp=0))
STATSMODELS_QUANTREG = _statsmodels("QuantReg", lambda sm, x, sample, _: sm.QuantReg(sample.y, x).fit(0.5))
STATSMODELS_RLM = _statsmodels("RLM", _bisquare, (1e-8,))
STATSMODELS_GEE = _statsmodels("GEE", _exchangeable)


def _weibull(sample: Sample, _: float | None) -> np.ndarray:
    import pandas as pd
    from lifelines import WeibullAFTFitter

    frame = pd.DataFrame(sample.x).add_prefix("x")
    fitter = WeibullAFTFitter().fit(frame.assign(time=sample.y, event=sample.event), "time", "event")
    return fitter.params_["lambda_"][["Intercept", *frame.columns]].to_numpy()


LIFELINES = Contender("lifelines", _weibull)
