"""Random panels, and what a fit with absorbed effects must equal: the fit with dummies on the rows that have an estimate."""

import warnings

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import gpuirls
from tests.support import close

FAMILIES = [
    {"family": "gaussian"},
    {"family": "poisson"},
    {"family": "binomial"},
    {"family": "gamma", "link": "log"},
    {"family": "negative_binomial", "theta": 3.0},
    {"family": "binomial", "link": "probit"},
    {"family": "tweedie", "power": 1.5},
]
ERRORS = [
    {},
    {"cov": "HC0"},
    {"cov": "HC1"},
    {"cov": "cluster", "groups": "firm", "small_sample": False},
    {"cov": "cluster", "groups": "team", "small_sample": False},
]
ABSORBED = [["worker"], ["worker", "firm"], ["year", "firm", "worker"], ["worker", "firm:year"]]


def panel(seed, family="poisson", workers=30):
    """Unbalanced, in up to three parts that share no worker and no firm, and shuffled."""
    rng = np.random.default_rng(seed)
    worker = rng.permutation(np.repeat(np.arange(workers), rng.integers(1, 14, workers)))
    rows, part = len(worker), worker % rng.integers(1, 4)
    firm = 3 * part + np.where(rng.random(rows) < 0.4, rng.integers(0, 3, rows), worker // 3 % 3)
    year, a, b = rng.integers(2001, 2004, rows), rng.standard_normal(rows) + firm / 5, rng.uniform(10, 20, rows)
    eta = 0.3 * a - 0.05 * (b - 10) + 0.6 * rng.standard_normal(workers)[worker] + 0.3 * rng.standard_normal(9)[firm]
    counts = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, rows))
    y = {
        "gaussian": eta + rng.standard_normal(rows),
        "binomial": 1.0 * (rng.random(rows) < expit(eta)),
        "gamma": rng.gamma(4, np.exp(eta) / 4),
        "tweedie": counts * rng.uniform(0.5, 1.5, rows),
    }.get(family, counts)
    return pd.DataFrame(
        {
            "y": y, "a": a, "b": b, "worker": 1000 + 7 * worker, "firm": [f"f{each}" for each in firm], "year": year,
            "kind": rng.choice(list("pqr"), rows), "team": rng.integers(0, 12, rows), "f": rng.integers(1, 3, rows),
            "w": rng.uniform(0.5, 2, rows) * (rng.random(rows) > 0.05), "exposure": rng.uniform(-0.3, 0.3, rows),
        }
    )  # fmt: skip


def indicators(data, absorbed):
    keys = (data[term.split(":")].astype(str).agg("/".join, axis=1) for term in absorbed)
    return np.hstack([pd.get_dummies(key).to_numpy(float) for key in keys])


def separated_rows(design, y, binomial):
    """By linear programming: the most rows that one predictor moves towards their ends, while it harms none."""
    sides = np.where(y == 0, -1.0, np.where(binomial & (y == 1), 1.0, 0.0))
    ends, (_, width) = sides != 0, design.shape
    moved = scipy.sparse.hstack([-sides[ends, None] * design[ends], scipy.sparse.eye_array(ends.sum())])
    held = np.hstack([design[~ends], np.zeros((np.sum(~ends), ends.sum()))])
    found = scipy.optimize.linprog(
        np.append(np.zeros(width), -np.ones(ends.sum())), moved, np.zeros(ends.sum()), held, np.zeros(len(held)),
        [(None, None)] * width + [(0, 1)] * ends.sum(),
    )  # fmt: skip
    ends[ends] = found.x[width:] > 0.5
    return ends


def case(seed):
    """The data, the slopes, the absorbed factors and the options."""
    rng = np.random.default_rng(seed)
    options = FAMILIES[seed % len(FAMILIES)] | ERRORS[rng.integers(len(ERRORS))]
    vectors = {"weights": "w", "freq_weights": "f", "offset": "exposure"}
    options |= {name: column for name, column in vectors.items() if rng.random() < 0.4}
    slopes = ["a + b", "a + kind", "a"][rng.integers(3)]
    return panel(seed, options["family"]), slopes, ABSORBED[rng.integers(len(ABSORBED))], options


def with_dummies(data, slopes, absorbed, options):
    """The fit, with the slopes last, and a mask of its rows."""
    columns = pd.get_dummies(data[slopes.split(" + ")], drop_first=True).to_numpy(float)
    design, rows = np.hstack([indicators(data, absorbed), columns]), np.ones(len(data), bool)
    if "weights" in options:
        rows = data.w.to_numpy() > 0
    if options["family"] not in ("gaussian", "gamma"):
        rows[rows] = ~separated_rows(design[rows], data.y.to_numpy()[rows], options["family"] == "binomial")
    own = {name: data[value][rows].to_numpy() if str(value) in data else value for name, value in options.items()}
    with warnings.catch_warnings(action="ignore"):
        return gpuirls.glm(design[rows], data.y[rows].to_numpy(), tol=1e-11, max_iter=2000, **own), rows


def check_against_dummies(seed, share=lambda data: data, **where):
    data, slopes, absorbed, options = case(seed)
    expected, rows = with_dummies(data, slopes, absorbed, options)
    with warnings.catch_warnings(action="ignore"):
        fit = gpuirls.glm(f"y ~ {slopes} | {' + '.join(absorbed)}", share(data), **options, **where)
        predicted = fit.predict(data[rows])
    assert fit.converged and expected.converged
    assert (fit.nobs, fit.df_resid) == (expected.nobs, expected.df_resid)
    close(fit.params, expected.params[-len(fit.params) :], 1e-7)
    close(fit.bse, expected.bse[-len(fit.params) :], 1e-6)
    close(predicted, expected.predict(), 1e-7)
    for name in ("deviance", "null_deviance", "scale", "llf", "aic"):
        if getattr(expected, name) is not None:
            close(getattr(fit, name), getattr(expected, name), 1e-7)
    return fit
