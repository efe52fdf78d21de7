import numpy as np
import pytest
from scipy import optimize

import gpuirls
from tests.support import close, curve, ones, table

DATA = table()
X, Y = DATA.a.to_numpy(), DATA.cost.to_numpy()


@pytest.mark.parametrize(
    "jac", [None, lambda x, b: np.column_stack([np.exp(b[1] * x), x * curve(x, b)])], ids=["numerical", "given"]
)
def test_weighted_fits_match_scipy(jac):
    fit = gpuirls.nls(curve, X, Y, start={"size": 5, "rate": -1}, weights=DATA.w, jac=jac)
    params, cov = optimize.curve_fit(
        lambda x, *b: curve(x, b), X, Y, [1, 0], sigma=DATA.w**-0.5, ftol=1e-15, xtol=1e-15
    )
    assert fit.converged and fit.names == ("size", "rate")
    close(fit.params, params, 1e-7)
    close(fit.cov_params(), cov, 1e-6)
    close(fit.residuals(), Y - curve(X, fit.params))


def test_a_robust_linear_curve_is_rlm():
    fit, linear = (
        gpuirls.nls(lambda x, b: ones(x) @ b, X, DATA.y, start=[0, 0], norm="bisquare"),
        gpuirls.rlm(X, DATA.y, norm="bisquare"),
    )
    close([*fit.params, *fit.bse, fit.scale], [*linear.params, *linear.bse, linear.scale], 1e-7)


def test_a_narrow_peak_far_from_zero():
    x = np.linspace(1995, 2005, 200)
    y = 3 * np.exp(-((x - 2000.3) ** 2)) + np.random.default_rng(0).normal(0, 0.1, 200)
    far, near = (
        gpuirls.nls(lambda x, b: b[0] * np.exp(-((x - b[1]) ** 2)), x - shift, y, start=[1, 2000.1 - shift])
        for shift in (0, 2000)
    )
    close(far.params - [0, 2000], near.params, 1e-8)
    close(far.bse, near.bse, 1e-7)


def test_a_model_that_returns_nan_is_named():
    with pytest.raises(gpuirls.DataError, match=r"returns NaN in row \d+ at the start"):
        gpuirls.nls(lambda x, b: np.log(b[0] + x), X, Y, start=[0.0])


def test_a_parameter_that_the_data_cannot_fix_is_named():
    with pytest.warns(gpuirls.RankWarning, match="b2"):
        assert not gpuirls.nls(lambda x, b: b[0] * b[1] * x, X, Y, start=[1.0, 2.0]).converged


def test_a_saved_fit_needs_its_function_again(tmp_path):
    fit = gpuirls.nls(curve, X, Y, start=[1, 0])
    fit.save(tmp_path / "fit")
    with pytest.raises(gpuirls.DataError, match="model="):
        gpuirls.load(tmp_path / "fit").predict(X)
    close(gpuirls.load(tmp_path / "fit").predict(X, model=curve), fit.predict())
