import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpuirls
from gpuirls.design.store import Spilled, Store
from gpuirls.sources.text.reader import TextFile
from tests.support import close, same_fit, table

DATA = table(3000).assign(grade=lambda d: pd.Categorical(d.kind, ["z", "x", "y"]), flag=lambda d: d.a > 0)
KNOTS = [13, 16]


def halve(x):
    return x / 2


@pytest.mark.parametrize(
    "terms",
    [
        "a * shop", "shop * kind * a", "shop:kind", "0 + shop + kind", "0 + a:shop + b", "shop + shop:a", "grade + flag", "C(f):a + C(visit)",
        "C(shop, contr.treatment('south')) + C(kind, contr.sum) * a", "C(f, contr.poly) + C(shop, levels=['south', 'east', 'north'])",
        "poly(a, 3) * shop", "center(a):scale(b) + np.log(w)", "bs(b, df=6) + cr(a, df=4, constraints='center')",
        "0 + bs(b, df=5, include_intercept=True) + shop", "bs(b, knots=KNOTS) + halve(a)", "I(a**2) + {a * b} + I(shop == 'east')",
        "scale(center(b) ** 2)", "(a + b + shop) ** 2 - a:b",
    ],
)  # fmt: skip
def test_columns_are_formulaics_also_in_chunks(terms):
    matrix = formulaic.model_matrix(terms, DATA, context={"KNOTS": KNOTS, "halve": halve})
    fit = gpuirls.glm(f"y ~ {terms}", DATA, memory_limit="1MB")
    same_fit(fit, gpuirls.glm(matrix.astype(float), DATA.y, intercept=False))
    close(fit.predict(DATA[5:9]), matrix.to_numpy(float)[5:9] @ fit.params)


def test_every_kind_of_table(tmp_path):
    data = DATA[["y", "a", "f", "shop"]]
    data.to_parquet(tmp_path / "one.parquet")
    data.to_parquet(tmp_path / "hive", partition_cols=["shop", "f"])
    data.to_feather(tmp_path / "one.arrow")
    data.to_csv(tmp_path / "one.tsv.gz", sep="\t")
    data.to_csv(tmp_path / "one.csv.zip", index=False)
    np.save(tmp_path / "one.npy", data.to_records(index=False, column_dtypes={"shop": "U5"}))
    tables = [
        pl.from_pandas(data),
        pl.from_pandas(data).lazy().with_columns(pl.col("shop").cast(pl.Categorical)),
        pa.table(data),
        data.to_dict("list"),
    ]
    tables += [
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype(object),
        *tmp_path.iterdir(),
        [tmp_path / "one.par*"],
    ]
    for source in tables:
        same_fit(gpuirls.glm("y ~ a + f + shop", source), gpuirls.glm("y ~ a + f + shop", data))


def test_incomplete_rows_are_dropped_with_a_warning_and_their_levels_too():
    data = DATA.assign(
        a=DATA.a.where(DATA.shop != "north"), f=DATA.f.astype("Int64").where(DATA.index != 1), unused=np.nan
    )
    kept = data.a.notna() & data.f.notna() & (data.b >= 10.5)
    with pytest.warns(UserWarning, match=f"{(~kept).sum():,} incomplete rows"):
        fit = gpuirls.glm("y ~ a + shop + C(f) + np.sqrt(b - 10.5)", data, weights=DATA.w.to_numpy())
    same_fit(fit, gpuirls.glm("y ~ a + shop + C(f) + np.sqrt(b - 10.5)", DATA[kept], weights="w"))
    assert "incomplete rows dropped" in fit.summary() and (np.isnan(fit.predict()) == ~kept).all()
    with pytest.raises(gpuirls.DataError, match="'f' is missing.*row 1"):
        gpuirls.glm("y ~ f", data, missing="raise")


def test_offsets_odd_names_and_narrow_integers():
    data = DATA.rename(columns={"a": "Sepal.Length", "b": "my b"}).assign(small=DATA.f.astype("int8") * 40)
    expected = gpuirls.glm(
        "count ~ a + np.log(b) + I(1600 * f**2)", DATA, family="poisson", offset=np.log(DATA.w)
    ).params
    terms = "count ~ Sepal.Length + np.log(`my b`) + I(small**2)"
    close(gpuirls.glm(f"{terms} + offset(log(w))", data, family="poisson").params, expected)
    close(gpuirls.glm(terms, data, family="poisson", offset="np.log(w)").params, expected)


@pytest.mark.parametrize("words", [("no", "yes"), ("FALSE", "True"), ("alive", "dead"), (False, True)])
def test_a_binary_response_in_words(words):
    data = DATA.assign(hit=np.take(words, DATA.hit))
    same_fit(gpuirls.glm("hit ~ a", data, family="binomial"), gpuirls.glm("hit ~ a", DATA, family="binomial"))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ shpo", "no column 'shpo'. Did you mean 'shop'"),
        ("y ~ np.log(Cost)", "Did you mean 'cost'"),
        ("y ~ a +* b", "could not be parsed"),
        ("~ a", "needs a response"),
        ("y ~ 0", "no columns"),
        ("shop ~ a", "must hold numbers"),
        ("y ~ I(a - a.mean())", "more than one row at a time"),
        ("y ~ spline(a)", "not a known function"),
        ("y ~ np.log(hit)", r"np.log\(hit\).* is -inf in row"),
        ("y ~ dirty", "'dirty' holds numbers, but it is 'unknown' in row 17"),
    ],
)
def test_bad_formulas_are_named(formula, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.glm(formula, DATA.assign(dirty=DATA.a.astype(str).where(DATA.index != 17, "unknown")))


def test_a_formula_cannot_change_the_callers_data():
    data = {"y": DATA.y.to_numpy().copy(), "a": DATA.a.to_numpy().copy()}
    with pytest.raises(gpuirls.DataError):
        gpuirls.glm("y ~ np.add(a.values, 1, a.values)", data)
    assert (data["a"] == DATA.a).all()


def test_a_factor_is_never_expanded_and_an_id_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.standard_normal(300_000), "store": rng.integers(0, 500, 300_000), "id": np.arange(300_000)}
    )
    gpuirls.glm("y ~ C(store)", data[:9000])
    tracemalloc.start()
    fit = gpuirls.glm("y ~ 0 + C(store)", data)
    with pytest.raises(gpuirls.DataError, match=r"C\(id\) has more than 250,000 levels"):
        gpuirls.glm("y ~ C(id)", data)
    with pytest.raises(gpuirls.DataError, match=r"columns, [\d,]+ of them from C\(store\):C\(id % 999\)"):
        gpuirls.glm("y ~ C(store):C(id % 999)", data)
    assert tracemalloc.get_traced_memory()[1] < 60e6
    tracemalloc.stop()
    close(fit.params, data.groupby("store").y.mean())


def test_data_beyond_the_limit_streams_from_a_scratch_file_that_leaves_no_trace(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    data, parsed, parse = table(100_000), [], TextFile._chunk
    data[["hit", "a", "b", "w", "shop"]].to_csv(tmp_path / "data.csv", index=False)
    monkeypatch.setattr(
        TextFile, "_chunk", lambda self, text, *args: parsed.append(len(text)) or parse(self, text, *args)
    )
    expected = gpuirls.glm("hit ~ a + scale(b) + shop", data, weights="w", family="binomial")
    stored, keep = [], Store.keep
    monkeypatch.setattr(Store, "keep", lambda *args: stored.append(keep(*args)) or stored[-1])
    options = {"weights": "w", "family": "binomial", "memory_limit": "4MB"}
    fit = gpuirls.glm("hit ~ a + scale(b) + shop", tmp_path / "data.csv", **options)
    in_memory = sum(part.nbytes for part in stored[-1] if not isinstance(part, Spilled))
    assert in_memory <= 1e6 < sum(part.nbytes for part in stored[-1]) - in_memory
    same_fit(fit, expected)
    assert sum(parsed) <= (tmp_path / "data.csv").stat().st_size and not list(scratch.iterdir())


def test_an_exact_median_of_rows_on_disk():
    data = table(30_000)
    same_fit(*(gpuirls.rlm("y ~ a + shop", data, memory_limit=limit) for limit in ("1MB", None)))
