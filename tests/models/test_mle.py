import numpy as np
import pytest
from scipy import stats

import gpuirls
from tests.support import close, ones, same_fit, table

X = np.linspace(-1, 1, 50)


@pytest.mark.parametrize("analytic", [False, True])
def test_mle_reproduces_a_glm_whatever_the_units(analytic):
    data = table()
    x, y = ones(data[["a", "b"]].to_numpy() * [1e-4, 1e4]), data["count"].to_numpy()
    gradient = (lambda b: (y - np.exp(x @ b)) @ x) if analytic else None
    fit = gpuirls.mle(
        lambda b: stats.poisson.logpmf(y, np.exp(x @ b)), {"Intercept": 0, "x1": 0, "x2": 0}, gradient=gradient
    )
    expected = gpuirls.glm(x[:, 1:], y, family="poisson")
    same_fit(fit, expected, 1e-6)
    np.testing.assert_allclose(
        [*fit.params, *fit.bse, fit.bic], [*expected.params, *expected.bse, expected.bic], rtol=1e-6
    )


def test_mle_says_when_there_is_no_maximum():
    with pytest.warns(gpuirls.ConvergenceWarning, match="flat"):
        assert not gpuirls.mle(lambda b: -((b[0] + b[1] - 1) ** 2), [0.0, 0.0]).converged
    with pytest.raises(gpuirls.DataError, match="NaN at the start"):
        gpuirls.mle(lambda b: np.log(b[0]), [-1.0])


def normal(residuals, log_sd):
    return -0.5 * (residuals / np.exp(log_sd)) ** 2 - log_sd


WITHOUT_A_MAXIMUM = {
    "equal values": (lambda b: normal(np.ones(50) - b[0], b[1]), [0, 0], None),
    "an exact line": (lambda b: normal(1 + 2 * X - b[0] - b[1] * X, b[2]), [0, 0, 0], None),
    "a scale that is not logged": (lambda b: normal(np.full(50, 0.3) - b[0], np.log(b[1])), [0, 1], None),
    "separation": (lambda b: -np.logaddexp(0, -np.sign(X) * (b[0] + b[1] * X)), [0, 0], None),
    "a slope": (lambda b: b[0] - b[1] ** 2, [0, 1], None),
    "a bowl": (lambda b: b[0] ** 2, [1], None),
    "a bowl with its gradient": (lambda b: b[0] ** 2, [1], lambda b: 2 * b),
    "a slow rise": (lambda b: np.log(b[0]), [1], None),
    "a pole": (lambda b: -np.log(b[0]), [1], lambda b: -1 / b),
}


@pytest.mark.parametrize("cov", [True, False])
@pytest.mark.parametrize("case", WITHOUT_A_MAXIMUM)
def test_a_likelihood_without_a_maximum_is_noticed_early(case, cov):
    loglik, start, gradient = WITHOUT_A_MAXIMUM[case]
    with pytest.warns(gpuirls.ConvergenceWarning, match="no maximum"):
        fit = gpuirls.mle(loglik, start, gradient=gradient, cov=cov)
    assert not fit.converged and fit.n_iter < 1000
    assert np.isfinite([*fit.params, fit.llf]).all() and np.isnan(fit.bse).all()


@pytest.mark.parametrize("cov", [True, False])
def test_a_search_that_is_cut_short_does_not_deny_the_maximum(cov):
    with pytest.warns(gpuirls.ConvergenceWarning, match="stopped after 1 iterations"):
        gpuirls.mle(lambda b: 3 * b[0] - np.exp(b[0]), [5], cov=cov, max_iter=1)


@pytest.mark.parametrize("cov", [True, False])
@pytest.mark.parametrize("sd, constant, tol", [(1e-9, 0, 1e-8), (1, -1e9, 1e-8), (1, 0, 0.1)])
def test_a_maximum_is_one_however_sharp_low_or_roughly_found(sd, constant, tol, cov):
    fit = gpuirls.mle(lambda b: normal(sd * X - b[0], b[1]) + constant, [0.3, 0], cov=cov, tol=tol)
    assert fit.converged
    close(np.exp(fit.params[1]), sd * X.std(), 0.05)
