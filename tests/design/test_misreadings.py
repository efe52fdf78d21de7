"""Data that is not what it seems: rows paired wrongly, changed since the fit, or read as something else."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import gpuirls
from tests.support import close, curve, on_ranks, same_fit, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = table()
THIRD = np.arange(400) % 3
SHUFFLED = DATA.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: gpuirls.glm(SHUFFLED[["a"]], DATA.y),
        lambda: gpuirls.rlm("y ~ a", SHUFFLED, weights=DATA.w),
        lambda: gpuirls.gee("y ~ a", DATA, groups=SHUFFLED.cluster),
        lambda: gpuirls.glm("y ~ a", {"y": DATA.y, "a": SHUFFLED.a}),
        lambda: gpuirls.glm(DATA.a.to_numpy(), DATA.y, weights=SHUFFLED.w),
        lambda: gpuirls.glm(DATA.a[1:-2], DATA.y[2:-1]),
        lambda: gpuirls.nls(curve, SHUFFLED.a, DATA.cost, start=[1, 0]),
        lambda: gpuirls.rcm(DATA[["c1", "c2", "c3"]], SHUFFLED.a),
        lambda: gpuirls.scatter(SHUFFLED[["a"]], DATA.y),
        lambda: gpuirls.glm("y ~ a", DATA, offset=DATA.w).predict(SHUFFLED, offset=DATA.w),
        lambda: gpuirls.glm(DATA[["a"]], DATA.y).residuals(SHUFFLED[["a"]], DATA.y),
    ],
)
def test_an_index_in_another_order_gets_a_warning(call):
    with pytest.warns(UserWarning, match="index .* paired by position"):
        call()


def test_a_series_that_is_only_numbered_from_zero_gets_none():
    some = SHUFFLED[:300]
    same_fit(gpuirls.glm(some[["a"]], pd.Series(some.y.to_numpy())), gpuirls.glm("y ~ a", some))


@pytest.mark.parametrize("column, value", [("a", 9.0), ("shop", "south"), ("y", 9.0), ("w", 9.0)])
def test_one_changed_cell_of_a_table_is_noticed(column, value):
    data = table(20_000)
    fit = gpuirls.glm("y ~ a + shop", data, weights="w", memory_limit="1MB")
    data["b"] = 0.0
    fit.leverage()
    data.loc[data.index[data.shop == "east"][-7], column] = value
    with pytest.warns(UserWarning, match=f"changed since the fit .*'{column}'"):
        fit.residuals()
    fit.residuals(data)


@pytest.mark.parametrize("make", [np.array, np.asfortranarray, scipy.sparse.csr_array, pd.DataFrame])
def test_a_changed_matrix_is_noticed(make):
    x, y = make(DATA[["a", "b"]].to_numpy().copy()), DATA.y.to_numpy().copy()
    fit = gpuirls.rlm(x, y)
    y[[3, 4]] = y[[4, 3]]
    fit.predict()
    with pytest.warns(UserWarning, match=r"changed since the fit \(y\)"):
        fit.robust_weights()
    x *= 2
    with pytest.warns(UserWarning, match=r"changed since the fit \(X\)"):
        fit.predict()


def test_changes_to_large_data_files_and_curves_are_noticed(tmp_path):
    x, data = np.random.default_rng(0).random((300_000, 4)), pl.from_pandas(DATA)
    DATA.to_csv(tmp_path / "one.csv")
    DATA.to_parquet(tmp_path / "one.parquet")
    fits = [gpuirls.glm(x, x[:, 0] ** 2), gpuirls.nls(curve, x[:400, 1], DATA.cost, start=[1, 0])]
    fits += [gpuirls.glm("y ~ a", source) for source in (data, tmp_path / "one.csv", tmp_path / "*.parquet")]
    for fit in fits:
        fit.predict()
    x[:, 1] += 1
    data[0, "a"] = 5.0
    SHUFFLED.to_csv(tmp_path / "one.csv")
    DATA.to_parquet(tmp_path / "two.parquet")
    for fit in fits:
        with pytest.warns(UserWarning, match="changed since the fit"):
            fit.predict()


@pytest.mark.parametrize("codes", [("250.1", "250.10", "401.9"), ("07", "007", "8"), ("1", "1.0", "2")])
@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ factor(code)", {}),
        ("y ~ a", {"cov": "cluster", "groups": "code"}),
        ("code ~ a", {"family": "multinomial"}),
    ],
)
def test_codes_that_are_one_number_get_a_warning(codes, formula, options, tmp_path):
    warnings.filterwarnings("ignore", "There are only . clusters")
    data = DATA.assign(code=np.take(codes, THIRD))
    for third in range(3):
        data[third::3].to_csv(tmp_path / f"{third}.csv")
    with pytest.warns(UserWarning, match=f"'{codes[0]}' and '{codes[1]}'.*text_columns"):
        gpuirls.glm(formula, tmp_path, **options)
    same_fit(gpuirls.glm(formula, tmp_path, text_columns="code", **options), gpuirls.glm(formula, data, **options))


def test_codes_in_folder_names_and_on_different_ranks(tmp_path):
    DATA.assign(code=np.take(["07", "007", "8"], THIRD)).to_parquet(tmp_path / "hive", partition_cols=["code"])
    with pytest.warns(UserWarning, match="'007' and '07'"):
        gpuirls.glm("y ~ C(code)", tmp_path / "hive")
    assert len(gpuirls.glm("y ~ code", tmp_path / "hive", text_columns="code").params) == 3
    DATA.assign(code=np.repeat(["07", "8", "8", "007"], 100)).to_csv(tmp_path / "one.csv")
    code = f"""
        import pytest
        with pytest.warns(UserWarning, match="'07' and '007'"):
            gpuirls.glm("y ~ C(code)", "{tmp_path}/one.csv", comm=comm)"""
    on_ranks(2, code)


def test_long_keys_do_not_merge(tmp_path):
    data = DATA.assign(id=[10**21 + int(third) for third in THIRD])
    data.to_csv(tmp_path / "one.csv")
    decimals = pa.array([decimal.Decimal(10**18 + int(third)) for third in THIRD], pa.decimal128(38, 0))
    for source in (data, tmp_path / "one.csv", pa.table({"y": DATA.y, "id": decimals})):
        assert len(gpuirls.glm("y ~ C(id)", source).params) == 3


@pytest.mark.parametrize("levels, term", [(["NA", "EU", "null"], "market"), (["NA", "1", "2"], "C(market)")])
def test_na_can_be_a_level(levels, term, tmp_path):
    data = table(30_000).assign(market=np.repeat(levels, 10_000))  # whole chunks hold nothing else
    data.to_csv(tmp_path / "one.csv")
    expected = gpuirls.glm(f"y ~ a + {term}", data)
    same_fit(gpuirls.glm(f"y ~ a + {term}", tmp_path / "one.csv", keep_default_na=False, memory_limit="2MB"), expected)
    close(expected.predict(tmp_path / "one.csv"), expected.predict())


def test_dropped_rows_are_counted_by_column(tmp_path):
    data = DATA.assign(market=np.take(["NA", "EU", "EU"], THIRD), a=DATA.a.where(DATA.index > 1))
    data.to_csv(tmp_path / "one.csv")
    with pytest.warns(UserWarning, match=r"135 incomplete rows .*134 in market, 2 in a\).*keep_default_na=False"):
        gpuirls.glm("y ~ a + market", tmp_path / "one.csv")
    with pytest.warns(UserWarning, match=r"3 incomplete rows .*2 in a, 1 in weights\)"):
        gpuirls.glm(data[["a", "b"]], data.y, weights=data.w.where(data.index != 9), missing="drop")


def test_a_fits_na_values_hold_for_new_files(tmp_path):
    DATA.assign(a=DATA.a.where(DATA.index != 5, -999)).to_csv(tmp_path / "one.csv")
    with pytest.warns(UserWarning, match="1 incomplete row"):
        gpuirls.glm("y ~ a", tmp_path / "one.csv", na_values=["-999.0"]).save(tmp_path / "fit")
    assert np.flatnonzero(np.isnan(gpuirls.load(tmp_path / "fit").predict(tmp_path / "one.csv"))).tolist() == [5]


DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(20 * int(day)) for day in np.arange(400) % 9]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ"])
def test_dates_in_a_file_get_a_warning_unless_they_are_asked_for(form, tmp_path):
    DATA.assign(day=[day.strftime(form) for day in DAYS]).to_csv(tmp_path / "one.csv")
    with pytest.warns(UserWarning, match=r"day holds dates.* 9 levels.*C\(day\)"):
        gpuirls.glm("y ~ day", tmp_path / "one.csv")
    assert len(gpuirls.glm("y ~ C(day)", tmp_path / "one.csv").params) == 9


@pytest.mark.parametrize(
    "column, kind",
    [(DAYS, "dates"), (pd.PeriodIndex(DAYS, freq="D"), "dates"), (DATA.f.astype(str), "numbers as text")],
)
def test_so_do_date_objects_and_numbers_as_text(column, kind):
    data = DATA.assign(v=column)
    with pytest.warns(UserWarning, match=f"v holds {kind}"):
        expected = gpuirls.glm("y ~ a:v", data)
    close(gpuirls.glm("y ~ a:C(v)", data).params, expected.params)
    close(gpuirls.glm("y ~ a:v", data.astype({"v": "category"})).params, expected.params)


@pytest.mark.parametrize("log, name", [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")])
def test_a_table_with_a_log_is_not_read_as_plain_parquet(log, name, tmp_path):
    DATA.to_parquet(tmp_path / "table" / "data", partition_cols=["shop"])
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).write_text("{}")
    for path in ("", "table", "table/data/shop=east", "table/**/*.parquet"):
        is_opened = (name, path) == ("Delta", "table")  # by its own reader, which finds this log damaged
        with pytest.raises(
            gpuirls.DataError, match="could not be read" if is_opened else f"{name} table.*Read it with"
        ):
            gpuirls.glm("y ~ a", tmp_path / path)
    with pytest.warns(UserWarning, match=f"{name} table"):
        assert gpuirls.glm("y ~ a", list(tmp_path.rglob("*.parquet"))).nobs == 400
