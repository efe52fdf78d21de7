"""Fits whose estimate is not the one wanted say so, and awkward shapes of data cost no more than their size."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import gpuirls
from gpuirls.engine.panel import Panel
from gpuirls.solvers.absorbed import pruning
from tests.support import close, on_ranks, same_as_alone, same_fit, table

pytestmark = pytest.mark.filterwarnings("error")  # so every call outside pytest.warns is shown to be silent


def test_a_continuous_column_after_the_bar_is_no_instrument():
    data = table().assign(z=lambda frame: frame.b.round(1), dose=lambda frame: frame.visit / 2)
    with pytest.warns(UserWarning, match="z looks continuous.*never an instrument"):
        fit = gpuirls.wls("y ~ a | shop + z", data)
    same_fit(gpuirls.wls("y ~ a | shop + C(z)", data), fit)
    gpuirls.wls("y ~ a | dose + cluster", data.astype({"cluster": float}))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_binomial_fit_on_small_sets_says_that_it_is_biased(link):
    data = table(1200).assign(pair=np.arange(1200) // 2, case=np.arange(1200) % 2)
    for formula in ("case ~ a | pair", "case ~ a + C(pair)"):
        with pytest.warns(UserWarning, match="every 2 observations is biased"):
            gpuirls.glm(formula, data, family="binomial", link=link, weights="100 + 0 * w")
    gpuirls.glm("hit ~ a | shop + visit", data, family="binomial", link=link)
    gpuirls.glm("cbind(c1 + 1, c2 + c3) ~ a | pair", data, family="binomial", link=link)
    gpuirls.glm("cost ~ a | pair", data, family="quasipoisson")


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_level_of_zeros_is_separated_under_a_gaussian_log_link(unit):
    data = table().assign(cost=lambda frame: unit * (frame.cost - 0.2), all=1)
    zeros = data.assign(cost=data.cost * (data.shop != "north"))
    assert gpuirls.glm("cost ~ a + shop", data, link="log").converged
    with pytest.warns(gpuirls.SeparationWarning, match="Separation by shop.T.north.:"):
        assert not gpuirls.glm("cost ~ a + shop", zeros, link="log").converged
    with pytest.warns(gpuirls.SeparationWarning):
        assert not gpuirls.glm_many("cost ~ a + shop", zeros, by="all", link="log").converged.any()
    with pytest.warns(UserWarning, match="left out as separated"):
        absorbed = gpuirls.glm("cost ~ a | shop", zeros, link="log")
    same_fit(absorbed, gpuirls.glm("cost ~ a | shop", data[data.shop != "north"], link="log"), 1e-6)


@pytest.mark.parametrize("options", [{"link": "log"}, {"family": "gamma", "link": "identity"}])
def test_members_reach_the_lone_fits_minimum_where_there_are_several(options):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.normal(size=720), "y": rng.gamma(6, 2, 720), "g": np.arange(720) // 12})
    formula = "y ~ 0 + x" if "family" not in options else "y ~ x"
    with warnings.catch_warnings(action="ignore"):
        fits = gpuirls.glm_many(formula, data, by="g", **options)
        alone = [gpuirls.glm(formula, rows, **options) for _, rows in data.groupby("g")]
    close([fit.deviance for fit in fits], [fit.deviance for fit in alone], 1e-7)


def chains_of_shops(chains):
    rows = np.arange(30 * chains)
    return table(len(rows)).assign(chain=rows // 30, shop=rows // 10)


def test_groups_with_a_nested_factor_keep_no_wide_matrices():
    data = chains_of_shops(150)
    with warnings.catch_warnings(action="ignore"):
        gpuirls.glm("y ~ a + C(shop)", data[:30])  # what is imported and compiled is not measured
        tracemalloc.start()
        fits = gpuirls.glm_many("y ~ a + C(shop)", data, by="chain")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert fits.converged.all() and peak < len(fits) * len(fits.names) ** 2  # a byte for each cell of their covariances


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ b + C(shop)", {}),
        ("cost ~ 0 + C(shop) + C(shop):b", {"family": "quasipoisson", "cov": "HC1", "tol": 1e-11}),
    ],
)
def test_a_member_on_its_own_columns_is_the_lone_fit(formula, options, tmp_path):
    data = chains_of_shops(60)
    with warnings.catch_warnings(action="ignore"):
        fits = gpuirls.glm_many(formula, data, by="chain", **options)
        # Rows of weight zero give the lone fit the same columns.
        alone = {key: gpuirls.glm(formula, data, weights=1.0 * (data.chain == key), **options) for key in (0, 31)}
    same_as_alone(pickle.loads(pickle.dumps(fits[:32:31])), alone.get)
    fits[31].save(tmp_path / "member.fit")
    member, rows = gpuirls.load(tmp_path / "member.fit"), data[data.chain == 31]
    close(member.cov_params(), alone[31].cov_params())
    close(member.predict_interval(rows), alone[31].predict_interval(rows))
    close(member.leverage(rows), alone[31].leverage(rows, weights=np.ones(30)))
    close(member.wald_test("C(shop)").statistic, alone[31].wald_test("C(shop)").statistic)
    assert fits.problems[31].count("Aliased") == 1
    with pytest.warns(gpuirls.RankWarning):
        member.predict(data[data.chain == 7])


def with_a_chain(length, seed=0):
    """A panel, and a chain of workers who each link two firms. Every row of the chain is a singleton in its turn."""
    links = np.arange(length)
    chain = table(length, seed).assign(cluster=1000 + (links + 1) // 2, visit=1000 + links // 2)
    return pd.concat([table(), chain], ignore_index=True)


def test_a_chain_of_singletons_takes_few_passes(monkeypatch):
    passes, by_level = [], Panel.by_level
    monkeypatch.setattr(Panel, "by_level", lambda *args, **options: passes.append(1) or by_level(*args, **options))
    fit = gpuirls.wls("y ~ a | cluster + visit", with_a_chain(4000), drop_singletons=True)
    assert fit.details["singleton_rows"] == 4000 and len(passes) < 100
    same_fit(fit, gpuirls.wls("y ~ a | cluster + visit", table()))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("response, family", [("hit", "binomial"), ("claims", "poisson")])
def test_peeling_drops_what_the_rounds_would(monkeypatch, seed, response, family):
    rng = np.random.default_rng(seed)
    loose = table(600, seed).assign(cluster=rng.integers(90, 400, 600), visit=rng.integers(0, 250, 600))
    data = pd.concat([table(), loose]).assign(f=lambda frame: 1 + (frame.b > 19) - 1 * (frame.b < 10.5))

    def fit(rounds):
        monkeypatch.setattr(pruning, "_ROUNDS_BEFORE_PEELING", rounds)
        with warnings.catch_warnings(action="ignore"):
            formula = f"{response} ~ a | cluster + visit + shop"
            return gpuirls.glm(formula, data, family=family, freq_weights="f", drop_singletons=True)

    peeled, expected = fit(1), fit(1000)
    assert peeled.details == expected.details
    for found, wanted in zip(peeled._inner.effects.factors, expected._inner.effects.factors, strict=True):
        np.testing.assert_allclose(found.effects, wanted.effects, atol=1e-6)


def test_chains_and_nested_factors_on_a_gpu(cuda):
    device = cuda(2)
    assert gpuirls.wls("y ~ a | cluster + visit", with_a_chain(120), drop_singletons=True, device=device).nobs == 400
    data = chains_of_shops(3).assign(shop=np.arange(90) * 7 // 9, a=lambda frame: frame.a + 1)
    with warnings.catch_warnings(action="ignore"):
        for formula, options in (("y ~ a + C(shop)", {"cov": "HC2"}), ("cost ~ a", {"link": "log"})):
            found, expected = (
                gpuirls.glm_many(formula, data, by="chain", device=own, **options) for own in (device, "cpu")
            )
            close(found.params, expected.params, 1e-6)


def test_chains_and_nested_factors_over_ranks():
    on_ranks(
        3,
        """
        from tests.models.test_doubtful_fits import chains_of_shops, with_a_chain

        data = with_a_chain(300).sample(frac=1, random_state=0)
        fit = gpuirls.wls("y ~ a | cluster + visit", share(data, comm), drop_singletons=True, comm=comm)
        same_fit(fit, gpuirls.wls("y ~ a | cluster + visit", table()))

        data = chains_of_shops(55).sort_values("a")
        fits = gpuirls.glm_many("y ~ a + C(shop)", share(data, comm), by="chain", cov="HC2", comm=comm)
        same_as_alone(fits, gpuirls.glm_many("y ~ a + C(shop)", data, by="chain", cov="HC2").__getitem__)
        """,
    )
