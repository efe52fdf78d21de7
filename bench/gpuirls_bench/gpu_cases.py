"""The whole fits that `gpuirls bench gpu` times. Each makes its data on the host."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import gpuirls
from gpuirls_bench import panels, simulate

_CORRELATION = 0.5  # of neighbouring columns
_ACTIVE_COLUMNS = 20  # of a lasso's
_CLUSTERS, _CLUSTER_ROWS, _GROUP_ROWS = 10_000, 8, 100
_RESPONSE_ROWS = 5000
_REPLICATES = 200
_FACTOR_LEVELS = {"region": 22, "brand": 50, "age": 80, "zone": 300}
_SLOPES_FORMULA = " + ".join(panels.SLOPES)


class Work(NamedTuple):
    call: Callable[..., Any]  # it takes the data, the vectors by name, and a device
    data: tuple[Any, ...]  # arrays, or one table
    vectors: Mapping[str, np.ndarray] = {}
    loss: str | None = None  # by which a peer can fit it: "binomial", "poisson" or "bisquare"


class Case(NamedTuple):
    model: str
    rows: float
    columns: int
    make: Callable[[int, int], Work]

    @property
    def name(self) -> str:
        rows = f"{self.rows / 1e6:g}M" if self.rows >= 1e6 else f"{self.rows / 1e3:g}k"
        return f"{self.model}, {rows} x {self.columns:,}"


def _x(rows: int, columns: int) -> np.ndarray:
    return simulate.columns(rows, columns, _CORRELATION)


def _of(function: str, response: str, loss: str | None = None, **options: Any) -> Callable[[int, int], Work]:
    """A function of gpuirls, on a response that `simulate.response` makes."""

    def make(rows: int, columns: int) -> Work:
        x = _x(rows, columns)
        return Work(
            functools.partial(getattr(gpuirls, function), **options), (x, simulate.response(x, response)), {}, loss
        )

    return make


def _glm(response: Callable[[np.ndarray], np.ndarray], **options: Any) -> Callable[[int, int], Work]:
    def make(rows: int, columns: int) -> Work:
        x = _x(rows, columns)
        return Work(functools.partial(gpuirls.glm, **options), (x, response(x)))

    return make


def _with_keys(
    make: Callable[[int, int], Work], option: str, keys: Callable[[int], np.ndarray]
) -> Callable[[int, int], Work]:
    return lambda rows, columns: make(rows, columns)._replace(vectors={option: keys(rows)})


def _drawn(levels: int, rows: int) -> np.ndarray:
    return np.random.default_rng(levels).integers(0, max(levels, 2), rows)


def _overdispersed(x: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(3)
    return random.poisson(np.exp(simulate.predictor(x, 0.5) + 0.7 * random.standard_normal(len(x)))).astype(float)


def _from_few_columns(x: np.ndarray) -> np.ndarray:
    return simulate.response(x[:, :_ACTIVE_COLUMNS], "binomial")


def _survival(rows: int, columns: int) -> Work:
    x, random = _x(rows, columns), np.random.default_rng(3)
    time = np.exp(simulate.predictor(x, 0.5)) * random.weibull(1.7, rows)
    return Work(gpuirls.aft, (x, time), {"event": (random.random(rows) < 0.8).astype(float)})


def _prediction(rows: int, columns: int) -> Work:
    x = _x(rows, columns)
    few = x[: 100 * columns]
    fit = gpuirls.glm(few, simulate.response(few, "binomial"), family="binomial", device="cpu", progress=False)
    return Work(lambda new_rows, **_: fit.predict(new_rows), (x,))


def _factors(rows: int, columns: int) -> Work:
    import pandas as pd  # spares the cases on arrays its import

    x, codes = (
        _x(rows, columns),
        {name: _drawn(min(levels, rows // 50), rows) for name, levels in _FACTOR_LEVELS.items()},
    )
    eta = simulate.predictor(x, 0.5) + sum(0.1 * np.sin(own) for own in codes.values())
    frame = pd.DataFrame(x).add_prefix("x").assign(**{name: pd.Categorical(own) for name, own in codes.items()})
    formula = f"y ~ {' + '.join(frame.columns)}"
    frame["y"] = np.random.default_rng(3).poisson(np.exp(eta))
    return Work(functools.partial(gpuirls.glm, formula, family="poisson"), (frame,))


def _panel(family: str, well_connected: bool) -> Callable[[int, int], Work]:
    formula = f"y ~ {_SLOPES_FORMULA} | worker + firm + year"
    call = functools.partial(gpuirls.glm, formula, family=family, cov="cluster", groups="worker")
    return lambda rows, _: Work(call, (panels.workers_in_firms(rows, family, well_connected),))


def _responses(responses: int, columns: int) -> Work:
    x, random = _x(min(_RESPONSE_ROWS, responses), columns), np.random.default_rng(3)
    eta = x @ random.normal(0, 0.1, (columns, responses)) + random.uniform(0, 1, responses)
    return Work(functools.partial(gpuirls.glm_many, family="poisson"), (x, random.poisson(np.exp(eta)).astype(float)))


def _bootstrap(rows: int, columns: int) -> Work:
    def call(*data: Any, **options: Any) -> Any:
        return gpuirls.glm(*data, family="binomial", **options).bootstrap(_REPLICATES, seed=1)

    return _LOGISTIC(rows, columns)._replace(call=call, loss=None)


_LOGISTIC = _of("glm", "binomial", "binomial", family="binomial")
_LASSO: dict[str, Any] = {"family": "binomial", "alpha": "auto", "l1_ratio": 1}
_CLUSTERED = _of("glm", "binomial", family="binomial", cov="cluster")
_GEE = _of("gee", "binomial", family="binomial", corr="exchangeable")
_GROUPS = _of("glm_many", "binomial", family="binomial")

CASES = (
    Case("logistic", 1e6, 10, _LOGISTIC),
    Case("logistic", 5e7, 10, _LOGISTIC),
    Case("Poisson", 2e7, 27, _of("glm", "poisson", "poisson", family="poisson")),
    Case("logistic", 1e7, 55, _LOGISTIC),
    Case("logistic", 5e6, 100, _LOGISTIC),
    Case("logistic", 2e6, 300, _LOGISTIC),
    Case("Chen's bisquare", 1e6, 1000, _of("rlm", "outliers", "bisquare", norm="bisquare", scale=1.0)),
    Case("Huber", 1e7, 20, _of("rlm", "outliers")),
    Case("negative binomial", 1e7, 20, _glm(_overdispersed, family="negative_binomial")),
    Case("Weibull", 1e7, 20, _survival),
    Case("zero-inflated", 1e7, 20, _glm(lambda x: simulate.inflated_counts(x, None), family="poisson", inflation="1")),
    Case("HC3", 5e6, 100, _of("glm", "binomial", family="binomial", cov="HC3")),
    Case("clusters", 5e6, 100, _with_keys(_CLUSTERED, "groups", lambda rows: _drawn(min(_CLUSTERS, rows), rows))),
    Case("prediction", 1e7, 55, _prediction),
    Case("four factors", 2e7, 6, _factors),
    Case("linear panel", 8e6, len(panels.SLOPES), _panel("gaussian", well_connected=True)),
    Case("Poisson panel", 8e6, len(panels.SLOPES), _panel("poisson", well_connected=True)),
    Case("poorly connected panel", 8e6, len(panels.SLOPES), _panel("poisson", well_connected=False)),
    Case(f"responses of {_RESPONSE_ROWS:,} rows", 2e4, 10, _responses),
    Case(
        f"groups of {_GROUP_ROWS} rows",
        1e7,
        5,
        _with_keys(_GROUPS, "by", lambda rows: _drawn(rows // _GROUP_ROWS, rows)),
    ),
    Case(f"{_REPLICATES} bootstrap replicates", 1e6, 20, _bootstrap),
    Case("multinomial of 10", 2e6, 50, _glm(lambda x: simulate.classes(x, 10), family="multinomial")),
    Case("ordinal of 5", 1e7, 20, _glm(lambda x: simulate.ratings(x, 5), family="ordinal")),
    Case("quantile", 1e7, 20, _of("quantile", "outliers", tau=0.7)),
    Case("GEE", 1e7, 20, _with_keys(_GEE, "groups", lambda rows: np.arange(rows) // _CLUSTER_ROWS)),
    Case("lasso path", 1e6, 200, _glm(_from_few_columns, **_LASSO)),
    Case("lasso path", 5e3, 20_000, _glm(_from_few_columns, **_LASSO, tol=1e-4)),
)
