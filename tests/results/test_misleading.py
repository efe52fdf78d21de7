"""Margins, clustered errors and tests of terms give the right number, or say why theirs may mislead."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gpuirls
from gpuirls import resources
from gpuirls.inference.covariance import Covariance
from tests.support import close, on_ranks, refusal, table

pytestmark = pytest.mark.filterwarnings("error")  # so every call outside pytest.warns is shown to be silent


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ a:shop | shop", {}),
        ("y ~ a:shop | C(shop)", {}),
        ("y ~ a:shop | shop:visit", {}),
        ("y ~ a:shop", {"absorb": table().shop}),
    ],
)
def test_an_absorbed_variable_has_no_margin(formula, options):
    fit = gpuirls.glm(formula, table(), **options)
    with pytest.warns(UserWarning, match="effects of shop are NaN"):
        found = fit.margins()
    assert list(found.index) == ["a", "shop[T.north]", "shop[T.south]"] and found[1:].isna().all(axis=None)
    close(fit.margins(variables="a").iloc[0], found.loc["a"])


@pytest.mark.parametrize(
    "terms",
    [
        "C(np.digitize(b, [12, 16]))",
        "I(b > 15)",
        "np.floor(b)",
        "np.round(b, 1)",
        "np.round(30 * b, 2)",
        "I(b // 3)",
        "np.where(b > 15, a, 0)",
        "b + I(b > 15)",
        "b | np.floor(b)",
    ],
)
def test_margins_say_that_they_leave_out_steps(terms):
    fit = gpuirls.glm(f"y ~ a + {terms}", table())
    with pytest.warns(UserWarning, match="effect of b is a mean slope, which leaves out the steps"):
        fit.margins()
    fit.margins(variables="a")


def test_margins_of_curves_and_kinks_are_silent():
    formula = "hit ~ bs(b, df=4) + np.maximum(a, 1) + np.abs(exposure) + np.tanh(40 * a) + poly(w, 2) + C(visit) * shop"
    gpuirls.glm(formula, table(), family="binomial").margins()


@pytest.mark.parametrize("response", ["hit", "cbind(c1, c2)"])
def test_weights_given_to_margins_weight_the_average(response):
    data = table().query("c1 + c2 > 0")
    fit = gpuirls.glm(f"{response} ~ a + shop", data, family="binomial")
    expected = fit.margins(data.loc[data.index.repeat(data.f)])
    for found in (fit.margins(weights="f"), fit.margins(weights=data.f), fit.margins(data, weights="f")):
        pd.testing.assert_frame_equal(found, expected)
    assert "not negative" in refusal(lambda: fit.margins(weights="a"))


def test_a_fits_own_array_of_weights_may_be_handed_back_to_margins():
    data = table()
    fit = gpuirls.glm(data[["a", "b"]], data.hit, family="binomial", weights=data.f)
    with pytest.warns(UserWarning, match="freq_weights="):
        close(fit.margins(data[["a", "b"]], weights=data.f), fit.margins())
    close(fit.margins(data[["a", "b"]], freq_weights=data.f), fit.margins(weights=data.f))


def many_shops():
    return table(2400).assign(shop=np.arange(2400) % 600)


def test_an_eliminated_factors_margins_need_no_square(monkeypatch):
    fit = gpuirls.glm("y ~ a + C(shop) + b", many_shops(), cov="HC1")
    by_passes = gpuirls.glm("y ~ 0 + a + C(shop) + b", many_shops(), cov="HC1").margins()
    monkeypatch.setattr(resources, "memory", lambda: 4_000_000)
    pd.testing.assert_frame_equal(fit.margins(), by_passes)


def test_what_needs_a_square_too_large_says_what_to_do(monkeypatch):
    fit = gpuirls.glm("cost ~ a + C(shop)", many_shops(), family="gamma", link="log")
    with monkeypatch.context() as patch:
        patch.setattr(resources, "memory", lambda: 4_000_000)
        assert "variables=, and leave out shop" in refusal(fit.margins)
        assert "bse" in refusal(fit.cov_params) and "drop1" in refusal(lambda: fit.wald_test("C(shop)"))
        assert fit.margins(variables="a").bse.iloc[0] > 0 and fit.wald_test("a").df == 1

    def fail(self):
        raise MemoryError

    monkeypatch.setattr(Covariance, "_whole", fail)
    assert "more memory than is free" in refusal(fit.cov_params)


CLUSTERED = {
    "glm": lambda data, way: gpuirls.glm("hit ~ a", data, family="binomial", cov="cluster", groups=way),
    "absorbed": lambda data, way: gpuirls.wls("y ~ a | shop", data, cov="cluster", groups=way),
    "ordinal": lambda data, way: gpuirls.glm("f ~ a", data, family="ordinal", cov="cluster", groups=way),
    "rlm": lambda data, way: gpuirls.rlm("y ~ a", data, cov="cluster", groups=way),
    "gee": lambda data, way: gpuirls.gee("y ~ a", data, groups=way, corr="exchangeable"),
}


@pytest.mark.parametrize("model", CLUSTERED)
def test_clusters_are_named_and_counted_and_few_are_warned_of(model, tmp_path):
    CLUSTERED[model](table(), "cluster").save(tmp_path / "saved.fit")
    assert "Clustered by: cluster (100 clusters)" in gpuirls.load(tmp_path / "saved.fit").summary().splitlines()
    with pytest.warns(UserWarning, match="only 4 clusters of visit"):
        assert np.isfinite(CLUSTERED[model](table(), "visit").bse).all()


def test_each_way_of_clustering_is_counted():
    data = table().assign(week=np.arange(400) % 20)
    assert (
        "Clustered by: cluster (100 clusters), week (20 clusters)"
        in CLUSTERED["glm"](data, ["cluster", "week"]).summary()
    )
    with pytest.warns(UserWarning, match="only 3 clusters of shop"):
        gpuirls.glm("y ~ a", data).bootstrap(2, groups="shop")


@pytest.mark.parametrize("options", [{}, {"family": "gamma", "link": "log"}, {"family": "quasipoisson"}])
@pytest.mark.parametrize("formula", ["cost ~ north * late", "cost ~ north:late | north + late"])
def test_clustered_errors_that_are_only_rounding_are_withheld(formula, options):
    data = table().assign(north=lambda frame: 1 * (frame.shop == "north"), late=lambda frame: 1 * (frame.visit > 1))
    with pytest.warns(UserWarning) as caught:
        fit = gpuirls.glm(formula, data, cov="cluster", groups="north", **options)
    assert any("zero but for rounding" in str(each.message) for each in caught)
    assert np.isnan(fit.bse).all() and np.isnan(fit.cov_params()).all() and np.isfinite(fit.params).all()
    assert "only rounding" in fit.summary() and "only rounding" in refusal(lambda: fit.wald_test("north:late"))


@pytest.mark.parametrize("levels", [30, 600])
def test_a_level_that_is_its_own_cluster_has_no_error(levels):
    data = table(2400).assign(shop=np.arange(2400) % levels, late=np.arange(2400) // 1200)
    with pytest.warns(UserWarning, match="zero but for rounding"):
        fit = gpuirls.glm("y ~ late + C(shop)", data, cov="cluster", groups="shop")
    assert [name for name, error in zip(fit.names, fit.bse, strict=True) if error > 0] == ["Intercept", "late"]
    assert fit.margins().bse.dropna().index.tolist() == ["late"]


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_small_units_are_not_taken_for_rounding(unit):
    data = table()
    for model in ("absorbed", "rlm", "gee"):
        close(
            CLUSTERED[model](data.assign(y=unit * data.y), "cluster").bse,
            unit * CLUSTERED[model](data, "cluster").bse,
            1e-5,
        )


def test_drop1_offers_pearsons_dispersion_and_warns_where_it_matters():
    data = table(4000).assign(rare=np.random.default_rng(1).poisson(0.05, 4000))
    fit = gpuirls.glm("rare ~ shop", data, family="quasipoisson")
    with pytest.warns(UserWarning, match="too small. Use dispersion='pearson'"):
        as_in_r = fit.drop1()
    close(fit.drop1(dispersion="deviance"), as_in_r)
    close(as_in_r.statistic, (fit.null_deviance - fit.deviance) / 2 / (fit.deviance / fit.df_resid))
    close(fit.drop1(dispersion="pearson").pvalue, fit.anova().pvalue)
    assert "Did you mean 'pearson'" in refusal(lambda: fit.drop1(dispersion="person"))
    for formula, family in (("count ~ a", "quasipoisson"), ("y ~ a", "gaussian"), ("rare ~ a", "poisson")):
        gpuirls.glm(formula, data, family=family).drop1()


def test_lr_test_names_the_wald_test_under_a_robust_covariance():
    small, large = (gpuirls.glm(formula, table()) for formula in ("y ~ a", "y ~ a + b"))
    plain = gpuirls.lr_test(small, large)
    with pytest.warns(UserWarning, match="cov='HC1'.*wald_test"):
        assert gpuirls.lr_test(small, gpuirls.glm("y ~ a + b", table(), cov="HC1")).df == plain.df


def test_clusters_are_judged_alike_on_a_gpu(cuda):
    with warnings.catch_warnings(action="ignore"):
        fit = gpuirls.glm("y ~ shop", table(), cov="cluster", groups="shop", device=cuda())
    assert np.isnan(fit.bse).all() and fit.details["cluster_counts"] == {"shop": 3}


def test_ranks_give_the_same_warnings():
    on_ranks(
        3,
        """
        import warnings

        def told(data, **options):
            with warnings.catch_warnings(record=True, action="always") as caught:
                gpuirls.glm("y ~ shop", data, cov="cluster", groups="shop", **options)
                found = gpuirls.glm("y ~ a * shop + np.floor(b) + a:visit | visit", data, **options).margins(weights="w")
            return [str(each.message) for each in caught], found

        (said, found), (expected, alone) = told(share(table(), comm), comm=comm), told(table())
        assert said == expected and len(said) == 4, said
        close(found.effect, alone.effect)
        """,
    )
