"""What follows a fit: tests of terms, profiles, margins, the bootstrap and their plots."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from matplotlib import pyplot

import gpuirls
from gpuirls.design.block import Block
from gpuirls.design.keys.draws import resampled, salts
from gpuirls.design.local_rows import LocalRows
from gpuirls.fitting.job import Job
from tests.support import MODELS, close, on_ranks, ones, refusal, table

MODELS_WITH_TERMS = {
    "linear": ("y", "", {"weights": "w", "freq_weights": "f"}),
    "logistic": ("hit", "", {"family": "binomial"}),
    "poisson": ("count", " + offset(exposure)", {"family": "poisson", "weights": "w"}),
    "inverse": ("cost", "", {"family": "gamma", "offset": "exposure / 10"}),
    "no intercept": ("count", " - 1", {"family": "quasipoisson"}),
    "absorbed": ("cost", " | cluster", {"family": "gamma", "link": "log", "weights": "w"}),
    "multinomial": ("kind", "", {"family": "multinomial"}),
    "ordinal": ("f", " + offset(exposure)", {"family": "ordinal", "weights": "w"}),
}


def expected_row(smaller, larger, shown, scale, df_resid):
    df, fall = np.isfinite(larger.params).sum() - np.isfinite(smaller.params).sum(), smaller.deviance - larger.deviance
    if scale is None:
        return df, shown.deviance, fall, scipy.stats.chi2.sf(fall, df)
    return df, shown.deviance, fall / df / scale, scipy.stats.f.sf(fall / df / scale, df, df_resid)


@pytest.mark.parametrize("name", MODELS_WITH_TERMS)
def test_anova_and_drop1_compare_the_smaller_fits(name):
    (response, ending, options), data = MODELS_WITH_TERMS[name], table()

    def fitted(*terms):
        return gpuirls.glm(f"{response} ~ {' + '.join(terms) or 1}{ending}", data, **options)

    terms = ["shop", "a", "poly(b, 2)", "shop:a"]
    full = fitted(*terms)
    estimated = full.scale != 1
    growing = [fitted(*terms[:count]) for count in range(name == "no intercept", 5)]
    pairs = zip(growing, growing[1:], strict=False)
    rows = [expected_row(less, more, more, full.scale if estimated else None, full.df_resid) for less, more in pairs]
    found = full.anova()
    assert found.index.tolist() == terms and found.columns.tolist() == ["df", "deviance", "statistic", "pvalue"]
    np.testing.assert_allclose(found[-len(rows) :], rows, rtol=1e-6)

    scale = full.deviance / full.df_resid if estimated else None
    rows = [
        expected_row(less, full, less, scale, full.df_resid) for less in (fitted("shop", "a", "shop:a"), growing[-2])
    ]
    assert full.drop1().index.tolist() == terms[2:]
    np.testing.assert_allclose(full.drop1(), rows, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::gpuirls.RankWarning")
def test_aliased_and_nearly_aliased_terms():
    data = table()
    found = gpuirls.glm("count ~ a + I(2 * a) + b", data, family="poisson")
    plain = gpuirls.glm("count ~ a + b", data, family="poisson")
    assert found.anova()["df"].tolist() == [1, 0, 1] and found.drop1()["df"].tolist() == [0, 0, 1]
    close(found.drop1().loc["b"], plain.drop1().loc["b"])
    close(found.conf_int(method="profile")[[0, 1, 3]], plain.conf_int(method="profile"))
    assert np.isnan(found.drop1().pvalue["a"]) and np.isnan(found.conf_int(method="profile")[2]).all()
    raw = gpuirls.glm("count ~ b + I(b**2) + I(b**3) + I(b**4) + I(b**5)", data, family="poisson")
    close(
        raw.anova().deviance,
        [gpuirls.glm(f"count ~ poly(b, {k})", data, family="poisson").deviance for k in range(1, 6)],
    )


def test_matrices_large_factors_theta_and_separation():
    data = table(2400)
    x, expected = data[["a", "b"]].to_numpy(), gpuirls.glm("y ~ a + b", data).drop1().to_numpy()
    for own in (x, scipy.sparse.csr_array(x)):
        close(gpuirls.wls(own, data.y).drop1(), expected)
        absorbed = gpuirls.wls(own, data.y, absorb=data.cluster).drop1()
    close(gpuirls.glm("y ~ a + b + C(cluster)", data).drop1()[:2], absorbed)

    free = gpuirls.glm("count ~ a + b", data, family="negative_binomial")
    close(free.anova(), gpuirls.glm("count ~ a + b", data, family="negative_binomial", theta=free.theta).anova(), 1e-7)
    with pytest.warns(gpuirls.ConvergenceWarning):
        separated = gpuirls.glm("I(a > 0) ~ b + a", data[:50], family="binomial")
    with pytest.warns(gpuirls.ConvergenceWarning, match="with every term"):
        assert separated.anova().deviance["a"] < 1e-6


@pytest.mark.parametrize("family, response", [("binomial", "hit"), ("gamma", "cost"), ("poisson", "count")])
def test_a_profile_limit_raises_the_deviance_by_the_cutoff(family, response):
    data = table(40)
    x, options = ones(data[["a", "b"]].to_numpy()), {"family": family, "freq_weights": data.f}
    fit = gpuirls.glm(x[:, 1:], data[response], offset=data.exposure / 10, **options)
    limits = fit.conf_int(0.1, method="profile")
    assert (limits[:, 0] < fit.params).all() and (fit.params < limits[:, 1]).all()
    for (column, _), limit in np.ndenumerate(limits):
        others, offset = np.delete(x, column, 1), data.exposure / 10 + limit * x[:, column]
        start = fit.params + fit.cov_params()[column] / fit.bse[column] ** 2 * (limit - fit.params[column])
        held = gpuirls.glm(
            others, data[response], offset=offset, intercept=False, start=np.delete(start, column), **options
        )
        close([(held.deviance - fit.deviance) / fit.scale], [scipy.stats.chi2.ppf(0.9, 1)], 1e-7)


def test_a_linear_models_profile_is_its_wald_interval():
    fit = gpuirls.wls("y ~ a * shop", table(), weights="w")
    close(fit.conf_int(method="profile"), fit.conf_int())


def by_prediction(fit, data, name, low, high):
    """The mean difference of predictions, and its standard error by differencing in the coefficients."""

    def effect(params):
        moved = dataclasses.replace(fit, params=params)
        return np.average(
            moved.predict(data.assign(**{name: high})) - moved.predict(data.assign(**{name: low})), weights=data.f
        )

    steps = 1e-3 * np.diag(fit.bse)
    gradient = np.array([effect(fit.params + step) - effect(fit.params - step) for step in steps]) / (2e-3 * fit.bse)
    return np.array([effect(fit.params.copy()), np.sqrt(gradient @ fit.cov_params() @ gradient)])


@pytest.mark.parametrize(
    "formula, options",
    [
        ("hit ~ a * shop + log(b) + a:b + flag + C(visit)", {"family": "binomial", "cov": "HC1"}),
        (
            "count ~ bs(a, df=4) + poly(b, 2):flag + I(shop == 'east') + C(visit, Sum) + offset(log(b))",
            {"family": "poisson"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Some values lie outside")
def test_margins_are_mean_changes_in_the_predictions(formula, options):
    data = table(200).assign(flag=lambda frame: frame.w > 1)
    fit = gpuirls.glm(formula, data, freq_weights="f", **options)
    found = fit.margins()[["effect", "bse"]]
    visits = [f"visit[T.{level}]" for level in (1, 2, 3)]
    assert set(found.index) == {"a", "b", "shop[T.north]", "shop[T.south]", "flag[T.True]", *visits}
    for name in ("a", "b"):
        expected = by_prediction(fit, data, name, data[name] - 1e-4, data[name] + 1e-4) / 2e-4
        np.testing.assert_allclose(found.loc[name], expected, rtol=1e-5)
    for name, base, level in (("shop", "east", "south"), ("flag", False, True), ("visit", 0, 2)):
        np.testing.assert_allclose(
            found.loc[f"{name}[T.{level}]"], by_prediction(fit, data, name, base, level), rtol=1e-5
        )
    close(fit.margins(data.drop(columns=["hit", "count"]), variables="b").iloc[0, :2], found.loc["b"])


def test_margins_of_awkward_variables():
    rng = np.random.default_rng(0)
    data = table().assign(wide=rng.lognormal(0, 4, 400), date=1.7e9 + rng.uniform(0, 1e4, 400))
    fit = gpuirls.glm("y ~ log(wide) + np.floor(visit / 2) + I(a > 0) + scale(date) + np.maximum(f, 2)", data)
    slopes = dict(zip(("wide", "visit", "a", "date", "f"), fit.params[1:], strict=True))
    gains = [np.mean(1 / data.wide), 0, 0, 1 / data.date.std(), np.mean(np.sign(data.f - 2) + 1) / 2]
    np.testing.assert_allclose(fit.margins().effect, np.multiply(list(slopes.values()), gains), rtol=1e-7)


def test_margins_of_matrices_absorbed_and_aliased_fits():
    data = table()
    by_formula = gpuirls.glm("count ~ a + b", data, family="poisson", offset="exposure").margins()
    pd.testing.assert_frame_equal(
        gpuirls.glm(data[["a", "b"]], data["count"], family="poisson", offset=data.exposure).margins(), by_formula
    )
    absorbed, dummies = (gpuirls.glm(formula, data) for formula in ("y ~ a * b | shop", "y ~ a * b + shop"))
    pd.testing.assert_frame_equal(absorbed.margins(), dummies.margins(variables=["a", "b"]))
    with pytest.warns(gpuirls.RankWarning):
        aliased = gpuirls.glm("y ~ a + twice + b + I(2 * b)", data.assign(twice=2 * data.a))
    with pytest.warns(gpuirls.RankWarning, match="are NaN: a, twice"):
        close(aliased.margins().loc["b"], gpuirls.glm("y ~ a + b", data).margins().loc["b"])


def weights_of(seed, count, units, freq=None, by_cluster=False):
    rows = LocalRows([Block(np.empty((len(units), 0)), freq=freq, units=np.array(units, np.int64))], None, {})
    return [resampled(rows, int(salt), by_cluster).parts[0].freq for salt in salts(seed, count).view(np.int64)]


@pytest.mark.parametrize(
    "name",
    [
        "logistic",
        "qr",
        "negative-binomial",
        "absorbed",
        "multinomial",
        "quantile",
        "lp",
        "ordinal",
        "inflated-theta",
        "firth",
        "bounds",
    ],
)
def test_a_replicate_is_the_fit_under_its_weights(name):
    data = table()
    fit = MODELS[name](data)
    for groups, units in ((None, data.index), ("cluster", data.cluster)):
        with warnings.catch_warnings(action="ignore"):
            expected = [MODELS[name](data, freq_weights=weights).params for weights in weights_of(7, 3, units)]
        close(fit.bootstrap(3, seed=7, groups=groups).params, expected, 1e-7)


def test_a_large_bootstrap_takes_no_gram_and_agrees_on_any_threads(monkeypatch):
    rng = np.random.default_rng(0)
    x, freq = rng.standard_normal((60_000, 9)), 1.0 + rng.integers(0, 3, 60_000)
    y = x[:, 0] + rng.logistic(size=60_000) > 0
    monkeypatch.setattr("gpuirls.inference.bootstrap.irls", None)
    fit = gpuirls.glm(x, y, family="binomial", freq_weights=freq)
    found = fit.bootstrap(4, seed=1).params
    expected = [
        gpuirls.glm(x, y, family="binomial", freq_weights=own).params for own in weights_of(1, 4, range(60_000), freq)
    ]
    # Most slopes are near zero, so the solver's tolerance is a share of their errors, and not of themselves.
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * fit.bse.min())
    for threads in ("1", "5"):
        monkeypatch.setenv("GPUIRLS_THREADS", threads)
        close(fit.bootstrap(3, seed=1).params, found[:3], 1e-12)


def test_replicates_that_lose_a_level_or_separate_are_marked():
    data = table(60).assign(shop=lambda frame: frame.shop.mask(frame.index == 0, "alone"))
    fit = gpuirls.glm("y ~ a + shop", data)
    with pytest.warns(gpuirls.RankWarning, match=r"identify Intercept, shop\[T.east\]"):
        found = fit.bootstrap(20)
    drew_the_base = np.array(weights_of(0, 20, data.index))[:, 0] > 0
    assert (np.isfinite(found.params) == np.where(np.array(fit.names) == "a", True, drew_the_base[:, None])).all()
    assert np.isfinite(found.bse).all() and np.isfinite(found.conf_int()).all()
    with pytest.warns(gpuirls.ConvergenceWarning, match="of 20 replicates have not converged"):
        gpuirls.glm(np.arange(8.0), [0, 0, 0, 1, 0, 1, 1, 1], family="binomial").bootstrap(20)


def test_a_clustered_fit_draws_its_clusters():
    data = table()
    fit = gpuirls.glm("y ~ a", data, cov="cluster", groups="cluster")
    found = fit.bootstrap(2000)
    np.testing.assert_allclose(found.bse, fit.bse, rtol=0.06)
    shuffled = data.sample(frac=1, random_state=0)
    close(gpuirls.glm("y ~ a", shuffled).bootstrap(2000, groups=shuffled.cluster).params, found.params)


def test_bootstrap_intervals_cover():
    rng, truth, covered = np.random.default_rng(0), np.array([0.5, 0.4, -0.3]), []
    for seed in range(400):
        x = rng.standard_normal((400, 2))
        y = rng.poisson(
            np.exp(ones(x) @ truth) * rng.gamma(8, 1 / 8, 400)
        )  # so that the model's own errors are too small
        lower, upper = gpuirls.glm(x, y, family="poisson").bootstrap(199, seed=seed).conf_int().T
        covered.append((lower < truth) & (truth < upper))
    assert 0.93 <= np.mean(covered) <= 0.97


def everything(fit, **given):
    return [
        fit.anova(**given),
        fit.drop1(**given),
        fit.conf_int(method="profile", **given),
        fit.margins(**given),
        fit.bootstrap(3, **given).params,
        fit.bootstrap(3, groups="cluster", **given).params,
    ]


def all_close(found, expected):
    for own, wanted in zip(found, expected, strict=True):
        close(own, wanted)


def test_a_loaded_fit_takes_its_data_and_no_other(tmp_path):
    data, path = table(), tmp_path / "saved.fit"
    fit = MODELS["poisson-factors"](data)
    fit.save(path)
    data.to_csv(tmp_path / "rows.csv", sep=";")
    loaded, expected = gpuirls.load(path), everything(fit)
    all_close(everything(loaded, data=tmp_path / "rows.csv", delimiter=";"), expected)
    all_close(everything(pickle.loads(pickle.dumps(fit)), data=gpuirls.Dataset(data)), expected)
    assert "Pass the data" in refusal(loaded.anova)
    for other in (data[1:], data.assign(a=data.a[::-1].to_numpy()), data.replace("east", "west")):
        assert "not the rows that were fitted" in refusal(lambda: loaded.drop1(other))  # noqa: B023

    absorbed = gpuirls.wls(data[["a", "b"]], data.y, absorb=data.shop, weights=data.w)
    absorbed.save(path)
    close(gpuirls.load(path).anova(data[["a", "b"]], data.y, absorb=data.shop, weights=data.w), absorbed.anova())
    assert "weights as an array" in refusal(lambda: gpuirls.load(path).anova(data[["a", "b"]], data.y))
    MODELS["rlm"](data.assign(f=1)).save(path)
    assert "not the rows" in refusal(lambda: gpuirls.load(path).bootstrap(2, data=data, groups="cluster"))


def test_a_saved_formula_runs_no_code(tmp_path):
    fit = gpuirls.glm("y ~ a", table())
    dataclasses.replace(fit, formula=f"y ~ I(a + np.save('{tmp_path}/ran', 1))").save(tmp_path / "forged.fit")
    assert "only known formula functions" in refusal(lambda: gpuirls.load(tmp_path / "forged.fit").anova(table()))
    assert not (tmp_path / "ran.npy").exists()


@pytest.mark.parametrize(
    "name, method, words",
    [
        ("lasso", "anova", "penalized"),
        ("banded-rows", "bootstrap", "not diagonal"),
        ("quantile", "drop1", "drop1 needs a deviance"),
        ("rlm", "bootstrap", "freq_weights only with groups="),
        ("gee-ar1", "bootstrap", "bootstrap is not offered for a fit of gee"),
        ("two-way", "bootstrap", "Give groups="),
        ("absorbed", "profile", "not offered for a fit with absorbed effects"),
        ("absorbed", "margins", "covariance of the absorbed effects"),
        ("multinomial", "margins", "one linear predictor"),
        ("nls", "anova", "not offered for a fit of nls"),
    ],
)
def test_refusals_name_their_cause(name, method, words):
    fit = MODELS[name](table())
    assert words in refusal((lambda: fit.conf_int(method="profile")) if method == "profile" else getattr(fit, method))


def test_deviances_say_that_they_ignore_a_robust_covariance():
    with pytest.warns(UserWarning, match="no account of cov='HC3'"):
        MODELS["hc3"](table()).anova()


def test_on_cuda_the_rows_are_sent_once(emulate, monkeypatch):
    machine, data = emulate(2), table(200)
    all_close(
        everything(MODELS["poisson-factors"](data, device="cuda")),
        everything(MODELS["poisson-factors"](data, device="cpu")),
    )
    x = np.random.default_rng(0).standard_normal((2000, 10))
    fit, runs, run = gpuirls.rlm(x, x.sum(axis=1) + np.sin(np.arange(2000)), scale=1.0, device="cuda"), [], Job.run
    monkeypatch.setattr(Job, "run", lambda *args, **options: runs.append(run(*args, **options)) or runs[-1])
    machine.moved.clear()
    found = fit.bootstrap(3).params
    assert [done.device for done in runs] == ["cuda:0,1"] * 4 and machine.moved["to device"] < 2 * x.nbytes
    close(found, fit.bootstrap(3, device="cpu").params, 1e-7)


def test_over_ranks(tmp_path):
    table().to_parquet(tmp_path / "rows.parquet", row_group_size=90)
    on_ranks(
        3,
        f"""
        from tests.results.test_analysis import all_close, everything
        data = table()
        expected = everything(MODELS["poisson-factors"](data))
        all_close(everything(MODELS["poisson-factors"](share(data, comm), comm=comm)), expected)
        found = everything(MODELS["poisson-factors"]("{tmp_path}/rows.parquet", comm=comm))
        all_close(found[:4] + found[5:], expected[:4] + expected[5:])  # shared files put the rows in another order
        for name in ("absorbed", "quantile"):
            fits = MODELS[name](share(data, comm), comm=comm), MODELS[name](data)
            close(*(fit.bootstrap(2).params for fit in fits), 1e-7)
        close(MODELS["absorbed"](share(data, comm), comm=comm).drop1(), MODELS["absorbed"](data).drop1())
        """,
    )


def test_plots_draw_the_tables_numbers():
    data = table().replace({"south": r"$\south{$"})
    fit = gpuirls.glm("count ~ a + b + shop + offset(exposure)", data, family="poisson")
    forest = fit.plot_coefficients(["shop", "a"]).axes[0]
    close(forest.lines[0].get_xdata(), fit.params[[3, 4, 1]])
    close(np.array(forest.collections[0].get_segments())[:, :, 0], fit.conf_int()[[3, 4, 1]])

    curve = fit.plot_prediction("a", at={"shop": "north"}).axes[0]
    along, mean = curve.lines[0].get_data()
    expected = fit.predict_interval(
        pd.DataFrame({"a": along, "b": data.b.mean(), "shop": "north", "exposure": data.exposure.mean()})
    )
    close([along[0], along[-1], *mean], [data.a.min(), data.a.max(), *expected["mean"]])
    close(curve.collections[0].get_paths()[0].vertices[1 : 1 + len(along), 1], expected.lower)
    assert len(fit.plot_prediction("shop").axes[0].get_xticklabels()) == 3
    assert "Did you mean 'shop'" in refusal(lambda: fit.plot_prediction("shops"))
    assert gpuirls.wls(data[["a", "b"]], data.y, offset=data.w).plot_prediction("b").axes[0].get_xlabel() == "b"

    quantiles = gpuirls.quantile("y ~ a + b", data, tau=[0.7, 0.3])
    close(
        quantiles.plot_coefficients().axes[1].lines[0].get_xydata(),
        [[0.3, quantiles.params[1, 2]], [0.7, quantiles.params[0, 2]]],
    )
    groups = gpuirls.glm_many("y ~ a", data, by="shop")
    close(groups.plot_coefficients().axes[0].lines[0].get_xdata(), np.sort(groups.params[:, 1]))
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()  # users' text is no formula
    pyplot.close("all")
