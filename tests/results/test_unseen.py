"""With unseen="missing", a level that the fit has not seen gives NaN, and leaves the other rows as they were."""

import numpy as np
import pandas as pd
import pytest

import gpuirls
from gpuirls.cli import main


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 300
    table = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "k": rng.integers(0, 4, n)})
    table = table[(table.g != "c") | (table.k != 3)]
    return table.assign(y=rng.poisson(np.exp(1 + 0.3 * table.x)) + 1, kind=rng.choice(list("uvw"), len(table)))


NEW = pd.DataFrame({"x": [0.1, 0.2, np.nan, 0.4, 0.5], "g": ["a", "new", "b", "b", "c"], "k": [0, 1, 2, 9, 2]})
KNOWN = [0, 4]


def assert_only_known_rows_have_values(predict):
    values = np.asarray(predict(NEW, unseen="missing"))
    np.testing.assert_allclose(values[KNOWN], predict(NEW.iloc[KNOWN]), rtol=1e-13)
    assert np.isfinite(values[KNOWN]).all() and np.isnan(np.delete(values, KNOWN, axis=0)).all()
    with pytest.raises(gpuirls.DataError, match="not one of the fit's levels.*unseen='missing'"):
        predict(NEW)


@pytest.mark.parametrize("terms", ["x + g + C(k)", "x:g + C(k, Sum)", "x + g | k", "x | g + k", "x | g:k"])
def test_factors_and_absorbed_effects(table, terms):
    fit = gpuirls.glm(f"y ~ {terms}", table, family="poisson")
    assert_only_known_rows_have_values(fit.predict)
    assert np.isnan(fit.predict(NEW.iloc[[1]], unseen="missing")).tolist() == [True]


def test_limits_classes_and_quantiles(table):
    assert_only_known_rows_have_values(gpuirls.wls("y ~ x + g + C(k)", table).predict_interval)
    assert_only_known_rows_have_values(gpuirls.glm("kind ~ x + g + C(k)", table, family="multinomial").predict)
    life = gpuirls.aft("y ~ x + g + C(k)", table, event=np.ones(len(table)))
    assert_only_known_rows_have_values(lambda rows, **options: life.predict(rows, kind="quantile", **options))


def test_an_unseen_combination_of_seen_levels(table):
    fit, rows = gpuirls.wls("y ~ x | g:k", table), {"x": [0.0, 0.0], "g": ["c", "c"], "k": [3, 2]}
    np.testing.assert_allclose(fit.predict(rows, unseen="missing"), [np.nan, fit.effects()["g:k"]["c", 2]])
    with pytest.raises(gpuirls.DataError, match="combination.*unseen='missing'"):
        fit.predict(rows)


def test_absorbed_levels_beside_a_matrix(table):
    fit = gpuirls.wls(table[["x"]].to_numpy(), table.y.to_numpy(), absorb=table.k.to_numpy())
    values = fit.predict(np.zeros((2, 1)), absorb=np.array([9, 1]), unseen="missing")
    np.testing.assert_allclose(values, [np.nan, fit.effects()["factor1"][1]])


def test_another_word_is_refused(table):
    with pytest.raises(gpuirls.DataError, match="unseen"):
        gpuirls.wls("y ~ x", table).predict(NEW, unseen="drop")


@pytest.mark.parametrize("flags", [[], ["--interval", "0.9"]])
def test_the_command_line(table, tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    fit = gpuirls.wls("y ~ x + g + C(k)", table)
    fit.save("y.fit")
    NEW.to_csv("new.csv", index=False)
    command = ["predict", "y.fit", "new.csv", "--output", "out.parquet", *flags]
    assert main(command) == 2 and "--unseen missing" in capsys.readouterr().err
    assert main([*command, "--unseen", "missing"]) == 0
    np.testing.assert_allclose(pd.read_parquet("out.parquet").prediction, fit.predict(NEW, unseen="missing"))
