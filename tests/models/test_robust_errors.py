"""Robust and clustered errors of survival and quantile fits, against sandwiches of plain NumPy."""

import numpy as np
import pytest
from scipy import stats

import gpuirls
from tests.models.likelihoods import derivative, meat_of
from tests.support import close, on_ranks, ones, table

DATA = table(300).assign(team=lambda rows: rows.cluster % 25)
KINDS = {"HC0": {"cov": "HC0"}, "cluster": {"cov": "cluster", "groups": "team"}}


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return request.getfixturevalue("cuda")() if request.param == "cuda" else "cpu"


def weibull_errors(fit, x, clusters):
    def by_row(at):
        z = (np.log(DATA.time) - x @ at[: x.shape[1]]) / (scale := np.exp(at[x.shape[1] :].sum()))
        return (DATA.w * (DATA.event * (z - np.log(scale)) - np.exp(z))).to_numpy()

    at = np.append(fit.params, [np.log(fit.scale)] if "log_scale_se" in fit.details else [])
    bread = np.linalg.inv(derivative(lambda own: derivative(by_row, own).sum(axis=0), at))
    return np.sqrt((bread @ meat_of(derivative(by_row, at), clusters) @ bread).diagonal())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dist, intercept", [("weibull", True), ("weibull", False), ("exponential", True)])
def test_a_survival_fit(kind, dist, intercept, device):
    fit = gpuirls.aft(
        "Surv(time, event) ~ a", DATA, dist=dist, weights="w", intercept=intercept, device=device, **KINDS[kind]
    )
    expected = weibull_errors(
        fit, ones(DATA.a)[:, not intercept :], DATA.team.to_numpy() if kind == "cluster" else None
    )
    close([*fit.bse, *([fit.details["log_scale_se"]] if dist == "weibull" else [])], expected, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_quantile_fit(kind, device):
    tau, x = 0.3, ones(DATA[["a", "b"]])
    plain, fit = (gpuirls.quantile("y ~ a + b", DATA, tau=tau, device=device, **own) for own in ({}, KINDS[kind]))
    residuals = (DATA.y - x @ fit.params).to_numpy()
    z = stats.norm.ppf(tau)
    half = (1.5 * stats.norm.ppf(0.975) ** 2 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1) / len(x)) ** (1 / 3)
    spread = min(residuals.std(ddof=1), stats.iqr(residuals) / 1.34)
    bandwidth = (stats.norm.ppf(tau + half) - stats.norm.ppf(tau - half)) * spread
    bread = np.linalg.inv(x.T * stats.norm.pdf(residuals, scale=bandwidth) @ x)
    close(plain.cov_params(), tau * (1 - tau) * bread @ x.T @ x @ bread)
    scores = x * (tau - (residuals < -1e-9))[:, None]
    close(fit.cov_params(), bread @ meat_of(scores, DATA.team.to_numpy() if kind == "cluster" else None) @ bread)


def test_several_quantiles_each_have_their_clusters():
    fits = gpuirls.quantile("y ~ a", DATA, tau=[0.25, 0.5], **KINDS["cluster"])
    close(fits.bse[1], gpuirls.quantile("y ~ a", DATA, **KINDS["cluster"]).bse)
    assert "team (25 clusters)" in str(fits[1].summary())


def test_clusters_may_span_ranks():
    code = """
        from tests.models.test_robust_errors import DATA, KINDS
        for model, formula in ((gpuirls.aft, "Surv(time, event) ~ a"), (gpuirls.quantile, "y ~ a")):
            for options in KINDS.values():
                fit = model(formula, DATA[comm.rank :: 2], comm=comm, **options)
                close(fit.bse, model(formula, DATA, **options).bse)
        """
    on_ranks(2, code)


@pytest.mark.parametrize("model, formula", [("aft", "Surv(time, event) ~ a"), ("quantile", "y ~ a")])
def test_they_have_no_leverages(model, formula):
    with pytest.raises(gpuirls.DataError, match="needs leverages"):
        getattr(gpuirls, model)(formula, DATA, cov="HC3")
