"""A labelled column is its codes or its labels, by how a formula uses it, and files are joined by code."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import gpuirls
from gpuirls.sources.packages import PackageFile
from tests.support import close, on_ranks, same_fit, table

DATA = table(600)[["y", "a", "f"]]
LABELS = {1: "seldom", 2: "often", 3: "always"}
WORDED = DATA.assign(f=pd.Categorical(DATA.f.map(LABELS), list(LABELS.values())))


def saved(path, data=DATA, **labels):
    pyreadstat.write_sav(data.reset_index(drop=True), str(path), variable_value_labels=labels)
    return path


@pytest.mark.parametrize(
    "term",
    ["I(a * (f != 2))", "I(2 <= f)", "np.log(f)", "I(f^2)", "center(f)", "np.isin(f, [1, 3])", "I(f.isin([1]))",
     "np.where(a > 0, f, 0)"],
)  # fmt: skip
def test_arithmetic_and_comparisons_with_numbers_use_the_codes(term, tmp_path):
    fit, expected = gpuirls.glm(f"y ~ {term}", saved(tmp_path / "d.sav", f=LABELS)), gpuirls.glm(f"y ~ {term}", DATA)
    same_fit(fit, expected)
    DATA.to_csv(tmp_path / "d.csv")
    close(fit.predict(tmp_path / "d.csv"), expected.predict())


def test_one_fit_may_use_both_the_labels_and_the_codes(tmp_path):
    path = saved(tmp_path / "d.sav", f=LABELS)
    fit = gpuirls.glm("y ~ f + I(a * (f == 2)) + I(a * (f == 'always'))", path, weights="f + 1")
    columns = WORDED.assign(two=DATA.a * (DATA.f == 2), three=DATA.a * (DATA.f == 3))
    expected = gpuirls.glm("y ~ f + two + three", columns, weights=DATA.f + 1)
    assert fit.names[1:3] == ("f[T.often]", "f[T.always]")
    close(fit.params, expected.params)
    close(fit.predict(), expected.predict())


def test_a_text_code_and_a_label_among_numbers_are_understood(tmp_path):
    data = DATA.assign(side=np.where(DATA.a > 0, "L", "R"))
    path = saved(tmp_path / "d.sav", data, side={"L": "left", "R": "right"}, f={3: "refused"})
    with pytest.warns(UserWarning, match="without its labels"):
        fit = gpuirls.glm("y ~ I(side == 'L') + I(f == 'refused')", path)
    close(fit.params, gpuirls.glm("y ~ I(side == 'L') + I(f == 3)", data).params)


@pytest.mark.parametrize("gap", [3, "always", "3.0"])
def test_na_values_takes_a_code_or_its_label(gap, tmp_path):
    with pytest.warns(UserWarning, match="incomplete"):
        fit = gpuirls.glm("y ~ f", saved(tmp_path / "d.sav", f=LABELS), na_values=[gap])
    same_fit(fit, gpuirls.glm("y ~ f", WORDED[DATA.f != 3]))


def test_a_gap_code_needs_no_label(tmp_path):
    with pytest.warns(UserWarning, match="incomplete"):
        fit = gpuirls.glm("y ~ f", saved(tmp_path / "d.sav", f={1: "seldom", 2: "often"}), na_values=[3])
    same_fit(fit, gpuirls.glm("y ~ f", WORDED[DATA.f != 3]))


def two_waves(folder, second_labels, second=DATA[300:]):
    return [saved(folder / "a.sav", DATA[:300], f=LABELS), saved(folder / "b.sav", second, f=second_labels)]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("labels", [{}, {2: "often"}, LABELS])
def test_waves_that_agree_are_joined_in_silence(labels, tmp_path):
    waves = two_waves(tmp_path, labels)
    for paths in (waves, waves[::-1]):
        same_fit(gpuirls.glm("y ~ f", paths), gpuirls.glm("y ~ f", WORDED))


def test_waves_that_word_a_label_differently_are_joined_by_code(tmp_path):
    waves = two_waves(tmp_path, {1: "Rarely", 2: "Often", 3: "Always"})
    with pytest.warns(UserWarning, match="'f': 1 is 'seldom' in one file and 'Rarely' in another.*by code"):
        same_fit(gpuirls.glm("y ~ f", waves), expected := gpuirls.glm("y ~ f", WORDED))
    on_ranks(2, f"close(gpuirls.glm('y ~ f', '*.sav', comm=comm).params, {expected.params.tolist()})", cwd=tmp_path)


def test_waves_whose_labels_moved_to_other_codes_are_joined_by_label(tmp_path):
    waves = two_waves(tmp_path, {4 - code: label for code, label in LABELS.items()}, DATA[300:].assign(f=4 - DATA.f))
    with pytest.warns(UserWarning, match="joined by label"):
        same_fit(gpuirls.glm("y ~ f", waves), gpuirls.glm("y ~ f", WORDED))


REVERSED = {4 - code: label for code, label in LABELS.items()}


@pytest.mark.filterwarnings("ignore:The files differ")
@pytest.mark.parametrize("term", ["f", "I(f > 1)", "I(f == 'often')"])
def test_new_rows_are_joined_to_the_fits_labels(term, tmp_path):
    fit = gpuirls.glm(f"y ~ {term}", saved(tmp_path / "a.sav", f=LABELS))
    reworded = saved(tmp_path / "b.sav", f={code: label.title() for code, label in LABELS.items()})
    for rows in (reworded, saved(tmp_path / "c.sav", DATA.assign(f=4 - DATA.f), f=REVERSED), DATA, WORDED):
        close(fit.predict(rows), fit.predict())


def test_a_factors_waves_are_joined_by_label_though_a_value_has_none(tmp_path):
    waves = two_waves(tmp_path, REVERSED, DATA[300:].assign(f=(4 - DATA.f).mask(DATA.index > 590, 9)))
    with pytest.warns(UserWarning, match="joined by label"):
        fit = gpuirls.glm("y ~ f", waves, text_columns=["f"])
    same_fit(fit, gpuirls.glm("y ~ f", WORDED.assign(f=WORDED.f.cat.add_categories("9").mask(DATA.index > 590, "9"))))


@pytest.mark.filterwarnings("ignore:The files differ")
def test_a_wave_may_hold_the_labels_as_text_or_under_text_codes(tmp_path):
    WORDED[300:].to_csv(tmp_path / "b.csv")
    lettered = saved(
        tmp_path / "b.sav",
        DATA[300:].assign(f=DATA.f.map(" abc".__getitem__)),
        f=dict(zip("abc", LABELS.values(), strict=True)),
    )
    first = saved(tmp_path / "a.sav", DATA[:300], f=LABELS)
    for waves in ([first, tmp_path / "b.csv"], [tmp_path / "b.csv", first], [lettered, first]):
        same_fit(gpuirls.glm("y ~ f", waves), gpuirls.glm("y ~ f", WORDED))


def test_a_choice_between_two_labelled_columns_is_among_their_labels(tmp_path):
    path = saved(tmp_path / "d.sav", DATA.assign(g=1), f=LABELS, g={1: "never asked"})
    assert len(gpuirls.glm("y ~ C(np.where(a > 0, f, g))", path).params) == 4


@pytest.mark.parametrize("encoding", ["latin-1", "cp1252", "ISO_8859_15", "windows-1252"])
def test_an_encoding_has_pythons_name(encoding, tmp_path):
    DATA.assign(f=np.where(DATA.f > 1, "é", "ü")).to_stata(tmp_path / "d.dta", version=114)
    assert gpuirls.glm("y ~ f", tmp_path / "d.dta", encoding=encoding).names[1] == "f[T.ü]"


def test_the_rows_that_a_reader_skips_grow_in_proportion_to_the_file(tmp_path, monkeypatch):
    data, skipped, read = table(60_000)[["y", "a"]], [], PackageFile._read
    pyreadstat.write_xport(data, str(tmp_path / "d.xpt"))
    monkeypatch.setattr(
        PackageFile, "_read", lambda self, **given: skipped.append(given.get("row_offset", 0)) or read(self, **given)
    )
    same_fit(gpuirls.glm("y ~ a", tmp_path / "d.xpt", memory_limit="1MB"), gpuirls.glm("y ~ a", data))
    assert 0 < sum(skipped) < 6 * len(data)
