"""gpuirls against its peers: the same data, threads and accuracy, in one run."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

import gpuirls
from gpuirls import resources
from gpuirls_bench import peers, simulate
from gpuirls_bench.contest import ACCURACY, Contender, Contest, hold, relative_error
from gpuirls_bench.report import Settings, Table, bars

GRAM = "one X.T @ X"


def ours(fit: Callable[..., gpuirls.Fit], **options: Any) -> Contender:
    """With default options, and the standard errors formed."""

    def run(data: Any, _: Any) -> np.ndarray:
        result = fit(*data, device="cpu", progress=False, **options)
        return result.params + 0 * result.bse

    return Contender("gpuirls", run)


def _head(data: tuple[Any, ...], rows: int = 4000) -> tuple[Any, ...]:
    return tuple(part[:rows] for part in data)


def newton_step(x: np.ndarray, y: np.ndarray, params: np.ndarray, family: str, offset: Any = 0.0) -> np.ndarray:
    """The reference: one more exact Newton step, in plain NumPy."""
    eta = params[0] + x @ params[1:] + offset
    mean = expit(eta) if family == "binomial" else np.exp(eta)
    weight, gram = mean * (1 - mean) if family == "binomial" else mean, np.zeros((len(params),) * 2)
    for start in range(0, len(x), step := 2**22 // len(params)):
        piece = np.column_stack([np.ones(len(x[start : start + step])), x[start : start + step]]) * np.sqrt(
            weight[start : start + step, None]
        )
        gram += piece.T @ piece
    return params + np.linalg.solve(gram, np.append((y - mean).sum(), (y - mean) @ x))


def _glm(family: str, rows: float, columns: int, settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(rows, 20 * columns), columns)
    data, own = (x, simulate.response(x, family)), ours(gpuirls.glm, family=family)
    solvers = ("newton-cholesky", "lbfgs")[: 1 + settings.full]  # L-BFGS takes minutes, and never reaches the accuracy
    rivals = [peers.glum(family), *(peers.scikit_learn(family, solver) for solver in solvers)]
    if rows <= 1000:
        rivals = [peers.STATSMODELS_GLM, peers.STATSMODELS_LOGIT]
    floors = {GRAM: lambda: x.T @ x} if columns >= 1000 else {}
    small = (x[:4000, :10].copy(), data[1][:4000])
    return Contest(
        data,
        small,
        [own, *rivals],
        _lazily(lambda: newton_step(*data, own.fit(data, None), family)),
        x.nbytes / 1e6,
        floors,
    )


def _lazily(reference: Callable[[], np.ndarray]) -> Callable[[Any], float]:
    """So that finding the reference does not take away gpuirls's first call."""
    cached = functools.cache(reference)
    return lambda found: relative_error(cached())(found)


def _fremtpl(settings: Settings) -> Contest:
    import pandas as pd

    factors, numbers = (
        ["Area", "VehBrand", "VehGas", "Region", "VehPower"],
        ["VehAge", "DrivAge", "BonusMalus", "LogDensity"],
    )
    raw = pd.read_csv(settings.fremtpl) if settings.fremtpl else simulate.policies(settings.rows(678_013, 20_000))
    frame = raw.assign(LogDensity=np.log(raw.Density), LogExposure=np.log(raw.Exposure)).astype(
        dict.fromkeys(factors, "category")
    )
    formula, rival = f"ClaimNb ~ {' + '.join(factors + numbers)}", peers.glum("poisson")
    own = ours(lambda table, **options: gpuirls.glm(formula, table, family="poisson", offset="LogExposure", **options))

    def reference() -> np.ndarray:
        x = pd.concat([pd.get_dummies(frame[factors], drop_first=True), frame[numbers]], axis=1).to_numpy(float)
        return newton_step(
            x, frame.ClaimNb.to_numpy(), own.fit((frame,), None), "poisson", frame.LogExposure.to_numpy()
        )

    adapted = replace(
        rival, fit=lambda data, tol: rival.fit((data[0][factors + numbers], data[0].ClaimNb, data[0].LogExposure), tol)
    )
    return Contest((frame,), (frame[::20],), [own, adapted], _lazily(reference))


def _against_own(
    fit: Callable[..., gpuirls.Fit], data: tuple[Any, ...], rivals: list[Contender], **options: Any
) -> Contest:
    """The reference is gpuirls at a far tighter tolerance; the peers' own errors confirm it."""
    error = _lazily(lambda: fit(*data, **options, tol=1e-12, device="cpu").params)
    return Contest(data, _head(data), [ours(fit, **options), *rivals], error, data[0].nbytes / 1e6)


def _bisquare(settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(2e5, 2000), 100)
    return _against_own(gpuirls.rlm, (x, simulate.response(x, "outliers")), [peers.STATSMODELS_RLM], norm="bisquare")


def _chen(settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(1e6, 10_000), 1000)
    contest = _against_own(gpuirls.rlm, (x, simulate.response(x, "outliers")), [], norm="bisquare", scale=1.0)
    return replace(contest, floors={GRAM: lambda: x.T @ x})


def _gee(settings: Settings) -> Contest:
    x, rng = simulate.columns(settings.rows(2e5, 1000) // 5 * 5, 20), np.random.default_rng(3)
    groups = np.arange(len(x)) // 5
    y = (rng.random(len(x)) < expit(simulate.predictor(x, 1.0) + rng.standard_normal(len(x) // 5)[groups])).astype(
        float
    )

    def fit(x: np.ndarray, y: np.ndarray, groups: np.ndarray, **options: Any) -> gpuirls.Fit:
        return gpuirls.gee(x, y, groups=groups, family="binomial", corr="exchangeable", **options)

    return _against_own(fit, (x, y, groups), [peers.STATSMODELS_GEE])


def _median(settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(2e5, 1000), 20)
    y = simulate.predictor(x, 3.0) + np.random.default_rng(3).standard_t(3, len(x))
    return _against_own(gpuirls.quantile, (x, y), [peers.STATSMODELS_QUANTREG])


def _weibull(settings: Settings) -> Contest:
    x, rng = simulate.columns(settings.rows(2e5, 1000), 20), np.random.default_rng(3)
    life, end = np.exp(1 + simulate.predictor(x, 0.5)) * rng.weibull(1.5, len(x)), rng.exponential(7, len(x))

    def fit(x: np.ndarray, time: np.ndarray, event: np.ndarray, **options: Any) -> gpuirls.Fit:
        return gpuirls.aft(x, time, event=event, **options)

    return _against_own(fit, (x, np.minimum(life, end), (life <= end).astype(float)), [peers.LIFELINES])


def _penalized(data: tuple[Any, ...], l1_ratio: float, rivals: list[Contender], small: tuple[Any, ...]) -> Contest:
    """The error is the objective's relative excess over the best known, at the worst penalty."""
    x, y, alphas = data[0], data[1], np.atleast_1d(data[2])

    def fit(data: Any, tol: float) -> np.ndarray:
        options = {
            "alpha": data[2],
            "l1_ratio": l1_ratio,
            "standardize": False,
            "tol": tol,
            "device": "cpu",
            "progress": False,
        }
        result = gpuirls.glm(*data[:2], family="binomial", **options)
        return result.details.get("path", result.params)

    def objectives(path: np.ndarray) -> np.ndarray:
        path = np.atleast_2d(path)
        eta, slopes = x @ path[:, 1:].T + path[:, 0], path[:, 1:]
        penalties = l1_ratio * np.abs(slopes).sum(axis=1) + (1 - l1_ratio) * (slopes**2).sum(axis=1) / 2
        return (np.logaddexp(0, eta) - y[:, None] * eta).mean(axis=0) + alphas * penalties

    best = functools.cache(lambda: objectives(fit(data, 1e-8)))
    contenders = [Contender("gpuirls", fit, (1e-3, 1e-4, 1e-5, 1e-6, 1e-8)), *rivals]
    return Contest(data, small, contenders, lambda path: float(max((objectives(path) / best() - 1).max(), 0.0)))


def _path(settings: Settings) -> Contest:
    x = simulate.columns(settings.rows(5e5, 2000), 100)
    y = simulate.response(x, "binomial")
    alphas = np.abs((y - y.mean()) @ x).max() / len(y) / 0.5 * np.geomspace(1, 1e-3, 50)
    return _penalized((x, y, alphas), 0.5, [peers.GLUM_PATH], (x[:2000], y[:2000], alphas[:3]))


def _sparse(settings: Settings) -> Contest:
    x = simulate.sparse(settings.rows(1e6, 2000), settings.rows(1e5, 2500), 50)
    y = simulate.response(x, "binomial")
    rivals = [peers.sparse_ridge(solver) for solver in peers.RIDGE_LADDERS]
    contest = _penalized((x, y, 1 / len(y)), 0.0, rivals, (x[:2000], y[:2000], 1e-3))
    return replace(contest, size=(x.data.nbytes + x.indices.nbytes) / 1e6)


class Case(NamedTuple):
    name: str
    prepare: Callable[[Settings], Contest]
    speedup: float | None  # the target, over the fastest peer
    grams: float | None = None  # the most time allowed, in units of one X.T @ X


CASES = [
    *(
        Case(f"{name}, {shape}", functools.partial(_glm, family, rows, columns), target)
        for shape, rows, columns, target in (("10M x 10", 1e7, 10, 12), ("1M x 100", 1e6, 100, 10))
        for name, family in (("logistic", "binomial"), ("Poisson", "poisson"))
    ),
    Case("logistic, 200k x 1000", functools.partial(_glm, "binomial", 2e5, 1000), 6, 1.8),
    Case("Poisson on freMTPL2", _fremtpl, 6),
    Case("bisquare with MAD, 200k x 100", _bisquare, 100),
    Case("Chen's bisquare, 1M x 1000", _chen, None, 1.8),
    Case("logistic, 1,000 x 10", functools.partial(_glm, "binomial", 1000, 10), 1),
    Case("exchangeable GEE, 200k x 20", _gee, 50),
    Case("median regression, 200k x 20", _median, 10),
    Case("Weibull AFT, 200k x 20", _weibull, 20),
    Case("elastic-net path, 500k x 100", _path, 5),
    Case("sparse ridge, 1M x 100,000", _sparse, 2),
]


def _verdict(case: Case, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The yardstick is the fastest peer that is accurate or, if none is, the fastest."""
    own, rivals = rows[0], [row for row in rows[1:] if "error" in row]
    best = min(
        [row for row in rivals if row["error"] < ACCURACY] or rivals, key=lambda row: row["seconds"], default=None
    )
    speedup: Any = best and best["seconds"] / own["seconds"]
    grams: Any = next((own["seconds"] / row["seconds"] for row in rows if row["contender"] == GRAM), None)
    met = own["error"] < ACCURACY and (not case.grams or grams <= case.grams)
    return {
        "work": case.name, "seconds": own["seconds"], "error": own["error"], "peer": best and best["contender"],
        "speedup": speedup, "target": case.speedup, "in Grams": grams, "allowed": case.grams,
        "met": None if case.speedup and not best else bool(met and (not case.speedup or speedup >= case.speedup)),
    }  # fmt: skip


def run(settings: Settings) -> Iterator[Table]:
    verdicts = []
    for case in (case for case in CASES if settings.wants(case.name)):
        if case.prepare is _fremtpl and not settings.fremtpl:
            case = case._replace(name="Poisson on policies simulated like freMTPL2")
        with threadpool_limits(resources.threads([resources.cores()])):
            contest = case.prepare(settings)
            rows, size = hold(contest, settings.repeats), contest.size
            del contest
        verdicts.append(_verdict(case, rows))
        yield Table(case.name + f" (X is {size:,.0f} MB)" * (size >= 1), rows, draw=bars("contender", "seconds"))
    if verdicts:
        note = (
            'Medians. Peers that are missing are left out: pip install ".[bench]". The first call is on a small slice.'
        )
        yield Table("The race", verdicts, note, bars("work", "speedup"))
