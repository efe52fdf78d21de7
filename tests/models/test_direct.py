"""Small fits in one compiled call give the engine's answers, and leave every doubtful case to it."""

import warnings

import numpy as np
import pytest

import gpuirls
from tests.support import close, table

DATA = table()


def is_direct(fit):
    return fit.history[0].name != "load"


@pytest.mark.parametrize(
    "formula, options",
    [
        ("hit ~ a + b", {"family": "binomial"}),
        ("hit ~ a * shop", {"family": "binomial", "link": "probit", "weights": "w"}),
        ("count ~ a + shop", {"family": "quasipoisson", "offset": "exposure", "freq_weights": np.arange(400) % 3}),
        ("cost ~ a + b", {"family": "gamma", "link": "log", "weights": DATA.w * (DATA.a > -1)}),
        ("y ~ I(a + 1000) + b", {"weights": "w", "offset": "exposure"}),
        ("y ~ 1", {}),
    ],
)
def test_it_gives_the_engines_fit(formula, options):
    fit, plain = (gpuirls.glm(formula, DATA, solver=solver, **options) for solver in ("auto", "cholesky"))
    assert is_direct(fit) and not is_direct(plain)
    for name in ("params", "bse", "nobs", "df_resid", "scale", "deviance", "null_deviance"):
        close(getattr(fit, name), getattr(plain, name))
    assert fit.aic == pytest.approx(plain.aic)
    close(fit.leverage(), plain.leverage())
    close(fit.predict_interval(), plain.predict_interval())


@pytest.mark.parametrize(
    "formula, options, warning",
    [
        ("hit ~ a + I(2 * a)", {"family": "binomial"}, "Aliased"),
        ("hit ~ a + I(0 * a + 0.1)", {"family": "binomial"}, "Aliased"),
        ("I(a > 0) ~ a", {"family": "binomial", "tol": 1e-3}, "Separation"),
        ("I(count * (a < 1)) ~ I(a > 1)", {"family": "poisson"}, "Separation"),
        ("I(3 * a + 1e6) ~ a", {}, "essentially perfect"),
    ],
)
def test_trouble_goes_to_the_engine(formula, options, warning):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert not is_direct(gpuirls.glm(formula, DATA, **options))
    assert any(warning in str(each.message) for each in caught)
