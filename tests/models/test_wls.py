import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

import gpuirls
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.cpu.device import Cpu
from tests.support import close, ones, table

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
