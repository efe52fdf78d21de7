"""A large factor that is written as a term is absorbed inside, and the fit is that of the whole Gram."""

import numpy as np
import pandas as pd
import pytest

import gpuirls
from gpuirls import resources
from gpuirls.design.keys import elimination
from tests.panels import panel
from tests.support import close, on_ranks, refusal, same_fit

DATA = panel(3).assign(y=lambda rows: rows.y + 1, w=lambda rows: rows.w + 0.1, region=lambda rows: rows.worker % 4)
DATA = DATA[DATA.groupby("worker").y.transform("size") > 2]


@pytest.fixture(autouse=True)
def few_levels_are_many(monkeypatch):
    monkeypatch.setattr(elimination, "LEAST_LEVELS", 10)


def is_eliminated(fit):
    return fit._inner.covariance.centred.diagonal is not None


@pytest.mark.parametrize(
    "terms",
    ["a + C(worker) + kind:b", "0 + C(worker) + kind + b", "C(worker)", "kind + C(worker, contr.treatment(1014))"],
)
@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "offset": "exposure"},
        {"cov": "HC1", "weights": "w", "freq_weights": "f"},
        {"family": "gamma", "link": "log", "cov": "HC0"},
        {"cov": "cluster", "groups": "region", "small_sample": True},
    ],
    ids=str,
)
def test_every_number_is_that_of_the_whole_gram(terms, options, tmp_path):
    gpuirls.glm(f"y ~ {terms}", DATA, **options).save(tmp_path / "fit")
    fit, whole = (
        gpuirls.load(tmp_path / "fit"),
        gpuirls.glm(f"y ~ {terms}", DATA, solver="cholesky", tol=1e-11, **options),
    )
    assert (
        is_eliminated(fit) and not is_eliminated(whole) and (fit.names, fit.df_resid) == (whole.names, whole.df_resid)
    )
    close(fit.params, whole.params)
    for found, expected in ((fit.bse**2, whole.bse**2), (fit.cov_params(), whole.cov_params())):
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max() + 1e-20)
    close([fit.deviance, fit.null_deviance, fit.aic], [whole.deviance, whole.null_deviance, whole.aic])
    close(fit.leverage(DATA), whole.leverage(), 1e-7)
    close(fit.predict_interval(DATA), whole.predict_interval(), 1e-7)
    if "groups" not in options:
        close(fit.wald_test(fit.names[2:9]).statistic, whole.wald_test(fit.names[2:9]).statistic, 1e-6)


def test_separation_is_reported_as_ever():
    data = DATA.assign(y=DATA.y * (DATA.worker != 1021))
    with pytest.warns(gpuirls.SeparationWarning, match=r"by C\(worker\)\[T.1021\]:"):
        fit = gpuirls.glm("y ~ a + C(worker)", data, family="poisson")
    assert is_eliminated(fit) and not fit.converged and fit.nobs == len(data)
    close(fit.params[1], gpuirls.glm("y ~ a + C(worker)", data[data.worker != 1021], family="poisson").params[1])


def test_what_needs_the_whole_gram_gets_it():
    assert not is_eliminated(gpuirls.wls("y ~ a + C(worker)", DATA, cov="cluster", groups="team"))
    with pytest.warns(gpuirls.RankWarning, match=r"C\(worker\)\[T.1203\]") as caught:
        assert not is_eliminated(gpuirls.wls("y ~ region + C(worker)", DATA))
    assert len(caught) == 1


def test_on_gpus_and_ranks(cuda):
    formula, options = "y ~ a + kind + C(worker)", {"family": "poisson", "cov": "HC0"}
    same_fit(
        fit := gpuirls.glm(formula, DATA, device=cuda(2), **options), gpuirls.glm(formula, DATA, solver="qr", **options)
    )
    assert is_eliminated(fit)
    on_ranks(
        3,
        """
        from gpuirls_bench.panels import shops_in_weeks
        data = shops_in_weeks(20_000, 600)
        for formula in ("y ~ x1 + C(shop) + C(week)", "y ~ x1 + C(shop) + I(shop / 2)"):
            same_fit(gpuirls.wls(formula, share(data, comm), comm=comm), gpuirls.wls(formula, data, solver="cholesky"))
        """,
    )


def test_a_hundred_thousand_levels_have_standard_errors_or_the_refusal_shows_the_bar(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"shop": np.arange(300_000) % 100_000, "x": rng.random(300_000), "y": rng.random(300_000)})
    monkeypatch.setattr(resources, "memory", lambda: 16 * 10**9)
    fit, absorbed = gpuirls.wls("y ~ x + C(shop)", data), gpuirls.wls("y ~ x | shop", data)
    close([fit.params[1], fit.bse[1]], [absorbed.params[0], absorbed.bse[0]])
    close(fit.params[2:], absorbed.effects()["shop"][1:] - fit.params[0])
    close(np.median(fit.bse[2:]), np.sqrt(fit.scale * 2 / 3), 1e-4)
    assert "100,001 coefficients" in refusal(fit.cov_params)
    assert "'y ~ x | shop'" in refusal(lambda: gpuirls.wls("y ~ x + C(shop)", data, cov="HC3"))
    assert "'y ~ x | shop'" in refusal(
        lambda: gpuirls.wls("y ~ x + C(shop)", data, cov="cluster", groups=data.index // 9)
    )
    assert "'y ~ 1 | shop + x'" in refusal(lambda: gpuirls.wls("y ~ C(x) | shop", data))
