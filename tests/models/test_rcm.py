"""The random-clumped multinomial."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, gammaln, logit, softmax
from statsmodels.tools.numdiff import approx_fprime

import gpuirls
from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.cpu.device import Cpu
from gpuirls.design.block import Block
from gpuirls.models.rcm.clumped import derivatives
from gpuirls_bench.rcm import counselors, sample, shares
from tests.support import close, ones, table

PI = np.array([0.2, 0.3, 0.5])


def mixture(counts, pi, rho):
    """The density as the paper writes it."""
    rho, sizes = np.broadcast_to(rho, len(counts))[:, None], counts.sum(axis=1)
    chances = [(1 - rho) * pi + rho * leader for leader in np.eye(len(pi))]
    return pi @ np.exp(
        [gammaln(sizes + 1) - gammaln(counts + 1).sum(axis=1) + (counts * np.log(own)).sum(axis=1) for own in chances]
    )


def kernel(counts, log_pi, logit_rho):
    """One row's log-density and its gradient, from the compiled kernel."""
    block = Block(np.array([counts], float), weights=np.ones(1))
    found = derivatives(None, Cpu(INTERCEPT_ONLY, 1), block, np.exp(log_pi), np.array([logit_rho]), False)
    log_coefficient = gammaln(sum(counts) + 1) - gammaln(np.add(counts, 1)).sum()
    return found.value[0] + counts @ log_pi + log_coefficient, np.append(found.by_log_pi + counts, found.by_c)


@pytest.mark.parametrize("m, rho", [(1, 0.3), (4, 0.01), (6, 0.6), (5, 0.999)])
def test_the_density_is_the_mixture_and_sums_to_one(m, rho):
    outcomes = np.array([own for own in itertools.product(range(m + 1), repeat=3) if sum(own) == m])
    density = np.exp([kernel(counts, np.log(PI), logit(rho))[0] for counts in outcomes])
    np.testing.assert_allclose(density, mixture(outcomes, PI, rho), rtol=1e-10)
    assert density.sum() == pytest.approx(1, abs=1e-12)


def test_the_gradient_matches_differences():
    counts, at = np.array([7, 1, 4]), np.append(np.log(PI), -0.4)
    close(
        kernel(counts, at[:3], at[3])[1],
        approx_fprime(at, lambda v: kernel(counts, v[:3], v[3])[0], centered=True),
        1e-8,
    )


def test_samples_have_the_models_mean_and_overdispersed_covariance():
    counts = gpuirls.rcm_sample(PI, 0.4, 20, 400_000, seed=0)
    close(counts.mean(axis=0), 20 * PI, 0.003)
    close(np.cov(counts.T), 20 * (1 + 0.4**2 * 19) * (np.diag(PI) - np.outer(PI, PI)), 0.01)
    assert (gpuirls.rcm_sample(PI, 0.4, 20, 9, seed=1) == gpuirls.rcm_sample(PI, 0.4, 20, 9, seed=1)).all()


def test_a_fit_with_covariates_and_unequal_clusters_is_the_mixtures_maximum():
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 110, 500)
    counts = gpuirls.rcm_sample(PI, expit(0.3 * (x - 107)), rng.integers(1, 30, 500), 500, seed=rng)
    fit = gpuirls.rcm(counts, x)
    general = gpuirls.mle(
        lambda b: np.log(mixture(counts, softmax([0, *b[:2]]), expit(b[2] + b[3] * x))), [0.3, 0.8, -30, 0.28]
    )
    close(fit.params[3:], general.params[2:], 1e-6)
    close(fit.bse[3:], general.bse[2:], 1e-4)
    assert (fit.llf, fit.aic) == pytest.approx((general.llf, general.aic), rel=1e-10)
    close(fit.predict(x), expit(ones(x) @ fit.params[3:]))
    assert gpuirls.lr_test(gpuirls.rcm(counts), fit).df == 1


def test_formulas_weights_and_matrices_agree():
    data = table()
    by_formula = gpuirls.rcm("c1 + c2 + c3 ~ a + shop", data, freq_weights="f")
    rows = data.loc[data.index.repeat(data.f)]
    by_matrix = gpuirls.rcm(
        rows[["c1", "c2", "c3"]], np.column_stack([rows.a, rows.shop == "north", rows.shop == "south"])
    )
    close([*by_formula.params, *by_formula.bse], [*by_matrix.params, *by_matrix.bse])
    close(by_formula.predict(rows[["a", "shop"]]), by_matrix.predict())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_papers_accuracy_and_the_intervals_coverage():
    def study(n, k, m, repeats):
        fits, truth = [gpuirls.rcm(sample(n, k, m, seed)) for seed in range(repeats)], np.append(shares(k), 0.25)
        errors = np.array([fit.params - truth for fit in fits])
        return np.linalg.norm(errors, axis=1).mean(), np.mean(
            np.abs(errors) < 1.96 * np.array([fit.bse for fit in fits])
        )

    q, covered = study(256, 7, 32, 300)
    assert q == pytest.approx(1.3410e-2, rel=0.1) and 0.93 <= covered <= 0.97
    assert [study(128, 31, m, 100)[0] < most for m, most in ((4, 0.06), (16, 0.03), (32, 0.022))] == [True] * 3


def test_under_the_null_the_test_is_uniform():
    samples = [counselors(5, 150, 0.0, seed, -1.5) for seed in range(200)]
    assert (
        stats.kstest(
            [gpuirls.lr_test(gpuirls.rcm(counts), gpuirls.rcm(counts, x)).pvalue for counts, x in samples], "uniform"
        ).pvalue
        > 0.01
    )


def test_a_category_never_seen_has_probability_zero():
    counts = sample(200, 3, 10)
    with pytest.warns(UserWarning, match="Never seen.*x2"):
        fit = gpuirls.rcm(np.insert(counts, 1, 0, axis=1))
    close(fit.params, np.insert(gpuirls.rcm(counts).params, 1, 0))


@pytest.mark.parametrize(
    "counts, rho", [(np.tile([2, 3, 5], (50, 1)), 0), (10 * np.eye(3)[[0, 0, 1, 1, 1, 2, 2, 2, 2, 2]], 1)]
)
def test_rho_on_the_boundary(counts, rho):
    with pytest.warns(UserWarning, match=f"rho is {rho}"):
        fit = gpuirls.rcm(counts)
    close(fit.params, [*PI, rho])
    assert (
        fit.converged
        and np.isnan(fit.bse[3])
        and fit.llf == pytest.approx(np.log(mixture(counts, PI, min(rho, 1 - 1e-15))).sum())
    )
    with pytest.warns(gpuirls.SeparationWarning):
        assert not gpuirls.rcm(counts, np.arange(len(counts))).converged


@pytest.mark.parametrize(
    "counts, message",
    [
        (np.eye(3), "m = 1"),
        ([[1, 2], [3, -1]], "-1 in row 1"),
        ([[1, 2.5], [3, 1]], "2.5 in row 0"),
        ([[4, 0], [2, 0]], "fewer than two"),
    ],
)
def test_impossible_counts_are_named(counts, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.rcm(counts)
