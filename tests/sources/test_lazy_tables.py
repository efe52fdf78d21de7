"""Lazy frames, relations, datasets and readers give the answer of the same rows in pandas, and read no other column."""

import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import gpuirls
from tests.support import close, on_ranks, same_fit, table

DATA = table(3000)[["y", "a", "b", "shop", "cluster", "visit", "w"]].assign(visit=np.arange(3000) % 97)
FORMULA, OPTIONS = "y ~ a + center(b) + shop", {"weights": "w", "cov": "cluster", "groups": ["cluster", "visit"]}
EXPECTED = gpuirls.glm(FORMULA, DATA, **OPTIONS)


class OnlyAStream:
    """As a library that we have never heard of."""

    def __init__(self, path):
        self.table = pq.read_table(path)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


PROJECTING = {
    "polars": pl.scan_parquet,
    "duckdb": lambda path: duckdb.connect().read_parquet(str(path)),
    "arrow dataset": ds.dataset,
}
TABLES = PROJECTING | {
    "eager polars": pl.read_parquet,
    "scanner": lambda path: ds.dataset(path).scanner(),
    "stream": OnlyAStream,
}


@pytest.fixture
def path(tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet", row_group_size=700)
    return tmp_path / "data.parquet"


@pytest.mark.parametrize("limit", [None, "1MB"])
@pytest.mark.parametrize("kind", TABLES)
def test_each_gives_the_answer_of_pandas(kind, limit, path):
    with warnings.catch_warnings(action="error"):
        fit = gpuirls.glm(FORMULA, TABLES[kind](path), memory_limit=limit, **OPTIONS)
        same_fit(fit, EXPECTED, 1e-11)
        close(fit.residuals(), EXPECTED.residuals())
        assert len(gpuirls.glm("y ~ 1", DATA).predict(TABLES[kind](path))) == len(DATA)


@pytest.mark.parametrize("kind", PROJECTING)
def test_a_fit_on_3_of_200_columns_reads_only_those(kind, tmp_path):
    """The bytes of the other 197 are destroyed."""
    wide = pd.DataFrame(np.random.default_rng(0).standard_normal((500, 200)), columns=[f"v{j}" for j in range(200)])
    wide.to_parquet(path := tmp_path / "wide.parquet", use_dictionary=False)
    group, content = pq.read_metadata(path).row_group(0), bytearray(path.read_bytes())
    for column in (group.column(j) for j in range(200) if j not in (7, 70, 170)):
        start, size = column.data_page_offset, column.total_compressed_size
        content[start : start + size] = b"\xff" * size
    path.write_bytes(content)
    with pytest.raises(OSError):
        pq.read_table(path, columns=["v8"])
    same_fit(gpuirls.glm("v7 ~ v70 + v170", PROJECTING[kind](path)), gpuirls.glm("v7 ~ v70 + v170", wide), 1e-12)


def test_filters_and_declared_levels_hold(tmp_path):
    data = DATA.assign(shop=pd.Categorical(DATA.shop, ["south", "north", "east"]))
    data.to_parquet(path := tmp_path / "data.parquet")
    expected = gpuirls.glm("y ~ a + shop", data[data.a > 0])
    same_fit(gpuirls.glm("y ~ a + shop", ds.dataset(path).filter(ds.field("a") > 0)), expected)
    lazy = pl.scan_parquet(path).with_columns(pl.col("shop").cast(pl.String).cast(pl.Enum(["south", "north", "east"])))
    same_fit(gpuirls.glm("y ~ a + shop", lazy.filter(pl.col("a") > 0)), expected)


def test_a_reader_is_read_once_unless_a_dataset_keeps_it():
    fit = gpuirls.glm(FORMULA, pa.table(DATA).to_reader(100), **OPTIONS)
    same_fit(fit, EXPECTED)
    with pytest.raises(gpuirls.DataError, match="cannot give them again"):
        fit.predict()
    kept = gpuirls.Dataset(pa.table(DATA).to_reader(100))
    close(gpuirls.glm("y ~ a", kept).predict(), gpuirls.glm("y ~ a", DATA).predict())
    same_fit(gpuirls.glm(FORMULA, kept, **OPTIONS), EXPECTED)


def test_a_dataset_of_a_query_that_has_no_order_keeps_its_rows_together(path):
    kept = gpuirls.Dataset(PROJECTING["duckdb"](path).order("random()"))
    same_fit(gpuirls.glm("y ~ a", kept), gpuirls.glm("y ~ a", DATA))
    same_fit(gpuirls.glm(FORMULA, kept, **OPTIONS), EXPECTED)


@pytest.mark.parametrize("settings", [{}, {"delta.enableDeletionVectors": "true"}], ids=["plain", "deletion vectors"])
def test_a_delta_table_gives_its_live_rows(settings, tmp_path):
    write_deltalake(tmp_path, DATA[:2000], partition_by=["shop"], configuration=settings)
    write_deltalake(tmp_path, pa.Table.from_pandas(DATA[2000:], preserve_index=False), mode="append")
    DeltaTable(tmp_path).delete("a > 1")
    live = gpuirls.glm(FORMULA, DATA[DATA.a <= 1], **OPTIONS)
    fit = gpuirls.glm(FORMULA, tmp_path, **OPTIONS)
    same_fit(fit, live)
    same_fit(gpuirls.glm(FORMULA, gpuirls.Dataset(tmp_path), **OPTIONS), live)
    same_fit(gpuirls.glm(FORMULA, DeltaTable(tmp_path, version=1), **OPTIONS), EXPECTED)
    code = f"close(gpuirls.glm({FORMULA!r}, {str(tmp_path)!r}, comm=comm, **{OPTIONS}).bse, {live.bse.tolist()})"
    on_ranks(2, code)
    DeltaTable(tmp_path).delete("a > 0")
    with pytest.warns(UserWarning, match=r"changed since the fit \(the table's version\)"):
        assert len(fit.predict()) == (DATA.a <= 0).sum()


@pytest.mark.parametrize("damaged", ["_delta_log/*.json", "*.parquet"])
def test_a_damaged_delta_table_is_named(damaged, tmp_path):
    write_deltalake(tmp_path, DATA)
    next(tmp_path.glob(damaged)).write_text("{}")
    with pytest.raises(gpuirls.DataError, match=r"The Delta table .* could not be read"):
        gpuirls.glm(FORMULA, tmp_path)
