import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gpuirls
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
        GLMClassifier("probit"),
        GLMClassifier("cloglog"),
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


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit", "log", "identity", "inverse"])
def test_the_decision_is_positive_where_the_second_class_is_predicted(link):
    x = np.repeat([[0.0], [1.0]], 10, axis=0)
    y = np.repeat(["no", "yes", "no", "yes"], [7, 3, 3, 7])
    model, grid = GLMClassifier(link).fit(x, y), np.linspace(0, 1, 50)[:, None]
    assert set(model.predict(grid)) == {"no", "yes"}
    np.testing.assert_array_equal(model.decision_function(grid) > 0, model.predict(grid) == "yes")


def test_a_link_for_two_classes_refuses_more():
    with pytest.raises(gpuirls.DataError, match="link='cauchit', and y has 3 classes"):
        GLMClassifier("cauchit").fit(DATA[["a"]], DATA.kind)


@pytest.mark.parametrize("weight", [3, 3.0, np.float32(3), np.array(3)], ids=repr)
@pytest.mark.parametrize("estimator, response", [(GLMRegressor, "y"), (RobustRegressor, "y"), (GLMClassifier, "kind")])
def test_one_number_weighs_every_row(estimator, response, weight):
    x, y = DATA[["a", "b"]], DATA[response]
    found, expected = (estimator().fit(x, y, sample_weight=own).fit_ for own in (weight, np.full(len(y), 3)))
    close(found.bse, expected.bse)
    assert found.nobs == 3 * len(y)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_the_regressor_refuses_a_family_of_classes(family):
    with pytest.raises(gpuirls.DataError, match=f"family='{family}' predicts classes"):
        GLMRegressor(family).fit(DATA[["a"]], np.arange(len(DATA)) % 3)
