"""One random table, with every type of column, gives one answer by every source, alone and in a `Dataset`."""

import datetime
import re
import uuid
import warnings
from decimal import Decimal
from typing import NamedTuple

import dask.dataframe as dd
import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pyreadstat
import pytest
from deltalake import write_deltalake
from pyarrow import ipc

import gpuirls
from tests.support import close

GRADES = {1: "low", 2: "medium", 3: "high"}  # not in the order of the alphabet
LONG_ID = 123_456_789_012_345_678
SMALL_LIMIT = "1MB"  # so that columns are read in several chunks


def random_table(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(600, 900))

    def drawn(values, gaps=0.0):
        picked = pd.Series(values, dtype=object).take(rng.integers(0, len(values), rows)).reset_index(drop=True)
        return picked.mask(rng.random(rows) < gaps, None)

    days = [datetime.date(2020, 1, 1) + datetime.timedelta(int(day)) for day in rng.choice(400, 3, replace=False)]
    code = rng.integers(1, 4, rows)
    frame = pd.DataFrame(
        {
            "x": np.where(rng.random(rows) < 0.02, np.nan, rng.normal(size=rows).round(6)),
            "income": np.where(rng.random(rows) < 0.05, -99.0, rng.gamma(2, size=rows).round(3)),
            "firm": rng.integers(0, 30, rows),
            "member": drawn([True, False], 0.02).astype("boolean"),
            "town": drawn(["Köln", "Zürich", "St. Malo, West"], 0.02).astype("string"),
            "mixed": drawn(["1", "2", "3", "4", "5+"]).astype("string"),
            "code": code,
            "grade": pd.Categorical.from_codes(code - 1, list(GRADES.values()), ordered=True),
            "day": drawn(days, 0.02),
            "moment": pd.to_datetime(drawn(days)).dt.tz_localize("Asia/Tokyo").dt.as_unit("us"),
            "price": drawn([Decimal(cents).scaleb(-2) for cents in (25, 35, 57, 114)], 0.02),
            # The first chunks have only short ones.
            "account": [Decimal(int(k) + LONG_ID * (row > 300)) for row, k in enumerate(rng.integers(0, 6, rows))],
            "token": drawn([uuid.UUID(bytes=rng.bytes(16)) for _ in range(5)]),
        }
    )
    return frame.assign(y=(np.nan_to_num(frame.x) + code + frame.firm % 3 + rng.normal(size=rows)).round(6))


class Query(NamedTuple):
    formula: str
    options: dict = {}

    def uses(self, columns):
        return bool(set(re.findall(r"\w+", f"{self.formula} {self.options}")) & set(columns))


QUERIES = [
    Query("y ~ x + income"),
    Query("y ~ x | firm"),
    Query("y ~ firm"),
    Query("y ~ x", {"cov": "cluster", "groups": "firm"}),
    Query("y ~ C(member) + np.where(member, x, 0)"),
    Query("y ~ I(~member & (x > 0))"),
    Query("y ~ town * x"),
    Query("y ~ I(town == 2)"),
    Query("y ~ x | mixed"),
    Query("y ~ C(mixed)"),
    Query("y ~ grade"),
    Query("y ~ C(grade, contr.poly) + x"),
    Query("y ~ x", {"weights": "grade != 'high'"}),
    Query("grade ~ x", {"family": "ordinal"}),
    Query("town ~ x", {"family": "ordinal"}),
    Query("y ~ C(day)"),
    Query("y ~ day"),
    Query("y ~ I(day.dt.dayofyear)"),
    Query("y ~ C(moment)"),
    Query("y ~ I(moment.dt.day)"),
    Query("y ~ I(price > 0.35) + I(price * x)"),
    Query("y ~ C(price)"),
    Query("y ~ x | account"),
    Query("y ~ C(token)"),
    Query("y ~ x | token"),
]
# What a source cannot hold is left out of its queries. These have no counterpart elsewhere, or another message.
FURTHER = [Query("y ~ mixed"), Query("grade ~ x", {"family": "poisson"}), Query("y ~ I(x * (grade != 2))")]
DATE_PARTS = [query for query in QUERIES if ".dt." in query.formula]


def as_arrow(frame):
    tokens = pa.array([token.bytes for token in frame.token], pa.uuid())
    return pa.table(frame.drop(columns="token")).append_column("token", tokens).replace_schema_metadata()


def as_polars(frame):
    table = pl.from_arrow(as_arrow(frame).drop(["token", "grade"]))
    grade = pl.Series("grade", frame.grade.tolist(), pl.Enum(list(GRADES.values())))
    return table.with_columns(grade, pl.col("account").cast(pl.Int128), token=pl.Series(list(map(str, frame.token))))


def as_duckdb(frame):
    connection = duckdb.connect()
    connection.execute("set timezone = 'Asia/Tokyo'")
    connection.register("given", as_arrow(frame))
    enum = f"enum{tuple(GRADES.values())}"
    return connection.sql(f"select * replace (grade::{enum} as grade) from given order by random()")


def saved(name, write):
    def source(frame, folder):
        write(frame, str(folder / name))
        return folder / name

    return source


def write_ipc(frame, path):
    table = as_arrow(frame)
    with ipc.new_file(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=200)


def write_partitions(frame, path):
    pq.write_to_dataset(as_arrow(frame), path, partition_cols=["member", "firm"])


def write_european(frame, path):
    frame.astype({"price": float}).to_csv(path, sep=";", decimal=",", encoding="utf-16")


def labelled(write):
    def with_labels(frame, path):
        held = frame[["y", "x", "income", "firm"]].assign(grade=frame.code, town=frame.town.fillna("").astype(object))
        write(held.assign(mixed=frame.mixed.astype(object)), path, variable_value_labels={"grade": GRADES})

    return with_labels


def in_memory(frame, folder):
    with fsspec.open(uri := f"memory://{folder.name}/table.parquet", "wb") as file:
        pq.write_table(as_arrow(frame), file)
    return uri


NOT_IN_DELTA = ("token", "grade", "moment")
NOT_IN_PACKAGES = ("member", "day", "moment", "price", "account", "token")
SOURCES = {
    "pandas on Arrow": (lambda frame, _: as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype), ()),
    "dict": (lambda frame, _: dict(frame.items()), ()),
    "Arrow": (lambda frame, _: as_arrow(frame), ()),
    "Arrow dataset": (lambda frame, _: ds.dataset(as_arrow(frame)), ()),
    "Polars": (lambda frame, _: as_polars(frame), ()),
    "lazy Polars": (lambda frame, _: as_polars(frame).lazy(), ()),
    "DuckDB": (lambda frame, _: as_duckdb(frame), ()),
    "Dask": (lambda frame, _: dd.from_pandas(as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype), 3), ()),
    "Parquet": (saved("t.parquet", lambda frame, path: pq.write_table(as_arrow(frame), path, 250)), ()),
    "Parquet by pandas": (saved("t.parquet", lambda frame, path: frame.drop(columns="token").to_parquet(path)), ("token",)),
    "Parquet by Polars": (saved("t.parquet", lambda frame, path: as_polars(frame).drop("account").write_parquet(path)), ("account",)),
    "partitions": (saved("t", write_partitions), ()),
    "IPC": (saved("t.arrow", write_ipc), ()),
    "URI": (in_memory, ()),
    "Delta": (saved("t", lambda frame, path: write_deltalake(path, as_arrow(frame).drop(list(NOT_IN_DELTA)))), NOT_IN_DELTA),
    "CSV": (saved("t.csv", lambda frame, path: frame.to_csv(path)), ("grade",)),
    "European CSV": (saved("t.csv.gz", write_european), ("grade",)),
    "Excel": (saved("t.xlsx", lambda frame, path: frame.astype({"account": str, "price": float, "moment": str}).to_excel(path)), ("grade",)),
    "Stata": (saved("t.dta", labelled(pyreadstat.write_dta)), NOT_IN_PACKAGES),
    "SPSS": (saved("t.sav", labelled(pyreadstat.write_sav)), NOT_IN_PACKAGES),
}  # fmt: skip
TEXT_SOURCES = ("CSV", "European CSV", "Excel")


class Outcome(NamedTuple):
    messages: list
    names: tuple = ()
    numbers: np.ndarray = np.zeros(1)


def outcome(query, data, **reading):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            fit = gpuirls.glm(query.formula, data, **query.options, **reading)
        except gpuirls.DataError as error:
            return Outcome([str(error)])
    return Outcome(sorted(str(own.message) for own in caught), fit.names, np.r_[fit.params, fit.bse, np.log(fit.nobs)])


def assert_same(found, expected, query):
    def gist(messages):
        """Less the advice that only a text file needs, and the example, which depends on the rows' order."""
        return [re.sub(r" If .*keep_default_na.*|such as '[^']*'", "", message) for message in messages]

    assert (gist(found.messages), found.names) == (gist(expected.messages), expected.names), query
    close(found.numbers, expected.numbers, 1e-7)


@pytest.fixture(scope="module", params=[1, 2])
def case(request):
    frame = random_table(request.param)
    cleaned = frame.assign(income=frame.income.mask(frame.income == -99))
    return request.param, frame, [outcome(query, cleaned) for query in QUERIES]


def test_pandas_gives_the_fit_of_plain_columns(case):
    _, frame, outcomes = case
    plain = frame.assign(account=frame.account.map(str), price=frame.price.astype(float))
    for query, found in zip(QUERIES, outcomes, strict=True):
        assert bool(found.names) == (query.formula not in ("y ~ I(town == 2)", "town ~ x")), found.messages
        if query.uses(["account", "price"]):
            assert_same(found, outcome(query, plain), query)


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_one_answer_alone_and_after_any_other_fits(name, case, tmp_path):
    seed, frame, outcomes = case
    make, lacking = SOURCES[name]
    data, reading = make(frame, tmp_path), {"na_values": [-99], "memory_limit": SMALL_LIMIT}
    alone = []
    for query, expected in zip(QUERIES, outcomes, strict=True):
        if not query.uses(lacking) and not (name in TEXT_SOURCES and query in DATE_PARTS):
            assert_same(found := outcome(query, data, **reading), expected, query)
            alone.append((query, found))
    alone += [(query, outcome(query, data, **reading)) for query in FURTHER if not query.uses(lacking)]

    with gpuirls.Dataset(data, **reading) as kept:
        for place in np.random.default_rng([seed, *name.encode()]).permutation(len(alone)):
            query, expected = alone[place]
            assert_same(outcome(query, kept), expected, query)
