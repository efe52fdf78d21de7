"""R's answers on generated rows. `make_answers.R` wrote both, and these tests do not need R."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuirls

FOLDER = Path(__file__).parent
ROWS = pd.read_csv(FOLDER / "rows.csv")
CASES = json.loads((FOLDER / "answers.json").read_text())["cases"]

# Tolerances are relative, and hold for each number by itself.
TOLERANCE = 1e-6
# These are flat at the optimum, so they have more digits than the coefficients do.
FLAT_TOLERANCE = 1e-9
FLAT = {"llf", "aic", "bic", "deviance", "null_deviance", "objective"}
# An estimate smaller than this is held to the error that one of this size may have.
SMALL_ESTIMATE = 0.05
# Below this, a p-value loses digits and then underflows to zero.
SMALLEST_PVALUE = np.finfo(float).tiny

# The emulator is slow, so it gets one case of each kind.
THROUGH_CUDA = [
    "glm-binomial-logit",
    "glm-weights-offset",
    "wls-HC3",
    "poisson-two-way",
    "negative-binomial",
    "multinomial",
    "ordinal-weights-offset",
    "inflated-poisson",
    "rlm-bisquare",
    "quantile-weights",
    "aft-interval-weibull",
    "lasso-binomial",
    "bounds",
    "absorbed-poisson-cluster",
    "gee-exchangeable-binomial",
    "nls",
]

# Each pair turns a piece of a coefficient's name in R into that of gpuirls.
SPELLINGS = [(r"\(Intercept\)", "Intercept"), (r"soil(\w+)", r"soil[T.\1]"), ("^count_", ""), ("^zero_", "inflation:")]

# The curves of the nls cases, under the text that R fitted.
CURVES = {
    "size ~ level * exp(rate * x)": lambda x, b: b[0] * np.exp(b[1] * x),
    "size ~ top / (1 + exp(-rate * x))": lambda x, b: b[0] / (1 + np.exp(-b[1] * x)),
}


def respell(name):
    for theirs, ours in SPELLINGS:
        name = re.sub(theirs, ours, name)
    return name


def fit_case(case, device):
    options = dict(case["options"], device=device)
    if case["model"] == "nls":
        if "weights" in options:
            options["weights"] = ROWS[options["weights"]]
        return gpuirls.nls(CURVES[case["formula"]], ROWS["x"], ROWS["size"], **options)
    return getattr(gpuirls, case["model"])(case["formula"], ROWS, **options)


def compare(what, found, expected):
    expected = np.asarray(expected, float)
    assert np.shape(found) == expected.shape, what
    if what in ("pvalue", "pvalues"):
        # Far in a tail, a p-value magnifies the error of its statistic, and its logarithm does not.
        found, expected = np.log(np.maximum([found, expected], SMALLEST_PVALUE))
        absolute = TOLERANCE
    else:
        absolute = TOLERANCE * SMALL_ESTIMATE if what in ("params", "conf_int", "profile") else 0
    relative = FLAT_TOLERANCE if what in FLAT else TOLERANCE
    np.testing.assert_allclose(found, expected, rtol=relative, atol=absolute, equal_nan=False, err_msg=what)


def check(case, device):
    fit = fit_case(case, device)
    assert fit.converged
    assert list(fit.names) == [respell(name) for name in case["names"]]
    # A coefficient that R's lasso or bound leaves at zero must be exactly zero here too.
    np.testing.assert_array_equal(fit.params == 0, np.equal(case["answers"]["params"], 0))
    for what, expected in case["answers"].items():
        if what in ("anova", "drop1"):
            table = getattr(fit, what)()
            assert list(table.index) == expected["terms"]
            for column in ("df", "deviance", "statistic", "pvalue"):
                compare(column, table[column].to_numpy(), expected[column])
        elif what in ("conf_int", "profile"):
            compare(what, fit.conf_int(method="profile" if what == "profile" else "wald"), expected)
        else:
            compare(what, getattr(fit, what), expected)


@pytest.mark.parametrize("name", CASES)
def test_on_the_cpu(name):
    check(CASES[name], "cpu")


@pytest.mark.parametrize("name", THROUGH_CUDA)
def test_through_cuda(name, cuda):
    check(CASES[name], cuda())
