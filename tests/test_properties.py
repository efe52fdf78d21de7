"""What must hold for every family, link, shape and split of the rows."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import gpuirls

from .support import ones, same_fit

L, F = sm.families.links, sm.families
MODELS = [
    ({"family": "gaussian"}, F.Gaussian()),
    ({"link": "log"}, F.Gaussian(L.Log())),
    ({"family": "binomial"}, F.Binomial()),
    ({"family": "binomial", "link": "probit"}, F.Binomial(L.Probit())),
    ({"family": "binomial", "link": "cloglog"}, F.Binomial(L.CLogLog())),
    ({"family": "poisson"}, F.Poisson()),
    ({"family": "poisson", "link": "sqrt"}, F.Poisson(L.Sqrt())),
    ({"family": "gamma", "link": "log"}, F.Gamma(L.Log())),
    ({"family": "inverse_gaussian"}, F.InverseGaussian()),
    ({"family": "tweedie", "power": 1.4}, F.Tweedie(var_power=1.4)),
    ({"family": "negative_binomial", "theta": 2}, F.NegativeBinomial(alpha=0.5)),
]
quick = settings(
    max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def problems(draw, rows=st.integers(150, 900), strength=0.3):  # noqa: B008
    options, family = draw(st.sampled_from(MODELS))
    rng, n, p = np.random.default_rng(draw(st.integers(0, 10**6))), draw(rows), draw(st.integers(1, 12))
    x = np.asarray(rng.standard_normal((n, p)), order=draw(st.sampled_from("CF")))
    mean = np.exp(np.tanh(x @ rng.standard_normal(p) / np.sqrt(p)) * strength)
    if isinstance(family, F.Binomial):
        y = 1.0 * (rng.random(n) < mean / (1 + mean))
    else:
        y = (
            rng.poisson(4 * mean) * 1.0
            if isinstance(family, F.Poisson | F.Tweedie | F.NegativeBinomial)
            else rng.gamma(20, mean / 20)
        )
    return x, y, options, family, rng


def decrement(fit, x, y, family):
    """The score's length in standard errors, by another library's formulas."""
    design = ones(x)[:, np.isfinite(fit.params)]
    mean = family.link.inverse(design @ fit.params[np.isfinite(fit.params)])
    root = np.sqrt(family.weights(mean))
    return np.linalg.norm(np.linalg.qr(design * root[:, None])[0].T @ (root * (y - mean) * family.link.deriv(mean)))


@quick
@given(problems())
def test_the_score_is_zero_at_the_answer(problem):
    x, y, options, family, _ = problem
    fit = gpuirls.glm(x, y, **options)
    assert fit.converged
    assert decrement(fit, x, y, family) < 1e-6
    assert fit.deviance == pytest.approx(family.deviance(y, fit.predict()), rel=1e-7)


@quick
@given(problems())
def test_row_order_and_column_units_change_nothing(problem):
    x, y, options, _, rng = problem
    order, units = rng.permutation(len(y)), 10.0 ** rng.integers(-9, 10, x.shape[1])
    fit, moved = gpuirls.glm(x, y, **options), gpuirls.glm((x[order] + 1000) * units, y[order], **options)
    np.testing.assert_allclose((moved.params[1:] * units - fit.params[1:]) / fit.bse[1:], 0, atol=1e-6)
    np.testing.assert_allclose(moved.bse[1:] * units, fit.bse[1:], rtol=1e-6)


@quick
@given(problems(rows=st.integers(3000, 9000)), st.integers(1, 5), st.sampled_from(["1MB", "2MB", "1GB"]))
def test_chunks_and_threads_change_nothing(monkeypatch, problem, threads, limit):
    x, y, options, _, _ = problem
    whole = gpuirls.glm(x, y, **options)
    monkeypatch.setenv("GPUIRLS_THREADS", str(threads))
    columns = {f"x{j + 1}": column for j, column in enumerate(x.T)} | {"y": y}
    same_fit(gpuirls.glm("y ~ .", columns, memory_limit=limit, **options), whole, 1e-7)


@quick
@given(problems(), st.sampled_from(["model", "HC1", "HC3"]))
def test_frequency_weights_equal_repeated_rows(problem, cov):
    x, y, options, _, rng = problem
    times = rng.integers(0, 4, len(y))
    weighted = gpuirls.glm(x, y, freq_weights=times, cov=cov, **options)
    repeated = gpuirls.glm(np.repeat(x, times, axis=0), np.repeat(y, times), cov=cov, **options)
    same_fit(weighted, repeated, 1e-7)
    assert (weighted.nobs, weighted.aic) == pytest.approx((repeated.nobs, repeated.aic))


@settings(quick, max_examples=200)
@given(problems(rows=st.integers(2, 30), strength=4.0), st.booleans())
def test_a_fit_is_right_or_says_that_it_is_not(problem, duplicate):
    x, y, options, family, _ = problem
    x = np.column_stack([x, x[:, 0] - 1]) if duplicate else x
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = gpuirls.glm(x, y, **options)
    kinds = [warning.category for warning in said]
    assert fit.converged != any(issubclass(kind, gpuirls.ConvergenceWarning) for kind in kinds)
    assert np.isnan(fit.params).any() == (gpuirls.RankWarning in kinds)
    if fit.converged:
        mean = fit.predict()
        assume(not isinstance(family, F.Binomial) or (mean * (1 - mean) > 1e-12).all())  # statsmodels clips the rest
        assert decrement(fit, x, y, family) < 1e-5
