"""The tables of the paper on parallel maximum likelihood for the random-clumped multinomial, beside our figures."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

import gpuirls
from gpuirls_bench import rcm_baseline
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Settings, Table, curves

RHO = 0.25
# Each setting's published (Q, seconds).
CONSISTENCY = {
    32: (3.9723e-2, 0.0953), 64: (2.6488e-2, 0.1925), 128: (1.9318e-2, 0.3930), 256: (1.3410e-2, 0.7722),
    512: (9.7332e-3, 1.5759), 1024: (6.6835e-3, 3.2304), 2048: (4.7491e-3, 6.5058), 4096: (3.4338e-3, 13.8054),
}  # fmt: skip
BY_M = {
    2: (0.25764, 5.6237), 4: (0.25436, 5.1445), 8: (0.25262, 5.5690), 16: (0.25009, 6.3344), 32: (0.14740, 8.6227),
    64: (1.3485e-2, 10.8879), 128: (9.5934e-3, 12.4226), 256: (6.7424e-3, 16.8323), 512: (4.8318e-3, 16.6591),
}  # fmt: skip
BY_K = {
    3: (9.4829e-3, 0.0102),
    7: (9.3881e-3, 0.0904),
    15: (9.6047e-3, 0.8962),
    31: (9.5747e-3, 8.2345),
    63: (9.5986e-3, 59.6599),
}
# The published seconds on one process, and on the most that were used.
TIMES = {
    "Table 3": ("n", {"k": 127, "m": 64}, {16: (150.20, 2.13), 32: (217.70, 3.03), 64: (323.73, 4.29), 128: (646.91, 8.23)}),
    "Table 4": (
        "m", {"n": 128, "k": 127},
        {16: (539.51, 6.61), 32: (697.73, 8.80), 64: (646.84, 8.32), 128: (616.36, 7.83), 256: (777.63, 9.69), 512: (1056.65, 13.44)},
    ),
    "Table 5": (
        "k", {"n": 128, "m": 256},
        {3: (0.025, 0.012), 7: (0.175, 0.034), 15: (1.873, 0.238), 31: (16.714, 0.870), 63: (131.692, 3.324), 127: (763.255, 9.706)},
    ),
}  # fmt: skip
TESTS = {(50, 500): (194 + 353, 16 + 35), (98, 1000): (4335 + 7368, 463 + 440)}
fit = functools.partial(gpuirls.rcm, device="cpu", progress=False)


def shares(k: int) -> np.ndarray:
    steps = np.minimum(np.arange(1, k + 1), np.arange(k, 0, -1))
    return steps / steps.sum()


def sample(n: int, k: int, m: int, seed: int = 0) -> np.ndarray:
    return gpuirls.rcm_sample(shares(k), RHO, m, n, seed=[seed, n, k, m])


def counselors(
    k: int, n: int, slope: float = 0.3, seed: int = 0, intercept: float = -5.0
) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    pi, visits = rng.random(k), rng.negative_binomial(100, 0.9, n).astype(float)
    return gpuirls.rcm_sample(pi / pi.sum(), expit(intercept + slope * visits), 100, n, seed=rng), visits


def _quality(
    title: str, varied: str, fixed: dict[str, int], published: dict[int, tuple[float, float]], repeats: int
) -> Table:
    rows = []
    for value, (q, seconds) in published.items():
        setting = fixed | {varied: value}
        runs = [timed(functools.partial(fit, sample(**setting, seed=seed))) for seed in range(repeats)]
        truth = np.append(shares(setting["k"]), RHO)
        own = float(np.mean([np.linalg.norm(run.answer.params - truth) for run in runs]))
        covered = np.mean([np.abs(run.answer.params - truth) <= 1.959964 * run.answer.bse for run in runs])
        ms = 1e3 * float(np.median([run.seconds for run in runs]))
        rows.append(
            {
                varied: value,
                "paper Q": q,
                "Q": own,
                "ratio": own / q,
                "% covered": 100 * covered,
                "paper s": seconds,
                "ms": ms,
            }
        )
    return Table(
        f"{title}, over {repeats} samples",
        rows,
        draw=curves(varied, "paper Q", "Q", label="mean distance from the truth"),
    )


def _times(name: str, settings: Settings) -> Table:
    (varied, fixed, published), rows = TIMES[name], []
    rcm_baseline.fit(sample(20, 3, 8))
    for value, (serial, parallel) in published.items():
        counts = sample(**fixed | {varied: value})
        (seconds,) = median_seconds(settings.repeats, functools.partial(fit, counts))
        row: dict[str, Any] = {varied: value, "paper s": serial, "paper s, parallel": parallel, "ms": 1e3 * seconds}
        if settings.full or serial < 20 / settings.shrink:
            baseline = timed(functools.partial(rcm_baseline.fit, counts))
            row |= {
                "its method here s": baseline.seconds,
                "speedup": baseline.seconds / seconds,
                "its llf short by": timed(functools.partial(fit, counts)).answer.llf - baseline.answer,
            }
        rows.append(row)
    note = "" if settings.full else "--full also runs the paper's method at the sizes where it takes minutes."
    return Table(
        f"{name}: time by {varied}, at " + ", ".join(f"{key} = {value}" for key, value in fixed.items()), rows, note
    )


def _test(counts: np.ndarray, visits: np.ndarray) -> Any:
    return gpuirls.lr_test(fit(counts), fit(counts, visits))


def _tests(settings: Settings) -> Table:
    rows = []
    for (k, n), (serial, parallel) in TESTS.items():
        test = functools.partial(_test, *counselors(k, n))
        seconds, statistic = median_seconds(settings.repeats, test)[0], timed(test).answer.statistic
        rows.append(
            {
                "k": k,
                "n": n,
                "paper s": serial,
                "paper s, parallel": parallel,
                "seconds": seconds,
                "statistic": statistic,
            }
        )
    count = settings.rows(1000, 10)
    pvalues = [
        timed(functools.partial(_test, *counselors(10, 200, 0.0, seed, -1.5))).answer.pvalue for seed in range(count)
    ]
    note = f"Under the null (k = 10, n = 200), the 5% test rejects {np.mean(np.less(pvalues, 0.05)):.1%} of {count:,} samples."
    return Table("Table 6: both fits of the likelihood-ratio test", rows, note)


def _large(settings: Settings) -> Table:
    counts, rows = sample(settings.rows(1e6, 10_000), 50, 100).astype(float), []
    for n in (len(counts) // 100, len(counts) // 10, len(counts)):
        (seconds,) = median_seconds(1, functools.partial(fit, counts[:n]))
        rows.append({"n": n, "seconds": seconds, "microseconds a row": 1e6 * seconds / n})
    return Table("Large n, at k = 50 and m = 100", rows, draw=curves("n", "seconds"))


def run(settings: Settings) -> Iterator[Table]:
    many, few = settings.rows(512, 3), settings.rows(512 if settings.full else 128, 3)
    tables: dict[str, Any] = {
        "Table 1": lambda: _quality(
            "Table 1: consistency, at k = 7 and m = 32", "n", {"k": 7, "m": 32}, CONSISTENCY, many
        ),
        "Table 2a": lambda: _quality("Table 2(a): by m, at n = 128 and k = 31", "m", {"n": 128, "k": 31}, BY_M, few),
        "Table 2b": lambda: _quality("Table 2(b): by k, at n = 64 and m = 256", "k", {"n": 64, "m": 256}, BY_K, few),
        **{name: functools.partial(_times, name, settings) for name in TIMES},
        "Table 6": lambda: _tests(settings),
        "large": lambda: _large(settings),
    }
    return (make() for name, make in tables.items() if settings.wants(name))
