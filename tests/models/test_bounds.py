import numpy as np
import pytest
from scipy.optimize import lsq_linear

import gpuirls
from gpuirls_bench import simulate
from tests.support import close, ones, refusal, same_fit, table

DATA = table()


def on_every_column(count, lower, upper):
    return {f"x{place + 1}": (lower, upper) for place in range(count)}


def check_optimal(x, residuals, params, lower, upper, lasso=0.0):
    """Karush, Kuhn and Tucker's conditions: no move that the bounds allow lowers the objective."""
    pull, slopes = x.T @ residuals / len(x), params[1:]
    assert abs(residuals.mean()) < 1e-7 and lower <= slopes.min() and slopes.max() <= upper
    assert (pull - lasso * np.where(slopes >= 0, 1, -1))[slopes < upper].max(initial=0) < 1e-7
    assert (pull - lasso * np.where(slopes > 0, 1, -1))[slopes > lower].min(initial=0) > -1e-7
    assert np.isin(slopes, [lower, upper]).any()


@pytest.mark.parametrize("solver", ["auto", "cholesky", "qr", "lbfgs"])
@pytest.mark.parametrize("seed", range(5))
def test_least_squares_in_a_box_is_scipys(solver, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((80, 12)) + 3 * rng.standard_normal((80, 1)) + 5
    y, ends = x @ rng.standard_normal(12) + rng.standard_normal(80), np.sort(rng.standard_normal((13, 2)))
    found = gpuirls.glm(
        x, y, bounds=dict(zip(["Intercept", *on_every_column(12, 0, 0)], ends, strict=True)), solver=solver
    )
    close(found.params, lsq_linear(ones(x), y, ends.T, method="bvls").x)


@pytest.mark.parametrize("options", [{"cov": "model"}, {"cov": "HC3"}, {"cov": "cluster", "groups": "cluster"}])
@pytest.mark.parametrize("family", ["quasipoisson", "negative_binomial"])
def test_a_coefficient_on_its_bound_is_an_offset(family, options):
    found = gpuirls.glm("count ~ a + b", DATA, family=family, bounds={"b": (-0.02, 1), "a": (0, None)}, **options)
    held = gpuirls.glm("count ~ a", DATA, family=family, offset=-0.02 * DATA.b, **options)
    assert found.params[2] == -0.02 and np.isnan(found.bse[2]) and found.df_resid == held.df_resid
    assert found.details["on_a_bound"] == ["b"] and "On a bound, and so taken as fixed: b." in found.summary()
    close(found.params[:2], held.params, 1e-7)
    close(found.bse[:2], held.bse, 1e-7)
    close(found.predict_interval(DATA), held.predict_interval(), 1e-7)
    close(found.margins().loc["a"], held.margins().loc["a"], 1e-6)


def test_bounds_that_do_not_bind_change_nothing():
    options = {"family": "gamma", "link": "log", "weights": "w"}
    same_fit(
        gpuirls.glm("cost ~ a + shop", DATA, bounds={"shop": (-9, 9)}, **options),
        gpuirls.glm("cost ~ a + shop", DATA, **options),
    )


@pytest.mark.parametrize(
    "rows, columns, alpha, solver",
    [(60_000, 12, 0.0, "auto"), (60_000, 12, 0.01, "auto"), (500, 12, 0.01, "lbfgs"), (80, 400, 0.02, "auto")],
)
def test_large_wide_and_penalized_fits_are_optimal(rows, columns, alpha, solver):
    x = simulate.columns(rows, columns)
    y = 1 * (x[:, :4] @ [1, -1, 0.5, 0.1] + np.random.default_rng(1).logistic(size=rows) > 0)
    penalty = {"alpha": alpha, "l1_ratio": 1, "standardize": False} if alpha else {}
    found = gpuirls.glm(x, y, family="binomial", bounds=on_every_column(columns, -0.2, 0.3), solver=solver, **penalty)
    check_optimal(x, y - found.predict(), found.params, -0.2, 0.3, alpha)


def test_a_path_keeps_to_bounds_that_leave_zero_out():
    options = {"family": "poisson", "l1_ratio": 1, "bounds": {"a": (None, 0.3), "b": (0.01, None)}}
    found = gpuirls.glm("count ~ a + b + shop", DATA, alpha="auto", folds=3, **options)
    for alpha, params in list(zip(found.details["alphas"], found.details["path"], strict=True))[::10]:
        assert params[1] <= 0.3 and params[2] == 0.01
        close(params, gpuirls.glm("count ~ a + b + shop", DATA, alpha=alpha, **options).params, 1e-6)


def test_a_multinomial_takes_a_columns_bounds_for_every_class():
    found = gpuirls.glm("kind ~ a + b", DATA, family="multinomial", bounds={"b": (0.5, None)})
    assert found.details["on_a_bound"] == ["y:b", "z:b"]
    fixed = gpuirls.glm("kind ~ a + b", DATA, family="multinomial", bounds={"y:b": (0, 0), "z:b": (0, 0)})
    close(np.delete(fixed.bse, [2, 5]), gpuirls.glm("kind ~ a", DATA, family="multinomial").bse, 1e-7)


@pytest.mark.filterwarnings("error")
def test_a_bound_ends_separation():
    found = gpuirls.glm("I(a > 0) ~ a", DATA, family="binomial", bounds={"a": (None, 200)})
    assert found.converged and found.params[1] == 200


def test_an_aliased_column_is_left_out_only_where_that_is_the_optimum():
    def fit(bounds):
        return gpuirls.glm("y ~ a + b + twice", DATA.assign(twice=2 * DATA.a), bounds=bounds)

    for bounds in ({"b": (0, None)}, {"a": (None, 0), "twice": (None, 0)}):
        with pytest.warns(gpuirls.RankWarning):
            assert fit(bounds).converged
    for bounds in ({"a": (None, 0)}, {"twice": (1, None)}):
        assert "aliased columns be left out: twice" in refusal(lambda bounds=bounds: fit(bounds))


@pytest.mark.parametrize(
    "bounds, message",
    [
        ({"shops": (0, 1)}, "no coefficient or term. Did you mean"),
        ({"a": (1, 0)}, "leave it no value"),
        ({"a": (np.nan, 0)}, "leave it no value"),
        ({"shop": (0, 1), "shop[T.south]": (2, 3)}, "those of its term"),
        ({"a": 0}, "must be (lower, upper)"),
        ({"a": ("0", "1")}, "must be (lower, upper)"),
        ([(0, 1)], "must be a dict"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    assert message in refusal(lambda: gpuirls.glm("y ~ a + shop", DATA, bounds=bounds))


def test_tests_that_need_the_chi_squared_law_are_refused():
    found = gpuirls.glm("y ~ a + b", DATA, bounds={"b": (0, None)})
    for call in (found.anova, lambda: found.conf_int(method="profile")):
        assert "under bounds" in refusal(call)
