"""scikit-learn estimators. Each keeps its whole `gpuirls.Fit`, with standard errors, as `fit_`."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

import gpuirls
from gpuirls.errors import warn
from gpuirls.sources.pairing import warn_of_other_orders

__all__ = ["GLMClassifier", "GLMRegressor", "RobustRegressor"]
_INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _Linear(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(self, X: Any, y: Any, sample_weight: Any, y_numeric: bool = False) -> tuple[Any, np.ndarray]:
        warn_of_other_orders({"X": X, "y": y, "sample_weight": sample_weight}, warn)
        return validate_data(self, X, y, y_numeric=y_numeric, **_INPUT)

    def _fit(self, model: Callable[..., gpuirls.Fit], X: Any, y: Any, sample_weight: Any, **changes: Any) -> Self:
        """scikit-learn's sample weights mean repeated rows."""
        options = self.get_params() | changes
        intercept = options.pop("fit_intercept")
        self.fit_ = model(X, y, intercept=intercept, freq_weights=sample_weight, **options)
        table = np.nan_to_num(self.fit_.params).reshape(-1, X.shape[1] + intercept)
        self.coef_, self.intercept_ = table[:, int(intercept) :], table[:, 0] * intercept
        self.n_iter_ = self.fit_.n_iter
        return self

    def _predict(self, X: Any, kind: str = "mean") -> np.ndarray:
        check_is_fitted(self)
        return self.fit_.predict(validate_data(self, X, reset=False, **_INPUT), kind=kind)


class _Regressor(RegressorMixin, _Linear):
    def _regress(self, model: Callable[..., gpuirls.Fit], X: Any, y: Any, sample_weight: Any) -> Self:
        X, y = self._validated(X, y, sample_weight, y_numeric=True)
        self._fit(model, X, y, sample_weight)
        self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self._predict(X)


class GLMRegressor(_Regressor):
    """`gpuirls.glm`, with the same options."""

    def __init__(
        self, family: str = "gaussian", *, link: str | None = None, power: float | None = None,
        theta: float | None = None, alpha: float = 0.0, l1_ratio: float = 0.0, standardize: bool = True,
        fit_intercept: bool = True, device: str = "auto", tol: float = 1e-8, max_iter: int = 200,
    ) -> None:  # fmt: skip
        self.family, self.link, self.power, self.theta = family, link, power, theta
        self.alpha, self.l1_ratio, self.standardize = alpha, l1_ratio, standardize
        self.fit_intercept, self.device, self.tol, self.max_iter = fit_intercept, device, tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._regress(gpuirls.glm, X, y, sample_weight)


class RobustRegressor(_Regressor):
    """`gpuirls.rlm`, with the same options. An estimated scale needs whole sample weights."""

    def __init__(
        self, norm: str = "huber", *, tuning: Any = None, scale: str | float = "mad", fit_intercept: bool = True,
        device: str = "auto", tol: float = 1e-8, max_iter: int = 200,
    ) -> None:  # fmt: skip
        self.norm, self.tuning, self.scale = norm, tuning, scale
        self.fit_intercept, self.device, self.tol, self.max_iter = fit_intercept, device, tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._regress(gpuirls.rlm, X, y, sample_weight)


class GLMClassifier(ClassifierMixin, _Linear):
    """A binomial `gpuirls.glm` for two classes, and a multinomial one, whose base is the first class, for more."""

    def __init__(
        self, link: str = "logit", *, alpha: float = 0.0, l1_ratio: float = 0.0, standardize: bool = True,
        fit_intercept: bool = True, device: str = "auto", tol: float = 1e-8, max_iter: int = 200,
    ) -> None:  # fmt: skip
        self.link, self.alpha, self.l1_ratio, self.standardize = link, alpha, l1_ratio, standardize
        self.fit_intercept, self.device, self.tol, self.max_iter = fit_intercept, device, tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = self._validated(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise gpuirls.DataError("y has only one class; a classifier needs two or more.")
        self._fit(gpuirls.glm, X, codes, sample_weight, family="binomial" if len(self.classes_) == 2 else "multinomial")
        if len(self.classes_) > 2:
            self.coef_, self.intercept_ = np.insert(self.coef_, 0, 0.0, axis=0), np.insert(self.intercept_, 0, 0.0)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        return self._predict(X, "link")

    def predict_proba(self, X: Any) -> np.ndarray:
        mean = self._predict(X)
        return mean if mean.ndim == 2 else np.column_stack([1 - mean, mean])

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
