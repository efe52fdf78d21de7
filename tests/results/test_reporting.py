"""maketables, stargazer and marginaleffects report a fit's own numbers, and those that they report for statsmodels."""

import subprocess
import sys

import maketables
import marginaleffects as me
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer

import gpuirls

# marginaleffects differences a slope again in the coefficients, which leaves its standard error about three digits.
SLOPE_ERRORS = 5e-3


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 400
    x, z, g, shop = rng.uniform(1, 3, n), rng.normal(size=n), rng.choice(list("abc"), n), np.arange(n) // 10
    eta, days = 0.5 * x - 0.3 * z + 0.4 * (g == "b"), rng.uniform(1, 2, n)
    columns = {"x": x, "z": z, "g": pd.Categorical(g), "shop": shop, "week": np.arange(n) % 4, "days": days}
    responses = {
        "y": eta + rng.normal(size=n),
        "count": rng.poisson(days * np.exp(eta)),
        "choice": np.digitize(eta + rng.logistic(size=n), [0.5, 1.8]),
        "life": np.exp(eta) * rng.weibull(2, n),
        "failed": rng.binomial(1, 0.8, n),
    }
    return pd.DataFrame(columns | responses | {"w": rng.integers(1, 4, n)})


MODELS = {
    "poisson": lambda table: gpuirls.glm("count ~ x * g + z", table, family="poisson", offset="np.log(days)"),
    "array offset": lambda table: gpuirls.glm("count ~ x + g", table, family="poisson", offset=np.log(table.days)),
    "weights": lambda table: gpuirls.wls("y ~ I(x^2) + scale(z) + C(week)", table, weights="w - 1"),
    "clustered": lambda table: gpuirls.glm("failed ~ x + g", table, family="binomial", cov="cluster", groups="shop"),
    "absorbed": lambda table: gpuirls.wls("y ~ x * z + g | shop", table, cov="cluster", groups="shop"),
    "rlm": lambda table: gpuirls.rlm("y ~ np.log(x) + C(g, Treatment('b'))", table),
    "quantile": lambda table: gpuirls.quantile("y ~ x + g", table, tau=0.7),
    "gee": lambda table: gpuirls.gee("count ~ x + g", table, groups="shop", family="poisson", corr="exchangeable"),
}
OTHER_MODELS = {
    "aft": lambda table: gpuirls.aft("Surv(life, failed) ~ x + g", table),
    "multinomial": lambda table: gpuirls.glm("choice ~ x + z", table, family="multinomial"),
    "matrix": lambda table: gpuirls.wls(table[["x", "z"]].to_numpy(), table.y.to_numpy()),
}


def stargazer(*fits):
    return Stargazer([fit.adapt_to("stargazer") for fit in fits])


def aliased_fit(table):
    with pytest.warns(gpuirls.RankWarning):
        return gpuirls.wls("y ~ x + I(2 * x) + z", table)


def test_no_library_is_imported_until_it_is_asked_for():
    code = """if True:
        import sys, gpuirls
        fit = gpuirls.wls("y ~ x", {"x": [1, 2, 3, 4], "y": [1, 3, 2, 5]})
        fit.to_list()
        print([name for name in ("maketables", "stargazer", "marginaleffects", "polars") if name in sys.modules])
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["[]"]


def test_a_wrong_library_or_option_is_refused(table):
    fit = gpuirls.wls("y ~ x", table)
    with pytest.raises(gpuirls.DataError, match="stargazer"):
        fit.adapt_to("stargaser")
    with pytest.raises(TypeError, match="marginaleffects"):
        fit.adapt_to("stargazer", table)


# Tables


@pytest.mark.parametrize("name", MODELS | OTHER_MODELS)
def test_both_tables_show_every_models_numbers(table, name):
    fit = (MODELS | OTHER_MODELS)[name](table)
    cells = maketables.ETable(fit, coef_fmt="b:.4f se:.4f p:.4f ci90l:.4f ci95u:.4f").df.loc["coef"].iloc[:, 0]
    rows = np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int(0.1)[:, 0], fit.conf_int()[:, 1]])
    assert sorted(cells) == sorted(" ".join(f"{value:.4f}" for value in row) for row in rows)
    html = stargazer(fit).render_html()
    assert all(f"<td>{b:.3f}<sup>" in html and f"({se:.3f})" in html for b, se in zip(fit.params, fit.bse, strict=True))
    assert f"<td>{fit.nobs}</td>" in html


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ 0 + x + z"])
def test_least_squares_tables_are_those_of_statsmodels(table, formula):
    ours, theirs = gpuirls.wls(formula, table, weights="w"), smf.wls(formula, table, weights=table.w).fit()
    statistics = ["N", "r2", "adj_r2", "fvalue", "df_model", "df_resid", "ll"]
    both = maketables.ETable([ours, theirs], model_stats=statistics).df
    assert both.iloc[:, 0].tolist() == both.iloc[:, 1].tolist() and both.columns[0][0] == "y"

    ours, theirs = gpuirls.wls(formula, table), smf.ols(formula, table).fit()
    for shows_limits in (False, True):
        one, other = stargazer(ours), Stargazer([theirs])
        one.show_confidence_intervals(shows_limits), other.show_confidence_intervals(shows_limits)
        assert one.render_html() == other.render_html() and one.render_latex() == other.render_latex()


def test_maketables_shows_absorbed_effects_and_clusters(table, tmp_path):
    one_way = MODELS["absorbed"](table)
    one_way.save(tmp_path / "y.fit")
    two_way = gpuirls.glm("count ~ x | shop + week", table, family="poisson", cov="cluster", groups=["shop", "week"])
    fits = [gpuirls.wls("y ~ x", table), one_way, gpuirls.load(tmp_path / "y.fit"), two_way, MODELS["gee"](table)]
    shown = maketables.ETable(fits).df
    assert shown.loc["fe", "shop"].tolist() == list("-xxx-") and shown.loc["fe", "week"].tolist() == list("---x-")
    assert shown.loc["stats", "S.E. type"].tolist() == ["model", "by: shop", "by: shop", "by: shop+week", "by: shop"]
    r2 = smf.ols("y ~ x * z + g + C(shop)", table).fit().rsquared
    assert float(shown.loc["stats", "R²"].iloc[1]) == round(r2, 3)


def test_a_fit_of_absorbed_effects_alone_has_a_column(table):
    shown = maketables.ETable([gpuirls.wls("y ~ 1 | shop", table), gpuirls.wls("y ~ x", table)]).df
    assert shown.loc["coef"].iloc[:, 0].tolist() == ["", ""] and shown.loc["fe", "shop"].tolist() == ["x", "-"]


def test_a_class_is_not_shown_as_an_interaction(table):
    fit = gpuirls.glm("g ~ x", table, family="multinomial")
    assert maketables.ETable(fit).df.loc["coef"].index.tolist() == ["(b) Intercept", "(b) x", "(c) Intercept", "(c) x"]


def test_aliased_and_penalized_coefficients_get_no_stars(table):
    aliased, ridge = aliased_fit(table), gpuirls.glm("y ~ x + z", table, alpha=0.1)
    assert maketables.ETable(aliased).df.loc["coef"].index.tolist() == ["x", "z", "Intercept"]
    html = stargazer(aliased, ridge).render_html()
    assert "nan" not in html and "2 * x" not in html
    assert all(f"<td>{value:.3f}<sup></sup>" in html for value in ridge.params)
    assert not maketables.ETable(ridge).df.loc["coef"].iloc[:, 0].str.contains("*", regex=False).any()


def test_names_stay_text(table):
    named = table.rename(columns={"x": "<b>R&D_%", "y": "<i>y_1", "shop": "a+b"})
    fit = gpuirls.wls("`<i>y_1` ~ `<b>R&D_%` + z | `a+b`", named)
    shown, other = stargazer(fit), maketables.ETable(fit)
    for html in (shown.render_html(), other.make(type="gt").as_raw_html()):
        assert "&lt;b&gt;R&amp;D_%" in html and "&lt;i&gt;y_1" in html and "<b>R" not in html and "<i>y" not in html
    assert other.df.loc["fe"].index.tolist() == ["a plus b"]
    assert r"\textless{}b\textgreater{}R\&D\_\%" in shown.render_latex() and r"y\_1" in shown.render_latex()
    assert r"<b>R\&D\_\%" in shown.render_latex(escape=True)
    shown.rename_covariates({"<b>R&D_%": "Research"})
    assert ">Research<" in shown.render_html()
    slopes = me.avg_slopes(fit.adapt_to("marginaleffects"))
    assert slopes["term"].to_list() == ["<b>R&D_%", "z"]
    assert_allclose(slopes["estimate"], fit.params)


# marginaleffects


def assert_same_results(ours, theirs, errors=1e-4):
    assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-6, atol=1e-9)
    assert_allclose(ours["std_error"], theirs["std_error"], rtol=errors)


def assert_slopes_are_the_margins(slopes, margins):
    rows = zip(slopes["term"], slopes["contrast"], strict=True)
    labels = [term if " - " not in contrast else f"{term}[T.{contrast.split(' - ')[0]}]" for term, contrast in rows]
    assert sorted(labels) == sorted(margins.index)
    expected = margins.loc[labels].rename(columns={"effect": "estimate", "bse": "std_error"})
    assert_same_results(slopes, expected, SLOPE_ERRORS)
    # The same law, t or normal, gives the limits.
    half_width = (expected.upper - expected.estimate) / expected.std_error
    assert_allclose((slopes["conf_high"] - slopes["estimate"]) / slopes["std_error"], half_width)


@pytest.mark.parametrize("name", MODELS)
def test_average_slopes_are_the_fits_margins(table, name):
    fit = MODELS[name](table)
    assert_slopes_are_the_margins(me.avg_slopes(fit.adapt_to("marginaleffects")), fit.margins())


def test_a_glm_agrees_with_statsmodels(table):
    formula = "failed ~ x * g + z"
    ours = gpuirls.glm(formula, table, family="binomial").adapt_to("marginaleffects")
    theirs = smf.glm(formula, table, family=sm.families.Binomial()).fit(tol=1e-12)
    for ask in (
        me.predictions,
        me.avg_comparisons,
        lambda model: me.avg_predictions(model, by="g"),
        lambda model: me.avg_predictions(model, newdata=table, by="week", wts="w"),
        lambda model: me.avg_comparisons(model, variables={"g": "pairwise"}, comparison="ratio"),
        lambda model: me.predictions(model, newdata=me.datagrid(model=model, x=[1, 2], g=["b"])),
        lambda model: me.hypotheses(model, "x / z = 1"),
    ):
        assert_same_results(ask(ours), ask(theirs))


def test_classes_agree_with_statsmodels(table):
    ours = OTHER_MODELS["multinomial"](table).adapt_to("marginaleffects")
    theirs = smf.mnlogit("choice ~ x + z", table).fit(disp=False)
    for ask, order in ((me.avg_predictions, ["group"]), (me.avg_comparisons, ["group", "term"])):
        assert_same_results(ask(ours).sort(order), ask(theirs).sort(order))
    named = gpuirls.glm("g ~ x", table, family="multinomial")
    shares = me.avg_predictions(named.adapt_to("marginaleffects"))
    assert shares["group"].to_list() == list("abc")
    assert_allclose(shares["estimate"], table.g.value_counts(normalize=True, sort=False))


def test_predictions_have_the_fits_offset_and_limits(table):
    fit = MODELS["poisson"](table)
    link, limits = me.predictions(fit.adapt_to("marginaleffects", kind="link")), fit.predict_interval()
    assert_allclose(np.exp(link.select("estimate", "conf_low", "conf_high").to_numpy()), limits, rtol=1e-5)


def test_a_loaded_fit_takes_its_rows_from_a_file(table, tmp_path):
    fit = MODELS["poisson"](table)
    fit.save(tmp_path / "count.fit")
    table.drop(columns="count").to_csv(tmp_path / "rows.csv", sep=";", index=False)
    loaded = gpuirls.load(tmp_path / "count.fit")
    model = loaded.adapt_to("marginaleffects", tmp_path / "rows.csv", delimiter=";")
    assert_slopes_are_the_margins(me.avg_slopes(model), fit.margins())
    with pytest.raises(gpuirls.DataError, match="Pass the data"):
        loaded.adapt_to("marginaleffects")


def test_frequencies_gaps_and_plain_types(table):
    rows = table.assign(g=table.g.astype(str), x=table.x.astype("float32"), big=table.z > 0)
    rows = rows.assign(count=rows["count"].mask(rows.index % 7 == 0), group="reserved, but unused")
    before = rows.copy()
    with pytest.warns(UserWarning, match="incomplete"):
        fit = gpuirls.glm("count ~ x + g + big", rows, family="poisson", freq_weights="w")
    slopes = me.avg_slopes(fit.adapt_to("marginaleffects"), wts="w")
    assert_slopes_are_the_margins(slopes, fit.margins())
    pd.testing.assert_frame_equal(rows, before)


def test_a_date_leaves_the_other_variables_their_effects(table):
    fit = gpuirls.wls("y ~ x + C(day)", table.assign(day=pd.to_datetime(table.week, unit="D")))
    assert_slopes_are_the_margins(me.avg_slopes(fit.adapt_to("marginaleffects")), fit.margins(variables="x"))


def test_an_aliased_coefficient_takes_no_part(table):
    model, plain = aliased_fit(table).adapt_to("marginaleffects"), gpuirls.wls("y ~ x + z", table)
    assert_slopes_are_the_margins(me.avg_slopes(model), plain.margins())
    assert_same_results(me.hypotheses(model), plain.to_frame())


def test_a_joint_test_is_right_or_refused(table):
    fit = gpuirls.wls("y ~ x + z", table)
    joint = me.hypotheses(fit.adapt_to("marginaleffects"), joint=["z"])
    assert_allclose(joint["statistic"], fit.wald_test("z").statistic)
    assert joint["df2"].to_list() == [fit.df_resid]
    with pytest.raises(gpuirls.DataError, match="wald_test"):
        me.hypotheses(gpuirls.wls("y ~ g + z", table).adapt_to("marginaleffects"), joint=["z"])


def test_errors_that_need_the_absorbed_effects_are_refused(table):
    linear = MODELS["absorbed"](table).adapt_to("marginaleffects")
    rows = table.assign(shop=table.shop.mask(table.index == 0, -1))
    counts = gpuirls.glm("count ~ x | shop", rows, family="poisson", drop_singletons=True)
    for ask in (
        lambda: me.avg_predictions(linear),
        lambda: me.avg_comparisons(linear, comparison="ratio"),
        lambda: me.avg_comparisons(linear, variables={"shop": [0, 1]}),
        lambda: me.avg_slopes(counts.adapt_to("marginaleffects")),
    ):
        with pytest.raises(gpuirls.DataError, match="absorbed effects.*vcov=False"):
            ask()
    slope = me.avg_slopes(counts.adapt_to("marginaleffects"), vcov=False)
    assert_allclose(slope["estimate"], counts.params * table["count"][1:].mean(), rtol=1e-6)
    assert_same_results(me.avg_slopes(counts.adapt_to("marginaleffects", kind="link")), counts.to_frame(), SLOPE_ERRORS)


def test_aft_has_errors_only_for_its_linear_predictor(table):
    fit = OTHER_MODELS["aft"](table)
    mean, link = fit.adapt_to("marginaleffects"), fit.adapt_to("marginaleffects", kind="link")
    assert_same_results(me.avg_comparisons(link, variables="x"), fit.to_frame().loc[["x"]])
    assert_allclose(me.predictions(mean, vcov=False)["estimate"], fit.predict())
    with pytest.raises(gpuirls.DataError, match="scale"):
        me.avg_predictions(mean)


def test_an_open_end_is_no_gap(table):
    rows = table.assign(upper=(table.life * 1.5).where(table.failed == 1))
    fit = gpuirls.aft("Surv(life, upper, type='interval2') ~ x", rows)
    assert_allclose(me.predictions(fit.adapt_to("marginaleffects"), vcov=False)["estimate"], fit.predict())


def test_what_marginaleffects_cannot_do_is_refused(table):
    with pytest.raises(gpuirls.DataError, match="formula"):
        OTHER_MODELS["matrix"](table).adapt_to("marginaleffects")
    with pytest.raises(gpuirls.DataError, match="as columns"):
        gpuirls.wls("y ~ x", table, absorb=table.shop.to_numpy()).adapt_to("marginaleffects")
    with pytest.raises(gpuirls.DataError, match="cov="):
        me.avg_slopes(gpuirls.wls("y ~ x", table).adapt_to("marginaleffects"), vcov="HC3")
    ridge = gpuirls.glm("y ~ x", pl.from_pandas(table), alpha=0.1)
    with pytest.raises(gpuirls.DataError, match="vcov=False"):
        me.avg_slopes(ridge.adapt_to("marginaleffects"))
    assert_allclose(me.avg_slopes(ridge.adapt_to("marginaleffects"), vcov=False)["estimate"], ridge.params[1])


RESERVED_ROLES = {
    "clusters": ("shop", lambda rows, name: gpuirls.wls("y ~ x + g", rows, cov="cluster", groups=name)),
    "gee": ("shop", lambda rows, name: gpuirls.gee("count ~ x", rows, family="poisson", groups=name)),
    "weights": ("w", lambda rows, name: gpuirls.wls("y ~ x", rows, weights=name)),
    "response": ("choice", lambda rows, name: gpuirls.glm(f"{name} ~ x", rows, family="multinomial")),
}


@pytest.mark.parametrize("name", ["group", "type", "estimate", "rowid"])
@pytest.mark.parametrize("role", RESERVED_ROLES)
def test_a_reserved_name_does_no_harm_where_no_prediction_reads_it(table, role, name):
    column, fit = RESERVED_ROLES[role]
    found = me.avg_slopes(fit(table.rename(columns={column: name}), name).adapt_to("marginaleffects"))
    expected = me.avg_slopes(fit(table, column).adapt_to("marginaleffects"))
    found, expected = found.sort("estimate"), expected.sort("estimate")  # the classes come in any order
    assert_allclose(found["estimate"], expected["estimate"])
    assert_allclose(found["std_error"], expected["std_error"], rtol=SLOPE_ERRORS)


def test_a_reserved_name_that_must_stay_is_named_in_the_error(table):
    model = gpuirls.wls("y ~ x + term", table.rename(columns={"z": "term"})).adapt_to("marginaleffects")
    with pytest.raises(ValueError, match="reserved.*term"):
        me.avg_predictions(model)
