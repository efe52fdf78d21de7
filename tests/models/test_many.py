"""Each member of `Fits` is the fit that it would be alone."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpuirls
from gpuirls.fitting.job import Job
from tests.support import close, on_ranks, refusal, same_as_alone, table

SETTINGS = {
    "linear": ("y", {}),
    "weighted": ("y", {"weights": "w", "freq_weights": "f", "offset": "exposure", "cov": "HC1"}),
    "logistic": ("hit", {"family": "binomial", "cov": "HC0"}),
    "probit": ("hit", {"family": "binomial", "link": "probit"}),
    "poisson": ("count", {"family": "poisson", "offset": "exposure", "weights": "w"}),
    "quasi": ("count", {"family": "quasipoisson", "intercept": False}),
    "gamma": ("cost", {"family": "gamma", "link": "log"}),
    "inverse": ("cost", {"family": "gamma"}),
    "theta": ("spread", {"family": "negative_binomial", "offset": "exposure"}),
    "fixed theta": ("spread", {"family": "negative_binomial", "theta": 2.0}),
}


def rows(count=600):
    data = table(count)
    return data.assign(spread=np.random.default_rng(0).poisson(4 * data.cost), day=data.cluster % 4)


@pytest.fixture
def runs(monkeypatch):
    """A batch takes one, and so does each member that is fitted alone."""
    found, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda *args, **options: found.append(1) or run(*args, **options))
    return found


def quietly(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(), caught


@pytest.mark.parametrize("name", SETTINGS)
def test_groups_and_responses_are_their_lone_fits(name, runs):
    (response, options), data = SETTINGS[name], rows()
    data["other"] = data[response].to_numpy()[np.arange(len(data)) ^ 1 * (np.arange(len(data)) % 8 < 4)]
    groups = gpuirls.glm_many(f"{response} ~ a + shop", data, by="day", **options)
    responses = gpuirls.glm_many(f"{response} + other ~ a + shop", data, **options)
    assert len(runs) == 2 and groups.keys == [0, 1, 2, 3] and responses.keys == [response, "other"]
    same_as_alone(groups, lambda day: gpuirls.glm(f"{response} ~ a + shop", data[data.day == day], **options))
    same_as_alone(responses, lambda key: gpuirls.glm(f"{key} ~ a + shop", data, **options))


@pytest.mark.parametrize("options", [{"cov": "HC3"}, {"cov": "cluster", "groups": "cluster", "small_sample": True}])
def test_other_standard_errors(options):
    data = rows()
    groups = gpuirls.glm_many("y ~ a", data, by="day", **options)
    same_as_alone(groups, lambda day: gpuirls.glm("y ~ a", data[data.day == day], **options))
    responses = gpuirls.glm_many("y + cost ~ a", data, **options)
    same_as_alone(responses, lambda key: gpuirls.glm(f"{key} ~ a", data, **options))


def test_absorbed_effects_and_two_column_responses():
    data = rows().assign(misses=lambda frame: frame.spread + 1)
    same_as_alone(
        gpuirls.glm_many("y + cost ~ a | cluster", data), lambda key: gpuirls.glm(f"{key} ~ a | cluster", data)
    )
    for options in ({"family": "binomial"}, {"family": "binomial", "weights": "f"}):
        fits = gpuirls.glm_many("cbind(count, misses) ~ a", data, by="day", **options)
        same_as_alone(fits, lambda day: gpuirls.glm("cbind(count, misses) ~ a", data[data.day == day], **options))  # noqa: B023


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, pd.DataFrame, np.float32])
def test_matrices(form):
    rng = np.random.default_rng(0)
    x, by = rng.standard_normal((300, 3)).astype(np.float32).astype(float), rng.choice(["b", "a"], 300)
    y = rng.poisson(np.exp(x @ rng.normal(0, 0.3, (3, 60))))
    given = x.copy(), y.copy()
    fits = gpuirls.glm_many(form(x), y, family="poisson")
    assert fits.keys == list(range(60)) and fits.params.shape == fits.bse.shape == (60, 4)
    same_as_alone(fits[::20], lambda key: gpuirls.glm(x, y[:, key], family="poisson"))
    close(fits[-1].residuals(), gpuirls.glm(x, y[:, -1], family="poisson").residuals())
    groups = gpuirls.glm_many(form(x), y[:, 0], by=by, family="poisson")
    same_as_alone(groups, lambda key: gpuirls.glm(x[by == key], y[by == key, 0], family="poisson"))
    assert (x == given[0]).all() and (y == given[1]).all()


def test_batches_that_memory_divides(monkeypatch):
    monkeypatch.setattr("gpuirls.solvers.batch._MOST_CELLS", 20)
    data = rows()
    fits = gpuirls.glm_many("y ~ a", data, by=["day", "shop"], memory_limit="1MB")
    assert fits.keys[:2] == [(0, "east"), (0, "north")] and fits.to_frame().index.names == ["day", "shop", "term"]
    same_as_alone(fits, lambda key: gpuirls.glm("y ~ a", data[(data.day == key[0]) & (data.shop == key[1])]))


@pytest.mark.parametrize("memory_limit", ["100MB", "2MB"])
def test_groups_that_span_blocks_in_memory_and_on_disk(memory_limit, tmp_path):
    data, paths = rows(12_000), [tmp_path / f"{part}.parquet" for part in range(3)]
    data.loc[8007, ["day", "count"]] = 4, -1
    for part, path in enumerate(paths):
        data[4000 * part : 4000 * (part + 1)].to_parquet(path)
    options = {"family": "poisson", "weights": "f"}
    fits, _ = quietly(
        lambda: gpuirls.glm_many("count ~ a + b + shop", paths, by="day", memory_limit=memory_limit, **options)
    )
    same_as_alone(fits[:4], lambda day: gpuirls.glm("count ~ a + b + shop", data[data.day == day], **options))
    assert f"row 7 of {paths[2]}" in fits.problems[4]


def test_a_group_that_is_typed_in_two_ways():
    data = rows()
    data.loc[:200, "shop"] = data.shop.replace({"east": "East."})
    with pytest.warns(UserWarning, match="shop has both .*East.*, which are fitted as two groups"):
        assert len(gpuirls.glm_many("y ~ a", data, by="shop")) == 4


def troubled():
    rng = np.random.default_rng(0)
    x, by = rng.standard_normal((420, 3)), np.arange(420) // 60
    y = 1.0 * (rng.random(420) < 0.5)
    y[by == 1] = x[by == 1, 0] > 0  # separated
    x[by == 2, 1] = 0.0
    x[by == 3, 2] = x[by == 3, 0] - 2 * x[by == 3, 1]
    x[by == 4, 2] = x[by == 4, 1] + 1e-7 * x[by == 4, 2]  # nearly aliased
    y[by == 5] = 0.0
    y[-1] = 2.0
    return x, y, by


def test_troubled_members_are_marked_as_they_would_be_alone(runs):
    x, y, by = troubled()
    fits, caught = quietly(lambda: gpuirls.glm_many(x, y, by=by, family="binomial"))
    assert len(runs) == 1 + 4  # plain aliasing stays in the batch
    assert [each.category for each in caught] == [gpuirls.SeparationWarning]
    assert "5 of 7 fits are marked: 2 separated (1, 5); 1 not converged (6); 2 with aliased" in str(caught[0].message)
    assert fits.converged.tolist() == [True, False, True, True, True, False, False]
    for key in range(6):
        alone, warned = quietly(lambda: gpuirls.glm(x[by == key], y[by == key], family="binomial"))  # noqa: B023
        same_as_alone(fits[key : key + 1], lambda _: alone)  # noqa: B023
        assert fits.problems.get(key, "") == " ".join(str(each.message) for each in warned)
    assert "is 2 in row 419" in fits.problems[6] and np.isnan(fits.params[6]).all() and "NOT" in repr(fits[6])
    with pytest.warns(gpuirls.RankWarning, match="not estimable"):
        fits[3].predict(x[:5])
    fits[3].predict(x[by == 3])


def test_a_gap_or_a_fault_in_one_response_is_that_fits_alone():
    data = rows().assign(word=lambda frame: np.where(frame.hit, "yes", "no"))
    data.loc[::7, "word"], data.loc[::5, "cost"], data.loc[3, "a"] = None, np.nan, np.nan
    formula = "hit + word + I(cost > 1) + count ~ a"
    fits, caught = quietly(lambda: gpuirls.glm_many(formula, data, family="binomial"))
    assert len(caught) == 3 and "120 in I(cost > 1), 86 in word" in str(caught[1].message)
    same_as_alone(fits[:3], lambda key: quietly(lambda: gpuirls.glm(f"{key} ~ a", data, family="binomial"))[0])
    assert [fit.n_dropped for fit in fits[:3]] == [1, 87, 121] and fits[1].formula == "word ~ a"
    assert "Response 'count' is" in fits.problems["count"]
    close(fits[1].residuals(), quietly(lambda: gpuirls.glm("word ~ a", data, family="binomial"))[0].residuals())
    clustered = quietly(lambda: gpuirls.glm_many("cost + y ~ a", data, cov="cluster", groups="cluster"))[0]
    same_as_alone(
        clustered, lambda key: quietly(lambda: gpuirls.glm(f"{key} ~ a", data, cov="cluster", groups="cluster"))[0]
    )


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda d: gpuirls.glm_many("y + cost ~ a", d, by="day"), "by= goes with one response"),
        (lambda d: gpuirls.glm_many("y ~ a | shop", d, by="day"), "no absorbed effects"),
        (lambda d: gpuirls.glm_many("y + y ~ a", d), "names a response twice"),
        (lambda d: gpuirls.glm_many("y + cots ~ a", d), "Did you mean 'cost'"),
        (lambda d: gpuirls.glm_many("~ a", d), "needs a response"),
        (lambda d: gpuirls.glm_many("kind ~ a", d, family="multinomial"), "family='multinomial' is not one of"),
        (lambda d: gpuirls.glm_many("y ~ a", d, start=[0, 0]), "start= does not apply to glm_many"),
        (lambda d: gpuirls.glm_many("y + a ~ b", d, family="poisson"), "Response 'y' is -"),
        (lambda d: gpuirls.glm_many("cbind(hit, f) + hit ~ b", d, family="binomial"), "must be one column"),
        (lambda d: gpuirls.glm_many(d[["a"]], d[["y", "cost"]][1:]), "Y needs 600 rows"),
        (lambda d: gpuirls.glm_many(d[["a"]], d[["y", "cost"]].mask(d[["y", "cost"]] > 3)), "is missing in row"),
        (lambda d: gpuirls.glm_many(d[["a"]].replace(d.a[9], np.inf), d[["y"]]), "'a' is inf in row 9"),
        (lambda d: gpuirls.quantile("y ~ a", d, tau=[0.5, 0.5]), "none twice"),
        (lambda d: gpuirls.quantile("y ~ a", d, tau=[0.5, 1]), "tau must be a number"),
    ],
)
def test_refusals(call, words):
    assert words in refusal(lambda: call(rows()))


def test_several_quantiles():
    data = rows().round({"y": 0, "a": 1})  # ties leave many optima
    fits = gpuirls.quantile("y ~ a + shop", data, tau=np.array([0.9, 0.1, 0.5]), weights="w")
    assert fits.keys == [0.9, 0.1, 0.5]
    same_as_alone(fits, lambda tau: gpuirls.quantile("y ~ a + shop", data, tau=tau, weights="w"))


def test_members_are_whole_fits(tmp_path):
    data = rows()[["y", "cost", "a", "shop"]]
    fits, alone = gpuirls.glm_many("y + cost ~ a + shop", data), gpuirls.glm("cost ~ a + shop", data)
    assert gpuirls.glm_many("y + cost ~ .", data).names == alone.names
    pd.testing.assert_frame_equal(fits.to_frame(0.1).loc["cost"].iloc[:, :6], alone.to_frame(0.1))
    pd.testing.assert_frame_equal(fits[1].anova(), alone.anova())
    close(fits[1].leverage(), alone.leverage())
    assert "cost ~ a + shop" in fits[1].summary()
    fits[1].save(tmp_path / "cost.fit")
    close(gpuirls.load(tmp_path / "cost.fit").residuals(data), alone.residuals())
    same_as_alone(pickle.loads(pickle.dumps(fits))[1:], lambda _: alone)
    assert "fits.keys.index('y')" in refusal(lambda: fits["y"], TypeError) and len(list(fits)) == 2
    assert "Pass the data" in refusal(gpuirls.glm_many("y ~ a", data, by="shop")[0].predict)


def test_on_cuda(cuda):
    data, device, options = rows(240), cuda(2), {"family": "poisson", "weights": "w"}
    groups = gpuirls.glm_many("count ~ a + shop", data, by="day", device=device, **options)
    same_as_alone(groups, lambda day: gpuirls.glm("count ~ a + shop", data[data.day == day], **options))
    responses = gpuirls.glm_many("count + spread ~ a + shop", data, device=device, **options)
    same_as_alone(responses, lambda key: gpuirls.glm(f"{key} ~ a + shop", data, **options))
    quantiles = gpuirls.quantile("y ~ a", data, tau=[0.3, 0.6], device=device)
    same_as_alone(quantiles, lambda tau: gpuirls.quantile("y ~ a", data, tau=tau))
    assert {fit.device for fits in (groups, responses, quantiles) for fit in fits} == {device}


def test_over_ranks():
    on_ranks(
        3,
        """
        import warnings
        from tests.models.test_many import rows, troubled
        data, options = rows(), {"family": "negative_binomial", "weights": "w"}
        groups = gpuirls.glm_many("spread ~ a + shop", share(data, comm), by="day", comm=comm, **options)
        same_as_alone(groups, lambda day: gpuirls.glm("spread ~ a + shop", data[data.day == day], **options))
        for options in ({}, {"cov": "HC3"}):
            responses = gpuirls.glm_many(share(data[["a", "b"]], comm), share(data[["y", "cost"]], comm), comm=comm, **options)
            same_as_alone(responses, lambda key: gpuirls.glm(data[["a", "b"]], data[key], **options))
        quantiles = gpuirls.quantile("y ~ a", share(data, comm), tau=[0.3, 0.6], comm=comm)
        same_as_alone(quantiles, lambda tau: gpuirls.quantile("y ~ a", data, tau=tau))

        warnings.simplefilter("ignore")
        x, y, by = troubled()
        order = np.random.default_rng(0).permutation(len(y))
        own = share(order, comm)
        found, alone = gpuirls.glm_many(x[own], y[own], by=by[own], family="binomial", comm=comm), gpuirls.glm_many(x, y, by=by, family="binomial")
        assert found.problems.keys() == alone.problems.keys() and (found.converged == alone.converged).all()
        close(found.params[[0, 2, 3]], alone.params[[0, 2, 3]])
        """,
    )
