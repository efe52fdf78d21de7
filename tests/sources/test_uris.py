"""Object stores and fsspec's file systems give the answer of the same rows in pandas, and no message shows a secret."""

import gzip
import io
import pickle
import traceback
import zipfile
from urllib.parse import quote

import fsspec
import numpy as np
import pytest
from deltalake import write_deltalake

import gpuirls
from gpuirls.cli import main
from gpuirls.sources.paths import with_secrets_hidden, without_secrets
from tests.object_store import KEY, SECRET, object_store
from tests.support import close, on_ranks, same_fit, table

DATA = table(3000)[["y", "a", "b", "shop"]]
FORMULA = "y ~ a + b + shop"
EXPECTED = gpuirls.glm(FORMULA, DATA)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


@pytest.fixture(scope="module")
def store():
    with object_store() as store:
        store.put("lake/one [1].parquet", written(lambda file: DATA.to_parquet(file, row_group_size=1000)))
        store.put("lake/one.csv", DATA.to_csv().encode())
        store.put("lake/one.csv.gz", gzip.compress(DATA.to_csv().encode()))
        store.put("lake/one.arrow", written(DATA.to_feather))
        store.put("lake/one.dta", written(DATA.to_stata))
        store.put("lake/one.npy", written(lambda file: np.save(file, DATA.to_records(column_dtypes={"shop": "U5"}))))
        for shop, rows in DATA.groupby("shop"):
            store.put(f"lake/sales/shop={shop}/0.parquet", written(rows.drop(columns="shop").to_parquet))
        store.put("lake/sales/_temporary/0.parquet", b"half written")
        store.put("lake/sales/README.txt", b"Sales by shop")
        yield store


@pytest.mark.parametrize(
    "place",
    [
        "one [1].parquet",
        "one.csv",
        "one.csv.gz",
        "one.arrow",
        "one.dta",
        "one.npy",
        "sales",
        "sales/",
        "sales/shop=*/*.parquet",
        "**/shop=*",
    ],
)
def test_each_kind_of_file_on_s3(place, store):
    same_fit(gpuirls.glm(FORMULA, store.uri(f"lake/{place}")), EXPECTED, 1e-11)


def test_ranks_and_datasets_take_their_keys_from_the_environment(store):
    with gpuirls.Dataset("s3://lake/sales") as data:
        gpuirls.glm("y ~ a", data)
        same_fit(gpuirls.glm(FORMULA, data), EXPECTED)
    code = f"""
        for place in ("s3://lake/sales", "s3a://lake/one.csv"):
            close(gpuirls.glm({FORMULA!r}, place, comm=comm).bse, {EXPECTED.bse.tolist()})
        """
    on_ranks(2, code)


def test_a_delta_table_on_s3(store, tmp_path):
    write_deltalake(tmp_path, DATA.assign(y=0.0))
    write_deltalake(tmp_path, DATA, mode="overwrite")
    for path in (path for path in tmp_path.rglob("*") if path.is_file()):
        store.put(f"lake/logs/delta/{path.relative_to(tmp_path)}", path.read_bytes())
    same_fit(gpuirls.glm(FORMULA, store.uri("lake/logs/delta")), EXPECTED)
    for place in ("lake/logs", "lake/logs/delta/*.parquet"):
        with pytest.raises(gpuirls.DataError, match="s3://lake/logs/delta is a Delta table"):
            gpuirls.glm(FORMULA, store.uri(place))


def shown(call):
    """All that a user would see of its error."""
    with pytest.raises(gpuirls.DataError) as caught:
        call()
    text = "".join(traceback.format_exception(caught.value))
    assert not any(secret in text for secret in (KEY, "AKIAWRONG", SECRET, quote(SECRET, safe="")))
    return str(caught.value)


@pytest.mark.parametrize("place", ["one [1].parquet", "one.csv", "one.csv.gz"])
def test_a_dropped_connection_gives_the_whole_answer_or_an_error(place, store):
    try:
        store.drops = 1  # the client tries again
        same_fit(gpuirls.glm(FORMULA, store.uri(f"lake/{place}")), EXPECTED, 1e-11)
        assert store.drops == 0
        store.drops = 1000
        assert shown(lambda: gpuirls.glm(FORMULA, store.uri(f"lake/{place}"))).startswith(
            f"s3://lake/{place} could not be read"
        )
    finally:
        store.drops = 0


def test_no_secret_reaches_a_message_or_a_saved_fit(store, tmp_path, capsys):
    refused = store.uri("lake/sales", key="AKIAWRONG")
    message = shown(lambda: gpuirls.glm(FORMULA, refused))
    assert message.startswith("s3://lake/sales could not be read") and "ACCESS_DENIED" in message
    assert shown(lambda: gpuirls.glm(FORMULA, store.uri("lake/none"))) == "There is no file s3://lake/none."
    assert "of s3://lake/one.csv" in shown(lambda: gpuirls.glm("y ~ a", store.uri("lake/one.csv"), family="poisson"))
    shown(lambda: gpuirls.glm(FORMULA, store.uri("lake/sales") + "&unknown=1"))
    shown(lambda: gpuirls.glm(FORMULA, store.uri("lake/sales").replace("s3:", "nowhere:")))

    saved = tmp_path / "lake.fit"
    assert main(["fit", refused, "--formula", FORMULA]) == 2
    assert main(["fit", store.uri("lake/sales"), "--formula", FORMULA, "--json", "--save", str(saved)]) == 0
    with zipfile.ZipFile(saved) as archive:
        contents = b"".join(map(archive.read, archive.namelist()))
    fit = gpuirls.glm(FORMULA, store.uri("lake/sales"))
    for content in (contents, pickle.dumps(fit), "".join(capsys.readouterr()).encode(), fit.summary().encode()):
        assert b"secret" not in content and b"AKIA" not in content


@pytest.mark.parametrize(
    "uri, expected",
    [
        ("s3://key:12/secret@bucket/a.csv", "s3://bucket/a.csv"),
        ("s3://key:a/secret@bucket/a@b.csv", "s3://bucket/a@b.csv"),
        ("sftp://me:p@ss?secret@host/a.csv", "sftp://host/a.csv"),
        ("https://host:8080/a@b/c.csv?signature=secret@", "https://host:8080/a@b/c.csv"),
        ("abfs://box@account/a.csv?sig=a%2Fsecret", "abfs://account/a.csv"),
        ("zip://a.csv::gs://key:secret@bucket/all.zip", "zip://a.csv::gs://bucket/all.zip"),
    ],
)
def test_how_a_uri_is_shown(uri, expected):
    assert without_secrets(uri) == expected
    assert "secret" not in with_secrets_hidden(f"Cannot parse {uri}", uri)


def test_fsspec_s_file_systems(tmp_path):
    memory = fsspec.filesystem("memory")
    for shop, rows in DATA.groupby("shop"):
        memory.pipe(f"/{tmp_path.name}/shop={shop}/0.csv", rows.drop(columns="shop").to_csv().encode())
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("first.parquet", written(DATA[:1000].to_parquet))
        archive.writestr("second.parquet", written(DATA[1000:].to_parquet))
    DATA.to_csv(tmp_path / "a b.csv")
    for uri in (f"memory://{tmp_path.name}", f"zip://*.parquet::{tmp_path}/all.zip", (tmp_path / "a b.csv").as_uri()):
        fit = gpuirls.glm(FORMULA, uri)
        same_fit(fit, EXPECTED)
    close(fit.predict(), EXPECTED.predict())
