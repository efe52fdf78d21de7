import importlib

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

import gpuirls
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.cpu.device import Cpu
from gpuirls.solvers.banded import BandedProblem
from tests.support import close, ones, poisson_step, same_fit, table

user_irls = importlib.import_module("gpuirls.models.irls")
DATA = table(300)
X, Y = DATA[["a", "b"]].to_numpy(), DATA.y.to_numpy()


def banded(diagonals):
    rng = np.random.default_rng(diagonals)
    upper = sum(np.diag(rng.uniform(-0.5, 0.5, 300 - k), k) for k in range(diagonals))
    return upper + upper.T + 10 * np.eye(300)


def matches_gls(fit, w, y=Y):
    theirs = sm.GLS(y, ones(X), np.linalg.inv(w)).fit()
    close([*fit.params, *fit.bse], [*theirs.params, *theirs.bse], 1e-10)


@pytest.mark.parametrize("alpha", [None, 0.1])
def test_x_is_read_once(alpha, monkeypatch):
    passes, sweep = [], CpuBackend.sweep
    monkeypatch.setattr(
        CpuBackend, "sweep", lambda self, request: passes.append(request.columns) or sweep(self, request)
    )
    fit = gpuirls.wls(X, Y + 1e6, weights=DATA.w, alpha=alpha)
    assert sum(passes) == 1
    if alpha is None:
        matches_gls(fit, np.diag(DATA.w), Y + 1e6)


@pytest.mark.parametrize("decomposition", ["rows", "columns"])
@pytest.mark.parametrize("diagonals", range(1, 10))
def test_banded_weights_match_dense_algebra(diagonals, decomposition, monkeypatch):
    monkeypatch.setattr(Cpu, "scratch_bytes", 100)  # many pieces, so that the band crosses their edges
    w = banded(diagonals)
    matches_gls(gpuirls.wls(X, Y, weights=gpuirls.Banded.from_matrix(w), decomposition=decomposition), w)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_a_transform_diagonalizes_the_weights(kind):
    r = np.eye(300) - 0.5 * np.eye(300, k=-1)
    fit = gpuirls.wls("y ~ a + b", DATA, transform=kind(r), weights="w")
    matches_gls(fit, r.T @ np.diag(DATA.w) @ r)
    close(fit.predict(DATA), ones(X) @ fit.params)
    matches_gls(
        gpuirls.wls(X, Y, transform=kind(r), weights=gpuirls.Banded.from_matrix(banded(3))), r.T @ banded(3) @ r
    )


def huber(eta, y):
    return y, 1 / np.maximum(np.abs(y - eta), 1)


@pytest.mark.parametrize("decomposition", ["rows", "columns"])
def test_reweighting_under_a_banded_matrix(decomposition):
    def whole_matrix(eta, y):
        root = np.sqrt(huber(eta, y)[1])
        return y, gpuirls.Banded.from_matrix(banded(3) * root * root[:, None])

    fit = gpuirls.irls(X, Y, huber, weights=gpuirls.Banded.from_matrix(banded(3)), decomposition=decomposition)
    root = np.sqrt(huber(fit.predict(), Y)[1])
    close(fit.params, sm.GLS(Y, ones(X), np.linalg.inv(banded(3) * root * root[:, None])).fit().params, 1e-7)
    close(
        gpuirls.irls(X, Y, whole_matrix, weights=gpuirls.Banded([1]), decomposition=decomposition).params,
        fit.params,
        1e-7,
    )


def bisquare(eta, y):
    return y, np.maximum(1 - ((y - eta) / 4.685) ** 2, 0) ** 2


@pytest.fixture
def grams(monkeypatch):
    """Whether each evaluation of a reweighted fit has formed a Gram."""
    formed = []
    for kind in (BandedProblem, user_irls._UserProblem):
        monkeypatch.setattr(
            kind,
            "evaluate",
            lambda self, beta, gram, own=kind.evaluate: formed.append(bool(gram)) or own(self, beta, gram),
        )
    return formed


def wide_rows():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((6000, 100))
    eta = x @ rng.standard_normal(100) / 10
    return x, eta + rng.standard_normal(6000) + 10 * (rng.random(6000) < 0.05), rng.poisson(np.exp(eta + 1))


BAND = gpuirls.Banded([1.25, -0.3, 0.1])


@pytest.mark.parametrize("options", [{}, {"weights": BAND}, {"weights": BAND, "decomposition": "columns"}])
def test_a_wide_reweighted_fit_forms_two_grams(options, grams):
    x, y, _ = wide_rows()
    start = gpuirls.wls(x, y).params
    fit = gpuirls.irls(x, y, bisquare, start=start, **options)
    assert sum(grams) == 2 and grams[-1]
    same_fit(fit, gpuirls.irls(x, y, bisquare, start=start, solver="cholesky", **options), 1e-7)
    assert sum(grams) > 10


@pytest.mark.parametrize("options", [{}, {"weights": BAND}])
def test_from_afar_it_keeps_to_the_path_of_plain_irls(options, grams):
    x, y, counts = wide_rows()
    # Newton's steps for counts are too few to spare a Gram, and the bisquare's are many.
    for response, reweight, least_spared in ((counts, poisson_step, 0), (y + 4, bisquare, 5)):
        grams.clear()
        fit, reusing = gpuirls.irls(x, response, reweight, **options), sum(grams)
        same_fit(fit, gpuirls.irls(x, response, reweight, solver="cholesky", **options), 1e-7)
        assert reusing + least_spared <= sum(grams) - reusing


def test_a_semidefinite_band_matches_dense_algebra():
    differences = np.diff(np.eye(300), axis=0)
    w = differences.T @ differences
    w[:2], w[:, :2] = 0, 0
    close(
        gpuirls.wls(X, Y, weights=gpuirls.Banded.from_matrix(w), intercept=False).params,
        np.linalg.solve(X.T @ w @ X, X.T @ w @ Y),
    )


def test_reweighting_sees_transformed_rows():
    r = np.diff(np.eye(300), axis=0) + 0.1 * np.eye(299, 300)
    close(
        gpuirls.irls(X, Y, huber, transform=r).params, gpuirls.irls(r @ ones(X), r @ Y, huber, intercept=False).params
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"weights": gpuirls.Banded([1, 0.9])}, "positive definite"),
        ({"weights": gpuirls.Banded([np.ones(7)])}, "7 entries"),
        ({"weights": gpuirls.Banded([1]), "cov": "HC0"}, "does not couple"),
        ({"transform": np.eye(7)}, "a column for each"),
    ],
)
def test_bad_weight_matrices_are_named(options, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.wls(X, Y, **options)
