import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import gpuirls
from tests.support import close, ones, refusal, same_fit, table

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "cauchit": stats.cauchy}
DATA = table(60).assign(above=lambda data: 1 * (data.a > 0), rare=lambda data: data["count"] * (data.shop != "east"))
X = ones(DATA[["a", "b"]].to_numpy())


def fit(formula="above ~ a + b", data=DATA, family="binomial", **options):
    return gpuirls.glm(formula, data, family=family, firth=True, **options)


def information(beta, link, w, offset, x=X):
    law, eta = LAWS[link], x @ beta + offset
    return x.T * np.asarray(w * np.exp(2 * law.logpdf(eta) - law.logcdf(eta) - law.logsf(eta))) @ x


def penalized(beta, link="logit", w=1.0, offset=0.0, x=X):
    law, eta = LAWS[link], x @ beta + offset
    likelihood = np.sum(w * np.where(DATA.above, law.logcdf(eta), law.logsf(eta)))
    return likelihood + np.linalg.slogdet(information(beta, link, w, offset, x))[1] / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("link", LAWS)
def test_separated_data_has_a_finite_maximum_of_the_penalized_likelihood(link):
    found, arguments = fit(link=link, weights="f", offset="exposure"), (link, DATA.f, DATA.exposure)
    assert np.abs(approx_fprime(found.params, penalized, args=arguments, centered=True) * found.bse).max() < 1e-5
    close(found.cov_params(), np.linalg.inv(information(found.params, *arguments)), 1e-7)
    close(found.details["penalized_log_likelihood"], penalized(found.params, *arguments))


def test_a_saturated_model_adds_a_half_to_each_cell():
    cells = DATA.groupby("shop").agg(rows=("rare", "size"), total=("rare", "sum"), hits=("rare", np.count_nonzero))
    close(fit("rare ~ 0 + shop", family="poisson").params, np.log((cells.total + 0.5) / cells.rows))
    close(fit("I(rare > 0) ~ 0 + shop").params, np.log((cells.hits + 0.5) / (cells.rows - cells.hits + 0.5)))


def test_the_warning_of_separation_suggests_it():
    with pytest.warns(gpuirls.SeparationWarning, match="firth=True"):
        gpuirls.glm("above ~ a + b", DATA, family="binomial")


def test_profiles_and_tests_use_the_penalized_likelihood():
    x = ones(np.column_stack([DATA.a > 1, DATA.b]))
    found = fit(x[:, 1:], DATA.above)

    def fall(slope):
        def loss(rest):
            return -penalized(np.insert(rest, 1, slope), x=x)

        return 2 * (penalized(found.params, x=x) + optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-9).fun)

    limits = found.conf_int(method="profile")[1]
    close([fall(limit) for limit in limits], [stats.chi2.ppf(0.95, 1)] * 2, 1e-5)
    assert limits[1] - found.params[1] > 1.5 * (found.params[1] - limits[0])
    close(found.drop1().statistic.iloc[0], fall(0.0), 1e-6)


def test_repeats_and_aliased_columns():
    repeated = DATA.loc[DATA.index.repeat(DATA.f)]
    same_fit(fit(freq_weights="f", cov="HC3"), fit(data=repeated, cov="HC3"))
    with pytest.warns(gpuirls.RankWarning):
        close(fit("above ~ a + b + I(a - b)").params[:3], fit().params)


@pytest.mark.parametrize("formula", ["hit ~ a + b", "hit ~ a + b + few"])
def test_a_large_fit_ends_where_a_cold_start_does(formula):
    data = table(200_000).assign(few=lambda data: 1.0 * data.hit * (data.index < 8))
    found = fit(formula, data)
    same_fit(found, fit(formula, data, start=np.zeros(len(found.params))))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"family": "gaussian"}, "goes with family='binomial' or 'poisson'"),
        ({"formula": "above ~ a | shop"}, "does not apply"),
    ],
)
def test_refusals(options, message):
    assert message in refusal(lambda: fit(**options))
