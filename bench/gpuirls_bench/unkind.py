"""The default solver against plain IRLS, on data that is hard on shortcuts."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls_bench import simulate
from gpuirls_bench.contest import relative_error
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Settings, Table, bars

Data = tuple[np.ndarray, np.ndarray]


def _sorted(x: np.ndarray, family: str) -> Data:
    order = np.argsort(y := simulate.response(x, family), kind="stable")
    return x[order], y[order]


def _rare_events(x: np.ndarray, family: str) -> Data:
    return x, (np.random.default_rng(2).random(len(x)) < expit(simulate.predictor(x, 1.0) - 7.4)).astype(float)


def _rare_level(x: np.ndarray, family: str) -> Data:
    y, x, rows = simulate.response(x, family), x.copy(), np.random.default_rng(4).choice(len(x), 5, replace=False)
    x[:, -1] = 0
    x[rows, -1] = 1
    y[rows] = [0, 1, 0, 1, 1] if family == "binomial" else y[rows] + [0, 0, 0, 6, 9]
    return x, y


def _cauchy(x: np.ndarray, family: str) -> Data:
    rng = np.random.default_rng(4)
    x = rng.standard_cauchy(x.shape)
    eta = x @ rng.normal(0, 1 / x.shape[1], x.shape[1])
    return x, (rng.random(len(x)) < expit(eta)).astype(float) if family == "binomial" else eta + rng.standard_t(
        3, len(x)
    )


def _ill_conditioned(x: np.ndarray, family: str) -> Data:
    rng, size = np.random.default_rng(4), x.shape[1]
    x = rng.standard_normal(x.shape)
    return x @ (
        np.geomspace(1, 1e-6, size)[:, None] * np.linalg.qr(rng.standard_normal((size, size)))[0]
    ), simulate.response(x, family)


CASES: dict[str, Callable[[np.ndarray, str], Data]] = {
    "sorted by the response": _sorted,
    "0.1% positives": _rare_events,
    "a level with 5 rows": _rare_level,
    "Cauchy columns": _cauchy,
    "condition number 1e6": _ill_conditioned,
    "Fortran order": lambda x, family: (np.asfortranarray(x), simulate.response(x, family)),
}
MODELS = {
    "binomial": functools.partial(gpuirls.glm, family="binomial", device="cpu", progress=False),
    "bisquare": functools.partial(gpuirls.rlm, norm="bisquare", device="cpu", progress=False),
}


def run(settings: Settings) -> Iterator[Table]:
    rows = []
    for count, columns in ((1e6, 10), (2e5, 100)):
        x = simulate.columns(settings.rows(count, 20_000), columns)
        for name, model in ((name, model) for name in CASES for model in MODELS if settings.wants(name)):
            if model == "binomial" or "positives" not in name:
                data = CASES[name](x, model)
                fits = [functools.partial(MODELS[model], *data, solver=solver) for solver in ("auto", "cholesky")]
                default, plain = (timed(fit).answer for fit in fits)
                seconds = median_seconds(settings.repeats, *fits, warm=False)
                rows.append(
                    {
                        "data": f"{name}, {model}, {len(x):,} x {columns}", "default s": seconds[0], "plain s": seconds[1],
                        "default / plain": seconds[0] / seconds[1], "converged": default.converged and plain.converged,
                        "difference": relative_error(plain.params)(default.params),
                        "in bse": float(np.abs(default.bse / plain.bse - 1).max()),
                    }
                )  # fmt: skip
    if rows:
        yield Table(
            "Unkind data", rows, "The default may be at most 1.2 times slower.", bars("data", "default / plain")
        )
