"""What a fit with absorbed effects gives: the effects, predictions, residuals, and all of those once it is saved."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpuirls
from gpuirls.cli import main
from tests.panels import panel
from tests.support import close, refusal, same_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*left out as separated")
DATA = panel(2)


def test_the_effects_are_the_dummies_coefficients():
    fit, dummies = gpuirls.wls("y ~ a | year + team", DATA), gpuirls.wls("y ~ 0 + C(team) + C(year) + a", DATA)
    effects = fit.effects()
    assert list(effects) == ["year", "team"] and effects["year"].index.tolist() == [2001, 2002, 2003]
    close(effects["team"], dummies.params[:12])
    close(effects["year"], [0, *dummies.params[12:14]])
    assert "first level is zero" in effects["year"].attrs["normalization"]
    for kind in ("response", "pearson", "deviance"):
        close(fit.residuals(kind=kind), dummies.residuals(kind=kind))


def test_each_connected_set_has_its_own_zero_and_rows_across_them_are_warned_of():
    data = pd.concat([DATA, DATA.assign(worker=-DATA.worker, firm="g" + DATA.firm, y=DATA.y + 5)])
    fit = gpuirls.wls("y ~ a | firm:year + worker", data)
    of_cells, of_workers = fit.effects().values()
    assert of_cells.index.names == ["firm", "year"] and of_cells["f0", 2001] == of_cells["gf0", 2001] == 0
    cells = pd.MultiIndex.from_frame(data[["firm", "year"]])
    close(fit.predict(), fit.params[0] * data.a + of_cells[cells].to_numpy() + of_workers[data.worker].to_numpy())
    with pytest.warns(gpuirls.RankWarning, match="1 of these rows are not estimable"):
        fit.predict(data[:1].assign(worker=-data.worker.iloc[0]))


def test_a_separated_level_has_an_infinite_effect_and_no_residual():
    fit, totals = gpuirls.glm("y ~ a | worker", DATA, family="poisson"), DATA.groupby("worker").y.sum()
    rows = DATA.worker.map(totals) == 0
    assert rows.any() and (np.isneginf(fit.effects()["worker"]) == (totals == 0)).all()
    assert not fit.predict()[rows].any() and not fit.residuals()[rows].any()
    close((fit.residuals() ** 2).sum(), fit.deviance)


def test_new_levels_are_refused_and_incomplete_rows_get_nan():
    data = DATA.assign(y=DATA.y.where(DATA.worker != 1000), firm=DATA.firm.where(DATA.index != 5))
    with pytest.warns(UserWarning, match="incomplete"):
        fit = gpuirls.wls("y ~ a | worker + firm:year", data)
    assert (np.isnan(fit.predict()) == ((DATA.worker == 1000) | (DATA.index == 5))).all()
    assert "worker is 1000 in row" in refusal(lambda: fit.predict(DATA))
    fit = gpuirls.wls("y ~ a | firm:year", DATA[(DATA.firm != "f0") | (DATA.year != 2001)])
    assert "combination of firm:year in row" in refusal(lambda: fit.predict(DATA))


KEYS = {
    "far apart": lambda codes: codes * 10**14,
    "negative and narrow": lambda codes: (codes * 8 - 120).astype(np.int8),
    "beyond int64": lambda codes: codes.astype(np.uint64) + np.uint64(2**63),
    "floats": lambda codes: codes / 4,
    "text": lambda codes: codes.map("<{}>".format),
    "categories": lambda codes: pd.Categorical(codes, np.arange(99)[::-1]),
    "dates": lambda codes: pd.to_datetime(codes, unit="D"),
    "nullable": lambda codes: codes.astype("Int32"),
}


@pytest.mark.parametrize("kind", KEYS)
def test_keys_of_any_type_from_tables_arrays_and_saved_fits(kind, tmp_path):
    data, expected = (
        DATA.assign(worker=KEYS[kind]((DATA.worker - 1000) // 7)),
        gpuirls.wls("y ~ a + b | worker + year", DATA),
    )
    before, x, keys = data.copy(), data[["a", "b"]], {"absorb": [data.worker, data.year]}
    for fit, rows, given in (
        (gpuirls.wls("y ~ a + b", data, absorb=["worker", "year"]), data, {}),
        (gpuirls.wls("y ~ a + b", data, **keys), data, keys),
        (gpuirls.wls(x, data.y, **keys), x, keys),
    ):
        same_fit(fit, expected)
        fit.save(tmp_path / "fit")
        loaded = gpuirls.load(tmp_path / "fit")
        close([fit.predict(), loaded.predict(rows, **given)], [expected.predict()] * 2)
        close(np.sort(loaded.effects()["worker"]), np.sort(expected.effects()["worker"]))
    pd.testing.assert_frame_equal(data, before)
    assert "absorb as an array" in refusal(lambda: fit.predict(x))


def test_the_forms_that_absorb_takes():
    x, keys, expected = (
        DATA[["a", "b"]].to_numpy(),
        DATA[["worker", "year"]],
        gpuirls.wls("y ~ a + b | worker + year", DATA),
    )
    for matrix, absorb in (
        (x, keys),
        (x, keys.to_numpy()),
        (scipy.sparse.csr_array(x), dict(keys)),
        (x, keys.T.values.tolist()),
    ):
        close(gpuirls.wls(matrix, DATA.y, absorb=absorb, intercept=False).params, expected.params)
    named = DATA[["y", "a", "b", "worker", "year"]].rename(columns={"worker": "staff-id"})
    same_fit(gpuirls.wls("y ~ . | `staff-id` + C(year)", named), expected)
    same_fit(gpuirls.wls("y ~ a + b", named, absorb=["staff-id", "year"]), expected)
    same_fit(gpuirls.wls("y ~ 0 + a + b", DATA, absorb="worker + year"), expected)
    close(gpuirls.wls(x, DATA.y, absorb=DATA.firm.tolist()).params, gpuirls.wls("y ~ a + b | firm", DATA).params)


def test_the_command_line(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("panel.csv", index=False)
    words = [
        "fit",
        "panel.csv",
        "--family",
        "poisson",
        "--cov",
        "cluster",
        "--groups",
        "worker",
        "--groups",
        "team",
        "--json",
    ]
    assert main([*words, "--formula", "y ~ a", "--absorb", "worker", "--absorb", "firm:year", "--save", "fit"]) == 0
    expected = gpuirls.glm(
        "y ~ a | worker + firm^year", DATA, family="poisson", cov="cluster", groups=["worker", "team"]
    )
    close(json.loads(capfd.readouterr().out)["pvalues"], expected.pvalues)
    assert main(["predict", "fit", "panel.csv", "--output", "out.csv"]) == 0
    close(pd.read_csv("out.csv").prediction, expected.predict())
