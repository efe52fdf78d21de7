"""No row is lost or added in silence."""

import json

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from deltalake import DeltaTable, write_deltalake

import gpuirls
from gpuirls.sources import remote
from gpuirls.sources.paths import Uri
from tests.support import close, same_fit, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = table(400)[["y", "a", "w"]]
EXPECTED = gpuirls.glm("y ~ a", DATA)


def write(folder, **parts):
    for name, rows in parts.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        rows.to_csv(path) if path.suffix == ".csv" else rows.to_parquet(path)


@pytest.mark.parametrize("name", ["000001_0", "b.parq", "b.parquet.snappy", "b.parquet.gz", "part.c000"])
def test_parquet_is_taken_whatever_its_name(name, tmp_path):
    write(tmp_path, **{"a.parquet": DATA[:100], name: DATA[100:]})
    (tmp_path / "README").write_text("Two parts.")
    same_fit(gpuirls.glm("y ~ a", tmp_path), EXPECTED)


@pytest.mark.parametrize("name", ["a.parquet.bak", "more.csv", "_old/a.parquet"])
def test_a_table_that_a_folder_leaves_out_is_named(name, tmp_path):
    write(tmp_path, **{"a.parquet": DATA, name: DATA})
    with pytest.warns(UserWarning, match=f"left out: .*{name}"):
        same_fit(gpuirls.glm("y ~ a", tmp_path), EXPECTED)


def test_linked_folders_are_read_once(tmp_path):
    write(tmp_path, **{"table/year=1/a.parquet": DATA[:100], "archive/a.parquet": DATA[100:]})
    for link, target in {
        "year=2": "archive",
        "latest": "table/year=1",
        "year=1/up": "",
        "year=1/round": "table",
    }.items():
        (tmp_path / "table" / link).symlink_to(tmp_path / target)
    years = DATA.assign(year=1 + (DATA.index >= 100))
    same_fit(gpuirls.glm("y ~ a + year", tmp_path / "table"), gpuirls.glm("y ~ a + year", years))


@pytest.mark.parametrize("pattern", ["", "*", "**/*.parquet", "**"])
def test_a_writers_own_files_are_no_data(pattern, tmp_path):
    write(tmp_path, **{"part-0.parquet": DATA, "_temporary/0/part-0.parquet": DATA})
    (tmp_path / "_SUCCESS").touch()
    same_fit(gpuirls.glm("y ~ a", f"{tmp_path}/{pattern}"), EXPECTED)


def test_an_underscore_that_the_user_spelt_or_a_wildcard_found_in_a_files_name_is_data(tmp_path):
    write(tmp_path, **{"_work/_1.csv": DATA[:100], "_work/2.csv": DATA[100:]})
    same_fit(gpuirls.glm("y ~ a", f"{tmp_path}/_work/*.csv"), EXPECTED)


def storage(uri):
    """It is never connected to."""
    found = object.__new__(remote.Remote)
    found.given, found.uri, found.filesystem = uri, Uri.parse(uri), pa.fs.LocalFileSystem()
    return found


@pytest.mark.parametrize(
    "first, second, are_one",
    [
        ("sftp://north/d.csv", "sftp://south/d.csv", False),
        ("sftp://ann@north/d.csv", "sftp://bob@north/d.csv", False),
        ("https://site/d.csv?year=1", "https://site/d.csv?year=2", False),
        ("abfs://box@one.example/d.csv", "abfs://box@two.example/d.csv", False),
        ("s3://box/d.csv", "s3a://box/d.csv?region=eu-west-1", True),
    ],
)
def test_which_uris_name_one_file(first, second, are_one):
    assert (storage(first).identity("d.csv") == storage(second).identity("d.csv")) == are_one


@pytest.mark.parametrize(
    "uri, root, given_to_arrow, path",
    [
        ("abfs://account.example/box/d.csv", "", "abfs://account.example", "box/d.csv"),
        ("hdfs://name/box/d.csv", "", "hdfs://name", "/box/d.csv"),
        ("gs://box/d.csv", "box", "gs://box?retry_limit_seconds=60", "box/d.csv"),
        ("gs://box/d.csv?retry_limit_seconds=5", "box", "gs://box?retry_limit_seconds=5", "box/d.csv"),
    ],
)
def test_what_arrow_is_told_of_a_uri(uri, root, given_to_arrow, path, monkeypatch):
    class Unconnected:
        from_uri = staticmethod(lambda text: (text, root))

    monkeypatch.setattr(remote.fs, "FileSystem", Unconnected)
    assert remote._connect(uri, Uri.parse(uri)) == (given_to_arrow, path)


# Totals.

SALES = pd.DataFrame(
    {"shop": [f"shop {i}" for i in range(12)], "y": (DATA.y[:12] + 9).round(2), "a": DATA.w[:12].round(2)}
)


def summed(label, rows):
    return [label, round(rows.y.sum(), 1), round(rows.a.sum(), 2)]


ROWS, EARLY, LATE = SALES.values.tolist(), SALES[:5], SALES[5:]
WITH_TOTALS = {
    "above a footnote": [*ROWS, summed("Total", SALES), [], ["Source: the shops"]],
    "at the top": [summed("TOTAL", SALES), *ROWS],
    "subtotals": [*ROWS[:5], summed("North total", EARLY), *ROWS[5:], summed("South total", LATE)],
    "subtotals first": [summed("Subtotal", EARLY), *ROWS[:5], summed("Subtotal", LATE), *ROWS[5:]],
    "in German": [*ROWS, summed("Gesamtergebnis", SALES)],
    "and averages": [*ROWS, summed("Sum of all", SALES), ["Average", SALES.y.mean(), SALES.a.mean()]],
}


@pytest.fixture(params=["csv", "xlsx"])
def sheet(request, tmp_path):
    def saved(rows):
        if request.param == "csv":
            padded = [[*row, None, None, None][:3] for row in rows]
            pd.DataFrame(padded, columns=list(SALES)).to_csv(tmp_path / "sales.csv", index=False)
        else:
            book = openpyxl.Workbook()
            for row in (list(SALES), *rows):
                book.active.append(row)
            book.save(tmp_path / "sales.xlsx")
        return tmp_path / f"sales.{request.param}"

    return saved


@pytest.mark.parametrize("layout", WITH_TOTALS)
def test_rows_of_totals_are_refused(layout, sheet):
    with pytest.raises(gpuirls.DataError, match="row of totals"):
        gpuirls.glm("y ~ a", sheet(WITH_TOTALS[layout]))


@pytest.mark.parametrize("label", [None, "合計"])
def test_totals_without_a_known_label_get_a_warning(label, sheet):
    with pytest.warns(UserWarning, match="row 12 .* sums of those above"):
        gpuirls.glm("y ~ a", sheet([*ROWS, summed(label, SALES)]))


def test_a_firm_may_be_called_total(sheet):
    named = SALES.assign(shop=SALES.shop.mask(SALES.index % 4 == 2, "Total"))
    same_fit(gpuirls.glm("y ~ a", sheet(named.values.tolist())), gpuirls.glm("y ~ a", SALES))


@pytest.mark.parametrize("rows", [30, 300, 30_000])
def test_a_level_called_total_or_mean_is_not_taken_for_totals_by_chance(rows, tmp_path):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"count": rng.poisson(1, rows), "a": rng.normal(size=rows).round(1)})
        data = data.assign(
            year=rng.integers(2001, 2004, rows), brand=rng.choice(["Total", "mean", "Aral", "Esso"], rows)
        )
        data.to_csv(tmp_path / "d.csv", index=False)
        assert gpuirls.glm("count ~ a + year", tmp_path / "d.csv").nobs == rows


def test_a_design_that_repeats_one_coincidence_has_no_totals(sheet):
    rows = [[["Partial knee", "Hip", "Total knee"][at % 3], y, 10 * (1 + at % 3)] for at, y in enumerate(DATA.y[:90])]
    assert gpuirls.glm("y ~ a", sheet(rows)).nobs == 90


def test_totals_that_only_some_fits_would_use_are_refused_by_those(sheet):
    kept = gpuirls.Dataset(sheet([*ROWS[:5], ["Subtotal", EARLY.y.sum(), None], *ROWS[5:]]))
    with pytest.warns(UserWarning, match="1 incomplete row"):
        same_fit(gpuirls.glm("y ~ a", kept), gpuirls.glm("y ~ a", SALES))
    with pytest.raises(gpuirls.DataError, match="row of totals"):
        gpuirls.glm("y ~ 1", kept)


# Tables whose order or rows may change.


def delta_table(folder, **settings):
    for start in range(0, len(DATA), 50):
        write_deltalake(folder, pa.table(DATA[start : start + 50]), mode="append", configuration=settings)
    return DeltaTable(folder)


def test_an_array_beside_a_delta_table_is_in_the_order_of_to_pandas(tmp_path):
    rows = delta_table(tmp_path).to_pandas()
    with pytest.warns(UserWarning, match="to_pandas"):
        fit = gpuirls.glm("y ~ a", tmp_path, weights=rows.w.to_numpy())
    same_fit(fit, gpuirls.glm("y ~ a", DATA, weights="w"))
    close(fit.predict(), fit.predict(rows))


def test_a_delta_table_of_no_fixed_order_takes_no_array_and_a_dataset_fixes_it(tmp_path):
    delta_table(tmp_path, **{"delta.enableDeletionVectors": "true"})
    with pytest.raises(gpuirls.DataError, match="no fixed order"):
        gpuirls.glm("y ~ a", tmp_path, weights=DATA.w.to_numpy())
    with pytest.warns(UserWarning, match="another order each time"):
        gpuirls.glm("y ~ a", tmp_path).predict()
    kept = gpuirls.Dataset(tmp_path)
    residuals = (first := gpuirls.glm("y ~ 1", kept)).residuals()
    same_fit(gpuirls.glm("y ~ a", kept, weights="w"), gpuirls.glm("y ~ a", DATA, weights="w"))
    close(first.residuals(), residuals)


def test_a_shallow_clone_is_read_from_its_sources_files(tmp_path):
    write_deltalake(tmp_path / "source", pa.table(DATA))
    (log,) = (tmp_path / "source").glob("_delta_log/*.json")
    (clone := tmp_path / "clone/_delta_log" / log.name).parent.mkdir(parents=True)
    with clone.open("w") as file:
        for action in map(json.loads, log.read_text().splitlines()):
            if "add" in action:
                action["add"]["path"] = f"file://{tmp_path}/source/{action['add']['path']}"
            print(json.dumps(action), file=file)
    same_fit(gpuirls.glm("y ~ a", tmp_path / "clone"), EXPECTED)


def test_a_dataset_refuses_new_columns_of_a_query_whose_rows_have_changed(tmp_path):
    DATA.to_parquet(tmp_path / "d.parquet")
    kept = gpuirls.Dataset(pl.scan_parquet(tmp_path / "d.parquet"))
    gpuirls.glm("y ~ a", kept)
    DATA.assign(y=np.roll(DATA.y, 1)).to_parquet(tmp_path / "d.parquet")
    with pytest.raises(gpuirls.DataError, match="has changed"):
        gpuirls.glm("y ~ a + w", kept)
    same_fit(gpuirls.glm("y ~ a", kept), EXPECTED)


class Wrapper:
    def __init__(self, reader):
        self.__arrow_c_stream__ = reader.__arrow_c_stream__


ONE_SHOT = {
    "Polars' batches": lambda: pl.from_pandas(DATA).lazy().collect_batches(),
    "a wrapped reader": lambda: Wrapper(pa.table(DATA).to_reader()),
    "a scanner": lambda: ds.Scanner.from_batches(pa.table(DATA).to_reader()),
}


@pytest.mark.parametrize("kind", ONE_SHOT)
def test_a_stream_that_is_used_up_says_so(kind):
    same_fit(fit := gpuirls.glm("y ~ a", ONE_SHOT[kind]()), EXPECTED)
    with pytest.raises(gpuirls.DataError, match="cannot give them again"):
        fit.predict()
