import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet, LogisticRegression

import gpuirls
from gpuirls_bench import simulate
from tests.support import close, ones, table

DATA = table()
X = np.column_stack([DATA[["a", "b"]], simulate.columns(400, 10, seed=5) * np.geomspace(0.1, 10, 10)])
CASES = {
    "gaussian": (DATA.y, {}), "binomial": (DATA.hit, {}), "poisson": (DATA["count"], {"offset": DATA.exposure}),
    "gamma": (DATA.cost, {"link": "log"}), "tweedie": (DATA["count"], {"power": 1.5}),
    "negative_binomial": (DATA["count"], {"theta": 3}), "multinomial": (DATA.kind, {}),
}  # fmt: skip


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("family", CASES)
def test_coordinate_descent_and_owl_qn_agree(family, l1_ratio):
    y, options = CASES[family]
    fits = [
        gpuirls.glm(X, y, family=family, alpha=0.03, l1_ratio=l1_ratio, weights=DATA.w, solver=solver, **options)
        for solver in ("cholesky", "lbfgs")
    ]
    assert fits[0].converged and fits[1].converged
    close(fits[1].params, fits[0].params, 1e-6)
    assert ((fits[0].params == 0) == (fits[1].params == 0)).all() and (fits[0].params == 0).any() == (l1_ratio > 0)


def test_the_lasso_matches_scikit_learn_and_prints_no_standard_errors():
    fit, theirs = (
        gpuirls.wls(X, DATA.y, alpha=0.1, l1_ratio=1, standardize=False),
        ElasticNet(0.1, l1_ratio=1, tol=1e-14, max_iter=10**5).fit(X, DATA.y),
    )
    close(fit.params, [theirs.intercept_, *theirs.coef_])
    assert np.isnan(fit.bse).all() and "Std. Error" not in fit.summary()


def test_penalty_factors_meet_the_optimality_conditions():
    factors = np.append([0, 3], np.ones(10))
    fit = gpuirls.glm(X, DATA.hit, family="binomial", alpha=0.02, l1_ratio=1, penalty_factors=factors)
    pull, limit = (DATA.hit - fit.predict()) @ X / 400, 0.02 * X.std(axis=0) * factors / factors.mean()
    active = fit.params[1:] != 0
    np.testing.assert_allclose(pull[active], (limit * np.sign(fit.params[1:]))[active], atol=1e-8)
    assert (np.abs(pull) <= limit)[~active].all() and not active.all()
    close(
        gpuirls.glm(X, DATA.hit, family="binomial", alpha=0.02, l1_ratio=1, penalty_factors={"x1": 0, "x2": 3}).params,
        fit.params,
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_path_equals_its_single_fits_and_folds_score_held_out_rows(family):
    from gpuirls.design.block import Block
    from gpuirls.design.keys.draws import with_uniform_draws
    from gpuirls.design.local_rows import LocalRows
    from gpuirls.ranks import Comm

    y, options = CASES[family][0].to_numpy(), {"family": family, "l1_ratio": 1, "standardize": False}
    fit = gpuirls.glm(X, y, alpha="auto", folds=4, **options)
    alphas, path = fit.details["alphas"], fit.details["path"]
    assert not path[0, 1:].any() and path[1, 1:].any()
    assert fit.details["alpha"] == alphas[fit.details["cv_deviance"].argmin()]
    close(fit.params, gpuirls.glm(X, y, alpha=fit.details["alpha"], **options).params, 1e-7)
    fold = (with_uniform_draws(0, LocalRows([Block(X)], None, {}), Comm()).parts[0].extra * 4).astype(int)
    rests = [gpuirls.glm(X[fold != k], y[fold != k], alpha=alphas[20], **options) for k in range(4)]
    held_out = sum((rest.residuals(X[fold == k], y[fold == k]) ** 2).sum() for k, rest in enumerate(rests))
    assert fit.details["cv_deviance"][20] == pytest.approx(held_out / 400, rel=1e-7)


def test_a_singular_system_falls_back_to_quasi_newton():
    x = np.column_stack([X, X[:, 0] + X[:, 1], np.full(400, 3.0)])
    with pytest.warns(gpuirls.RankWarning, match="one of many"):
        fit = gpuirls.wls(x, DATA.y, alpha=0)
    assert fit.converged
    close(ones(x) @ fit.params, gpuirls.wls(X, DATA.y).predict(), 1e-7)
    assert gpuirls.wls(x, DATA.y, alpha=0.01, l1_ratio=1).converged


def test_more_columns_than_rows():
    x = np.random.default_rng(0).standard_normal((40, 150))
    fit, theirs = (
        gpuirls.wls(x, DATA.y[:40], alpha=0.01, l1_ratio=1, standardize=False),
        ElasticNet(0.01, l1_ratio=1, tol=1e-15, max_iter=10**6).fit(x, DATA.y[:40]),
    )
    close(fit.params[1:], theirs.coef_, 1e-7)


def test_very_wide_sparse_data_needs_no_gram():
    x = simulate.sparse(3000, 200_000, 20)
    y = simulate.response(x, "binomial")
    fit, theirs = (
        gpuirls.glm(x, y, family="binomial", alpha=1e-3, standardize=False),
        LogisticRegression(C=1 / 3, solver="newton-cg", tol=1e-12).fit(x, y),
    )
    assert fit.converged and {stage.name for stage in fit.history} >= {"l-bfgs"}
    close(fit.params[1:], theirs.coef_[0], 1e-6)
    with pytest.raises(gpuirls.DataError, match="200,001 columns.*lbfgs"):
        gpuirls.glm(x, y, family="binomial")


def test_unpenalized_lbfgs_ends_with_standard_errors():
    fit, plain = (
        gpuirls.glm(scipy.sparse.csr_array(X), DATA.hit, family="binomial", solver=solver)
        for solver in ("lbfgs", "cholesky")
    )
    close([*fit.params, *fit.bse], [*plain.params, *plain.bse], 1e-7)
