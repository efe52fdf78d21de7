"""Compressed text, workbooks, and the files of Stata, SAS and SPSS give the answer of the same rows in pandas."""

import bz2
import datetime
import gzip
import lzma
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import gpuirls
from tests.support import close, on_ranks, same_fit, table

DATA = table(3000)[["y", "a", "shop", "hit", "visit"]]
FORMULA = "y ~ a + shop + C(visit)"
EXPECTED = gpuirls.glm(FORMULA, DATA)
CSV = DATA.to_csv(index=False).encode()
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "lz4": lambda content: pa.compress(content, "lz4", asbytes=True),
}


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compressed_text_is_read_whole_or_refused(suffix, tmp_path):
    compress, path = COMPRESSORS[suffix], tmp_path / f"data.csv.{suffix}"
    path.write_bytes(compress(CSV[:5000]) + compress(CSV[5000:]))  # as parallel compressors write it
    (tmp_path / "backup.tar.bz2").write_bytes(bz2.compress(bytes(99)))
    (tmp_path / "codebook.xlsx").write_bytes(b"PK\x03\x04")
    same_fit(gpuirls.glm(FORMULA, tmp_path, memory_limit="1MB"), EXPECTED, 1e-12)
    path.write_bytes(compress(CSV)[:-50])
    with pytest.raises(gpuirls.DataError, match=f"data.csv.{suffix} could not be read"):
        gpuirls.glm(FORMULA, path)


SHOPS = {1: "south", 2: "north", 5: "east", 9: "unused"}
CODED = DATA.assign(shop=DATA.shop.map({label: code for code, label in SHOPS.items()}))
LABELLED = DATA.assign(shop=pd.Categorical(DATA.shop, ["south", "north", "east"]))
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt", "por"])
def test_a_statistics_package_s_file(suffix, tmp_path):
    write = {**WRITERS, "xpt": pyreadstat.write_xport, "por": pyreadstat.write_por}[suffix]
    data = DATA.astype({"visit": float}).rename(columns=str.upper).assign(SHOP=DATA.shop.mask(DATA.index == 5, ""))
    write(data, str(path := tmp_path / f"data.{suffix}"))
    with pytest.warns(UserWarning, match="1 in SHOP"):
        fit = gpuirls.glm(FORMULA.upper(), path, memory_limit="1MB")
    expected = gpuirls.glm(FORMULA.upper(), data.drop(5))
    same_fit(fit, expected, 1e-10)
    close(np.delete(fit.predict(), 5), expected.predict())


@pytest.mark.parametrize("suffix", WRITERS)
def test_value_labels_are_levels_in_the_order_of_their_codes(suffix, tmp_path):
    labels = {"shop": SHOPS, "hit": {0: "yes, a miss", 1: "a hit"}, "visit": {3: "last"}}
    WRITERS[suffix](CODED, str(path := tmp_path / f"data.{suffix}"), variable_value_labels=labels)
    fit = gpuirls.glm("hit ~ a + shop", path, family="binomial", memory_limit="1MB")
    expected = gpuirls.glm("hit ~ a + shop", LABELLED, family="binomial")
    same_fit(fit, expected)
    close(fit.predict(DATA), expected.predict())
    close(expected.predict(path), expected.predict())
    close(gpuirls.glm("y ~ shop", CODED).predict(path), gpuirls.glm("y ~ shop", CODED).predict())  # fitted as a number
    same_fit(gpuirls.wls("hit ~ a", path), gpuirls.wls("hit ~ a", DATA))

    with pytest.warns(UserWarning, match=r"'visit' .* without its labels \(3 is 'last'\)"):
        same_fit(gpuirls.glm("y ~ visit", path), gpuirls.glm("y ~ visit", DATA))
    as_factor = gpuirls.glm("y ~ visit", path, text_columns=["visit"])
    assert as_factor.names == ("Intercept", "visit[T.0]", "visit[T.1]", "visit[T.2]")


def test_codes_that_share_a_label_stay_apart_also_over_ranks(tmp_path):
    labels = {"shop": {1: "other", 2: "north", 5: "other"}}
    pyreadstat.write_sav(CODED, str(tmp_path / "data.sav"), variable_value_labels=labels, row_compress=True)
    code = f"""
        fit = gpuirls.glm("y ~ a + shop", "data.sav", comm=comm, memory_limit="1MB")
        assert fit.names[2:] == ("shop[T.north]", "shop[T.other (5)]") and fit.nobs == 3000
        close(fit.params, {gpuirls.glm("y ~ a + shop", LABELLED).params.tolist()})
        """
    on_ranks(2, code, cwd=tmp_path)


def test_a_workbook_is_read_as_untidy_text_is(tmp_path):
    book = openpyxl.Workbook()  # its first sheet stays empty
    sheet = book.create_sheet("Sales")
    for row in [
        ["Sales, by shop"],
        [],
        list(DATA),
        *DATA[:300].values.tolist(),
        [None] * 5,
        [1.5, "#N/A", "east", 1, 1],
    ]:
        sheet.append(row)
    book.create_sheet("Notes").append(["Checked"])
    book.save(path := tmp_path / "data.xlsx")
    with pytest.warns(UserWarning) as caught:
        same_fit(gpuirls.glm(FORMULA, path), gpuirls.glm(FORMULA, DATA[:300]), 1e-12)
    assert "1 in a" in str(caught[0].message) and "Only the sheet 'Sales'" in str(caught[1].message)
    sheet.append(["Total", 1, None, 2, 3])
    book.save(path)
    with pytest.raises(gpuirls.DataError, match="row of totals"):
        gpuirls.glm("a ~ hit", path)


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_a_decimal_mark_holds_for_a_sheets_text_and_leaves_its_numbers(tmp_path):
    path = workbook(tmp_path / "data.xlsx", [["y", "note"], ["1,125", "a\rb"], [2.375, ""], ["4,000", ""]])
    close(gpuirls.glm("y ~ 1", path, decimal=",").params, [2.5])
    with pytest.warns(UserWarning, match="'1,125', in which ',' is taken to separate thousands"):
        gpuirls.glm("y ~ 1", path)
    close(gpuirls.glm("y ~ 1", workbook(path, [["y"], ["1,125"], [2.375], ["4,0"]])).params, [2.5])


def test_long_durations_are_known_for_times(tmp_path):
    rows = [[y, datetime.timedelta(hours=30 * (1 + at % 3))] for at, y in enumerate(DATA.y[:30].tolist())]
    with pytest.warns(UserWarning, match="wait holds dates or times"):
        gpuirls.glm("y ~ wait", workbook(tmp_path / "data.xlsx", [["y", "wait"], *rows]))


@pytest.mark.parametrize("suffix", ["xls", "dta", "sav"])
def test_text_under_another_format_s_suffix_is_still_text(suffix, tmp_path):
    (tmp_path / f"data.{suffix}").write_bytes(CSV)
    same_fit(gpuirls.glm(FORMULA, tmp_path / f"data.{suffix}"), EXPECTED)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    pyreadstat.write_dta(DATA, str(tmp_path / "data.dta"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(
        gpuirls.DataError, match=r'data.dta needs pyreadstat. Install it with pip install ".\[formats\]"'
    ):
        gpuirls.glm(FORMULA, tmp_path)
