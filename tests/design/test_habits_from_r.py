import numpy as np
import pytest
from scipy import interpolate, stats

import gpuirls
from tests.support import close, same_fit, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = table().assign(wins=lambda d: d.c1 * (d.index != 3), losses=lambda d: d.c2 * (d.index != 3))
TRIALS = DATA.wins + DATA.losses
SHARES = DATA.assign(share=(DATA.wins / TRIALS).fillna(0), trials=TRIALS)


@pytest.mark.parametrize(
    "model, options",
    [
        ("glm", {"family": "binomial"}),
        ("glm", {"family": "quasibinomial"}),
        ("gee", {"family": "binomial", "groups": DATA.cluster}),
    ],
)
def test_successes_and_failures_are_a_proportion_of_trials(model, options):
    fit = getattr(gpuirls, model)
    expected = fit("share ~ a", SHARES, weights="trials", **options)
    for found in (
        fit("cbind(wins, losses) ~ .", DATA[["wins", "losses", "a"]], **options),
        fit(DATA[["a"]], DATA[["wins", "losses"]], **options),
    ):
        same_fit(found, expected, 1e-12)
        assert (found.nobs, found.aic) == (expected.nobs, expected.aic)
        close(found.residuals(kind="pearson"), expected.residuals(kind="pearson"))


def test_prior_weights_multiply_the_log_likelihood_of_counts():
    fit = gpuirls.glm("cbind(wins, losses) ~ a", DATA, family="binomial", weights="w", freq_weights="f")
    assert fit.llf == pytest.approx(DATA.w * DATA.f @ stats.binom.logpmf(DATA.wins, TRIALS, fit.predict()), rel=1e-11)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("cbind(wins, losses) ~ a", {"family": "poisson"}, "Only a binomial family takes two"),
        ("cbind(c1, c2, c3) ~ a", {"family": "multinomial"}, "has 3 columns"),
        ("cbind(wins, losses - 1) ~ a", {"family": "binomial"}, "-1 failures in row"),
        ("Surv(time, event) ~ a", {}, "belongs to aft"),
        ("y ~ a + (1|shop)", {}, "Random effects"),
        ("y ~ (1 + a || shop)", {}, "Random effects"),
    ],
)
def test_what_is_not_offered_is_named(formula, options, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.glm(formula, DATA, **options)


@pytest.mark.parametrize("term", ["factor(f)", "as.factor(f)", "as.factor(f^2)"])
def test_factor_is_c(term, tmp_path):
    gpuirls.glm(f"y ~ a * {term}", DATA).save(tmp_path / "fit")
    fit, expected = gpuirls.load(tmp_path / "fit"), gpuirls.glm("y ~ a * C(f)", DATA)
    close(fit.predict(DATA), expected.predict())
    assert fit.wald_test(term.replace("^", " ^ ")).df == 2


def test_the_callers_own_factor_keeps_its_meaning():
    def cbind(values):
        return 2 * values

    factor = 3  # noqa: F841
    close(gpuirls.glm("y ~ cbind(a * factor)", DATA).params[1:] * 6, gpuirls.glm("y ~ a", DATA).params[1:])


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, event)",
        "Surv(time, event + 1)",
        "Surv(event=event == 1, time=time)",
        "Surv(time, np.where(event, 'yes', 'no'))",
        "Surv(time, end, type='interval2')",
    ],
)
def test_surv_gives_the_times_and_their_censoring(left):
    data = DATA.assign(end=DATA.time.where(DATA.event == 1))
    same_fit(gpuirls.aft(f"{left} ~ a", data), gpuirls.aft("time ~ a", DATA, event="event"))


def test_other_forms_of_surv():
    same_fit(gpuirls.aft("Surv(time) ~ .", DATA[["time", "a"]]), gpuirls.aft("time ~ a", DATA, upper="time"))
    left = gpuirls.aft("Surv(time, event, type='left') ~ a", DATA)
    same_fit(left, gpuirls.aft("I(time * event) ~ a", DATA, upper="time"))
    for formula, message in [("Surv(w, time, event) ~ a", "Start and stop"), ("Surv(time, f) ~ a", "holds 1, 2, 3")]:
        with pytest.raises(gpuirls.DataError, match=message):
            gpuirls.aft(formula, DATA)


def test_a_spline_continues_its_last_pieces_with_a_warning():
    fit = gpuirls.glm("y ~ bs(b, df=6)", DATA)
    knots = np.pad(np.quantile(DATA.b, np.linspace(0, 1, 5)), 3, mode="edge")
    spline = interpolate.BSpline(knots, fit.params[0] + np.append(0, fit.params[1:]), 3)
    with pytest.warns(UserWarning, match="outside the range of a spline") as said:
        close(fit.predict({"b": [7.0, 15.0, 24.0]}), spline([7, 15, 24]))
    assert len(said) == 1
    with pytest.raises(gpuirls.DataError, match="bounds"):
        gpuirls.glm("y ~ bs(b, df=6, extrapolation='raise')", DATA).predict({"b": [7.0]})


def test_the_summary_shows_the_offset_and_the_weights():
    summary = gpuirls.glm("count ~ a + offset(np.log(b))", DATA, weights="w", freq_weights=DATA.f).summary()
    assert "Offset: offset(np.log(b))\nWeights: w\nFrequency weights: an array" in summary
