"""Files as people save them give the clean file's result, or a message that names the cause."""

import pytest

import gpuirls
from gpuirls.sources.text import parsing
from tests.support import close, same_fit, table

DATA = (
    table(300)[["y", "a", "b", "shop", "hit"]]
    .round(4)
    .replace({"north": "nörth"})
    .assign(b=lambda d: (d.b * 100).round(2))
)
CSV, FORMULA = DATA.to_csv(index=False), "y ~ a + b + shop"
LINES = CSV.splitlines()
EXPECTED = gpuirls.glm(FORMULA, DATA)
GERMAN = DATA.assign(b=DATA.b.map("{:_.2f}".format).str.replace(".", ",").str.replace("_", "."))

FORMS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows": CSV.replace("\n", "\r\n").encode(),
    "old mac": CSV.replace("\n", "\r").encode(),
    "decimal commas": DATA.to_csv(index=False, sep=";", decimal=",").encode(),
    "thousands": GERMAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted thousands": DATA.assign(b=DATA.b.map("{:,.2f}".format)).to_csv(index=False).encode(),
    "excel's hint": ("sep=|\n" + CSV.replace(",", "|")).encode(),
    "title": ("Sales by shop, 2024\nExported today,,,,\n\n" + CSV).encode(),
    "blank rows": "\n".join([*LINES[:9], "", ",,,,", "  ", *LINES[9:], ",,,,", ""]).encode(),
    "padded": CSV.replace(",", " , ").replace("\n", "\xa0\n").encode(),
    "all quoted": DATA.to_csv(index=False, quoting=1).encode(),
    "row names": "\n".join([LINES[0], *(f"r{i},{line}" for i, line in enumerate(LINES[1:]))]).encode(),
    "trailing delimiters": "\n".join([LINES[0], *(line + "," for line in LINES[1:])]).encode(),
    "line breaks in cells": DATA.assign(note='two\n"lines"').to_csv(index=False).encode(),
    "capitals": "\n".join([LINES[0].upper(), *LINES[1:]]).encode(),
    "decomposed accents": CSV.replace("ö", "o\u0308", 9).encode(),
    "spaces": DATA.to_string(index=False).encode(),
}


def fit(tmp_path, content, formula=FORMULA, **options):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return gpuirls.glm(formula, tmp_path / "data.csv", **options)


@pytest.mark.parametrize("limit", [None, "1MB"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form, limit, tmp_path):
    found = fit(tmp_path, FORMS[form], memory_limit=limit)
    same_fit(found, EXPECTED, 1e-12)
    assert found.n_dropped == 0


def test_a_legacy_code_page_is_read_with_a_warning_or_as_named(tmp_path):
    with pytest.warns(UserWarning, match="--encoding"):
        same_fit(fit(tmp_path, CSV.encode("cp1252")), EXPECTED)
    same_fit(fit(tmp_path, CSV.encode("cp850"), encoding="cp850"), EXPECTED)


def changed(row, column, value):
    cells = LINES[row + 1].split(",")
    cells[column] = value
    return "\n".join([*LINES[: row + 1], ",".join(cells), *LINES[row + 2 :]])


@pytest.mark.parametrize("word", ["", "NA", "N/A", "null", ".", "?", "#N/A", " NaN ", "-999"])
def test_spellings_of_a_gap(word, tmp_path):
    with pytest.warns(UserWarning, match="1 incomplete row"):
        same_fit(fit(tmp_path, changed(250, 1, word), na_values=["-999"]), gpuirls.glm(FORMULA, DATA.drop(250)))


def test_truths_as_a_response(tmp_path):
    text = DATA.assign(hit=DATA.hit.map({0: "FALSE", 1: "TRUE"})).to_csv()
    close(
        fit(tmp_path, text, "hit ~ a", family="binomial").params, gpuirls.glm("hit ~ a", DATA, family="binomial").params
    )


@pytest.mark.parametrize(
    "content, message",
    [
        (changed(250, 1, "pending"), "'a' holds numbers, but it is 'pending' in row 250 .*--na-values"),
        (changed(0, 1, "1.2.3"), "'1.2.3' in row 0"),
        (changed(250, 1, "1,5"), "6 cells in row 250"),
        (DATA.assign(b="$" + DATA.b.astype(str)).to_csv(), "currency"),
        ('y,a,b,shop\n1,2,"1,234",x\n2,3,"2,500",y\n', "--decimal"),
        (CSV + "Total,1,2,,3\n", "Total"),
        ("", "empty"),
        (LINES[0], "no rows"),
        ("y,a,a,b,shop\n1,2,3,4,x\n", "Two columns"),
        (b"\x1f\x8b\x08\x00broken", "could not be read"),
    ],
    ids=lambda value: value if len(value) < 20 and isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_broken_is_named(content, message, tmp_path):
    with pytest.raises(gpuirls.DataError, match=message):
        fit(tmp_path, content)


def test_codes_that_turn_to_words_far_down_the_file(tmp_path):
    data = table(40_000)[["y", "f"]].astype({"f": str})
    data.loc[39_990:, "f"] = "4+"
    with pytest.raises(gpuirls.DataError, match="'4\\+' in row 39990.*--text-columns"):
        fit(tmp_path, data.to_csv(), "y ~ f", memory_limit="2MB")
    assert fit(tmp_path, data.to_csv(), "y ~ f", text_columns=["f"]).names[-1] == "f[T.4+]"


@pytest.mark.parametrize("spelling", ["South", "south.", "ｓｏｕｔｈ"])
def test_one_level_typed_in_two_ways_gets_a_warning(spelling, tmp_path):
    with pytest.warns(UserWarning, match="fitted as two levels"):
        fit(tmp_path, CSV.replace("south", spelling, 3))


def test_cells_are_decoded_one_by_one(tmp_path):
    """Files are pasted together, and programs cut a note short in the middle of a letter."""
    with pytest.warns(UserWarning, match="--encoding"):
        same_fit(fit(tmp_path, CSV.encode().replace("ö".encode(), "ö".encode("cp1252"), 20)), EXPECTED)
    noted = DATA.assign(note="cut").to_csv().encode().replace(b"cut", b"\xe2\x81")
    same_fit(fit(tmp_path, noted), EXPECTED)
    with pytest.warns(UserWarning, match="--encoding"):
        same_fit(fit(tmp_path, noted + "# Größe\n".encode("cp1252")), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("words", [("é", "ü"), ("東京", "大阪"), ("€5", "±°²")])
def test_short_words_are_not_taken_for_another_encodings(words, encoding, tmp_path):
    data = DATA[["y"]].assign(shop=[words[hit] for hit in DATA.hit])
    same_fit(fit(tmp_path, data.to_csv().encode(encoding), "y ~ shop"), gpuirls.glm("y ~ shop", data))


def test_a_given_encoding_wins(tmp_path):
    assert "shop[T.nÃ¶rth]" in fit(tmp_path, CSV, encoding="cp1252").names
    same_fit(fit(tmp_path, CSV.encode("utf-16-be"), encoding="utf-16"), EXPECTED)
    for saved in ("utf-16", "cp1252"):
        with pytest.raises(gpuirls.DataError, match="encoding="):
            fit(tmp_path, CSV.encode(saved), encoding="utf-8")


@pytest.mark.parametrize("content", [changed(250, 1, "pending"), changed(250, 1, "1,5")], ids=["word", "ragged"])
def test_arrows_threads_are_given_no_python_object(content, tmp_path, monkeypatch):
    """One that they let go of while the interpreter shuts down aborts the process."""
    calls, read_csv = [], parsing.csv.read_csv
    monkeypatch.setattr(parsing.csv, "read_csv", lambda *given: calls.append(given) or read_csv(*given))
    with pytest.raises(gpuirls.DataError):
        fit(tmp_path, content)
    assert calls and all(buffer.is_mutable for buffer, *_ in calls)  # a view of Python's bytes is not
    assert not any(read.use_threads and parse.invalid_row_handler for _, read, parse, _ in calls)


def test_a_dataset_tells_codes_apart_or_warns_whichever_fit_came_first(tmp_path):
    DATA.assign(code=["7", "07", "8"] * 100).to_csv(tmp_path / "data.csv")
    kept = gpuirls.Dataset(tmp_path / "data.csv")
    gpuirls.glm("y ~ code", kept)
    for _ in range(2):
        with pytest.warns(UserWarning, match="both '7' and '07'"):
            gpuirls.glm("y ~ C(code)", kept)
