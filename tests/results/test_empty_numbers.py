"""A number that means nothing comes with a warning or an error."""

import numpy as np
import pytest

import gpuirls
from tests.support import close, curve, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = table()
X = DATA.a.to_numpy()
PLANE = np.exp(1 + X / 2)
LATE = np.arange(400) >= 200


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic", "gamma"])
@pytest.mark.parametrize(
    "x, time, censoring",
    [
        (X[:6, None][:, :0], [40, 95, 61, 12, 77, 83], {"event": [0, 1, 0, 0, 0, 0]}),
        (X, PLANE, {"event": np.ones(400)}),
        (X + 1e5, PLANE, {"event": np.ones(400)}),
        (X, 0.99 * PLANE, {"upper": 1.01 * PLANE}),
        (X, np.where(LATE, 0, 1.0 + np.arange(400)), {"upper": np.where(LATE, 1.0 + np.arange(400), np.inf)}),
    ],
)
def test_a_scale_that_goes_to_zero_has_not_converged(x, time, censoring, dist):
    with pytest.warns(gpuirls.ConvergenceWarning):
        assert not gpuirls.aft(x, time, dist=dist, **censoring).converged


def test_a_small_scale_is_a_scale():
    fit = gpuirls.aft(X, PLANE * np.exp(1e-9 * DATA.y), event=np.ones(400), dist="lognormal")
    assert fit.converged and 1e-10 < fit.scale < 1e-8


@pytest.mark.parametrize(
    "call",
    [
        lambda: gpuirls.glm(X + 1e6, 1 + 2 * X),
        lambda: gpuirls.glm(X, PLANE, family="gamma", link="log"),
        lambda: gpuirls.glm(X, PLANE, family="quasipoisson"),
        lambda: gpuirls.wls(X, 1 + 2 * X, weights=gpuirls.Banded([2, -0.5])),
        lambda: gpuirls.gee(X, 1 + 2 * X, groups=DATA.cluster),
        lambda: gpuirls.rlm(X, np.where(np.arange(400) % 9, 1 + 2 * X, DATA.y), norm="bisquare"),
        lambda: gpuirls.lp(X, 1 + 2 * X, p=1.5),
        lambda: gpuirls.irls(X, 1 + 2 * X, lambda eta, y: (y, 1), scale=None),
        lambda: gpuirls.nls(curve, X, PLANE, start=[1, 0]),
    ],
)
def test_an_exact_fit_says_that_its_scale_is_rounding(call):
    with pytest.warns(UserWarning, match="zero but for rounding"):
        assert call().converged


@pytest.mark.parametrize("cov", [True, False])
def test_a_users_unbounded_likelihood_has_not_converged(cov):
    with pytest.warns(gpuirls.ConvergenceWarning, match="no maximum"):
        fit = gpuirls.mle(lambda b: -0.5 * ((np.ones(50) - b[0]) / np.exp(b[1])) ** 2 - b[1], [0, 0], cov=cov)
    assert not fit.converged


def test_a_correlation_that_is_held_at_its_edge_gets_a_warning():
    pairs = np.repeat(DATA.y[:20], 2).to_numpy() * np.tile([1, -1], 20)
    with pytest.warns(UserWarning, match="zero but for rounding"), pytest.warns(UserWarning, match="edge of its range"):
        gpuirls.gee("y ~ 1", {"y": pairs}, groups=np.arange(40) // 2, corr="exchangeable")


def test_a_wald_test_with_too_few_clusters_gets_a_warning():
    with pytest.warns(UserWarning, match="only 3 clusters"):
        fit = gpuirls.glm("count ~ a + b + w", DATA, family="poisson", cov="cluster", groups="shop")
    assert fit.wald_test(["a", "b"]).df == 2
    with pytest.warns(gpuirls.RankWarning, match="3 restrictions has rank 2: there are too few clusters"):
        fit.wald_test(["a", "b", "w"])
    with pytest.raises(gpuirls.DataError, match="contradicts"):
        fit.wald_test(np.eye(4)[[1, 1]], [0, 1])


@pytest.mark.parametrize("cov", ["model", "HC1"])
def test_a_wald_test_keeps_its_digits_on_nearly_aliased_columns(cov):
    x = DATA[["a", "b", "w"]].to_numpy()
    near = np.column_stack([x[:, :2], x[:, 0] + x[:, 1] + 1e-8 * x[:, 2]])
    found, expected = (gpuirls.glm(columns, DATA.y, cov=cov).wald_test(np.eye(4)[1:]) for columns in (near, x))
    assert found.df == 3 and found.statistic == pytest.approx(expected.statistic, rel=1e-5)


@pytest.mark.parametrize(
    "restricted, what",
    [
        (lambda: gpuirls.glm("cost ~ a", DATA), "responses"),
        (lambda: gpuirls.glm(X, DATA.y + 1), "responses"),
        (lambda: gpuirls.glm("y ~ a", DATA, weights="w"), "weights"),
    ],
)
def test_a_likelihood_ratio_needs_the_same_observations(restricted, what, tmp_path):
    restricted().save(tmp_path / "fit")
    with pytest.raises(gpuirls.DataError, match=f"different {what}"):
        gpuirls.lr_test(gpuirls.load(tmp_path / "fit"), gpuirls.glm("y ~ a + b", DATA))


def test_the_same_observations_in_other_forms_are_accepted():
    full, repeated = gpuirls.glm("y ~ a + b", DATA, freq_weights="f"), DATA.loc[DATA.index.repeat(DATA.f)]
    forms = gpuirls.glm(X, DATA.y, freq_weights=DATA.f), gpuirls.glm("y ~ a", repeated[::-1])
    close(*([gpuirls.lr_test(fit, full).statistic] for fit in forms))
    with pytest.warns(UserWarning, match="responses differ, in order or in value"):
        gpuirls.lr_test(gpuirls.glm(X[:, None][:, :0], DATA.y.to_numpy()[::-1]), gpuirls.glm(X, DATA.y))
    with pytest.raises(gpuirls.DataError, match="different censoring"):
        gpuirls.lr_test(gpuirls.aft("time ~ 1", DATA, event="hit"), gpuirls.aft("time ~ a", DATA, event="event"))
    with pytest.raises(gpuirls.DataError, match="different responses"):
        gpuirls.lr_test(gpuirls.rcm("c1 + c2 + count ~ 1", DATA), gpuirls.rcm("c1 + c2 + c3 ~ a", DATA))


@pytest.mark.parametrize(
    "model, left, options",
    [
        ("glm", "count", {"family": "poisson"}),
        ("glm", "kind", {"family": "multinomial"}),
        ("wls", "y", {"alpha": 0}),
        ("rlm", "y", {}),
        ("quantile", "y", {}),
        ("gee", "y", {"groups": "cluster"}),
        ("aft", "time", {"event": "event"}),
        ("rcm", "c1 + c2 + c3", {}),
    ],
)
def test_a_row_that_is_not_estimable_gets_a_warning(model, left, options, tmp_path):
    with pytest.warns(gpuirls.RankWarning):
        fit = getattr(gpuirls, model)(f"{left} ~ a + b + c", DATA.assign(c=2 * DATA.a - DATA.b + 3), **options)
    fit.predict()
    fit.save(tmp_path / "fit")
    fit = gpuirls.load(tmp_path / "fit")
    fit.predict({"a": [1.0, 1e9], "b": [5.0, 1.0], "c": [0.0, 2e9 + 2]})
    with pytest.warns(gpuirls.RankWarning, match="1 of these rows are not estimable"):
        fit.predict({"a": [1.0, 1.0], "b": [5.0, 5.0], "c": [0.0, 0.01]})


def test_an_empty_cell_of_an_interaction_is_not_estimable():
    empty = (DATA.shop == "south") & (DATA.kind == "z")
    with pytest.warns(gpuirls.RankWarning):
        fit = gpuirls.glm("y ~ shop * kind", DATA[~empty])
    fit.predict_interval(DATA[~empty])
    with pytest.warns(gpuirls.RankWarning, match=f"{empty.sum()} of these rows"):
        fit.predict_interval(DATA)
