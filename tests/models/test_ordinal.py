import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import gpuirls
from tests.support import close, refusal, same_fit, table

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "cauchit": stats.cauchy}
DATA = table().assign(rating=lambda data: np.digitize(data.y, [-1, 0, 1.5]))


def fit(formula="rating ~ a + b", data=DATA, **options):
    return gpuirls.glm(formula, data, family="ordinal", **options)


def chances(params, data, link="logit", offset=0.0):
    eta = np.asarray(data.a * params[0] + data.b * params[1] + offset)
    return np.diff(LAWS[link].cdf(np.r_[-np.inf, params[2:], np.inf] - eta[:, None]))


def log_likelihoods(params, link="logit"):
    return DATA.w.to_numpy() * np.log(chances(params, DATA, link, DATA.exposure)[DATA.index, DATA.rating])


@pytest.mark.parametrize("link", LAWS)
def test_it_is_the_maximum_of_the_likelihood_with_its_observed_information(link):
    found = fit(link=link, weights="w", offset="exposure")
    assert found.names == ("a", "b", "0|1", "1|2", "2|3")

    def total(params):
        return log_likelihoods(params, link).sum()

    assert np.abs(approx_fprime(found.params, total, centered=True) * found.bse).max() < 1e-6
    close(found.cov_params(), np.linalg.inv(-approx_hess(found.params, total)), 1e-4)
    close([found.llf, found.aic], [total(found.params), 10 - 2 * total(found.params)])
    close(found.null_deviance, fit("rating ~ 1", link=link, weights="w", offset="exposure").deviance)
    close(found.predict(DATA), chances(found.params, DATA, link, DATA.exposure))


def test_sandwiches_come_from_each_rows_score():
    options = {"weights": "w", "offset": "exposure"}
    plain = fit(**options)
    influence = pd.DataFrame(approx_fprime(plain.params, log_likelihoods, centered=True) @ plain.cov_params())
    close(fit(cov="HC0", **options).cov_params(), influence.T @ influence, 1e-6)
    totals = influence.groupby(DATA.cluster).sum()
    close(fit(cov="cluster", groups="cluster", **options).cov_params(), totals.T @ totals * 100 / 99, 1e-6)
    same_fit(fit(cov="HC1", freq_weights="f"), fit(data=DATA.loc[DATA.index.repeat(DATA.f)], cov="HC1"))


def test_two_classes_are_a_logistic_fit():
    found, logistic = fit("hit ~ a + b"), gpuirls.glm("hit ~ a + b", DATA, family="binomial")
    close(found.params, np.roll(logistic.params, -1) * [1, 1, -1])
    close(found.conf_int(method="profile")[:2], logistic.conf_int(method="profile")[1:], 1e-6)


def test_the_order_is_the_categoricals_or_the_numbers():
    words, expected = ["poor", "fair", "good", "best"], fit().params
    named = pd.Categorical.from_codes(DATA.rating, words, ordered=True)
    assert (found := fit(data=DATA.assign(rating=named))).names[2:] == ("poor|fair", "fair|good", "good|best")
    close(found.params, expected)
    close(fit(data=DATA.assign(rating=np.array([-3, 2, 10, 100])[DATA.rating])).params, expected)
    close(gpuirls.glm(DATA[["a", "b"]], named, family="ordinal").params, expected)

    text = DATA.assign(rating=named.astype(str))
    assert "C(rating, levels=[" in refusal(lambda: fit(data=text))
    close(fit(f"C(rating, levels={words}) ~ a + b", text).params, expected)


def test_margins_are_the_slopes_of_each_classs_chance():
    found = fit()

    def slopes(params):
        return (chances(params, DATA.assign(a=DATA.a + 1e-4)) - chances(params, DATA.assign(a=DATA.a - 1e-4))).mean(
            0
        ) / 2e-4

    gradient, margins = approx_fprime(found.params, slopes, 1e-4, centered=True), found.margins().loc["a"]
    close(margins.effect, slopes(found.params), 1e-6)
    close(margins.bse, np.sqrt((gradient @ found.cov_params() @ gradient.T).diagonal()), 1e-5)


def test_an_aliased_column_is_left_out():
    with pytest.warns(gpuirls.RankWarning, match="rest"):
        found = fit("rating ~ a + b + rest", DATA.assign(rest=3 - DATA.a))
    close(np.delete(found.params, 2), fit().params)
    close(found.margins(variables="b"), fit().margins(variables="b"))
    with pytest.warns(gpuirls.RankWarning, match="not estimable"):
        found.predict(DATA.assign(rest=0.0))


def test_a_large_fit_with_a_class_that_its_sample_misses():
    data = table(40_000).assign(rating=lambda data: np.digitize(data.y, [-1, 0, 1.5]))
    for rows in (data, data.assign(rating=data.rating.where(data.index != 5, 4))):
        found = fit(data=rows)
        same_fit(found, fit(data=rows, start=0.9 * found.params))


def test_separation_is_named():
    with pytest.warns(gpuirls.SeparationWarning, match="Separation by y:"):
        assert not fit("rating ~ y").converged


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("rating ~ a - 1", {}, "thresholds are its intercepts"),
        ("y ~ a", {}, "looks continuous"),
        ("I(0 * rating) ~ a", {}, "only one class"),
        ("rating ~ a", {"weights": "1 * (rating != 1)"}, "class 1"),
        ("rating ~ a", {"link": "log"}, "not one of logit, probit"),
        ("rating ~ a", {"cov": "HC3"}, "needs leverages"),
        ("rating ~ a | shop", {}, "does not apply"),
        ("rating ~ a", {"start": [0, 1, 0, 2]}, "outside the range"),
    ],
)
def test_refusals(formula, options, message):
    assert message in refusal(lambda: fit(formula, **options))
