"""Arithmetic in formulas and options is that of mathematics."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuirls
from gpuirls.design.formulas.expressions import Expression
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.origin import Origin
from tests.support import close, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
COLUMNS = {
    "tiny": RNG.integers(1, 127, 60).astype(np.int8),
    "byte": RNG.integers(1, 255, 60).astype(np.uint8),
    "large": RNG.integers(1, 2**45, 60),
    "unsigned": RNG.integers(1, 2**40, 60).astype(np.uint64),
    "p": RNG.random(60) < 0.5,
    "q": RNG.random(60) < 0.5,
    "r": RNG.random(60) < 0.5,
    "x": RNG.uniform(1, 2, 60),
}
DATA = pd.DataFrame(COLUMNS).assign(y=RNG.standard_normal(60))
FLOATS = {name: column.astype(float) for name, column in COLUMNS.items()}


def values(text):
    return Expression.parse(text, COLUMNS, {}).evaluate(Chunk(COLUMNS, 60, Origin()), {}, pytest.fail).values


def compound(parts):
    forms = ["({} + {})", "({} - {})", "({} * {})", "{} + {}", "{} * {}", "np.add({}, {})", "np.multiply({}, {})"]
    unary = ["({})^2", "({})**3", "-{}", "np.square({})", "np.power({}, 3)", "abs({})", "({}) / 7", "np.sqrt(abs({}))"]
    return st.builds(str.format, st.sampled_from(forms + unary), parts, parts)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.recursive(st.sampled_from([*COLUMNS, "tiny^2", "2^byte", "3 * large"]), compound, max_leaves=5))
def test_formula_arithmetic_equals_the_same_in_floats(text):
    def in_floats(source):
        with np.errstate(all="ignore"):
            return eval(source.replace("^", "**"), {"np": np}, FLOATS)

    # Where terms cancel, integers are exact and floats are not, so the error is measured against the terms' size.
    expected, size = in_floats(text), in_floats(text.replace("-", "+"))
    with np.errstate(invalid="ignore"):
        error = np.abs(values(f"I({text})") - expected)
    assert (error <= 1e-7 * size)[np.isfinite(size)].all()


@pytest.mark.parametrize(
    "term, meaning",
    [
        ("I(x + tiny^2)", "x + tiny**2"),
        ("I((byte + tiny)^2)", "(byte + tiny)**2"),
        ("I(-tiny^2 / 3)", "-tiny**2 / 3"),
        ("{x^2^3}", "x**8"),
        ("I(tiny^-1)", "1 / tiny"),
        ("np.log(`large`^3)", "3 * np.log(large)"),
        ("np.exp(p)", "np.exp(p)"),
        ("I(p - q)", "p - q"),
        ("I(p ^ q)", "abs(p - q)"),
        ("I(p & q ^ r)", "abs(p * q - r)"),
        ("I(p & (q ^ r))", "p * abs(q - r)"),
        ("poly(large, 2, raw=True)", "np.c_[large, large**2]"),
    ],
)
def test_a_fit_and_its_saved_copy_use_what_the_term_means(term, meaning, tmp_path):
    expected = gpuirls.glm(eval(meaning, {"np": np}, FLOATS), DATA.y)
    gpuirls.glm(f"y ~ {term}", DATA).save(tmp_path / "fit")
    fit = gpuirls.load(tmp_path / "fit")
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-8)
    close(fit.predict(DATA), expected.predict())


def test_options_follow_the_same_rules():
    fit = gpuirls.glm("I(tiny^2) ~ x", DATA, weights="p + q + 1", offset="np.log(large^2)")
    weights, offset = FLOATS["p"] + FLOATS["q"] + 1, 2 * np.log(FLOATS["large"])
    close(fit.params, gpuirls.glm(DATA.x, FLOATS["tiny"] ** 2, weights=weights, offset=offset).params)


@pytest.mark.parametrize("key", ["id * 10 + k", "id * 10^9 + k", "(id + k) * id", "(id * id + k) % 1000"])
def test_integer_keys_stay_exact(key):
    data = table().assign(id=2**58 + 1, k=np.arange(400) % 40)
    assert len(gpuirls.glm(f"y ~ 0 + C({key})", data).params) == 40
    close(*(gpuirls.glm("y ~ a", data, cov="cluster", groups=groups).bse for groups in (key, "k")))


def test_a_users_function_that_wraps_gets_a_warning():
    def cube(values):
        return values**3

    with pytest.warns(UserWarning, match="integers may overflow"):
        gpuirls.glm("y ~ cube(large)", DATA)
    gpuirls.glm("y ~ cube(tiny)", DATA)


def test_a_power_outside_i_gets_a_warning():
    with pytest.warns(UserWarning, match=r"write I\(x\^2\)"):
        assert gpuirls.glm("y ~ x + x^2", DATA).names == ("Intercept", "x")
