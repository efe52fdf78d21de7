import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gpuirls
from tests.support import close, ones, poisson_step, same_fit, table

DATA = table()
X = DATA[["a", "b"]].to_numpy()


def test_weights_offsets_and_statistics_match_statsmodels():
    fit = gpuirls.glm(X, DATA["count"], family="poisson", weights=DATA.w, offset=DATA.exposure)
    theirs = sm.GLM(DATA["count"], ones(X), sm.families.Poisson(), var_weights=DATA.w, offset=DATA.exposure).fit(
        tol=1e-13
    )
    for ours, other in (
        (fit.params, theirs.params),
        (fit.bse, theirs.bse),
        (fit.pvalues, theirs.pvalues),
        (fit.conf_int(), theirs.conf_int()),
    ):
        close(ours, other, 1e-7)
    assert (fit.deviance, fit.null_deviance, fit.llf, fit.bic) == pytest.approx(
        (theirs.deviance, theirs.null_deviance, theirs.llf, theirs.bic_llf)
    )


@pytest.mark.parametrize("solver", ["auto", "qr"])
@pytest.mark.parametrize("cov", ["model", "HC0", "HC1", "HC2", "HC3"])
def test_sandwiches_match_statsmodels(cov, solver):
    theirs = smf.wls("y ~ shop + a", DATA, weights=DATA.w).fit(cov_type="nonrobust" if cov == "model" else cov)
    close(gpuirls.glm("y ~ shop + a", DATA, weights="w", cov=cov, solver=solver).cov_params(), theirs.cov_params())


def test_clusters_may_span_chunks():
    data = table(6000)
    residuals = gpuirls.glm("y ~ a", data).residuals()
    scores = (ones(data.a) * residuals[:, None]).T @ (data.cluster.to_numpy()[:, None] == np.arange(1500))
    bread = np.linalg.inv(ones(data.a).T @ ones(data.a))
    fit = gpuirls.glm("y ~ a", data, cov="cluster", groups="cluster", memory_limit="1MB")
    close(fit.cov_params(), bread @ scores @ scores.T @ bread * 1500 / 1499)


def test_an_estimated_theta_maximizes_the_likelihood():
    fit = gpuirls.glm(X, DATA["count"], family="negative_binomial")
    theirs = sm.NegativeBinomial(DATA["count"], ones(X)).fit(
        method="newton", disp=0, start_params=[2.8, 0.5, -0.1, 0.2]
    )
    close([*fit.params, 1 / fit.theta], theirs.params, 1e-7)
    assert fit.aic == pytest.approx(theirs.aic)


def test_theta_is_infinite_without_overdispersion():
    with pytest.warns(gpuirls.ConvergenceWarning, match="not overdispersed"):
        fit = gpuirls.glm(X, DATA.hit + 2, family="negative_binomial")
    assert fit.theta == np.inf
    close(fit.params, gpuirls.glm(X, DATA.hit + 2, family="poisson").params)


@pytest.mark.parametrize("solver", ["auto", "qr"])
def test_the_later_of_dependent_columns_is_aliased(solver):
    data = DATA.assign(copy=2 * DATA.a - DATA.b + 1, flat=7.0, region=DATA.shop == "south")
    with pytest.warns(gpuirls.RankWarning, match="copy, flat, region"):
        fit = gpuirls.glm(
            "hit ~ a + b + copy + shop + flat + region + w",
            data,
            family="binomial",
            solver=solver,
            start=np.full(9, 0.01),
        )
    plain, kept = gpuirls.glm("hit ~ a + b + shop + w", data, family="binomial"), np.isfinite(fit.params)
    close(fit.params[kept], plain.params)
    close(fit.bse[kept], plain.bse)
    close(fit.predict(), plain.predict())
    assert (fit.converged, fit.df_resid, fit.aic) == (True, plain.df_resid, pytest.approx(plain.aic))


def test_nearly_dependent_columns_keep_their_digits():
    mixed = np.column_stack([DATA.a, DATA.a + 2.0**-26 * DATA.b])
    plain = gpuirls.glm(
        np.column_stack([DATA.a, (mixed[:, 1] - DATA.a) * 2.0**26]), DATA.hit, family="binomial", cov="HC1"
    )
    fit = gpuirls.glm(mixed, DATA.hit, family="binomial", cov="HC1")
    assert (fit.params[2] * 2.0**-26, fit.bse[2] * 2.0**-26) == pytest.approx((plain.params[2], plain.bse[2]), rel=1e-6)


@pytest.mark.parametrize(
    "family, link",
    [
        ("binomial", "logit"),
        ("binomial", "probit"),
        ("binomial", "cloglog"),
        ("binomial", "cauchit"),
        ("poisson", "log"),
    ],
)
@pytest.mark.parametrize("level", ["south", "east"])
def test_a_level_with_no_events_is_named_and_the_rest_is_right(family, link, level):
    data = DATA.assign(hit=DATA.hit * (DATA.shop != level))
    with pytest.warns(gpuirls.SeparationWarning, match=r"by shop\[T\.") as said:
        fit = gpuirls.glm("hit ~ a + shop", data, family=family, link=link)
    assert not fit.converged and " a" not in str(said[0].message).split(":")[0]
    assert fit.params[1] == pytest.approx(
        gpuirls.glm("hit ~ a + shop", data[data.shop != level], family=family, link=link).params[1]
    )


def test_a_mislabelled_row_far_out_keeps_an_exact_likelihood():
    rng = np.random.default_rng(0)
    x = np.append(rng.standard_normal(200_000), 900)
    y = np.append(x[:-1] + rng.logistic(size=200_000) > 0, False)
    fit = gpuirls.glm(x, y, family="binomial")
    eta = ones(x) @ fit.params
    assert eta[-1] > 800 and fit.llf == pytest.approx((y * eta - np.logaddexp(0, eta)).sum(), rel=1e-12)


def test_max_iter_is_reported():
    with pytest.warns(gpuirls.ConvergenceWarning, match="max_iter"):
        fit = gpuirls.glm(X, DATA["count"], family="poisson", max_iter=1)
    assert (fit.converged, fit.n_iter) == (False, 1) and "NOT CONVERGED" in fit.summary()


def test_every_kind_of_matrix(tmp_path):
    np.save(tmp_path / "x.npy", X)
    expected = gpuirls.glm(X, DATA.y)
    halves = scipy.sparse.coo_array(
        (np.tile(X.ravel() / 2, 2), tuple(np.tile(index.ravel(), 2) for index in np.indices(X.shape)))
    )

    class Exported:
        __dlpack__, __dlpack_device__ = X.copy().__dlpack__, X.__dlpack_device__

    for x in (
        X.tolist(),
        X.astype(">f8"),
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        scipy.sparse.csc_matrix(X),
        halves,
        Exported(),
    ):
        fit = gpuirls.glm(x, DATA.y.to_numpy()[:, None])
        same_fit(fit, expected)
        close(fit.predict(X), expected.predict(x))
    assert gpuirls.glm(DATA[["a", "b"]], DATA.y).names == ("Intercept", "a", "b")


def test_there_is_no_temporary_the_size_of_x():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((200_000, 50)), rng.random(200_000) < 0.4
    gpuirls.glm(x, y, family="binomial")
    tracemalloc.start()
    gpuirls.glm(x, y, family="binomial")
    assert tracemalloc.get_traced_memory()[1] < 0.1 * x.nbytes
    tracemalloc.stop()


def test_a_fit_is_immutable():
    fit = gpuirls.glm(X, DATA.y)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.params = None
    for array in (fit.params, fit.bse, fit.pvalues):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    fit.cov_params()[:] = 0
    assert fit.cov_params().all()


def with_value(array, value):
    array = np.array(array, float)
    array[7] = value
    return array


@pytest.mark.parametrize(
    "options, message",
    [
        ({"X": with_value(X, np.nan)}, "'x1' is nan in row 7"),
        ({"X": scipy.sparse.csr_array(with_value(X, np.inf))}, "'x1' is inf in row 7"),
        ({"y": with_value(DATA.y, np.inf)}, "y is inf in row 7"),
        ({"weights": with_value(DATA.w, -1)}, "weights is -1 in row 7"),
        ({"offset": with_value(DATA.w, np.nan)}, "offset is nan in row 7"),
        ({"y": with_value(DATA.hit, 2), "family": "binomial"}, "is 2 in row 7.*between 0 and 1"),
        ({"y": with_value(DATA.cost, 0), "family": "gamma"}, "is 0 in row 7.*positive"),
        ({"y": DATA.y[:9]}, "shape"),
        ({"X": X[:0], "y": []}, "no rows"),
        ({"X": DATA[["a", "shop"]]}, "use a formula"),
        ({"X": X * 1j}, "real numbers"),
        ({"weights": np.zeros(400)}, "every weight is zero"),
        ({"weights": "w"}, "there is no table"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "tweedie"}, "needs power"),
        ({"cov": "cluster"}, "groups"),
        ({"start": [0, 0]}, "start needs 3"),
        ({"y": DATA.cost, "family": "gamma", "start": [-1, 0, 0]}, "start puts some rows outside"),
        ({"tol": -1}, "tol must be"),
        ({"device": "gpu"}, "device="),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.glm(**{"X": X, "y": DATA.y} | options)


def test_arrays_drop_gaps_only_when_asked():
    with pytest.warns(UserWarning, match="1 incomplete row was"):
        fit = gpuirls.glm(with_value(X, np.nan), DATA.y, missing="drop")
    same_fit(fit, gpuirls.glm(np.delete(X, 7, 0), np.delete(DATA.y, 7)))
    assert np.flatnonzero(np.isnan(fit.predict())).tolist() == [7]


def test_a_users_reweighting_reproduces_a_glm_and_cannot_harm_the_data():
    def careless(eta, y):
        answer = poisson_step(eta, y)
        y[:] = eta[:] = 0
        return answer

    y, options = (
        DATA["count"].to_numpy(float),
        {"weights": DATA.w, "freq_weights": DATA.f, "offset": DATA.exposure, "cov": "HC3"},
    )
    same_fit(gpuirls.irls(X, y, careless, **options), gpuirls.glm(X, DATA["count"], family="poisson", **options))
    assert (y == DATA["count"]).all()
    with pytest.raises(gpuirls.DataError, match="negative weight"):
        gpuirls.irls(X, y, lambda eta, y: (y, -1.0))


def test_multinomial_matches_statsmodels():
    fit, theirs = gpuirls.glm(X, DATA.kind, family="multinomial"), sm.MNLogit(DATA.kind, ones(X)).fit(disp=0, tol=1e-12)
    assert fit.names[:4] == ("y:Intercept", "y:x1", "y:x2", "z:Intercept")
    close(fit.params, theirs.params.T.to_numpy().ravel())
    close(fit.bse, theirs.bse.T.to_numpy().ravel())
    close(fit.predict(X), theirs.predict(ones(X)))
    assert (fit.llf, fit.aic) == pytest.approx((theirs.llf, theirs.aic))


def test_multinomial_separation_is_named():
    with pytest.warns(gpuirls.SeparationWarning, match=r"z:shop\[T.south\]"):
        assert not gpuirls.glm(
            "kind ~ a + shop", DATA[(DATA.kind != "z") | (DATA.shop != "south")], family="multinomial"
        ).converged
