import json
import pickle
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpuirls
from tests.support import MODELS, close, finish, start, table

DATA = table()
FIXTURES = Path(__file__).parent.parent / "fixtures"
FORMULA = "count ~ C(shop, contr.sum) * scale(a) + bs(b, df=4) + poly(w, 2) + C(f) + band + offset(exposure)"


def with_band(data):
    return data.assign(band=pd.cut(data.w, [0, 1, 3]))


@pytest.fixture
def saved(tmp_path):
    gpuirls.glm(FORMULA, with_band(DATA), family="poisson").save(tmp_path / "fit")
    return tmp_path / "fit"


def edited(path, change):
    with zipfile.ZipFile(path) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    document = json.loads(members["document.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as bundle:
        for name, content in (members | {"document.json": json.dumps(document)}).items():
            bundle.writestr(name, content)
    return path


@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_saved_whole(name, tmp_path):
    fit = MODELS[name](DATA)
    fit.save(tmp_path / "fit")
    for again in (gpuirls.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary() and again.history == fit.history
        np.testing.assert_equal(
            [again.cov_params(), again.details, again.corr_param], [fit.cov_params(), fit.details, fit.corr_param]
        )
        if fit.formula:
            np.testing.assert_array_equal(again.predict(DATA), fit.predict())


def test_a_new_process_predicts_the_same_bits(saved):
    code = f"from tests.support import *; d = table(); print(gpuirls.load('{saved}').predict(d.assign(band=pd.cut(d.w, [0, 1, 3]))).tobytes().hex())"
    assert (
        finish(start("-c", code)).stdout.strip()
        == gpuirls.glm(FORMULA, with_band(DATA), family="poisson").predict().tobytes().hex()
    )


def test_format_1_still_opens():
    fit, expected = gpuirls.load(FIXTURES / "format-1.fit"), json.loads((FIXTURES / "format-1.json").read_text())
    close(fit.predict_interval(with_band(pd.DataFrame(expected["rows"]))), expected["intervals"], 1e-12)
    close(fit.bse, expected["bse"], 1e-12)
    assert fit.aic == expected["aic"]


def test_format_2_keeps_an_ill_conditioned_fits_digits():
    fit, x = gpuirls.load(FIXTURES / "format-2.fit"), np.vander(np.linspace(1, 2, 30), 10)[:, :-1]
    again = gpuirls.glm(x, np.arange(30) % 7, cov="HC1")
    close(fit.bse / again.bse, np.ones(10), 1e-4)
    close(fit.predict_interval(x), again.predict_interval(x), 1e-4)


def test_format_2_predicts_with_the_arithmetic_that_it_was_fitted_with():
    k = np.arange(30)
    with pytest.warns(UserWarning, match="followed NumPy's rules"):
        predicted = gpuirls.load(FIXTURES / "format-2-xor.fit").predict({"k": k})
    close(predicted, gpuirls.glm(np.column_stack([k ^ 2, k > 9]), k % 7).predict())


def test_format_3_still_opens():
    """Its covariance is a sandwich in factors, and its column `c` is aliased with `a`."""
    fit, expected = gpuirls.load(FIXTURES / "format-3.fit"), json.loads((FIXTURES / "format-3.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    close(fit.predict_interval(rows), expected["intervals"], 1e-12)
    close(fit.leverage(rows), expected["leverage"], 1e-12)
    close(fit.bse, expected["bse"], 1e-12)
    assert fit.aic == expected["aic"]
    with pytest.warns(gpuirls.RankWarning, match="1 of these rows are not estimable"):
        fit.predict(rows[:1].assign(c=100.0))
    with pytest.raises(gpuirls.DataError, match="different responses"):
        gpuirls.lr_test(gpuirls.glm("hit ~ 1", DATA, family="poisson", weights="w"), fit)


def test_format_4_keeps_absorbed_effects():
    """It has two connected sets, t intervals, a worker with only zeros, and rows that `ban` separates."""
    fit, expected = gpuirls.load(FIXTURES / "format-4.fit"), json.loads((FIXTURES / "format-4.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    with pytest.warns(gpuirls.RankWarning, match="aliased slopes"):
        close(fit.predict(rows), expected["predicted"], 1e-12)
    close(fit.conf_int()[0], expected["limits"], 1e-12)
    close(fit.effects()["firm:year"], expected["firm:year"], 1e-12)
    with pytest.warns(gpuirls.RankWarning, match="1 of these rows are not estimable"):
        fit.predict(rows[:1].assign(firm=5))


def test_format_4_keeps_an_eliminated_factors_covariance():
    fit, k = gpuirls.load(FIXTURES / "format-4-eliminated.fit"), np.arange(1530)
    data = pd.DataFrame({"shop": k % 510, "a": np.sin(k), "y": np.cos(k * k)})
    whole = gpuirls.glm("y ~ a + C(shop)", data, cov="HC1", solver="cholesky")
    close(fit.cov_params(), whole.cov_params())
    close(fit.predict_interval(data), whole.predict_interval(data))


@pytest.mark.parametrize("name", ["inflated-theta", "ordinal", "bounds"])
def test_format_5_keeps_a_second_predictor_thresholds_and_bounds(name):
    fit, expected = (
        gpuirls.load(FIXTURES / f"format-5-{name}.fit"),
        json.loads((FIXTURES / "format-5.json").read_text()),
    )
    rows = pd.DataFrame(expected["rows"])
    close(fit.predict(rows), expected[name]["predicted"], 1e-12)
    close(fit.margins(rows).bse, np.array(expected[name]["margins' errors"], float), 1e-9)


def test_format_5_keeps_to_utc_and_to_its_decimals():
    fit, k = gpuirls.load(FIXTURES / "format-5-zoned.fit"), np.arange(24)
    at = pd.date_range("2020-01-01", periods=24, freq="5h", tz="America/New_York")
    rows = pa.table({"at": at, "price": [Decimal(["0.35", "0.57"][place % 2]) for place in k]})
    with pytest.warns(UserWarning, match="in UTC"):
        close(
            fit.predict(rows),
            np.column_stack([np.ones(24), at.tz_convert(None) > "2020-01-02 12:00", k % 2]) @ fit.params,
        )


def test_format_6_keeps_value_labels():
    fit = gpuirls.load(FIXTURES / "format-6-labelled.fit")
    for values in ([1, 2], ["no", "yes"]):
        close(fit.predict({"f": values}), np.cumsum(fit.params))


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_an_earlier_checkpoint_still_resumes(version, tmp_path):
    (tmp_path / "state").write_bytes((FIXTURES / f"format-{version}.checkpoint").read_bytes())
    x = np.arange(30.0)
    assert gpuirls.glm(x, x % 7, family="poisson", checkpoint=tmp_path / "state").n_iter == 1


def test_a_truncated_damaged_or_newer_file_gets_a_clear_error(saved):
    whole = saved.read_bytes()
    at = whole.index(b"\x93NUMPY") + 140
    for content in (
        b"",
        whole[:100],
        whole[:-20],
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :],
        pickle.dumps({}),
    ):
        saved.write_bytes(content)
        with pytest.raises(gpuirls.DataError, match="truncated or damaged"):
            gpuirls.load(saved)
    saved.write_bytes(whole)
    with pytest.raises(gpuirls.DataError, match="version 99, from a newer"):
        gpuirls.load(edited(saved, lambda document: document.update(version=99)))


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').mkdir('ran')",
        "np.save('ran', a)",
        "a.to_csv('ran')",
        "[a.to_csv('ran') for _ in 'x'][0]",
        "I(np).save('ran', a)",
    ],
)
def test_a_saved_fit_runs_only_known_functions(text, saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    fit = gpuirls.load(
        edited(saved, lambda document: document["design"]["products"][1]["codings"][0].update(text=text))
    )
    with pytest.raises(gpuirls.DataError):
        fit.predict(with_band(DATA))
    assert not list(saved.parent.glob("ran*"))


def test_a_users_function_is_not_saved_but_constants_are(tmp_path):
    def double(x):
        return 2 * x

    power = 2  # noqa: F841
    gpuirls.glm("y ~ double(a)", DATA).save(tmp_path / "fit")
    with pytest.raises(gpuirls.DataError, match="uses double"):
        gpuirls.load(tmp_path / "fit").predict(DATA)
    (fit := gpuirls.glm("y ~ I(a**power)", DATA)).save(tmp_path / "fit")
    close(gpuirls.load(tmp_path / "fit").predict(DATA), fit.predict())


def test_a_full_disk_leaves_the_earlier_file_whole(saved):
    before = saved.read_bytes()
    code = f"""if True:
        import resource, gpuirls
        fit = gpuirls.load('{saved}')
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        fit.save('{saved}')"""
    assert f"{saved} could not be written" in finish(start("-c", code)).stderr
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
