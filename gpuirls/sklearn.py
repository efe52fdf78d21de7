"""scikit-learn estimators. Each keeps its whole `gpuirls.Fit`, with standard errors, as `fit_`."""

import numbers
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

import gpuirls
from gpuirls.arrays import from_any_memory, from_gpu_memory, is_on_gpu
from gpuirls.errors import warn
from gpuirls.options import TableLike
from gpuirls.sources.pairing import warn_of_other_orders
from gpuirls_kernels.rows.links import LINKS

__all__ = ["GLMClassifier", "GLMRegressor", "RobustRegressor"]

# The forms of X that a fit uses in place. scikit-learn converts any other to the first that is listed.
_FORMS_OF_X = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_MULTINOMIAL_LINKS = ("logit", None)  # None is the family's usual link


class _Linear(BaseEstimator):
    """An estimator whose parameters are a model's options, but for `fit_intercept`, which is scikit-learn's word."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None, y_numeric: bool = False
    ) -> tuple[TableLike, np.ndarray]:
        # Validation drops pandas' indexes, so they are compared first.
        warn_of_other_orders({"X": X, "y": y, "sample_weight": sample_weight}, warn)
        y = from_any_memory(y)
        if not is_on_gpu(on_gpu := from_gpu_memory(X)):
            return validate_data(self, X, y, y_numeric=y_numeric, **_FORMS_OF_X)
        # scikit-learn refuses GPU memory, and the fit checks X's values itself.
        validate_data(self, X, skip_check_array=True)
        return on_gpu, validate_data(self, y=y, y_numeric=y_numeric, reset=False)

    def _fit(
        self,
        model: Callable[..., gpuirls.Fit],
        X: TableLike,
        y: np.ndarray,
        sample_weight: ArrayLike | None,
        **more_options: object,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sets `fit_` and `n_iter_`. Returns a row of slopes, and an intercept, for each linear predictor."""
        options = self.get_params() | more_options
        intercept = options.pop("fit_intercept")
        # scikit-learn's sample weights mean repeated rows, and one number stands for every row's.
        if isinstance(sample_weight, numbers.Real) or getattr(sample_weight, "ndim", None) == 0:
            sample_weight = np.full(len(y), from_any_memory(sample_weight))
        self.fit_ = model(X, y, intercept=intercept, freq_weights=sample_weight, **options)
        self.n_iter_ = self.fit_.n_iter
        # An aliased column's NaN becomes 0, so that X @ coef_ is still the prediction.
        coefficients = np.nan_to_num(self.fit_.params).reshape(-1, X.shape[1] + intercept)
        if intercept:
            return coefficients[:, 1:], coefficients[:, 0]
        return coefficients, np.zeros(len(coefficients))

    def _predict(self, X: TableLike, kind: str = "mean") -> np.ndarray:
        check_is_fitted(self)
        return self.fit_.predict(validate_data(self, from_any_memory(X), reset=False, **_FORMS_OF_X), kind=kind)


class _Regressor(RegressorMixin, _Linear):
    def _regress(
        self, model: Callable[..., gpuirls.Fit], X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> Self:
        X, response = self._validated(X, y, sample_weight, y_numeric=True)
        slopes, intercepts = self._fit(model, X, response, sample_weight)
        self.coef_ = slopes[0]
        self.intercept_ = intercepts[0]
        return self

    def predict(self, X: TableLike) -> np.ndarray:
        """Predict the mean response.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The new rows.

        Returns
        -------
        ndarray of shape (n_samples,)
            Each row's mean, on the scale of the response.

        Examples
        --------
        >>> from gpuirls.sklearn import GLMRegressor
        >>> model = GLMRegressor("poisson").fit([[0], [0], [1], [1]], [1, 3, 5, 7])
        >>> model.predict([[0], [1], [2]]).round(3).tolist()
        [2.0, 6.0, 18.0]
        """
        return self._predict(X)


class GLMRegressor(_Regressor):
    """A generalized linear model: `gpuirls.glm` as a scikit-learn regressor.

    Parameters
    ----------
    family : str, default "gaussian"
        The response's distribution, such as "poisson", "gamma", "tweedie" or "negative_binomial".
    link : str, optional
        The link function, if not the family's usual one.
    power : float, optional
        For the Tweedie family, whose variance is mu^power.
    theta : float, optional
        For the negative binomial, whose variance is mu + mu^2 / theta. It is estimated if absent.
    alpha : float, default 0.0
        The strength of the elastic-net penalty.
    l1_ratio : float, default 0.0
        The penalty's mix: 0 for ridge, and 1 for the lasso.
    standardize : bool, default True
        Whether the penalty weighs each coefficient by its column's standard deviation.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is never penalized.
    device : str, default "auto"
        "auto", "cpu", "cuda", or a list such as "cuda:0,1".
    tol : float, default 1e-8
        The last step's share of each coefficient, or of its standard error if that is larger.
    max_iter : int, default 200
        The most iterations.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes. An aliased column has 0.
    intercept_ : float
        The intercept, or 0 if there is none.
    n_iter_ : int
        The iterations that were taken.
    fit_ : gpuirls.Fit
        The whole fit, with standard errors and tests.

    Examples
    --------
    >>> from gpuirls.sklearn import GLMRegressor
    >>> model = GLMRegressor("poisson").fit([[0], [0], [1], [1]], [1, 3, 5, 7])
    >>> model.coef_.round(3).tolist(), model.fit_.bse.round(3).tolist()
    ([1.099], [0.5, 0.577])
    """

    def __init__(
        self,
        family: str = "gaussian",
        *,
        link: str | None = None,
        power: float | None = None,
        theta: float | None = None,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        standardize: bool = True,
        fit_intercept: bool = True,
        device: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 200,
    ) -> None:
        self.family = family
        self.link = link
        self.power = power
        self.theta = theta
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.device = device
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The predictors, without a column of ones.
        y : array_like of shape (n_samples,)
            The response.
        sample_weight : float or array_like of shape (n_samples,), optional
            How often each row is repeated.

        Returns
        -------
        GLMRegressor
            This estimator, fitted.

        Examples
        --------
        >>> from gpuirls.sklearn import GLMRegressor
        >>> model = GLMRegressor().fit([[0], [0], [1], [1]], [1, 5, 6, 8], sample_weight=[3, 1, 1, 1])
        >>> model.coef_.round(3).tolist(), model.fit_.nobs
        ([5.0], 6)
        """
        if self.family in ("multinomial", "ordinal"):
            instead = "GLMClassifier" if self.family == "multinomial" else "gpuirls.glm"
            raise gpuirls.DataError(
                f"family={self.family!r} predicts classes, which a regressor cannot. Use {instead}."
            )
        return self._regress(gpuirls.glm, X, y, sample_weight)


class RobustRegressor(_Regressor):
    """A linear model that resists outliers: `gpuirls.rlm` as a scikit-learn regressor.

    Parameters
    ----------
    norm : str, default "huber"
        "huber", "bisquare", "hampel", "andrews", "cauchy", "fair", "logistic", "talwar" or "welsch".
    tuning : float or sequence of float, optional
        The norm's constant, or Hampel's three, in units of the scale.
    scale : {"mad", "huber"} or float, default "mad"
        The residuals' scale: their median size over 0.6745, Huber's proposal 2, or a fixed number.
    fit_intercept : bool, default True
        Whether to fit an intercept.
    device : str, default "auto"
        "auto", "cpu", "cuda", or a list such as "cuda:0,1".
    tol : float, default 1e-8
        The last step's share of each coefficient, or of its standard error if that is larger.
    max_iter : int, default 200
        The most iterations.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes. An aliased column has 0.
    intercept_ : float
        The intercept, or 0 if there is none.
    n_iter_ : int
        The iterations that were taken.
    fit_ : gpuirls.Fit
        The whole fit, with standard errors and each row's robust weight.

    Examples
    --------
    >>> from gpuirls.sklearn import RobustRegressor
    >>> X = [[1], [2], [3], [4], [5], [6], [7]]
    >>> model = RobustRegressor("bisquare").fit(X, [2.1, 3.8, 6.2, 50.0, 9.9, 12.2, 13.9])
    >>> model.coef_.round(1).tolist(), model.fit_.robust_weights().round().tolist()
    ([2.0], [1.0, 1.0, 1.0, 0.0, 1.0, 1.0, 1.0])
    """

    def __init__(
        self,
        norm: str = "huber",
        *,
        tuning: float | Sequence[float] | None = None,
        scale: str | float = "mad",
        fit_intercept: bool = True,
        device: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 200,
    ) -> None:
        self.norm = norm
        self.tuning = tuning
        self.scale = scale
        self.fit_intercept = fit_intercept
        self.device = device
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The predictors, without a column of ones.
        y : array_like of shape (n_samples,)
            The response.
        sample_weight : float or array_like of shape (n_samples,), optional
            How often each row is repeated. An estimated scale needs whole numbers.

        Returns
        -------
        RobustRegressor
            This estimator, fitted.

        Examples
        --------
        >>> from gpuirls.sklearn import RobustRegressor
        >>> X = [[1], [2], [3], [4], [5], [6], [7]]
        >>> RobustRegressor().fit(X, [2.1, 3.8, 6.2, 50.0, 9.9, 12.2, 13.9]).coef_.round(1).tolist()
        [2.0]
        """
        return self._regress(gpuirls.rlm, X, y, sample_weight)


class GLMClassifier(ClassifierMixin, _Linear):
    """A binomial `gpuirls.glm` for two classes, and a multinomial one, whose base is the first class, for more.

    Parameters
    ----------
    link : str, default "logit"
        The link function. Two classes may also have "probit", "cloglog" or "cauchit".
    alpha : float, default 0.0
        The strength of the elastic-net penalty.
    l1_ratio : float, default 0.0
        The penalty's mix: 0 for ridge, and 1 for the lasso.
    standardize : bool, default True
        Whether the penalty weighs each coefficient by its column's standard deviation.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is never penalized.
    device : str, default "auto"
        "auto", "cpu", "cuda", or a list such as "cuda:0,1".
    tol : float, default 1e-8
        The last step's share of each coefficient, or of its standard error if that is larger.
    max_iter : int, default 200
        The most iterations.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The slopes: of the second class if there are two, and otherwise of every class, the first's being 0.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts, likewise.
    n_iter_ : int
        The iterations that were taken.
    fit_ : gpuirls.Fit
        The whole fit, with standard errors and tests.

    Examples
    --------
    >>> from gpuirls.sklearn import GLMClassifier
    >>> X, y = [[0], [0], [0], [1], [1], [1]], ["no", "no", "yes", "no", "yes", "yes"]
    >>> model = GLMClassifier().fit(X, y)
    >>> model.coef_.round(3).tolist(), model.intercept_.round(3).tolist()
    ([[1.386]], [-0.693])
    """

    def __init__(
        self,
        link: str = "logit",
        *,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        standardize: bool = True,
        fit_intercept: bool = True,
        device: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 200,
    ) -> None:
        self.link = link
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.device = device
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.link in _MULTINOMIAL_LINKS
        return tags

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The predictors, without a column of ones.
        y : array_like of shape (n_samples,)
            Each row's label, of two or more.
        sample_weight : float or array_like of shape (n_samples,), optional
            How often each row is repeated.

        Returns
        -------
        GLMClassifier
            This estimator, fitted.

        Examples
        --------
        >>> from gpuirls.sklearn import GLMClassifier
        >>> X, y = [[0], [0], [1], [1]], ["yes", "no", "yes", "no"]
        >>> GLMClassifier().fit(X, y, sample_weight=[10, 20, 20, 10]).classes_.tolist()
        ['no', 'yes']
        """
        X, labels = self._validated(X, y, sample_weight)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise gpuirls.DataError("y has only one class; a classifier needs two or more.")
        family = "binomial" if len(self.classes_) == 2 else "multinomial"
        if family == "multinomial" and self.link not in _MULTINOMIAL_LINKS:
            raise gpuirls.DataError(  # scikit-learn's checks look for the first sentence
                f"Only binary classification is supported. That is so with link={self.link!r}, and y has "
                f"{len(self.classes_)} classes. Use link='logit'."
            )
        self.coef_, self.intercept_ = self._fit(gpuirls.glm, X, codes, sample_weight, family=family)
        if family == "multinomial":  # scikit-learn expects a row for the base class too
            self.coef_ = np.insert(self.coef_, 0, 0.0, axis=0)
            self.intercept_ = np.insert(self.intercept_, 0, 0.0)
        return self

    def decision_function(self, X: TableLike) -> np.ndarray:
        """Predict on the scale of the link.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The new rows.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The linear predictor: of the second class if there are two, and otherwise of every class. Under the logit
            link, it is the log odds against the first class. For two classes it is measured from a probability of one
            half, so it is positive where the second is predicted. That shifts it by -log(log 2) under "cloglog".

        Examples
        --------
        >>> from gpuirls.sklearn import GLMClassifier
        >>> X, y = [[0], [0], [0], [1], [1], [1]], ["no", "no", "yes", "no", "yes", "yes"]
        >>> GLMClassifier().fit(X, y).decision_function([[0], [1]]).round(3).tolist()
        [-0.693, 0.693]
        """
        eta = self._predict(X, "link")
        if eta.ndim == 2:
            return eta
        link = LINKS[self.fit_.settings["link"]].forward
        return (eta - link(0.5)) * np.sign(link(0.75) - link(0.5))  # the inverse links fall as the probability rises

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Predict each class's probability.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The new rows.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of `classes_`.

        Examples
        --------
        >>> from gpuirls.sklearn import GLMClassifier
        >>> X, y = [[0], [0], [0], [1], [1], [1]], ["no", "no", "yes", "no", "yes", "yes"]
        >>> GLMClassifier().fit(X, y).predict_proba([[0], [1]]).round(3).tolist()
        [[0.667, 0.333], [0.333, 0.667]]
        """
        mean = self._predict(X)
        return mean if mean.ndim == 2 else np.column_stack([1 - mean, mean])

    def predict(self, X: TableLike) -> np.ndarray:
        """Predict the most probable class.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The new rows.

        Returns
        -------
        ndarray of shape (n_samples,)
            One of `classes_` for each row.

        Examples
        --------
        >>> from gpuirls.sklearn import GLMClassifier
        >>> X, y = [[0], [0], [0], [1], [1], [1]], ["no", "no", "yes", "no", "yes", "yes"]
        >>> GLMClassifier().fit(X, y).predict([[0], [1]]).tolist()
        ['no', 'yes']
        """
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]
