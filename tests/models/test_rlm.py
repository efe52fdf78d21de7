import numpy as np
import pytest
import statsmodels.api as sm

import gpuirls
from gpuirls_kernels.rows.norms import NORMS, Tuning
from tests.support import close, ones, same_fit, table

DATA = table()
X, Y = DATA[["a", "b"]].to_numpy(), DATA.y.to_numpy() + 15 * (np.arange(400) % 17 == 0)


@pytest.mark.parametrize("norm", NORMS)
def test_each_norm_solves_its_equations_at_the_exact_mad(norm):
    fit = gpuirls.rlm(X, Y, norm=norm)
    residuals = fit.residuals()
    weights = np.array(
        [NORMS[norm].at(abs(r) / fit.scale, Tuning(*(*NORMS[norm].tuning, 0, 0)[:3])).weight for r in residuals]
    )
    assert fit.converged and fit.scale == pytest.approx(np.median(np.abs(residuals)) / 0.6745, rel=1e-7)
    close(fit.robust_weights(), weights, 1e-12)
    close(fit.params, sm.WLS(Y, ones(X), weights).fit().params, 1e-7)


def test_a_fixed_scale_and_tuning_match_statsmodels():
    theirs = sm.RLM(Y, ones(X), sm.robust.norms.TukeyBiweight(3.0)).fit(
        scale_est=lambda model, r: 1.5, conv="coefs", tol=1e-12, maxiter=500
    )
    close(gpuirls.rlm(X, Y, norm="bisquare", tuning=3, scale=1.5).params, theirs.params, 1e-7)


def test_hubers_scale_solves_chens_equation():
    fit = gpuirls.rlm(X, Y, scale="huber")
    clipped = np.minimum(np.abs(fit.residuals() / fit.scale), 1.345) ** 2
    assert clipped.sum() / fit.df_resid == pytest.approx(0.7101645, rel=1e-6)


@pytest.mark.parametrize("scale", ["mad", "huber"])
def test_frequency_weights_equal_repeated_rows(scale):
    times = DATA.f - 1
    same_fit(
        gpuirls.rlm(X, Y, scale=scale, freq_weights=times),
        gpuirls.rlm(np.repeat(X, times, 0), np.repeat(Y, times), scale=scale),
    )


def test_weights_are_inverse_variances():
    root = np.sqrt(DATA.w.to_numpy())
    fit, scaled = gpuirls.rlm(X, Y, weights=DATA.w), gpuirls.rlm(ones(X) * root[:, None], Y * root, intercept=False)
    close([*fit.params, *fit.bse], [*scaled.params, *scaled.bse])


def test_the_sandwich_has_psi_prime_as_its_bread():
    fit = gpuirls.rlm(X, Y, cov="HC0")
    residuals, limit = fit.residuals(), 1.345 * fit.scale
    bread = np.linalg.inv((ones(X).T * (np.abs(residuals) <= limit)) @ ones(X))
    close(fit.cov_params(), bread @ (ones(X).T * np.clip(residuals, -limit, limit) ** 2) @ ones(X) @ bread, 1e-7)


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1001.0),
        np.repeat([1.0, 5.0], 500),
        np.geomspace(1e-200, 1e100, 998),
        np.append(np.full(900, 3.0), 1e9),
    ],
)
def test_the_median_is_exact_whatever_the_spread_and_ties(values):
    with pytest.warns(gpuirls.RankWarning):
        fit = gpuirls.rlm(np.zeros(len(values)), values, intercept=False)
    assert fit.scale == np.median(values) / 0.6745


@pytest.mark.parametrize("norm", ["huber", "bisquare"])
def test_an_exact_fit_converges_with_zero_scale(norm):
    y = ones(X) @ [1, 2, 3] + 50 * (np.arange(400) < 20)
    fit = gpuirls.rlm(X, y, norm=norm)
    assert fit.converged and fit.scale < 1e-12
    close(fit.params, [1, 2, 3], 1e-12)


@pytest.mark.parametrize(
    "options, message",
    [({"tuning": [1, 2]}, "one number"), ({"scale": 0}, "scale must be"), ({"freq_weights": DATA.w}, "whole")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.rlm(X, Y, **options)
