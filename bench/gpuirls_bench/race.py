"""gpuirls against its peers: the same data, threads and accuracy, in one run."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from gpuirls import resources
from gpuirls_bench import cases
from gpuirls_bench.contest import ACCURACY, Contest, Result, Results, hold
from gpuirls_bench.report import Row, Settings, Table, bars


class Case(NamedTuple):
    name: str
    prepare: Callable[[Settings], Contest]
    speedup: float | None = None  # the target, over the fastest peer
    grams: float | None = None  # the most time allowed, in units of one X.T @ X


CASES = [
    Case("logistic, 10M x 10", partial(cases.glm, "binomial", 1e7, 10), speedup=12),
    Case("Poisson, 10M x 10", partial(cases.glm, "poisson", 1e7, 10), speedup=12),
    Case("logistic, 1M x 100", partial(cases.glm, "binomial", 1e6, 100), speedup=10),
    Case("Poisson, 1M x 100", partial(cases.glm, "poisson", 1e6, 100), speedup=10),
    Case("logistic, 200k x 1000", partial(cases.glm, "binomial", 2e5, 1000), speedup=6, grams=1.8),
    Case("multinomial of 10, 300k x 50", partial(cases.multinomial, 3e5, 50, 10), speedup=2.5),
    Case("multinomial of 4, 2M x 20", partial(cases.multinomial, 2e6, 20, 4), speedup=5),
    Case("Poisson on freMTPL2", cases.fremtpl, speedup=6),
    Case("bisquare with MAD, 200k x 100", cases.bisquare, speedup=100),
    Case("Chen's bisquare, 1M x 1000", cases.chens_bisquare, grams=1.8),
    Case("logistic, 1,000 x 10", partial(cases.glm, "binomial", 1000, 10), speedup=1),
    Case("exchangeable GEE, 200k x 20", cases.gee, speedup=50),
    Case("median regression, 200k x 20", cases.median, speedup=10),
    Case("Weibull AFT, 200k x 20", cases.weibull, speedup=20),
    Case("elastic-net path, 500k x 100", cases.elastic_net_path, speedup=5),
    Case("sparse ridge, 1M x 100,000", cases.sparse_ridge, speedup=2),
]


def _yardstick(peers: list[Result]) -> Result | None:
    """The fastest peer that is accurate or, if none is, the fastest."""
    accurate = [peer for peer in peers if peer.error < ACCURACY]
    return min(accurate or peers, key=lambda peer: peer.seconds, default=None)


def _targets_met(case: Case, error: float, speedup: float | None, grams: float | None) -> bool | None:
    """None if that cannot be told, as no peer is installed."""
    if case.speedup and speedup is None:
        return None
    too_slow_for_peer = case.speedup and speedup and speedup < case.speedup
    too_slow_for_gram = case.grams and grams and grams > case.grams
    return error < ACCURACY and not too_slow_for_peer and not too_slow_for_gram


def _verdict(case: Case, results: Results) -> Row:
    ours, peer = results.ours, _yardstick(results.peers)
    speedup = peer.seconds / ours.seconds if peer else None
    gram_seconds = results.floors.get(cases.GRAM)
    grams = ours.seconds / statistics.median(gram_seconds) if gram_seconds else None
    return {
        "work": case.name,
        "seconds": ours.seconds,
        "error": ours.error,
        "peer": peer.contender if peer else None,
        "speedup": speedup,
        "target": case.speedup,
        "in Grams": grams,
        "allowed": case.grams,
        "met": _targets_met(case, ours.error, speedup, grams),
    }


def run(settings: Settings) -> Iterator[Table]:
    verdicts = []
    for case in CASES:
        if not settings.wants(case.name):
            continue
        if case.prepare is cases.fremtpl and not settings.fremtpl:
            case = case._replace(name="Poisson on policies simulated like freMTPL2")
        with threadpool_limits(resources.threads([resources.cores()])):
            contest = case.prepare(settings)
            results = hold(contest, settings.repeats)
        title = f"{case.name} (X is {contest.size:,.0f} MB)" if contest.size >= 1 else case.name
        del contest  # or two cases' data would be in memory together
        verdicts.append(_verdict(case, results))
        yield Table(title, results.rows(), draw=bars("contender", "seconds"))
    if verdicts:
        note = (
            'Medians. Peers that are missing are left out: pip install ".[bench]". The first call is on a small slice.'
        )
        yield Table("The race", verdicts, note, bars("work", "speedup"))
