import numpy as np
import pytest
from scipy import integrate, optimize, stats
from statsmodels.tools.numdiff import approx_hess3

import gpuirls
from tests.support import close, ones, table

DATA = table()
X = DATA.a.to_numpy()
KIND = np.arange(400) % 4  # exact, right-, left- and interval-censored
LOWER = np.choose(KIND, [DATA.cost, 0.7 * DATA.cost, 0, 0.8 * DATA.cost])
UPPER = np.choose(KIND, [DATA.cost, np.inf, 1.5 * DATA.cost, 1.3 * DATA.cost])
LAWS = {
    "weibull": lambda eta, s: stats.weibull_min(1 / s, scale=np.exp(eta)),
    "lognormal": lambda eta, s: stats.lognorm(s, scale=np.exp(eta)),
    "loglogistic": lambda eta, s: stats.fisk(1 / s, scale=np.exp(eta)),
    "gamma": lambda eta, s: stats.gamma(s**-2, scale=np.exp(eta) * s**2),
    "logistic": lambda eta, s: stats.logistic(eta, s),
}


@pytest.mark.parametrize("dist", LAWS)
def test_each_law_maximizes_scipys_likelihood(dist):
    lower = np.where(KIND == 2, -np.inf, LOWER) if dist == "logistic" else LOWER

    def loss(b):
        law = LAWS[dist](ones(X) @ b[:2], np.exp(b[2]))
        return -np.log(np.where(KIND == 0, law.pdf(lower), law.cdf(UPPER) - law.cdf(lower))).sum()

    fit = gpuirls.aft(X, lower, upper=UPPER, dist=dist)
    found = np.append(fit.params, np.log(fit.scale))
    assert fit.converged and fit.llf == pytest.approx(-loss(found), rel=1e-11)
    close(
        found,
        optimize.minimize(loss, found + 0.05, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}).x,
        1e-6,
    )
    close(
        [*fit.bse, fit.details["log_scale_se"]],
        np.sqrt(np.linalg.inv(approx_hess3(found, loss, 2e-4)).diagonal()),
        1e-5,
    )

    law = LAWS[dist](fit.predict([0.5], kind="link")[0], fit.scale)
    close(fit.predict([0.5], kind="quantile", q=[0.1, 0.9])[0], law.ppf([0.1, 0.9]), 1e-10)
    close(fit.predict([0.5], kind="survival", time=2.0), [law.sf(2.0)], 1e-10)
    close(fit.predict([0.5]), [integrate.quad(law.ppf, 0, 1)[0]], 1e-6)


@pytest.mark.parametrize("dist", ["weibull", "exponential", "lognormal", "gamma"])
def test_times_far_out_in_the_tails(dist):
    time = DATA.time.to_numpy().copy()
    time[:2] = 1e12, 1e-12
    assert gpuirls.aft(X, time, event=np.append([0, 1], DATA.event[2:]), dist=dist).converged


def test_a_level_with_no_events_is_named():
    with pytest.warns(gpuirls.SeparationWarning, match="south"):
        assert not gpuirls.aft(
            "time ~ a + shop", DATA.assign(event=DATA.event * (DATA.shop != "south")), event="event"
        ).converged


@pytest.mark.parametrize(
    "time, options, message",
    [
        (DATA.time, {"event": np.zeros(400)}, "no events"),
        (DATA.time, {"event": DATA.event + 1}, "an event is 1"),
        (DATA.time, {"upper": DATA.time - 0.001 * (KIND == 3)}, "row 3: the lower bound is above"),
        (DATA.time - 0.5, {"event": DATA.event}, "must be positive"),
        (DATA.time, {"upper": np.where(KIND == 3, np.nan, np.inf)}, "row 3: it is missing"),
        (DATA.time, {}, "event= .* or upper="),
    ],
)
def test_what_cannot_be_estimated_is_named(time, options, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.aft(X, time, **options)
