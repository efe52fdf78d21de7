"""Lasso paths on a screened working set, and paths whose penalties and folds share their sweeps."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

import gpuirls
from gpuirls.engine.engine import Engine
from gpuirls_bench import simulate
from tests.support import close, on_ranks, table

FALLS = np.geomspace(0.9, 0.05, 10)


def problem(rows, columns, family="binomial"):
    x, rng = simulate.columns(rows, columns, 0.6), np.random.default_rng(1)
    eta = x[:, rng.choice(columns, 8, replace=False)] @ rng.normal(0, 0.5, 8)
    y = {"binomial": rng.random(rows) < expit(eta), "poisson": rng.poisson(np.exp(eta / 2))}.get(
        family, eta + rng.normal(size=rows)
    )
    return x, y + 0.0, np.abs((y - y.mean()) @ x).max() / rows * FALLS


def check_optimality(fit, x, y, alphas, l1_ratio=1.0, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    family = fit.settings["family"]
    mean = {"binomial": expit, "poisson": np.exp, "gamma": np.exp}.get(family, np.asarray)
    assert fit.converged
    for alpha, (intercept, *slopes) in zip(alphas, fit.details.get("path", [fit.params]), strict=True):
        slopes = np.array(slopes)
        mu = mean(intercept + x @ slopes)
        residuals = weights * (y - mu) / (mu if family == "gamma" else 1) / weights.sum()
        pull, active = (residuals @ x - alpha * (1 - l1_ratio) * slopes) / (alpha * l1_ratio), slopes != 0
        np.testing.assert_allclose(pull[active], np.sign(slopes[active]), atol=2e-5)
        assert np.abs(pull[~active]).max(initial=0) < 1 + 2e-5 and abs(residuals.sum()) < 1e-7
    assert active.any()


@pytest.fixture
def widths(monkeypatch):
    """The columns and the members of each sweep of X."""
    seen, sweep = [], Engine.packed_sums

    def counted(engine, request):
        seen.extend([(request.beta.shape[-1], request.predictors)] * request.columns)
        return sweep(engine, request)

    monkeypatch.setattr(Engine, "packed_sums", counted)
    return seen


@pytest.mark.parametrize(
    "family, l1_ratio, stored, solver",
    [
        ("binomial", 1.0, np.asarray, "auto"),
        ("binomial", 0.5, np.asfortranarray, "auto"),
        ("poisson", 1.0, lambda x: scipy.sparse.csr_array(x * (x > 1)), "auto"),
        ("gaussian", 1.0, lambda x: np.c_[x, x[:, :500], np.ones(len(x))], "auto"),
        ("binomial", 1.0, np.asarray, "cholesky"),
        ("binomial", 1.0, np.asarray, "lbfgs"),
    ],
)
def test_a_wide_path_meets_the_optimality_conditions(family, l1_ratio, stored, solver, widths):
    x, y, alphas = problem(200, 3000, family)
    x, weights = stored(x), np.random.default_rng(2).integers(0, 3, 200)
    options = {"family": family, "l1_ratio": l1_ratio, "standardize": False, "weights": weights, "solver": solver}
    check_optimality(gpuirls.glm(x, y, alpha=alphas, **options), x, y, alphas, l1_ratio, weights)
    assert sum(width > 3000 for width, _ in widths) <= len(alphas) + 2
    check_optimality(gpuirls.glm(x, y, alpha=alphas[-1], **options), x, y, alphas[-1:], l1_ratio, weights)


@pytest.mark.parametrize("weight, unit", [(1e-60, 1.0), (1.0, 1e60)])
def test_units_beyond_float32_change_nothing(weight, unit):
    x, y, alphas = problem(60, 800, "gaussian")
    fit = gpuirls.glm(x, unit * y, weights=np.full(60, weight), alpha=unit * alphas[-1], l1_ratio=1)
    close(fit.params / unit, gpuirls.glm(x, y, alpha=alphas[-1], l1_ratio=1).params, 1e-6)


def test_a_column_that_the_screen_misses_is_found():
    """The last column says nothing of y until the first is in the model."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 2000))
    y = x[:, 0].copy()
    x[:, -1] -= y * (y @ x[:, -1]) / (y @ y)
    x[:, 0] += x[:, -1]
    fit = gpuirls.glm(x, y, alpha=[0.9, 0.1], l1_ratio=1, standardize=False)
    check_optimality(fit, x, y, [0.9, 0.1])
    assert fit.params[-1] < 0


@pytest.mark.parametrize("columns", [40, 350])
def test_a_tall_path_shares_its_sweeps(columns, widths):
    x, y, alphas = problem(15_000, columns)
    check_optimality(gpuirls.glm(x, y, family="binomial", alpha=alphas, l1_ratio=1, standardize=False), x, y, alphas)
    assert max(members for _, members in widths) == 8 and len(widths) < 3 * len(alphas)


@pytest.mark.parametrize(
    "shape, family", [((15_000, 40), "binomial"), ((300, 2000), "binomial"), ((300, 2000), "gaussian")]
)
def test_given_folds_score_their_own_rows(shape, family, widths):
    x, y, alphas = problem(*shape, family)
    labels, options = (
        np.array(["a", "b", "c"])[np.arange(len(y)) ** 2 % 5 % 3],
        {"family": family, "l1_ratio": 1, "standardize": False},
    )
    labels[:20] = "c"
    fit = gpuirls.glm(x, y, alpha=alphas, folds=labels, **options)
    assert max(members for _, members in widths) >= 16
    rests = {fold: gpuirls.glm(x[labels != fold], y[labels != fold], alpha=alphas[6], **options) for fold in "abc"}
    held_out = sum((rest.residuals(x[labels == fold], y[labels == fold]) ** 2).sum() for fold, rest in rests.items())
    assert fit.details["cv_deviance"][6] == pytest.approx(held_out / len(y), rel=1e-6)


def test_folds_may_be_a_column(tmp_path):
    data, options = table(), {"alpha": [0.3, 0.03], "l1_ratio": 1}
    fit = gpuirls.wls("y ~ a + b", data, folds="shop", **options)
    close(
        fit.details["cv_deviance"],
        gpuirls.wls(data[["a", "b"]], data.y, folds=data.shop, **options).details["cv_deviance"],
    )
    fit.save(tmp_path / "fit")
    close(gpuirls.load(tmp_path / "fit").predict(data[["a", "b"]]), fit.predict())
    with pytest.warns(UserWarning, match="as two folds"):
        gpuirls.wls("y ~ a + b", data, folds=np.array(["a", "b", "A", "c"] * 100), **options)
    for folds, cause in (
        (np.zeros(400), "at least two"),
        ("shop + kind", "one column"),
        (np.zeros(3), "folds has"),
        (2.5, "folds"),
    ):
        with pytest.raises(gpuirls.DataError, match=cause):
            gpuirls.wls("y ~ a + b", data, folds=folds, **options)


def test_a_screened_multinomial_equals_the_unscreened(monkeypatch):
    x = simulate.columns(150, 300)
    options = {"family": "multinomial", "alpha": [0.15, 0.1], "l1_ratio": 0.9}
    screened = gpuirls.glm(x, y := simulate.classes(x[:, :4], 3), **options)
    monkeypatch.setattr("gpuirls.models.glm.path._SCREENED_FROM", 10**6)
    close(screened.details["path"], gpuirls.glm(x, y, **options).details["path"], 1e-6)


def test_screening_on_cuda(cuda, monkeypatch, widths):
    monkeypatch.setattr("gpuirls.models.glm.path._SCREENED_FROM", 10)
    monkeypatch.setattr("gpuirls.models.glm.path._LEAST_SPARE", 5)
    monkeypatch.setattr("gpuirls.models.glm.path._MOST_SPARE", 18)
    monkeypatch.setattr("gpuirls.engine.engine._LARGE_CELLS", 500)
    x, y, alphas = problem(60, 60, "gaussian")
    device, options = cuda(2), {"alpha": alphas[:3], "l1_ratio": 1, "folds": 2}
    for stored in (x, scipy.sparse.csr_array(x * (x > 0))):
        widths.clear()
        fit = gpuirls.glm(stored, y, device=device, **options)
        assert min(widths)[0] <= 30 and max(widths)[1] > 3
        expected = gpuirls.glm(stored, y, device="cpu", **options)
        for name in ("path", "cv_deviance"):
            close(fit.details[name], expected.details[name], 1e-6)


def test_screening_over_ranks():
    on_ranks(
        3,
        """
        from tests.models.test_paths import problem

        x, y, alphas = problem(300, 2000)
        folds, options = np.arange(300) % 3, {"family": "binomial", "alpha": alphas, "l1_ratio": 1}
        fit = gpuirls.glm(share(x, comm), share(y, comm), folds=share(folds, comm), comm=comm, **options)
        if comm.rank == 0:
            alone = gpuirls.glm(x, y, folds=folds, **options)
            for name in ("path", "cv_deviance"):
                close(fit.details[name], alone.details[name], 1e-6)
        """,
    )


@pytest.mark.parametrize("seed, rows, columns", [(3, 12_000, 45), (4, 12_000, 45), (2, 300, 1500)])
def test_a_gamma_lasso_on_heavy_tailed_columns_is_optimal(seed, rows, columns):
    """On a row of high leverage, Fisher's curvature is far from the true one."""
    rng = np.random.default_rng(seed)
    x = rng.standard_t(2, (rows, columns))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    y = rng.gamma(2, np.exp(np.clip(x[:, :6] @ rng.normal(0, 0.6, 6), -5, 5)))
    alpha = 0.02 * np.abs((y / y.mean() - 1) @ x).max() / rows
    check_optimality(gpuirls.glm(x, y, family="gamma", link="log", alpha=alpha, l1_ratio=1), x, y, [alpha])
