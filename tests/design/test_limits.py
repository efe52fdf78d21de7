"""What would run for ever, or out of memory, is refused before the work."""

import gzip
import tracemalloc

import formulaic
import numpy as np
import pytest

import gpuirls
from tests.support import same_fit, table

DATA = table()
NUMBERS = [f"I(a + {i})" for i in range(28)]


@pytest.mark.parametrize(
    "terms, message",
    [
        ("*".join(NUMBERS), "more than 50,000 terms"),
        (f"({'+'.join(NUMBERS)})**9", "more than 50,000 terms"),
        (f"({'+'.join(NUMBERS[:8])})**30", "degree 30"),
        (":".join(f"C(a > {i} / 100)" for i in range(25)), "crosses 25 categorical factors"),
        ("poly(a, 100000)", "degree is 100,000"),
        ("poly(a, degree=100000, raw=True)", "degree is 100,000"),
        ("bs(a, df=10**9)", "1,000,000,000 columns"),
        ("cr(a, 10**6)", "1,000,000 columns"),
        ("bs(a, degree=5000)", "degree is 5,000"),
        ("I(a * 9**9**9)", "must be finite"),
    ],
    ids=lambda value: value[:20],
)
def test_an_enormous_formula_is_refused(terms, message):
    with pytest.raises(gpuirls.DataError, match=message):
        gpuirls.glm(f"y ~ {terms}", DATA)


def test_a_power_of_terms_is_formulaics():
    terms = "(a + b:w + w + f)**3"
    assert gpuirls.glm(f"y ~ {terms}", DATA).names == tuple(formulaic.model_matrix(terms, DATA).columns)


def test_a_wide_spline_is_evaluated_in_pieces():
    data = table(60_000)
    gpuirls.glm("y ~ bs(b, df=150)", data[:3000], memory_limit="32MB")  # compiling takes memory too
    tracemalloc.start()
    gpuirls.glm("y ~ bs(b, df=150)", data, memory_limit="32MB")
    assert tracemalloc.get_traced_memory()[1] < 60_000 * 150 * 8 / 2
    tracemalloc.stop()


@pytest.mark.parametrize("rows_before", [1, 100_000])
def test_an_endless_line_is_refused(rows_before, tmp_path):
    start = gzip.compress(b"y,x\n" + b"1,2\n" * rows_before)
    (tmp_path / "data.csv.gz").write_bytes(start + gzip.compress(b"7" * 2**24) * 300)
    with pytest.raises(gpuirls.DataError, match="line is longer than 64 MiB"):
        gpuirls.glm("y ~ x", tmp_path / "data.csv.gz")


@pytest.mark.parametrize("rows, limit", [(400, None), (200_000, None), (200_000, "4MB")])
@pytest.mark.parametrize("line", ['1,2,"open', '"1,2,open', '1,2,"open\n3,4,b\n5,6,"closed"'])
def test_an_open_quote_is_named_with_its_row(line, rows, limit, tmp_path):
    (tmp_path / "data.csv").write_text("y,x,s\n" + "1,2,a\n" * 7 + line + "\n" + "3,4,some words\n" * rows)
    with pytest.raises(gpuirls.DataError, match="row 7 .* quote that is never closed"):
        gpuirls.glm("y ~ x", tmp_path / "data.csv", memory_limit=limit)


@pytest.mark.parametrize("end", ["", "\n", "\r\n", "\n\n"])
def test_an_open_quote_in_the_last_cell_is_named(end, tmp_path):
    (tmp_path / "data.csv").write_text("y,x,s\n" + "1,2,a\n3,5,b\n" * 4 + '1,2,"a' + end, newline="")
    with pytest.raises(gpuirls.DataError, match="row 8 .* quote that is never closed"):
        gpuirls.glm("y ~ x + s", tmp_path / "data.csv")


def test_inch_marks_and_a_very_long_cell_are_read(tmp_path):
    lines = DATA[["y", "a"]].assign(s="a pipe").to_csv(index=False).replace("a pipe", '5" pipe', 3).splitlines()
    lines[200] += "e" * 5_000_000
    (tmp_path / "data.csv").write_text("\n\n".join(lines))
    same_fit(gpuirls.glm("y ~ a", tmp_path / "data.csv"), gpuirls.glm("y ~ a", DATA))


def test_a_continuous_multinomial_response_is_counted():
    with pytest.raises(gpuirls.DataError, match="400 classes in 400 rows"):
        gpuirls.glm("y ~ a", DATA, family="multinomial")
    with pytest.raises(gpuirls.DataError, match="200 classes in 4,000 rows"):
        gpuirls.glm(np.arange(4000.0), np.arange(4000) % 200 / 7, family="multinomial")
