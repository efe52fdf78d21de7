"""The other libraries, each on its fastest route to an answer. Only statsmodels and lifelines give standard errors."""

from typing import Any

import numpy as np

from gpuirls_bench.contest import Contender

_LADDER = (1e-6, 1e-8, 1e-10, 1e-12)


def _coefficients(model: Any) -> np.ndarray:
    return np.append(model.intercept_, model.coef_)


def _with_ones(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])


def glum(family: str) -> Contender:
    def fit(data: Any, tol: float) -> np.ndarray:
        from glum import GeneralizedLinearRegressor

        model = GeneralizedLinearRegressor(family=family, alpha=0, solver="irls-ls", gradient_tol=tol, drop_first=True)
        return _coefficients(model.fit(data[0], data[1], offset=data[2] if len(data) > 2 else None))

    return Contender("glum", fit, _LADDER)


def scikit_learn(family: str, solver: str) -> Contender:
    def fit(data: Any, tol: float) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression, PoissonRegressor

        options = {"solver": solver, "tol": tol, "max_iter": 1000}
        model = (
            LogisticRegression(C=np.inf, **options) if family == "binomial" else PoissonRegressor(alpha=0, **options)
        )
        return _coefficients(model.fit(*data))

    # L-BFGS stops on the loss's rounding before it reaches the accuracy, so one tight setting shows its best.
    return Contender(f"scikit-learn {solver}", fit, _LADDER if solver != "lbfgs" else (1e-10,))


def _statsmodels(name: str, fit: Any, settings: tuple[Any, ...] = (None,)) -> Contender:
    def run(data: Any, tol: float) -> np.ndarray:
        import statsmodels.api as sm

        result = fit(sm, _with_ones(data[0]), *data[1:], tol)
        return result.params + 0 * result.bse

    return Contender(f"statsmodels {name}", run, settings)


def _mad(model: Any, residuals: np.ndarray) -> float:
    """With MASS's rounded constant, so that both aim at the same answer."""
    return float(np.median(np.abs(residuals))) / 0.6745


STATSMODELS_GLM = _statsmodels("GLM", lambda sm, x, y, _: sm.GLM(y, x, sm.families.Binomial()).fit())
STATSMODELS_LOGIT = _statsmodels("Logit", lambda sm, x, y, _: sm.Logit(y, x).fit(disp=0))
STATSMODELS_RLM = _statsmodels(
    "RLM",
    lambda sm, x, y, tol: sm.RLM(y, x, sm.robust.norms.TukeyBiweight()).fit(tol=tol, conv="coefs", scale_est=_mad),
    (1e-8,),
)
STATSMODELS_GEE = _statsmodels(
    "GEE",
    lambda sm, x, y, groups, _: sm.GEE(
        y, x, groups, family=sm.families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()
    ).fit(),
)
STATSMODELS_QUANTREG = _statsmodels("QuantReg", lambda sm, x, y, _: sm.QuantReg(y, x).fit(0.5))


def _weibull(data: Any, _: Any) -> np.ndarray:
    import pandas as pd
    from lifelines import WeibullAFTFitter

    frame = pd.DataFrame(data[0]).add_prefix("x")
    params = WeibullAFTFitter().fit(frame.assign(time=data[1], event=data[2]), "time", "event").params_["lambda_"]
    return params[["Intercept", *frame.columns]].to_numpy()


LIFELINES = Contender("lifelines", _weibull)


def _glum_path(data: Any, tol: float) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    x, y, alphas = data
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=list(alphas), alpha_search=True, l1_ratio=0.5, gradient_tol=tol
    ).fit(x, y)
    return np.column_stack([model.intercept_path_, model.coef_path_])


GLUM_PATH = Contender("glum", _glum_path, (1e-4, 1e-5, 1e-6, 1e-7))


RIDGE_LADDERS = {
    "lbfgs": (1e-7, 3e-8, 1e-8, 1e-9),
    "newton-cg": (1e-6, 1e-7, 1e-8, 1e-9),
    "liblinear": (1e-4, 1e-5, 1e-6),
}


def sparse_ridge(solver: str) -> Contender:
    def fit(data: Any, tol: float) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        x, y, alpha = data
        return _coefficients(
            LogisticRegression(C=1 / (alpha * len(y)), solver=solver, tol=tol, max_iter=2000).fit(x, y)
        )

    return Contender(f"scikit-learn {solver}", fit, RIDGE_LADDERS[solver])
