"""Lp and quantile regression, and sparse recovery."""

import numpy as np
import pytest
from scipy import optimize

import gpuirls
from tests.support import close, ones, same_fit, table

DATA = table()
X, Y = DATA[["a", "b"]].to_numpy(), DATA.y.to_numpy()


def least_checks(x, y, tau, w=1.0):
    """The dual linear program, on every row."""
    w = np.broadcast_to(w, y.shape)
    return -optimize.linprog(
        -y, A_eq=ones(x).T, b_eq=np.zeros(x.shape[1] + 1), bounds=np.outer(w, [tau - 1, tau]), method="highs-ipm"
    ).fun


def hard_data(kind, rows=12_000):
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((rows, 3)), rng.standard_t(2, rows)
    if kind == "tied":
        return np.round(x), np.round(x[:, 0] + noise)
    if kind == "mostly zero":
        return x, np.maximum(noise - 1, 0)
    if kind == "rare level":
        x[:, 2] = np.arange(rows) < 4
    if kind == "heavy tails":
        x = rng.standard_cauchy((rows, 3))
    return x, x[:, 0] + noise + 1e6 * (kind == "shifted") + 1e9 * (kind == "outlier") * (np.arange(rows) == 0)


@pytest.mark.filterwarnings("ignore:Most residuals are tied")
@pytest.mark.parametrize("kind", ["plain", "tied", "mostly zero", "rare level", "heavy tails", "shifted", "outlier"])
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.8])
def test_quantile_fits_end_at_the_exact_optimum(kind, tau):
    x, y = hard_data(kind)
    fit = gpuirls.quantile(x, y, tau=tau)
    residuals = y - ones(x) @ fit.params
    assert fit.converged and fit.objective == pytest.approx(residuals @ (tau - (residuals < 0)), rel=1e-9)
    assert fit.objective == pytest.approx(least_checks(x, y - 1e6 * (kind == "shifted"), tau), rel=1e-9)
    assert fit.details["duality_gap"] <= 1e-9 * fit.objective


def test_weights_multiply_the_loss_and_frequencies_repeat_rows():
    assert gpuirls.quantile(X, Y, tau=0.3, weights=DATA.w).objective == pytest.approx(
        least_checks(X, Y, 0.3, DATA.w), rel=1e-10
    )
    same_fit(
        gpuirls.quantile(X, Y, freq_weights=DATA.f), gpuirls.quantile(np.repeat(X, DATA.f, 0), np.repeat(Y, DATA.f))
    )


def test_quantile_standard_errors_approach_the_theory():
    rng = np.random.default_rng(0)
    fit = gpuirls.quantile(rng.standard_normal(100_000), rng.standard_normal(100_000))
    close(fit.bse, np.full(2, np.sqrt(np.pi / 2 / 100_000)), 0.03)


@pytest.mark.parametrize("p", [1.05, 1.5, 2, 3, 12, 60])
def test_lp_minimizes_its_loss(p):
    def loss(b):
        return np.sum(np.abs(Y - ones(X) @ b) ** p)

    fit = gpuirls.lp(X, Y, p=p)
    better = optimize.minimize(
        lambda b: loss(b) / fit.objective,
        fit.params + 1e-3,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-14},
    )
    assert fit.converged and fit.objective == pytest.approx(loss(fit.params), rel=1e-9) and better.fun > 1 - 1e-10
    assert (fit.bse > 0).all()


def test_below_one_the_solution_is_local_and_says_so():
    fit, l1 = gpuirls.lp(X, Y, p=0.5), gpuirls.lp(X, Y, p=1)
    assert fit.converged and "local" in fit.summary() and np.isnan(fit.bse).all()
    assert np.sort(np.abs(fit.residuals()))[2] < 1e-9  # it passes through three rows
    assert fit.objective <= np.sqrt(np.abs(l1.residuals())).sum() * (1 + 1e-6)


@pytest.mark.parametrize("p", [1, 0.5])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_sparse_vector_is_recovered(p, seed):
    rng, truth = np.random.default_rng(seed), np.zeros(1500)
    truth[rng.choice(1500, 45, replace=False)] = rng.standard_normal(45)
    a = rng.standard_normal((250, 1500))
    fit = gpuirls.sparse_recovery(a, a @ truth, p=p)
    assert fit.converged and np.abs(fit.params - truth).max() < 1e-8


def test_recovery_is_the_l1_optimum_even_when_that_is_not_sparse():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((20, 200)), rng.standard_normal(20)
    fit = gpuirls.sparse_recovery(a, b)
    assert fit.objective == pytest.approx(optimize.linprog(np.ones(400), A_eq=np.hstack([a, -a]), b_eq=b).fun, rel=1e-9)
    close(fit.predict(a), b)
    close(gpuirls.sparse_recovery(a, b, p=2).params, np.linalg.pinv(a) @ b)
    with pytest.raises(gpuirls.DataError, match="contradict"):
        gpuirls.sparse_recovery(a[[0, 0]], b[:2])
