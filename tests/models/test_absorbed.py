"""Absorbed effects, against the same fits with dummies."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gpuirls
from gpuirls.backends.cuda import runtime
from gpuirls.design.keys import panel as sorting
from gpuirls.inference import absorbed_rank
from gpuirls.solvers.absorbed import conjugate, laplacian, projection
from gpuirls_bench import panels
from tests.panels import check_against_dummies, indicators, panel, separated_rows
from tests.support import close, on_ranks, refusal, same_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*left out as separated")


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(sorting, "_PIECE_CELLS", 300)


def same_slopes(fit, dummies, tolerance=1e-7):
    places = [dummies.names.index(name) for name in fit.names]
    assert fit.converged and dummies.converged and fit.df_resid == dummies.df_resid
    close(fit.params, dummies.params[places], tolerance)
    close(fit.bse, dummies.bse[places], 10 * tolerance)
    close(fit.deviance, dummies.deviance, tolerance)


@pytest.mark.parametrize("first", range(0, 70, 14))
def test_random_panels_equal_dummies(first, small_pieces):
    for seed in range(first, first + 14):
        check_against_dummies(seed)


@pytest.mark.parametrize("seed, gpus", [(0, 1), (1, 2), (8, 3), (9, 1), (15, 2)])
def test_random_panels_equal_dummies_on_gpus(seed, gpus, cuda, small_pieces):
    assert check_against_dummies(seed, device=(device := cuda(gpus))).device == device


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_random_panels_equal_dummies_on_ranks(ranks):
    on_ranks(
        ranks,
        """
        from gpuirls.design.keys import panel as sorting
        from tests.panels import check_against_dummies
        sorting._PIECE_CELLS = 300
        def own(data):  # the first rank has no rows, unless it is alone
            return data if comm.size == 1 else data[comm.rank - 1 :: comm.size - 1] if comm.rank else data[:0]
        for seed in range(100, 114):
            check_against_dummies(seed, own, comm=comm)
        few = pd.DataFrame({"y": [1.0, 2, 4, 3, 9], "x": [0.0, 1, 3, 1, 2], "g": 7})  # so some ranks are dealt no level
        same_fit(gpuirls.wls("y ~ x | g", share(few, comm), comm=comm), gpuirls.wls("y ~ x | g", few))
        """,
    )


def test_the_groups_effects_do_not_travel_in_the_steps():
    on_ranks(
        2,
        """
        import pickle
        from gpuirls.comm.mpi import MpiComm
        from gpuirls.solvers.absorbed.newton import Newton
        from gpuirls_bench.panels import workers_in_firms
        data, sizes, send, solve = workers_in_firms(80_000, "poisson", True), [], MpiComm._start_sending, Newton.solve
        def watched(self):
            MpiComm._start_sending = lambda own, parcels, *rest: sizes.append(len(pickle.dumps(parcels))) or send(own, parcels, *rest)
            merge = MpiComm.merge
            MpiComm.merge = lambda *args: sizes.append(len(pickle.dumps(merged := merge(*args)))) or merged
            try:
                return solve(self)
            finally:
                MpiComm._start_sending, MpiComm.merge = send, merge
        Newton.solve = watched
        fit = gpuirls.glm("y ~ x1 | worker + firm", share(data, comm), family="poisson", comm=comm)
        assert comm.rank == 0 or (len(sizes) > 20 and max(sizes) < 10_000)  # 500 firms take 8,000 bytes, and workers 80,000
        same_fit(fit, gpuirls.glm("y ~ x1 | worker + firm", data, family="poisson"))
        """,
    )


def test_rows_beyond_a_gpus_memory_stream_and_give_the_same_bits(emulate, monkeypatch, small_pieces):
    machine, data = emulate(), panel(3, "gaussian", workers=60)
    fits, moved = [], []
    for memory in (2**30, 60_000, 60_000):
        monkeypatch.setattr(runtime.Gpu, "free_bytes", lambda gpu, memory=memory: memory)
        machine.moved.clear()
        fits.append(gpuirls.wls("y ~ a | worker + firm", data, device="cuda"))
        moved.append(machine.moved["to device"])
    same_fit(fits[1], fits[0])
    assert moved[1] > 3 * moved[0] and fits[1].params.tobytes() == fits[2].params.tobytes()


def test_files_beyond_memory_stream(tmp_path, monkeypatch):
    data, mapped = panels.workers_in_firms(40_000, "poisson", True), []
    data["worker"] = "id " + data.worker.astype(str)
    data.to_csv(tmp_path / "panel.csv", index=False)
    from gpuirls.design import store

    monkeypatch.setattr(store, "_mapped", lambda size, real=store._mapped: mapped.append(size) or real(size))
    options = {"family": "poisson", "cov": "cluster", "groups": ["worker", "firm"]}
    streamed = gpuirls.glm("y ~ x1 + x2 | worker + firm^year", tmp_path / "panel.csv", memory_limit="2MB", **options)
    assert mapped
    same_fit(streamed, whole := gpuirls.glm("y ~ x1 + x2 | worker + firm:year", data, **options))
    close(streamed.predict(), whole.predict())


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma"},
        {"family": "inverse_gaussian", "link": "log"},
        {"family": "gaussian", "link": "log"},
        {"family": "quasipoisson", "link": "sqrt"},
        {"family": "gamma", "link": "identity"},
    ],
    ids=str,
)
def test_other_links(options):
    data = panel(5, "gamma", workers=12).assign(y=lambda rows: rows.y + 2)
    dummies = gpuirls.glm("y ~ a + b + C(worker) + C(year)", data, tol=1e-11, **options)
    same_slopes(gpuirls.glm("y ~ a + b | worker + year", data, **options), dummies)


def test_a_free_theta():
    data = panel(1).assign(y=lambda rows: rows.y * (1 + rows.team % 3) + (rows.index % 5 == 0))
    dummies = gpuirls.glm("y ~ a + C(firm) + C(year)", data, family="negative_binomial", tol=1e-11)
    same_slopes(fit := gpuirls.glm("y ~ a | firm + year", data, family="negative_binomial"), dummies)
    close([fit.theta, fit.aic], [dummies.theta, dummies.aic], 1e-7)


def test_nearly_aliased_slopes_and_columns_far_from_zero():
    data, powers = (
        panel(2, "gaussian").assign(y=lambda rows: rows.y + 1e7),
        " + ".join(f"I((b + 60)**{k})" for k in range(1, 5)),
    )
    dummies = gpuirls.glm(f"y ~ {powers} + C(worker) + C(year)", data, cov="HC1")
    same_slopes(gpuirls.glm(f"y ~ {powers} | worker + year", data, cov="HC1"), dummies, 1e-5)


def test_no_slopes_at_all():
    data = panel(4)
    fit, dummies = (
        gpuirls.glm(f"y ~ {terms}", data, family="poisson") for terms in ("1 | firm + year", "firm + C(year)")
    )
    assert (
        fit.names == () and fit.bse.shape == (0,) and fit.df_resid == dummies.df_resid and "Absorbed" in fit.summary()
    )
    close(fit.predict(), dummies.predict())
    assert gpuirls.lr_test(fit, gpuirls.glm("y ~ a | firm + year", data, family="poisson")).df == 1


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("column", ["worker", "worker / 7 + 1e6 * year", "2 * a - year", "0 * a"])
def test_a_slope_that_the_effects_absorb(column, family):
    data = panel(6, family)
    with pytest.warns(gpuirls.RankWarning, match="absorbed effects.*: lost"):
        fit = gpuirls.glm("y ~ a + lost + b | worker + year + firm", data.eval(f"lost = {column}"), family=family)
    without = gpuirls.glm("y ~ a + b | worker + year + firm", data, family=family)
    assert fit.converged and np.isnan([fit.params[1], fit.bse[1]]).all() and fit.df_resid == without.df_resid
    close([fit.params[::2], fit.bse[::2]], [without.params, without.bse], 1e-7)
    close(fit.predict(), without.predict(), 1e-7)


def test_singletons_that_appear_as_others_go():
    chain = pd.DataFrame({"worker": [1, 2, 2, 3, 3], "firm": ["x", "x", "y", "y", "f0"], "a": 1.0, "y": 2.0})
    data = panel(7, "gaussian")
    data = data[data.groupby("worker").y.transform("size") > 1]
    both = pd.concat([data, chain])[["y", "a", "worker", "firm"]]
    kept, dropped = (gpuirls.wls("y ~ a | worker + firm", both, drop_singletons=drop) for drop in (False, True))
    same_fit(dropped, gpuirls.wls("y ~ a | worker + firm", data))
    assert (kept.nobs, dropped.nobs, kept.df_resid) == (len(both), len(data), dropped.df_resid)
    assert "5 singleton rows dropped" in dropped.summary() and np.isnan(dropped.predict()[-5:]).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("cause", ["a dummy", "a continuous slope", "a slope with an effect", "two effects"])
def test_separation_that_no_level_shows(cause, family):
    data = panel(11, family, workers=45).assign(lost=0.0)
    zeros = data.index[data.y == 0][::9]
    if cause == "two effects":  # one zero links two parts of the panel
        other = panel(12, family).assign(worker=lambda rows: -rows.worker, firm=lambda rows: "g" + rows.firm, lost=0.0)
        link = data[:1].assign(y=0, worker=data.worker[data.y.idxmax()], firm=other.firm[other.y.idxmax()])
        data = pd.concat([data, other, link], ignore_index=True)
    else:
        data.loc[zeros, "lost"] = np.geomspace(0.01, 10, len(zeros)) if cause == "a continuous slope" else 1.0
        data["lost"] += (cause == "a slope with an effect") * (data.worker / 100 + data.a)
    design = np.column_stack([indicators(data, ["worker", "firm"]), data.a, data.lost])
    separated = separated_rows(design, data.y.to_numpy(), family == "binomial")
    with pytest.warns(gpuirls.RankWarning, match="lost"), pytest.warns(UserWarning, match=f"^{separated.sum()} rows"):
        fit = gpuirls.glm("y ~ a + lost | worker + firm", data, family=family)
    rest = gpuirls.glm("y ~ a | worker + firm", data[~separated], family=family)
    assert fit.converged and fit._inner.effects.directions and not rest.details["separated_rows"]
    assert (fit.nobs, fit.df_resid) == (rest.nobs, rest.df_resid) and f"{separated.sum()} separated" in fit.summary()
    close([fit.params[0], fit.bse[0]], [rest.params[0], rest.bse[0]], 1e-7)
    at_the_limit = fit.predict()[separated] == data.y[separated]
    assert (at_the_limit | np.isnan(fit.predict()[separated])).all() and (family == "binomial" or at_the_limit.all())
    close(fit.predict()[~separated], rest.predict(), 1e-7)


def test_tiny_means_are_not_taken_for_separation():
    data = panel(13)
    data["y"] = data.y * np.where(data.worker % 2, 1e-9, 1e6)
    expected = separated_rows(indicators(data, ["worker", "year"]), data.y.to_numpy(), False)
    fit = gpuirls.glm("y ~ a | worker + year", data, family="poisson")
    assert fit.converged and fit.details["separated_rows"] == expected.sum()
    totals = data.assign(mean=fit.predict())[~expected].groupby("worker")[["y", "mean"]].sum()
    np.testing.assert_allclose(totals["mean"], totals.y, rtol=1e-7)


def test_a_gravity_model_drops_pyfixests_rows_and_gives_its_slopes():
    pyfixest, flows = pytest.importorskip("pyfixest"), panels.gravity(14, 6)
    formula = "trade ~ treaty + tariff + embargo | exporter^year + importer^year + exporter^importer"
    with warnings.catch_warnings(action="ignore"):
        fit = gpuirls.glm(
            formula, flows, family="poisson", cov="cluster", groups=["exporter", "importer"], drop_singletons=True
        )
        demeaner = pyfixest.MapDemeaner(fixef_tol=1e-11, fixef_maxiter=10**6)
        peer = pyfixest.fepois(
            formula, flows, iwls_tol=1e-12, iwls_maxiter=99, separation_check=["fe", "ir"], demeaner=demeaner
        )
    close(fit.params[:2], peer.coef()[["treaty", "tariff"]], 1e-7)
    assert np.flatnonzero(np.isfinite(fit.predict(kind="link"))).tolist() == sorted(peer._data.index)
    assert fit.converged and np.isnan(fit.params[2]) and fit.details["separated_rows"] > flows.embargo.sum()


def test_a_poorly_connected_panel_is_factored(monkeypatch):
    data, products, product = panels.workers_in_firms(48_000, "poisson", False), [], laplacian.SharedSystem.product
    monkeypatch.setattr(laplacian.SharedSystem, "product", lambda *args: products.append(1) or product(*args))
    monkeypatch.setattr(laplacian, "_USUAL_FILL", 0)
    factored, few = gpuirls.wls("y ~ x1 + x2 | worker + firm + year", data), len(products)
    monkeypatch.setattr(laplacian, "_FEW_LEVELS", 10**6)
    same_fit(factored, gpuirls.wls("y ~ x1 + x2 | worker + firm + year", data))
    assert few < 40 and len(products) - few > 150


def test_stayers_make_the_degrees_of_freedom_exact_without_a_rank(monkeypatch):
    data, formula = panels.workers_in_firms(4000, "gaussian", False), "y ~ x1 | worker + firm + year"
    dummies = gpuirls.wls("y ~ x1 + C(worker) + C(firm) + C(year)", data)
    monkeypatch.setattr(absorbed_rank, "_MOST_RANKED_LEVELS", 0)
    fit = gpuirls.wls(formula, data)
    assert fit.df_resid == dummies.df_resid and "at least" not in fit.summary()


@pytest.mark.parametrize("well_connected", [True, False])
def test_correlated_columns_are_not_demeaned_in_every_step(well_connected, monkeypatch):
    data, solves, solve = panels.workers_in_firms(24_000, "poisson", well_connected), [], projection.Projection.solve
    monkeypatch.setattr(projection.Projection, "solve", lambda *args: solves.append(1) or solve(*args))
    with pytest.warns(UserWarning, match="separated"):
        fit = gpuirls.glm("y ~ x1 + I(x1 + x2 / 10) | worker + firm + year", data, family="poisson")
        assert fit.converged and len(solves) < fit.n_iter
        apart = gpuirls.glm("y ~ x1 + x2 | worker + firm + year", data, family="poisson")
    close([fit.params[1], fit.bse[1]], [10 * apart.params[1], 10 * apart.bse[1]])


def test_effects_that_are_not_solved_are_no_fit(monkeypatch):
    monkeypatch.setattr(conjugate, "MOST_STEPS", 1)
    with pytest.warns(gpuirls.ConvergenceWarning, match="effects could not be solved for"):
        assert not gpuirls.wls("y ~ a | worker + firm + year", panel(0, "gaussian")).converged


def test_max_iter_and_a_perfect_fit_are_reported():
    with pytest.warns(gpuirls.ConvergenceWarning, match="max_iter"):
        assert not gpuirls.glm("y ~ a | worker", panel(0), family="poisson", max_iter=1).converged
    with pytest.warns(UserWarning, match="essentially perfect"):
        close(gpuirls.wls("I(2 * a + worker / 9 - year) ~ a | worker + year", panel(0)).params, [2.0])


def test_beyond_two_factors_a_large_count_is_a_bound_and_says_so(monkeypatch):
    flows, formula = panels.gravity(6, 4), "trade ~ tariff | exporter:year + importer:year + exporter:importer"
    exact = gpuirls.wls(formula, flows)
    monkeypatch.setattr(absorbed_rank, "_MOST_RANKED_LEVELS", 0)
    bound = gpuirls.wls(formula, flows)
    assert exact.df_resid == 120 - 1 - (24 + 24 + 30 - 6 - 6 - 4 + 1) and bound.df_resid == exact.df_resid - 3
    assert "df: at least" in bound.summary() and "at least" not in exact.summary()


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("y ~ a | worker", {"alpha": "auto", "folds": 3}, "folds="),
        ("y ~ a | worker", {"cov": "HC3"}, "cov='HC3'"),
        ("y ~ a | worker", {"solver": "sketch"}, "solver='sketch'"),
        ("kind ~ a | worker", {"family": "multinomial"}, "multinomial"),
        ("y ~ a | worker", {"start": [0.0]}, "start="),
        ("y ~ a | worker", {"checkpoint": "state"}, "checkpoint="),
        ("y ~ a | worker", {"absorb": "firm"}, "not both"),
        ("y ~ a", {"drop_singletons": True}, "drop_singletons"),
        ("y ~ a", {"absorb": []}, "absorb"),
        ("y ~ a | worker | b ~ w", {}, "Instrumental"),
        ("y ~ a | worker[b]", {}, "Slopes that vary"),
        ("y ~ a | worker * firm", {}, "joined by +"),
        ("y ~ a | ", {}, "joined by +"),
        ("y ~ a | wroker", {}, "Did you mean 'worker'"),
        ("y ~ a + (1 | worker)", {}, "Random effects"),
        ("I(y - 1) ~ a | worker", {"family": "poisson"}, "must not be negative"),
        ("y ~ I(1 / (b > 11)) | worker", {}, "is inf in row"),
        ("I(a > 0) ~ a | worker", {"family": "binomial"}, "are separated"),
    ],
)
def test_what_cannot_go_with_absorbed_effects_is_refused_by_name(formula, options, words):
    assert words in refusal(lambda: gpuirls.glm(formula, panel(0), **options))


def test_other_models_and_methods_refuse_too():
    data = panel(0)
    fit = gpuirls.wls("y ~ a | worker", data)
    assert "Only glm and wls" in refusal(lambda: gpuirls.rlm("y ~ a | worker", data))
    assert "Banded" in refusal(lambda: gpuirls.wls("y ~ a | worker", data, weights=gpuirls.Banded([2, -0.5])))
    assert "leverage" in refusal(fit.leverage) and "predict_interval" in refusal(fit.predict_interval)
    assert "no absorbed effects" in refusal(gpuirls.wls("y ~ a", data).effects)
