"""A `Dataset` gives the answers of its data, reads and sends each column once, and never mixes old rows with new."""

import os
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import gpuirls
from gpuirls.backends.cuda import runtime
from gpuirls.design.formulas import coding, factors
from gpuirls.design.formulas.expressions import Expression
from gpuirls.sources.arrow_files import ParquetFile
from tests.support import MODELS, close, on_ranks, refusal, same_fit, table

FROM_TABLES = [name for name in MODELS if name not in ("nls", "mle", "recovery")]
POISSON = {"family": "poisson", "weights": "w"}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("gpuirls.design.dataset.resident_table._MOST_CHUNK_ROWS", 150)


def test_every_model_on_one_dataset(small_chunks):
    with gpuirls.Dataset(table()) as data:
        for name in FROM_TABLES:
            same_fit(MODELS[name](data), MODELS[name](table()), 1e-6 if name == "owl-qn" else 1e-8)


@pytest.mark.parametrize(
    "name", ["poisson-factors", "absorbed", "multinomial", "cross-validated", "quantile", "gee-ar1", "rcm"]
)
def test_on_cuda(name, cuda, small_chunks):
    with gpuirls.Dataset(table(), device=(device := cuda(2))) as data:
        for _ in range(2):
            same_fit(fit := MODELS[name](data), MODELS[name](table(), device="cpu"))
            assert fit.device == device


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, np.float32, scipy.sparse.csr_array, pd.DataFrame])
def test_a_matrix(form):
    data = table()
    x = form(data[["a", "b"]].to_numpy(copy=True))
    expected, resident = gpuirls.glm(x, data.y), gpuirls.Dataset(x)
    same_fit(fit := gpuirls.glm(resident, data.y), expected)
    predictions = expected.predict()
    x *= 2
    same_fit(gpuirls.rlm(resident, data.y), gpuirls.rlm(form(data[["a", "b"]].to_numpy()), data.y))
    close(fit.predict(), predictions)
    close(gpuirls.glm_many(resident, data[["y", "cost"]]).params[0], expected.params)
    assert resident.columns == ("x1", "x2")


def test_models_that_take_only_matrices():
    data = table()
    a, counts = data[["a"]].to_numpy(), data[["c1", "c2", "c3"]].to_numpy()
    same_fit(
        *(
            gpuirls.nls(lambda x, b: b[0] * np.exp(b[1] * x.ravel()), x, data.cost, start=[1, 0])
            for x in (gpuirls.Dataset(a), a)
        )
    )
    same_fit(*(gpuirls.rcm(own) for own in (gpuirls.Dataset(counts), counts)))
    close(*(gpuirls.leverage_scores(x) for x in (gpuirls.Dataset(a), a)))


def untidy():
    data = table()
    data.loc[::11, "a"], data.loc[::13, "shop"] = np.nan, None
    data["visit"] = data.visit.astype("Int64").mask(data.index == 390)
    return data.assign(size=pd.Categorical(data.kind, ["z", "x", "unused", "y"]))


@pytest.mark.filterwarnings("ignore:.*incomplete")
@pytest.mark.parametrize("source", ["pandas", "polars", "dict", "parquet", "csv"])
def test_each_formula_has_its_own_complete_rows_and_levels(source, tmp_path, small_chunks):
    frame = untidy()
    for number, (start, stop) in enumerate([(0, 70), (70, 330), (330, 400)]):
        frame[start:stop].to_parquet(tmp_path / f"{number}.parquet", row_group_size=100)
        frame[start:stop].to_csv(tmp_path / f"{number}.csv", index=False)
    given = {"pandas": frame, "polars": pl.from_pandas(frame), "dict": dict(frame.items())}.get(
        source, f"{tmp_path}/*.{source}"
    )
    data = gpuirls.Dataset(given)
    for formula in (
        "b",
        "a + size",
        "shop * b",
        "0 + size + C(visit)",
        "log(a + 1) + shop:size",
        "scale(b) + a",
        "scale(b)",
        "b",
    ):
        found, expected = (gpuirls.glm(f"count ~ {formula}", own, **POISSON) for own in (data, given))
        same_fit(found, expected)
        assert found.n_dropped == expected.n_dropped
        close(found.predict(), expected.predict())
    assert "'a' is missing (NaN) in row 0" in refusal(lambda: gpuirls.glm("y ~ a", data, missing="raise"))


def test_work_on_a_column_is_done_once(tmp_path, monkeypatch):
    table().to_parquet(path := tmp_path / "rows.parquet")
    calls = []
    for owner, name in ((ParquetFile, "chunks"), (Expression, "_value"), (coding, "_cells"), (factors, "_counted")):
        own = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, own=own, name=name: calls.append(name) or own(*args))
    data = gpuirls.Dataset(path)
    assert not calls and "nothing read yet" in repr(data)
    gpuirls.glm("count ~ a + log(b) + shop", data, **POISSON)
    assert sorted(calls) == ["_cells", "_counted", "_value", "chunks"]
    held, calls[:] = data.nbytes, []
    gpuirls.rlm("count ~ shop + log(b)", data)
    assert not calls and data.nbytes == held and data.columns == ("a", "b", "shop", "w", "count")


def test_the_callers_variables_are_read_afresh():
    data = gpuirls.Dataset(table())
    for power in (2, 3):
        close(gpuirls.glm("y ~ I(b ** power)", data).params, gpuirls.glm(f"y ~ I(b ** {power})", table()).params)


def test_changed_data_never_joins_what_was_read(tmp_path):
    columns = {name: values.to_numpy(copy=True) for name, values in table().items()}
    data, expected = gpuirls.Dataset(columns), gpuirls.glm("y ~ a", table())
    gpuirls.glm("y ~ a", data)
    columns["b"] = columns["b"] * 2  # it is not seen
    same_fit(gpuirls.glm("y ~ b", data), gpuirls.glm("y ~ b", table()))
    columns["a"][399] = 0.0
    same_fit(gpuirls.glm("y ~ a", data), expected)
    assert "changed since this Dataset first read it (column 'a')" in refusal(lambda: gpuirls.glm("y ~ a + w", data))

    table().to_csv(path := tmp_path / "rows.csv")
    data = gpuirls.Dataset(path)
    gpuirls.glm("y ~ a", data)
    table(seed=1).to_csv(path)
    assert "rows.csv" in refusal(lambda: gpuirls.glm("y ~ b", data))
    os.remove(path)
    assert "rows.csv" in refusal(lambda: gpuirls.glm("y ~ b", data))
    same_fit(gpuirls.glm("y ~ a", data), expected)


def test_what_exceeds_the_limit_goes_to_disk():
    frame = table(20_000)
    data = gpuirls.Dataset(frame, memory_limit="2MB")
    for formula in ("count ~ a + shop", "count ~ a * b + shop + cost"):
        same_fit(gpuirls.glm(formula, data, **POISSON), gpuirls.glm(formula, frame, **POISSON))
    assert 0 < data.nbytes["memory"] <= 5e5 < data.nbytes["disk"]


def test_closing_and_refusals(tmp_path):
    with gpuirls.Dataset(table()) as data:
        fit = gpuirls.glm("y ~ a", data)
        assert "to the Dataset" in refusal(lambda: gpuirls.glm("y ~ a", data, delimiter=";"))
        assert "Did you mean 'shop'" in refusal(lambda: gpuirls.glm("y ~ shpo", data))
    assert data.nbytes == {"memory": 0, "disk": 0} and data.columns == () and len(fit.predict(table())) == 400
    assert refusal(lambda: gpuirls.glm("y ~ a", data)) == refusal(fit.predict) == "This Dataset is closed."
    assert "belongs to a fit" in refusal(lambda: gpuirls.Dataset(table(), weights="w"))
    assert "There is no file" in refusal(lambda: gpuirls.Dataset(tmp_path / "absent.csv"))


def test_a_second_formula_sends_no_column_again(emulate, tmp_path):
    def sent(rows):
        table(rows).to_parquet(path := tmp_path / f"{rows}.parquet", row_group_size=300)
        machine, counts = emulate(2), []
        data = gpuirls.Dataset(path, device="cuda")
        for formula in ("a * shop + b + kind", "b + kind + a:shop + shop + a", "kind + a", "kind + a + cost"):
            machine.moved.clear()
            fit = gpuirls.wls(f"y ~ {formula}", data, weights="w")
            counts.append(machine.moved["to device"])
            same_fit(fit, gpuirls.wls(f"y ~ {formula}", path, weights="w", device="cpu"))
        assert data.nbytes["cuda:0"] == pytest.approx(machine.used[0], rel=0.01)
        data.close()
        assert not any(machine.used.values())
        return np.array(counts)

    # What does not grow with the rows is coefficients, and the bounds of the sparse index's segments.
    first, reordered, smaller, with_a_new_column = (sent(2000) - sent(1000)) / 1000
    assert first > 40 and reordered < 0.2 and smaller < 0.2 and with_a_new_column == pytest.approx(8, abs=0.2)


def test_a_resident_matrix_is_sent_once(emulate):
    machine, rng = emulate(), np.random.default_rng(0)
    for x in (rng.standard_normal((500, 6)), scipy.sparse.random_array((500, 6), density=0.9, rng=rng)):
        data, y = gpuirls.Dataset(x, device="cuda"), rng.standard_normal(500)
        gpuirls.wls(data, y)
        machine.moved.clear()
        same_fit(gpuirls.wls(data, y), gpuirls.wls(x, y, device="cpu"))
        assert machine.moved["to device"] < 1.2 * y.nbytes
    on_gpu = sys.modules["cupy"].asarray(x.toarray())
    same_fit(gpuirls.wls(gpuirls.Dataset(on_gpu), y), gpuirls.wls(x, y, device="cpu"))


def test_a_gpu_that_runs_short_evicts_and_then_streams(emulate, monkeypatch):
    machine, rng = emulate(), np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1000, 31))).add_prefix("x")
    monkeypatch.setattr(runtime.Gpu, "free_bytes", lambda gpu: 240_000 - machine.used[0])
    data, held = gpuirls.Dataset(frame, device="cuda"), []
    for first, last in [(1, 4), (4, 7), (7, 10), (10, 13), (13, 16), (1, 31), (1, 4)]:
        formula = "x0 ~ " + " + ".join(frame.columns[first:last])
        same_fit(gpuirls.wls(formula, data), gpuirls.wls(formula, frame, device="cpu"))
        held.append(data.nbytes["cuda:0"] // 8000)
    assert held[:2] == [4, 7] and 4 in held[2:5] and held[5:] == [0, 4]


def test_over_ranks(tmp_path):
    untidy().to_parquet(tmp_path / "rows.parquet", row_group_size=90)
    untidy().to_csv(tmp_path / "rows.csv", index=False)
    on_ranks(
        3,
        f"""
        import warnings
        warnings.simplefilter("ignore")
        frame = pd.read_parquet(path := "{tmp_path}/rows.parquet")
        for given in (path, "{tmp_path}/rows.csv", share(frame, comm)):
            with gpuirls.Dataset(given, comm=comm) as data:
                for name in ("logistic", "poisson-factors", "splines", "absorbed", "rlm"):
                    same_fit(fit := MODELS[name](data), MODELS[name](frame))
                    assert "3 ranks" in fit.topology
        assert "give comm= to the Dataset" in refusal(lambda: gpuirls.glm("y ~ a", gpuirls.Dataset(path), comm=comm))
        """,
    )


def test_each_formula_may_spell_a_header_its_own_way(tmp_path):
    data, path = table(), tmp_path / "rows.csv"
    data.rename(columns=str.upper).to_csv(path, index=False)
    with gpuirls.Dataset(path) as resident:
        for formula in ("y ~ a", "y ~ a + b", "Y ~ B + cost", "y ~ b"):
            close(gpuirls.glm(formula, resident).params, gpuirls.glm(formula.lower(), data).params)
