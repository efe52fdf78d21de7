"""The scalar mathematics, which is plain Python until it is compiled."""

import numpy as np
import pytest
from scipy import special, stats

from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Strided
from gpuirls_kernels.rows import Nothing, Observation, Predictors, aft, glm, multinomial
from gpuirls_kernels.rows import special as own
from gpuirls_kernels.rows.generic import Fold
from gpuirls_kernels.rows.laws import LAWS
from gpuirls_kernels.rows.links import LINKS
from gpuirls_kernels.rows.norms import NORMS, Tuning


def slope(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("name", NORMS)
def test_each_norm_is_consistent_with_its_derivatives(name):
    def at(u):
        return NORMS[name].at(u, Tuning(*(*NORMS[name].tuning, 0, 0)[:3]))

    assert at(0.0) == pytest.approx((0, 1, 1))
    for u in (0.3, 1.1, 2.2, 3.7, 4.4, 6.0, 9.0):
        assert slope(lambda v: at(v)[0], u) == pytest.approx(u * at(u)[1], abs=1e-8)
        assert slope(lambda v: v * at(v)[1], u) == pytest.approx(at(u)[2], abs=1e-8)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "tweedie", "negative_binomial"]
)
def test_each_score_is_the_slope_of_the_loss(family, link):
    def row(eta):
        return glm.fit(family, link).build().terms(eta, Observation(0.6, 2.0, 0.0), glm.Shape(1.5))

    eta = LINKS[link].forward(0.4)
    assert -slope(lambda at: row(at).loss, eta, 1e-6) == pytest.approx(row(eta).score, rel=1e-6)


@pytest.mark.parametrize("family, short_row", [("poisson", glm.log_linear()), ("tweedie", glm.log_tweedie_score())])
def test_the_short_rows_have_their_familys_score(family, short_row):
    for eta in (-40.0, 0.3, 25.0):
        rows = glm.fit(family, "log"), short_row
        whole, short = (row.build().terms(eta, Observation(0.6, 2.0, 0.0), glm.Shape(1.3)) for row in rows)
        assert short.score == pytest.approx(whole.score, rel=1e-13)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("bounds", [(2.0, 2.0), (2.0, np.inf), (0.0, 2.0), (0.5, 0.9), (3.0, 4.0)])
def test_survival_rows_have_the_derivatives_that_they_claim(law, bounds):
    with np.errstate(divide="ignore"):
        observation = Observation(np.log(bounds[0]), 1.0, np.log(bounds[1]))

    def row(eta=0.2, scale=-0.3, kind=aft.fit):
        return kind(law, False, False).build().terms(eta, observation, aft.LogScale(scale))

    assert -slope(lambda eta: row(eta).loss, 0.2) == pytest.approx(row().score, rel=1e-6)
    assert -slope(lambda eta: row(eta).score, 0.2) == pytest.approx(row().curvature, rel=1e-6)
    assert -slope(lambda scale: row(scale=scale).loss, -0.3) == pytest.approx(row().sums.score, rel=1e-6)
    assert -slope(lambda scale: row(scale=scale).sums.score, -0.3, 1e-4) == pytest.approx(
        row().sums.curvature, rel=1e-5
    )
    assert -slope(lambda scale: row(scale=scale).score, -0.3) == pytest.approx(
        row(kind=aft.scale_score).score, rel=1e-6
    )


@pytest.mark.parametrize("observed", range(4))
def test_the_multinomial_row_has_the_derivatives_that_it_claims(observed):
    def row(eta):
        score, curvature = np.zeros(3), np.zeros(6)
        eta, score_line, curvature_line, scratch = (
            Strided(each, 0, 1) for each in (eta, score, curvature, np.zeros(3))
        )
        predictors = Predictors(3, eta, 0.0, score_line, True, curvature_line, scratch)
        terms = multinomial.fit().build().terms(predictors, Observation(observed, 2.0, 0.0), Fold(0, 0, 0))
        return terms.loss, score, curvature

    eta, steps = np.array([0.3, -1.2, 0.8]), np.eye(3)
    loss, score, curvature = row(eta)
    assert loss == pytest.approx(-2 * special.log_softmax(np.append(0, eta))[observed])
    assert [-slope(lambda t, step=step: row(eta + t * step)[0], 0) for step in steps] == pytest.approx(score)
    hessian = np.array([-slope(lambda t, step=step: row(eta + t * step)[1], 0) for step in steps])
    assert hessian[np.tril_indices(3)] == pytest.approx(curvature)
    assert np.isfinite(row(1e4 * eta)[0])


def test_special_functions_match_scipy():
    x = np.geomspace(1e-6, 1e9, 200)
    for ours, theirs in (
        (own.lgamma, special.gammaln),
        (own.digamma, special.digamma),
        (own.trigamma, lambda v: special.polygamma(1, v)),
    ):
        np.testing.assert_allclose([ours(v) for v in x], theirs(x), rtol=1e-13, atol=1e-12)


def test_tails_stay_exact_far_out():
    for z in (-200.0, -31.0, -5.0, 0.3, 29.0, 60.0):
        assert own.normal_tails(z)[:2] == pytest.approx((special.log_ndtr(z), special.log_ndtr(-z)), rel=1e-12)
    for shape, z in ((0.3, -40.0), (0.3, 5.0), (50.0, -1.0), (50.0, 1.0), (3.0, 0.1)):
        law = stats.gamma(shape, scale=1 / shape)
        assert LAWS["log_gamma"].tails(z, shape)[:2] == pytest.approx(
            (law.logcdf(np.exp(z)), law.logsf(np.exp(z))), rel=1e-11
        )


def compiled(row, eta, y=None, parameters=()):
    request = Request(row, np.zeros(1), parameters or Nothing(), columns=False)
    return Cpu(INTERCEPT_ONLY, 1).values(Block(np.empty((len(eta), 0)), y, offset=eta), request)


def test_the_vector_exp_is_as_good_as_the_librarys():
    eta = np.append(np.random.default_rng(0).uniform(-700, 709.7, 100_000), [0.0, 1e-300, 710.0, np.inf])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(compiled(glm.mean("log"), eta), np.exp(eta), rtol=5e-16)


def test_the_vector_log_is_as_good_as_the_librarys():
    eta = np.random.default_rng(0).uniform(-700, 700, 100_000)
    residuals = compiled(glm.residual("binomial", "logit", pearson=False), eta, np.ones(len(eta)), glm.Shape(0.0))
    np.testing.assert_allclose(residuals**2 / 2, np.logaddexp(0, -eta), rtol=2e-15)
