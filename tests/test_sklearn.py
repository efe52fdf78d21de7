import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpuirls.sklearn import GLMClassifier, GLMRegressor, RobustRegressor

from .support import close, table

DATA = table()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        GLMRegressor(),
        GLMRegressor("poisson"),
        GLMRegressor(alpha=0.01),
        RobustRegressor(),
        GLMClassifier(),
        GLMClassifier(alpha=0.01),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks(estimator):
    check_estimator(estimator)


def test_pipelines_and_grid_search():
    search = GridSearchCV(
        make_pipeline(StandardScaler(), GLMRegressor("poisson")), {"glmregressor__alpha": [0.0, 100.0]}
    )
    assert search.fit(DATA[["a", "b"]], DATA["count"]).best_params_ == {"glmregressor__alpha": 0.0}
    assert (search.best_estimator_[-1].fit_.bse > 0).all()


@pytest.mark.parametrize("response", ["hit", "kind"])
def test_the_classifier_gives_scikit_learns_probabilities(response):
    x, y = DATA[["a", "b"]], DATA[response]
    close(
        GLMClassifier(alpha=0).fit(x, y).predict_proba(x),
        LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(x, y).predict_proba(x),
        1e-7,
    )
