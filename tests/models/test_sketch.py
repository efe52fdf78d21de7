import numpy as np
import pytest

import gpuirls
from gpuirls.models.glm.sketch import SAMPLINGS
from gpuirls_bench.sketch import logistic, simulated
from tests.support import close, same_fit


def design(rows=6000, columns=5):
    x = np.random.default_rng(0).standard_t(3, (rows, columns))
    x[11] *= 1e5
    return x, (np.linalg.qr(x)[0] ** 2).sum(axis=1)


def test_exact_leverage_also_with_dependent_columns():
    x, exact = design()
    close(gpuirls.leverage_scores(np.column_stack([x, x[:, 0] - x[:, 1]])), exact)
    close(gpuirls.leverage_scores(x, intercept=True), gpuirls.glm(x, x[:, 0] ** 2).leverage())


@pytest.mark.parametrize("epsilon", [0.5, 1.0])
@pytest.mark.parametrize("method", ["srht", "sparse"])
def test_approximate_leverage_is_within_the_factor_on_95_percent_of_seeds(method, epsilon):
    x, exact = design()
    worst = np.array(
        [
            np.abs(np.log(gpuirls.leverage_scores(x, method=method, epsilon=epsilon, seed=seed) / exact)).max()
            for seed in range(100)
        ]
    )
    assert exact[11] > 0.999 and worst.min() > 1e-3
    assert np.mean(worst <= np.log1p(epsilon)) >= 0.95


@pytest.mark.parametrize("method", ["exact", "srht", "sparse"])
def test_leverage_through_cuda(method, cuda):
    x, exact = design(1500, 2)
    assert np.abs(
        np.log(gpuirls.leverage_scores(x, method=method, epsilon=1.0, device=cuda(2)) / exact)
    ).max() < np.log(2)


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("tails", ["normal", "t1"])
def test_a_sampled_estimate_states_its_error_and_refines_to_the_exact_one(tails, sampling):
    fit = logistic(simulated(tails, 30_000, 6))
    exact, options = fit(solver="cholesky"), {"solver": "sketch", "sampling": sampling, "sample_size": 1500}
    same_fit(fit(**options), exact)
    sampled = [fit(**options, refine=False, seed=seed) for seed in range(12)]
    assert all(own.converged and own.approximate for own in sampled) and "APPROXIMATE" in sampled[0].summary()
    assert 0.7 < np.std([(own.params - exact.params) / own.details["sampling_error"] for own in sampled]) < 1.4
    assert (fit(**options, refine=False, seed=3).params == sampled[3].params).all()


def test_the_sample_grows_until_it_holds_a_rare_level():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.standard_normal(40_000), np.arange(40_000) % 1000 == 0])
    fit = gpuirls.glm(
        x,
        rng.random(40_000) < 0.5,
        family="binomial",
        solver="sketch",
        sampling="uniform",
        sample_size=100,
        refine=False,
    )
    assert fit.converged and fit.details["sample_size"] > 400 and np.isfinite(fit.bse).all()
