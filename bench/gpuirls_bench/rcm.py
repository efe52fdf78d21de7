"""The tables of the paper on parallel maximum likelihood for the random-clumped multinomial, beside our figures.

In its symbols, there are n clusters of m trials over k categories, and Q is an estimate's mean distance from the truth.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls_bench import rcm_baseline
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Row, Settings, Table, curves

RHO = 0.25
_NORMAL_95 = 1.959964  # standard errors on each side of a 95% interval
_SLOWEST_BASELINE = 20  # published seconds; without --full, the paper's method is run only where it took less


class Quality(NamedTuple):
    q: float
    seconds: float


class Seconds(NamedTuple):
    serial: float
    parallel: float  # on the most processes that the paper used


class TimeTable(NamedTuple):
    varied: str
    fixed: dict[str, int]
    published: dict[int, Seconds]


class Regression(NamedTuple):
    counts: np.ndarray
    visits: np.ndarray  # the covariate of logit(rho)


class _Test(Protocol):
    @property
    def statistic(self) -> float: ...
    @property
    def pvalue(self) -> float: ...


# The published figures.
BY_N = {
    32: Quality(3.9723e-2, 0.0953),
    64: Quality(2.6488e-2, 0.1925),
    128: Quality(1.9318e-2, 0.3930),
    256: Quality(1.3410e-2, 0.7722),
    512: Quality(9.7332e-3, 1.5759),
    1024: Quality(6.6835e-3, 3.2304),
    2048: Quality(4.7491e-3, 6.5058),
    4096: Quality(3.4338e-3, 13.8054),
}
BY_M = {
    2: Quality(0.25764, 5.6237),
    4: Quality(0.25436, 5.1445),
    8: Quality(0.25262, 5.5690),
    16: Quality(0.25009, 6.3344),
    32: Quality(0.14740, 8.6227),
    64: Quality(1.3485e-2, 10.8879),
    128: Quality(9.5934e-3, 12.4226),
    256: Quality(6.7424e-3, 16.8323),
    512: Quality(4.8318e-3, 16.6591),
}
BY_K = {
    3: Quality(9.4829e-3, 0.0102),
    7: Quality(9.3881e-3, 0.0904),
    15: Quality(9.6047e-3, 0.8962),
    31: Quality(9.5747e-3, 8.2345),
    63: Quality(9.5986e-3, 59.6599),
}
TIMES = {
    "Table 3": TimeTable(
        "n",
        {"k": 127, "m": 64},
        {16: Seconds(150.20, 2.13), 32: Seconds(217.70, 3.03), 64: Seconds(323.73, 4.29), 128: Seconds(646.91, 8.23)},
    ),
    "Table 4": TimeTable(
        "m",
        {"n": 128, "k": 127},
        {
            16: Seconds(539.51, 6.61),
            32: Seconds(697.73, 8.80),
            64: Seconds(646.84, 8.32),
            128: Seconds(616.36, 7.83),
            256: Seconds(777.63, 9.69),
            512: Seconds(1056.65, 13.44),
        },
    ),
    "Table 5": TimeTable(
        "k",
        {"n": 128, "m": 256},
        {
            3: Seconds(0.025, 0.012),
            7: Seconds(0.175, 0.034),
            15: Seconds(1.873, 0.238),
            31: Seconds(16.714, 0.870),
            63: Seconds(131.692, 3.324),
            127: Seconds(763.255, 9.706),
        },
    ),
}
# By k and n. Each sum is of the test's two fits.
TESTS = {(50, 500): Seconds(194 + 353, 16 + 35), (98, 1000): Seconds(4335 + 7368, 463 + 440)}

fit = functools.partial(gpuirls.rcm, device="cpu", progress=False)


def shares(k: int) -> np.ndarray:
    """Probabilities in the proportions 1, 2, 3, ..., 3, 2, 1."""
    steps = np.minimum(np.arange(1, k + 1), np.arange(k, 0, -1))
    return steps / steps.sum()


def sample(n: int, k: int, m: int, seed: int = 0) -> np.ndarray:
    return gpuirls.rcm_sample(shares(k), RHO, m, n, seed=np.random.default_rng([seed, n, k, m]))


def counselors(k: int, n: int, slope: float = 0.3, seed: int = 0, intercept: float = -5.0) -> Regression:
    """Clusters of 100, with logit(rho) = intercept + slope * visits."""
    rng = np.random.default_rng(seed)
    pi = rng.random(k)
    visits = rng.negative_binomial(100, 0.9, n).astype(float)
    return Regression(gpuirls.rcm_sample(pi / pi.sum(), expit(intercept + slope * visits), 100, n, seed=rng), visits)


def _quality(title: str, varied: str, fixed: dict[str, int], published: dict[int, Quality], repeats: int) -> Table:
    rows = []
    for value, paper in published.items():
        setting = fixed | {varied: value}
        runs = [timed(functools.partial(fit, sample(**setting, seed=seed))) for seed in range(repeats)]
        truth = np.append(shares(setting["k"]), RHO)
        q = float(np.mean([np.linalg.norm(run.answer.params - truth) for run in runs]))
        covered = np.mean([np.abs(run.answer.params - truth) <= _NORMAL_95 * run.answer.bse for run in runs])
        rows.append(
            {
                varied: value,
                "paper Q": paper.q,
                "Q": q,
                "ratio": q / paper.q,
                "% covered": 100 * covered,
                "paper s": paper.seconds,
                "ms": 1e3 * float(np.median([run.seconds for run in runs])),
            }
        )
    return Table(
        f"{title}, over {repeats} samples",
        rows,
        draw=curves(varied, "paper Q", "Q", label="mean distance from the truth"),
    )


def _times(name: str, settings: Settings) -> Table:
    varied, fixed, published = TIMES[name]
    rcm_baseline.fit(sample(n=20, k=3, m=8))  # compiles it
    rows = []
    for value, paper in published.items():
        counts = sample(**fixed | {varied: value})
        (seconds,) = median_seconds(settings.repeats, functools.partial(fit, counts))
        row: Row = {varied: value, "paper s": paper.serial, "paper s, parallel": paper.parallel, "ms": 1e3 * seconds}
        if settings.full or paper.serial < _SLOWEST_BASELINE / settings.shrink:
            baseline = timed(functools.partial(rcm_baseline.fit, counts))
            ours = timed(functools.partial(fit, counts)).answer.llf
            assert ours is not None
            row |= {
                "its method here s": baseline.seconds,
                "speedup": baseline.seconds / seconds,
                "its llf short by": ours - baseline.answer,
            }
        rows.append(row)
    held = ", ".join(f"{symbol} = {value}" for symbol, value in fixed.items())
    note = "" if settings.full else "--full also runs the paper's method at the sizes where it takes minutes."
    return Table(f"{name}: time by {varied}, at {held}", rows, note)


def _test_of_slope(data: Regression) -> Callable[[], _Test]:
    return lambda: gpuirls.lr_test(fit(data.counts), fit(data.counts, data.visits))


def _tests(settings: Settings) -> Table:
    rows = []
    for (k, n), paper in TESTS.items():
        test = _test_of_slope(counselors(k, n))
        (seconds,) = median_seconds(settings.repeats, test)
        rows.append(
            {
                "k": k,
                "n": n,
                "paper s": paper.serial,
                "paper s, parallel": paper.parallel,
                "seconds": seconds,
                "statistic": timed(test).answer.statistic,
            }
        )
    count = settings.rows(1000, 10)
    nulls = (counselors(k=10, n=200, slope=0.0, seed=seed, intercept=-1.5) for seed in range(count))
    rejected = np.mean([timed(_test_of_slope(null)).answer.pvalue < 0.05 for null in nulls])
    note = f"Under the null (k = 10, n = 200), the 5% test rejects {rejected:.1%} of {count:,} samples."
    return Table("Table 6: both fits of the likelihood-ratio test", rows, note)


def _large(settings: Settings) -> Table:
    counts = sample(n=settings.rows(1e6, 10_000), k=50, m=100).astype(float)
    rows = []
    for n in (len(counts) // 100, len(counts) // 10, len(counts)):
        (seconds,) = median_seconds(1, functools.partial(fit, counts[:n]))
        rows.append({"n": n, "seconds": seconds, "microseconds a row": 1e6 * seconds / n})
    return Table("Large n, at k = 50 and m = 100", rows, draw=curves("n", "seconds"))


def run(settings: Settings) -> Iterator[Table]:
    many, few = settings.rows(512, 3), settings.rows(512 if settings.full else 128, 3)
    tables: dict[str, Callable[[], Table]] = {
        "Table 1": lambda: _quality("Table 1: consistency, at k = 7 and m = 32", "n", {"k": 7, "m": 32}, BY_N, many),
        "Table 2a": lambda: _quality("Table 2(a): by m, at n = 128 and k = 31", "m", {"n": 128, "k": 31}, BY_M, few),
        "Table 2b": lambda: _quality("Table 2(b): by k, at n = 64 and m = 256", "k", {"n": 64, "m": 256}, BY_K, few),
        **{name: functools.partial(_times, name, settings) for name in TIMES},
        "Table 6": lambda: _tests(settings),
        "large": lambda: _large(settings),
    }
    return (make() for name, make in tables.items() if settings.wants(name))
