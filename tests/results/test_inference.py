import html.parser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gpuirls
from tests.support import MODELS, close, ones, table

DATA = table()
FIT = gpuirls.glm("count ~ shop + a", DATA, family="poisson", offset="exposure", weights="w")
THEIRS = smf.glm("count ~ shop + a", DATA, family=sm.families.Poisson(), offset=DATA.exposure, var_weights=DATA.w).fit(
    tol=1e-13
)


def test_values_by_row_match_statsmodels():
    close(FIT.residuals(), THEIRS.resid_deviance)
    close(FIT.residuals(DATA[:9], kind="pearson"), THEIRS.resid_pearson[:9])
    close(FIT.residuals(kind="response"), DATA["count"] - THEIRS.fittedvalues)
    close(FIT.leverage(), THEIRS.get_hat_matrix_diag(observed=False), 1e-7)
    limits = THEIRS.get_prediction(DATA, offset=DATA.exposure).summary_frame(alpha=0.1)
    close(FIT.predict_interval(DATA, alpha=0.1), limits[["mean", "mean_ci_lower", "mean_ci_upper"]], 1e-7)


def test_an_offset_that_was_an_array_must_be_given_again():
    fit = gpuirls.glm("count ~ shop + a", DATA, family="poisson", offset=DATA.exposure, weights="w")
    with pytest.raises(gpuirls.DataError, match="offset"):
        fit.predict(DATA)
    close(fit.predict(DATA[["a", "shop"]], offset=DATA.exposure), FIT.predict())


def test_wald_tests():
    theirs = THEIRS.wald_test(np.eye(4)[1:3], scalar=True)
    for hypothesis in ("shop", ["shop[T.north]", "shop[T.south]"], np.eye(4)[[1, 2, 2]]):
        test = FIT.wald_test(hypothesis)
        assert (test.statistic, test.df, test.pvalue) == pytest.approx((theirs.statistic, 2, theirs.pvalue), rel=1e-5)
    assert FIT.wald_test("a", FIT.params[3]).pvalue == 1
    linear = gpuirls.glm("y ~ shop + a", DATA)
    assert linear.wald_test("a").pvalue == pytest.approx(linear.pvalues[3])


def test_likelihood_ratio_tests():
    smaller = gpuirls.glm("count ~ a", DATA, family="poisson", offset="exposure", weights="w")
    test = gpuirls.lr_test(smaller, FIT)
    assert (test.statistic, test.df) == (pytest.approx(smaller.deviance - FIT.deviance), 2)
    with pytest.raises(gpuirls.DataError, match="smaller first"):
        gpuirls.lr_test(FIT, smaller)
    with pytest.raises(gpuirls.DataError, match="same rows"):
        gpuirls.lr_test(gpuirls.glm("count ~ a", DATA[1:], family="poisson"), FIT)
    assert (
        gpuirls.lr_test(
            *(gpuirls.aft("time ~ a", DATA, event="event", dist=dist) for dist in ("exponential", "weibull"))
        ).df
        == 1
    )


@pytest.mark.parametrize("name", MODELS)
def test_every_summary_lists_every_coefficient(name):
    fit = MODELS[name](DATA)
    assert all(name in fit.summary() for name in fit.names) and "Converged" in fit.summary()
    assert list(fit.to_frame().index) == list(fit.names)


def test_users_text_stays_text():
    hostile = "<script>alert(1)</script>\x1b[2J"
    summary, tags = gpuirls.glm("y ~ 0 + shop", DATA.replace({"south": hostile})).summary(), []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(summary._repr_html_())
    assert "table" in tags and "script" not in tags and "\x1b" not in summary


def test_plots_draw_a_bounded_number_of_points():
    data = table(60_000)
    data.loc[31_415, "y"] = 500
    fit = gpuirls.rlm("y ~ a + shop", data)
    points = [dots.get_offsets() for axis in fit.plot_diagnostics().axes for dots in axis.collections]
    assert sum(map(len, points)) < 15_000 and max(own[:, 1].max() for own in points) > 490
    assert len(fit.plot_convergence().axes[0].lines[0].get_xdata()) >= 3
    plt.close("all")


@pytest.mark.parametrize(
    "model, options",
    [("glm", {}), ("glm", {"cov": "HC3"}), ("rlm", {}), ("rlm", {"cov": "HC1"}), ("quantile", {}), ("lp", {"p": 1.5})],
)
def test_nearly_aliased_columns_cost_the_intercept_and_the_predictions_no_digits(model, options):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((500, 3)), rng.standard_normal(500)
    near = np.column_stack([x[:, :2], x[:, 0] + x[:, 1] + 1e-8 * x[:, 2]])  # the same model, in other columns
    fit, plain = (getattr(gpuirls, model)(columns, y, **options) for columns in (near, x))
    close(fit.bse[:1], plain.bse[:1], 1e-5)
    close(fit.predict_interval(near), plain.predict_interval(x), 1e-5)
    if model in ("glm", "rlm"):
        close(fit.leverage(), plain.leverage(), 1e-5)


@pytest.mark.parametrize("cov", ["model", "HC3", "cluster"])
def test_leverages_and_sandwiches_of_many_dense_rows(cov):
    rng = np.random.default_rng(0)
    x, groups = rng.standard_normal((30_000, 9)) + 5, rng.integers(0, 7, 30_000)  # too few clusters for a full rank
    y = rng.poisson(np.exp(x[:, 0] / 5))
    with pytest.warns(gpuirls.RankWarning):
        fit = gpuirls.glm(np.c_[x, x[:, 0]], y, family="poisson", cov=cov, groups=groups if cov == "cluster" else None)
    design, mu = ones(x), fit.predict()
    bread, scores = np.linalg.inv(design.T * mu @ design), design * (y - mu)[:, None]
    leverage = mu * (design @ bread * design).sum(axis=1)
    parts = scores / (1 - leverage)[:, None] if cov == "HC3" else np.sqrt(7 / 6) * np.eye(7)[groups].T @ scores
    expected = bread if cov == "model" else bread @ parts.T @ parts @ bread
    close(fit.leverage(), leverage, 1e-7)
    close(fit.bse[:-1], np.sqrt(expected.diagonal()), 1e-7)
    margin = np.log(fit.predict_interval()["upper"] / mu)
    close(margin, 1.959963984540054 * np.sqrt((design @ expected * design).sum(axis=1)), 1e-7)
