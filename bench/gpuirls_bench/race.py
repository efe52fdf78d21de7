"""gpuirls against its peers: the same data, threads and accuracy, in one run."""

import statistics
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from gpuirls import resources
from gpuirls_bench import cases
from gpuirls_bench.contest import ACCURACY, Contest, Results, hold
from gpuirls_bench.report import Row, Settings, Table, bars

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH_SPREAD = 1.3  # a drawn width lies within this factor of the usual one


class Case(NamedTuple):
    model: str
    rows: float
    columns: int
    prepare: Callable[[float, int, Settings], Contest]
    speedup: float | None = 1.0  # the target, over the fastest peer
    allowed: float | None = None  # the most time, in units of the contest's floor
    is_drawn: bool = True  # a case with a higher target keeps the shape for which that was set

    @property
    def name(self) -> str:
        return f"{self.model}, {_short(self.rows)} x {self.columns:,}" if self.columns else self.model

    def drawn(self, seed: int) -> "Case":
        """With another width, and about as many cells."""
        if not self.is_drawn:
            return self
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        columns = round(self.columns * _WIDTH_SPREAD ** rng.uniform(-1, 1))
        return self._replace(rows=float(f"{self.rows * self.columns / columns:.2g}"), columns=columns)


def _short(rows: float) -> str:
    return f"{rows / 1e6:g}M" if rows >= 1e6 else f"{rows / 1e3:g}k" if rows >= 1e4 else f"{rows:,.0f}"


_LOGISTIC, _POISSON = partial(cases.glm, "binomial"), partial(cases.glm, "poisson")
CASES = [
    Case("logistic", 200, 5, _LOGISTIC, speedup=3, is_drawn=False),
    Case("logistic", 1000, 10, _LOGISTIC),
    Case("logistic", 1e7, 10, _LOGISTIC),
    Case("logistic", 1.2e6, 77, _LOGISTIC, speedup=15, is_drawn=False),
    Case("logistic", 1e6, 100, _LOGISTIC),
    Case("logistic", 1.5e5, 700, _LOGISTIC, speedup=7, is_drawn=False),
    Case("logistic", 2e5, 1000, _LOGISTIC, allowed=1.8),
    Case("Poisson", 1e7, 10, _POISSON),
    Case("Poisson", 6e6, 13, _POISSON, speedup=15, is_drawn=False),
    Case("Poisson", 1e6, 100, _POISSON),
    Case("Poisson on freMTPL2", 678_013, 0, cases.fremtpl, speedup=6, is_drawn=False),
    Case("gamma", 1e6, 30, partial(cases.glm, "gamma"), speedup=12, is_drawn=False),
    Case("Tweedie", 1e6, 30, partial(cases.glm, "tweedie"), speedup=12, is_drawn=False),
    Case("multinomial of 10", 3e5, 50, partial(cases.multinomial, 10)),
    Case("multinomial of 4", 2e6, 20, partial(cases.multinomial, 4)),
    Case("ordinal of 5", 1e6, 20, cases.ordinal, speedup=20, is_drawn=False),
    Case("zero-inflated Poisson", 1e6, 20, partial(cases.zero_inflated, "poisson"), speedup=20, is_drawn=False),
    Case(
        "zero-inflated negative binomial",
        1e6,
        20,
        partial(cases.zero_inflated, "negative_binomial"),
        speedup=20,
        is_drawn=False,
    ),
    Case("non-negative Poisson", 1e6, 20, cases.non_negative, speedup=8, is_drawn=False),
    Case("Firth's logistic", 1e6, 20, cases.firth, speedup=None, allowed=4, is_drawn=False),
    Case("bisquare with MAD", 2e5, 100, cases.bisquare),
    Case("Chen's bisquare", 1e6, 1000, cases.chens_bisquare, speedup=None, allowed=1.8, is_drawn=False),
    Case("exchangeable GEE", 2e5, 20, cases.gee),
    Case("median regression", 2e5, 20, cases.median),
    Case("Weibull AFT", 2e5, 20, cases.weibull),
    Case("lasso path", 2000, 10_000, cases.lasso_path, speedup=1.5, is_drawn=False),
    Case("lasso path", 2e5, 200, cases.lasso_path, speedup=3, is_drawn=False),
    Case("elastic-net path", 5e5, 100, cases.elastic_net_path),
    Case("sparse ridge", 1e6, 100_000, cases.sparse_ridge),
]


def _targets_met(case: Case, error: float, speedup: float | None, floors: float | None) -> bool | None:
    """None if that cannot be told, as no peer is installed."""
    if case.speedup and speedup is None:
        return None
    too_slow_for_peer = case.speedup and speedup and speedup < case.speedup
    too_slow_for_floor = case.allowed and floors and floors > case.allowed
    return error < ACCURACY and not too_slow_for_peer and not too_slow_for_floor


def _verdict(case: Case, results: Results) -> Row:
    ours, (peer, its_seconds) = results.ours, results.yardstick() or (None, None)
    speedup = its_seconds / ours.seconds if its_seconds else None
    floors = {name: ours.seconds / statistics.median(seconds) for name, seconds in results.floors.items()}
    return {
        "work": case.name,
        "seconds": ours.seconds,
        "error": ours.error,
        "peer": peer,
        "speedup": speedup,
        "target": case.speedup,
        "in Grams": floors.get(cases.GRAM),
        "in plain fits": floors.get(cases.PLAIN_FIT),
        "allowed": case.allowed,
        "met": _targets_met(case, ours.error, speedup, max(floors.values(), default=None)),
    }


def _draw_speedups(axis: "Axes", rows: list[Row]) -> None:
    raced = sorted((row for row in rows if row["speedup"]), key=lambda row: -row["speedup"])
    bars("work", "speedup")(axis, [row | {"work": f"{row['work']}  ({row['peer']})"} for row in raced])
    axis.axvline(1, color="black", linewidth=0.8)
    axis.set_xlabel("times as fast as the fastest peer")


def run(settings: Settings) -> Iterator[Table]:
    verdicts = []
    for case in CASES:
        if not settings.wants(case.name):
            continue
        case = case.drawn(settings.seed)
        if case.prepare is cases.fremtpl and not settings.fremtpl:
            case = case._replace(model="Poisson on policies simulated like freMTPL2")
        is_tiny = case.rows <= cases.TINY and case.columns < case.rows  # the peers are then quickest on one thread
        with threadpool_limits(1 if is_tiny else resources.threads([resources.cores()])):
            contest = case.prepare(case.rows, case.columns, settings)
            results = hold(contest, settings.repeats)
        title = f"{case.name} (X is {contest.size:,.0f} MB)" if contest.size >= 1 else case.name
        del contest  # or two cases' data would be in memory together
        verdicts.append(_verdict(case, results))
        yield Table(title, results.rows(), draw=bars("contender", "seconds"))
    if verdicts:
        note = (
            'Medians. Peers that are missing are left out: pip install ".[bench]". The first call is on a small slice.'
        )
        yield Table("The race", verdicts, note, _draw_speedups)
