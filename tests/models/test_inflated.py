import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import gpuirls
from tests.support import close, refusal, same_fit, table

DATA = table()
FAMILIES = ["poisson", "negative_binomial"]


def fit(formula="claims ~ a + b", data=DATA, family="poisson", inflation="a", **options):
    return gpuirls.glm(formula, data, family=family, inflation=inflation, **options)


def count_and_zero(params, data, offset=0.0):
    return np.exp(params[0] + params[1] * data.a + params[2] * data.b + offset), expit(params[3] + params[4] * data.a)


def log_likelihoods(params):
    """A sixth parameter is log theta."""
    (mu, pi), y = count_and_zero(params, DATA, DATA.exposure), DATA.claims
    law = stats.poisson(mu) if len(params) == 5 else stats.nbinom(np.exp(params[5]), 1 / (1 + mu / np.exp(params[5])))
    return np.asarray(DATA.w * np.log(pi * (y == 0) + (1 - pi) * law.pmf(y)))


@pytest.mark.parametrize("family", FAMILIES)
def test_it_is_the_maximum_of_the_likelihood_with_its_covariances(family):
    options = {"family": family, "weights": "w", "offset": "exposure"}
    found = fit(**options)
    assert found.names == ("Intercept", "a", "b", "inflation:Intercept", "inflation:a")
    params = np.append(found.params, np.log(found.theta) if found.theta else [])
    scores = approx_fprime(params, log_likelihoods, centered=True)
    cov = np.linalg.inv(-approx_hess(params, lambda at: log_likelihoods(at).sum()))
    assert np.abs(scores.sum(axis=0) @ cov).max() < 1e-6
    close(found.cov_params(), cov[:5, :5], 1e-4)
    close(found.aic, 2 * len(params) - 2 * log_likelihoods(params).sum())
    if found.theta:
        close(found.details["log_theta_se"], np.sqrt(cov[5, 5]), 1e-4)
        close(fit(theta=found.theta, **options).params, found.params)

    influence = pd.DataFrame(scores @ cov[:, :5])
    close(fit(cov="HC0", **options).cov_params(), influence.T @ influence, 1e-4)
    totals = influence.groupby(DATA.cluster).sum()
    close(fit(cov="cluster", groups="cluster", **options).cov_params(), totals.T @ totals * 100 / 99, 1e-4)


def test_predictions_residuals_and_margins():
    found = fit(family="negative_binomial", offset="exposure")
    mu, pi = count_and_zero(found.params, DATA, DATA.exposure)
    for rows in ((), (DATA,)):
        close(found.predict(*rows), (1 - pi) * mu)
        close(found.predict(*rows, kind="count"), mu)
        close(found.predict(*rows, kind="zero"), pi)
    variance = (1 - pi) * mu * (1 + mu * (pi + 1 / found.theta))
    close(found.residuals(kind="pearson"), (DATA.claims - (1 - pi) * mu) / np.sqrt(variance))

    def slope(params):
        mu, pi = count_and_zero(params, DATA, DATA.exposure)
        return np.mean((1 - pi) * mu * (params[1] - pi * params[4]))

    gradient = approx_fprime(found.params, slope, centered=True)
    close(found.margins().loc["a"][:2], [slope(found.params), np.sqrt(gradient @ found.cov_params() @ gradient)], 1e-6)


def test_matrices_give_the_formulas_answer():
    x, z, expected = DATA[["a", "b"]], DATA[["a"]], fit()
    same_fit(fit(x, DATA.claims), expected)
    close((own := fit(x.to_numpy(), DATA.claims, inflation=z.to_numpy())).params, expected.params)
    close(own.predict(x.to_numpy(), inflation=z.to_numpy()), expected.predict())
    assert "need both X and inflation=" in refusal(lambda: own.predict(x.to_numpy()))
    assert "inflation must hold numbers" in refusal(lambda: fit(x, DATA.claims, inflation=DATA[["shop"]]))
    same_fit(fit(x, DATA.claims, inflation=x), fit(inflation="a + b"))


def test_each_part_has_its_own_coding_aliasing_and_missing_values():
    close(fit("claims ~ 0 + shop", inflation="0 + shop").llf, fit("claims ~ shop", inflation="shop").llf)
    with pytest.warns(gpuirls.RankWarning, match="inflation:twice"):
        close(fit(data=DATA.assign(twice=2 * DATA.a), inflation="a + twice").params[:5], fit().params)
    close(fit("claims ~ a + b", DATA.assign(twice=2 * DATA.a), inflation="twice").llf, fit().llf)
    with pytest.warns(UserWarning, match="10 in w"):
        found = fit(data=DATA.assign(w=DATA.w.where(DATA.index > 9)), inflation="w")
    same_fit(found, fit(data=DATA[10:], inflation="w"))


def test_a_profiles_limit_is_where_the_likelihood_falls_by_the_critical_value():
    found = fit()
    for limit in found.conf_int(method="profile")[2]:
        held = fit("claims ~ a", offset=limit * DATA.b)
        assert 2 * (found.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_fit_starts_from_a_sample_and_ends_at_the_same_place(family):
    data = table(40_000)
    found = fit(data=data, family=family)
    assert found.n_iter <= 5
    same_fit(found, fit(data=data, family=family, start=np.zeros(5)))


def test_the_better_of_two_maxima_is_found():
    """Counts are small, so zeros at one end of `a` or at the other can pass for extra ones."""
    gains = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a = rng.standard_normal(300)
        data = {"a": a, "y": rng.poisson(np.exp(0.5 * a - 0.8)) * (rng.random(300) > 0.15)}
        with warnings.catch_warnings(action="ignore"):
            found, other = (fit("y ~ a", data, start=start) for start in (None, [0, 0.5, 0.8, 0]))
        gains += [found.llf - other.llf] if other.converged else []
    assert len(gains) > 20 and min(gains) > -1e-6


def test_vanishing_inflation_warns_and_leaves_the_plain_fit():
    data = DATA.assign(claims=np.random.default_rng(0).binomial(6, expit(DATA.a / 3)))
    with pytest.warns(gpuirls.ConvergenceWarning, match="inflation vanishes.*inflation:Intercept"):
        found = fit(data=data, inflation="1")
    plain = gpuirls.glm("claims ~ a + b", data, family="poisson")
    assert not found.converged and np.isnan(found.bse[3])
    close(found.params[:3], plain.params, 1e-6)
    close(found.bse[:3], plain.bse, 1e-6)


def test_counts_without_overdispersion_give_the_poisson_limit():
    data = DATA.assign(claims=np.random.default_rng(0).binomial(8, expit(DATA.a / 3)) * (DATA.f > 1))
    with pytest.warns(gpuirls.ConvergenceWarning, match="theta goes to infinity"):
        found = fit(data=data, family="negative_binomial")
    assert found.theta == np.inf
    close(found.params, fit(data=data).params)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"family": "gamma"}, "goes with family='poisson'"),
        ({"link": "sqrt"}, "under the log link"),
        ({"inflation": "nowhere"}, "nowhere"),
        ({"inflation": 0.3}, "must be terms"),
        ({"inflation": ["a", "b"]}, "must be terms"),
        ({"formula": "I(0 * claims) ~ a"}, "zero in every row"),
        ({"cov": "HC2"}, "needs leverages"),
        ({"firth": True}, "does not apply"),
        ({"formula": "claims ~ a | shop"}, "does not apply"),
    ],
)
def test_refusals(options, message):
    assert message in refusal(lambda: fit(**options))
