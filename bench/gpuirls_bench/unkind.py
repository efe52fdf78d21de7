"""The default solver against plain IRLS, on data that is hard on shortcuts."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls_bench import simulate
from gpuirls_bench.contest import Sample, relative_error
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Row, Settings, Table, bars

_RARE_LOG_ODDS = -7.4  # about one event in a thousand rows, once the predictor's spread is counted


def _sorted(x: np.ndarray, family: str) -> Sample:
    y = simulate.response(x, family)
    order = np.argsort(y, kind="stable")
    return Sample(x[order], y[order])


def _rare_events(x: np.ndarray, family: str) -> Sample:
    probabilities = expit(simulate.predictor(x, 1.0) + _RARE_LOG_ODDS)
    return Sample(x, (np.random.default_rng(2).random(len(x)) < probabilities).astype(float))


def _rare_level(x: np.ndarray, family: str) -> Sample:
    """The last column becomes an indicator of five rows, which have both outcomes, or two outliers."""
    y = simulate.response(x, family)
    rows = np.random.default_rng(4).choice(len(x), 5, replace=False)
    x = x.copy()
    x[:, -1] = 0
    x[rows, -1] = 1
    y[rows] = [0, 1, 0, 1, 1] if family == "binomial" else y[rows] + [0, 0, 0, 6, 9]
    return Sample(x, y)


def _cauchy(x: np.ndarray, family: str) -> Sample:
    rng = np.random.default_rng(4)
    x = rng.standard_cauchy(x.shape)
    eta = x @ rng.normal(0, 1 / x.shape[1], x.shape[1])
    if family == "binomial":
        return Sample(x, (rng.random(len(x)) < expit(eta)).astype(float))
    return Sample(x, eta + rng.standard_t(3, len(x)))


def _ill_conditioned(x: np.ndarray, family: str) -> Sample:
    """The rotation mixes the scales into every column, so that scaling the columns cannot undo them."""
    rng, size = np.random.default_rng(4), x.shape[1]
    independent = rng.standard_normal(x.shape)
    rotation = np.linalg.qr(rng.standard_normal((size, size))).Q
    scales = np.geomspace(1, 1e-6, size)
    return Sample(independent @ (scales[:, None] * rotation), simulate.response(independent, family))


CASES: dict[str, Callable[[np.ndarray, str], Sample]] = {
    "sorted by the response": _sorted,
    "0.1% positives": _rare_events,
    "a level with 5 rows": _rare_level,
    "Cauchy columns": _cauchy,
    "condition number 1e6": _ill_conditioned,
    "Fortran order": lambda x, family: Sample(np.asfortranarray(x), simulate.response(x, family)),
}
MODELS = {
    "binomial": functools.partial(gpuirls.glm, family="binomial", device="cpu", progress=False),
    "bisquare": functools.partial(gpuirls.rlm, norm="bisquare", device="cpu", progress=False),
}


def _compare(model: str, sample: Sample, repeats: int) -> Row:
    fits = [functools.partial(MODELS[model], sample.x, sample.y, solver=solver) for solver in ("auto", "cholesky")]
    default, plain = (timed(fit).answer for fit in fits)
    default_seconds, plain_seconds = median_seconds(repeats, *fits, warm=False)
    return {
        "default s": default_seconds,
        "plain s": plain_seconds,
        "default / plain": default_seconds / plain_seconds,
        "converged": default.converged and plain.converged,
        "difference": relative_error(plain.params)(default.params),
        "in bse": float(np.abs(default.bse / plain.bse - 1).max()),
    }


def run(settings: Settings) -> Iterator[Table]:
    rows = []
    for count, columns in ((1e6, 10), (2e5, 100)):
        x = simulate.columns(settings.rows(count, 20_000), columns)
        for (name, make), model in itertools.product(CASES.items(), MODELS):
            applies = model == "binomial" or make is not _rare_events
            if applies and settings.wants(name):
                heading = {"data": f"{name}, {model}, {len(x):,} x {columns}"}
                rows.append(heading | _compare(model, make(x, model), settings.repeats))
    if rows:
        yield Table(
            "Unkind data", rows, "The default may be at most 1.2 times slower.", bars("data", "default / plain")
        )
