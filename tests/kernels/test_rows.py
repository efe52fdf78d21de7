"""The scalar mathematics, which is plain Python until it is compiled."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls_kernels.arguments import Strided
from gpuirls_kernels.rows import Nothing, Observation, Predictors, aft, firth, glm, inflated, multinomial, ordinal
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


def joint_row(code, eta, y, parameters):
    """The loss, the score and the whole curvature, under a weight of two."""
    size = len(eta)
    score, triangle, curvature = np.zeros(size), np.zeros(size * (size + 1) // 2), np.zeros((size, size))
    eta, score_line, curvature_line, scratch = (Strided(each, 0, 1) for each in (eta, score, triangle, np.zeros(size)))
    predictors = Predictors(size, eta, 0.0, score_line, True, curvature_line, scratch)
    with np.errstate(all="ignore"):
        loss = code.build().terms(predictors, Observation(y, 2.0, 0.0), parameters).loss
    curvature[np.tril_indices(size)] = triangle
    return loss, score, curvature + np.tril(curvature, -1).T


def check_derivatives(row, eta, step=1e-5, floor=0.0):
    """Each to its own size, however small. A difference of two values cannot be better than their rounding."""
    loss, score, curvature = row(eta)
    assert np.isfinite([loss, *score, *curvature.ravel()]).all()
    for k, axis in enumerate(np.eye(len(eta))):
        for order, (value, claimed) in enumerate([(loss, score[k]), (score, curvature[k])]):
            found = -slope(lambda t, order=order, axis=axis: row(eta + t * axis)[order], 0, step)
            assert np.all(np.abs(found - claimed) <= 1e-5 * np.abs(claimed) + 1e-13 / step * np.abs(value) + floor), (
                eta,
                k,
            )


LINK_LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "cauchit": stats.cauchy}
FAR_OUT = {"logit": 300.0, "probit": 35.0, "cloglog": 6.0, "cauchit": 1e3}  # where a class still has some chance


@pytest.mark.parametrize("link", LINK_LAWS)
@pytest.mark.parametrize("observed", range(3))
def test_the_ordinal_row_has_the_derivatives_that_it_claims_far_into_the_tails(link, observed):
    def row(eta):
        return joint_row(ordinal.fit(link), eta, observed, ordinal.Classes(2))

    law = LINK_LAWS[link]
    for middle in FAR_OUT[link] * np.array([-1, -0.3, -0.01, 0.002, 0.3, 1]):
        high, low = middle + 0.5, middle - 0.5
        near, far = (law.logcdf(high), law.logcdf(low)) if middle < 0 else (law.logsf(low), law.logsf(high))
        expected = [law.logcdf(high), near + np.log(-np.expm1(far - near)), law.logsf(low)][observed]
        assert row(np.array([high, low]))[0] == pytest.approx(-2 * expected, rel=1e-9, abs=1e-300)
        check_derivatives(row, np.array([high, low]), step=1e-3 if link == "cauchit" and abs(middle) > 5 else 1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("y", [0.0, 1.0, 40.0])
def test_the_inflated_row_has_the_derivatives_that_it_claims_far_into_the_tails(family, y):
    has_theta = family == "negative_binomial"

    def row(eta):
        return joint_row(inflated.fit(family, has_theta), eta, y, glm.Shape(0.0))

    for eta, zeta, log_theta in itertools.product([-25, -3, 0.5, 8], [-200, -25, 0.3, 25, 200], [-4, 1, 6]):
        mu, theta = np.exp([eta, log_theta])
        count = stats.poisson.logpmf(y, mu)
        if has_theta:
            ways = special.gammaln(theta + y) - special.gammaln(theta) - special.gammaln(y + 1)
            count = ways - theta * np.log1p(mu / theta) - y * np.log1p(theta / mu)
        expected = np.logaddexp(special.log_expit(zeta) if y == 0 else -np.inf, special.log_expit(-zeta) + count)
        at = np.array([eta, zeta, log_theta][: 2 + has_theta], float)
        assert row(at)[0] == pytest.approx(-2 * expected, rel=1e-9, abs=1e-12)
        is_all_rounding = mu < 1e-9 or log_theta > 5  # r - pi, or the difference of two digammas
        check_derivatives(row, at, floor=1e-7 * is_all_rounding)


@pytest.mark.parametrize("link", LINKS)
def test_each_links_bend_is_the_slope_of_its_log_slope(link):
    def log_slope(eta):
        return LINK_LAWS[link].logpdf(eta) if link in LINK_LAWS else np.log(abs(LINKS[link].inverse(eta)[1]))

    for eta in FAR_OUT[link] * np.array([-1, -0.1, 0.01, 1]) if link in FAR_OUT else (0.2, 3.0, 20.0):
        assert LINKS[link].bend(eta) == pytest.approx(slope(log_slope, eta), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    "family, link", [*(("binomial", link) for link in LINK_LAWS), ("poisson", "log"), ("poisson", "identity")]
)
def test_firths_adjustment_is_the_slope_of_half_the_log_weight(family, link):
    """With one row and one coefficient, the determinant is the row's weight, and the leverage is one."""

    def log_weight(eta):
        if family == "poisson":
            return eta if link == "log" else -np.log(eta)
        return 2 * LINK_LAWS[link].logpdf(eta) - LINK_LAWS[link].logcdf(eta) - LINK_LAWS[link].logsf(eta)

    for eta in FAR_OUT[link] * np.array([-0.7, -0.1, 0.01, 0.7]) if family == "binomial" else (0.2, 3.0, 20.0):
        plain = glm.fit(family, link).build().terms(eta, Observation(1.0, 2.0, 0.0), glm.Shape(0.0))
        observation = Observation(1.0, 2.0, 1 / plain.curvature)
        adjusted = firth.adjusted(family, link).build().terms(eta, observation, glm.Shape(0.0))
        assert adjusted.score - plain.score == pytest.approx(slope(log_weight, eta) / 2, rel=1e-6)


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
