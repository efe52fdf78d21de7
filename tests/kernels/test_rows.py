"""The scalar mathematics, which is plain Python until it is compiled."""

import numpy as np
import pytest
from scipy import special, stats

from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.cpu import Cpu
from gpuirls.backends.protocol import Request
from gpuirls.design.block import Block
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import aft, glm
from gpuirls_kernels.rows import special as own
from gpuirls_kernels.rows.laws import LAWS
from gpuirls_kernels.rows.links import LINKS
from gpuirls_kernels.rows.norms import NORMS


def slope(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("name", NORMS)
def test_each_norm_is_consistent_with_its_derivatives(name):
    def at(u):
        return NORMS[name].at(u, *(*NORMS[name].tuning, 0, 0)[:3])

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
        return glm.fit(family, link)(eta, 0.6, 2.0, 0.0, (1.5, 0, 0, 0))

    eta = LINKS[link].forward(0.4)
    assert -slope(lambda at: row(at)[2], eta, 1e-6) == pytest.approx(row(eta)[0], rel=1e-6)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("bounds", [(2.0, 2.0), (2.0, np.inf), (0.0, 2.0), (0.5, 0.9), (3.0, 4.0)])
def test_survival_rows_have_the_derivatives_that_they_claim(law, bounds):
    def row(eta, log_scale, cross=0.0):
        with np.errstate(divide="ignore"):
            return aft.fit(law, False, False)(eta, np.log(bounds[0]), 1.0, np.log(bounds[1]), (log_scale, cross, 0, 0))

    score, curvature, _, by_scale, bend, _ = row(0.2, -0.3)
    assert -slope(lambda eta: row(eta, -0.3)[2], 0.2) == pytest.approx(score, rel=1e-6)
    assert -slope(lambda eta: row(eta, -0.3)[0], 0.2) == pytest.approx(curvature, rel=1e-6)
    assert -slope(lambda scale: row(0.2, scale)[2], -0.3) == pytest.approx(by_scale, rel=1e-6)
    assert -slope(lambda scale: row(0.2, scale)[3], -0.3, 1e-4) == pytest.approx(bend, rel=1e-5)
    assert -slope(lambda scale: row(0.2, scale)[0], -0.3) == pytest.approx(row(0.2, -0.3, 1.0)[0], rel=1e-6)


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


def compiled(row, eta, y=None):
    return Cpu(INTERCEPT_ONLY, 1).terms(
        Block(np.empty((len(eta), 0)), y, offset=eta), Request(row, np.zeros(1), columns=False)
    )


def test_the_vector_exp_is_as_good_as_the_librarys():
    eta = np.append(np.random.default_rng(0).uniform(-700, 709.7, 100_000), [0.0, 1e-300, 710.0, np.inf])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(compiled(Code("rows.glm.mean", ("log",)), eta)[0], np.exp(eta), rtol=5e-16)


def test_the_vector_log_is_as_good_as_the_librarys():
    eta = np.random.default_rng(0).uniform(-700, 700, 100_000)
    residuals = compiled(Code("rows.glm.residuals", ("binomial", "logit")), eta, np.ones(len(eta)))[0]
    np.testing.assert_allclose(residuals**2 / 2, np.logaddexp(0, -eta), rtol=2e-15)
