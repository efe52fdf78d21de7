"""One contest: every contender at the loosest tolerance that reaches the accuracy, in alternating runs."""

import functools
import math
import statistics
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuirls.agreement import difference
from gpuirls.options import PerRow, TableLike
from gpuirls_bench import outside
from gpuirls_bench.measure import NO_LONGER_COMPILING, Run, measured, timed
from gpuirls_bench.report import Row

ACCURACY = 1e-8
_PATIENCE = 20.0  # seconds of timed runs, after which a slow peer is not run again
_HOPELESS = 1.3  # times the fastest accurate peer. One that is slower still is not tightened, or run again.
_OUTSIDE_SLACK, _LONGEST_OUTSIDE = 2.0, 300.0  # seconds: for repeats and printing, and in all

# If every peer takes less than this many seconds, times are noisy, so there are more rounds and no pauses.
_SHORT = 0.1
_MORE_ROUNDS_IF_SHORT = 30

Error = Callable[[np.ndarray], float]  # of a contender's coefficients


@dataclass(frozen=True)
class Sample:
    """The data of one contest."""

    x: TableLike
    y: PerRow
    offset: PerRow = None
    groups: PerRow = None
    event: PerRow = None
    alpha: np.ndarray | float = 0.0  # the penalty, or a path of them
    l1_ratio: float = 0.0

    def take(self, rows: slice) -> "Sample":
        parts = {name: getattr(self, name) for name in ("x", "y", "offset", "groups", "event")}
        return replace(self, **{name: value[rows] for name, value in parts.items() if value is not None})

    def write(self, folder: Path) -> None:
        """A file of raw float64 for each array, with X by columns."""
        for name, value in vars(self).items():
            if value is not None:
                np.asarray(value, float).ravel("F").tofile(folder / name)


@dataclass(frozen=True)
class Contender:
    name: str
    fit: Callable[[Sample, float | None], np.ndarray]  # at a tolerance; it returns coefficients, the intercept first
    tolerances: tuple[float | None, ...] = (None,)  # from loose to tight; None is the library's default


class Outsider(NamedTuple):
    """A peer that runs as `outside` describes."""

    name: str
    command: Callable[[str, float], list[str]]  # from the sample's folder and a tolerance
    tolerances: tuple[float, ...]
    accuracy: float = ACCURACY  # looser, if its equations differ a little from the reference's


@dataclass(frozen=True)
class Contest:
    sample: Sample
    small: Sample  # for the first call, which pays for imports and compilation
    contenders: list[Contender]  # gpuirls is the first
    error: Error
    size: float = 0.0  # of X, in MB
    floors: dict[str, Callable[[], object]] = field(default_factory=dict)  # work that no contender can avoid
    outsiders: list[Outsider] = field(default_factory=list)
    outsiders_lead: bool = False  # one of them is likely to be the fastest peer


class Result(NamedTuple):
    contender: str
    tolerance: float | None
    seconds: float
    runs: int
    error: float
    extra_megabytes: float | None
    first_call_seconds: float | None
    is_accurate: bool


class Results(NamedTuple):
    ours: Result
    peers: list[Result]
    floors: dict[str, list[float]]  # the seconds of each run
    unfinished: dict[str, str]  # why an outsider gave no answer

    def yardstick(self) -> tuple[str, float] | None:
        """The name and seconds of the fastest peer that is accurate or, if none is, of the fastest.

        If every peer had to be stopped, the time that they were given is a lower bound.
        """
        if candidates := [peer for peer in self.peers if peer.is_accurate] or self.peers:
            fastest = min(candidates, key=lambda peer: peer.seconds)
            return fastest.contender, fastest.seconds
        were_stopped = any(why.startswith(outside.STOPPED) for why in self.unfinished.values())
        return (f"none within {_LONGEST_OUTSIDE:g} s", _LONGEST_OUTSIDE) if were_stopped else None

    def rows(self) -> list[Row]:
        contenders = [
            {
                "contender": result.contender,
                "setting": "default" if result.tolerance is None else f"tol {result.tolerance:g}",
                "seconds": result.seconds,
                "runs": result.runs,
                "error": result.error,
                "extra MB": result.extra_megabytes,
                "first call": result.first_call_seconds,
            }
            for result in (self.ours, *self.peers)
        ]
        floors = [
            {"contender": name, "seconds": statistics.median(seconds), "runs": len(seconds)}
            for name, seconds in self.floors.items()
        ]
        return [*contenders, *({"contender": name, "setting": why} for name, why in self.unfinished.items()), *floors]


def relative_error(reference: np.ndarray) -> Error:
    return lambda found: difference(np.asarray(found), reference)


class _Entry:
    """A contender in one contest. Making one finds the loosest tolerance at which it is accurate, or else its tightest."""

    def __init__(
        self, contest: Contest, contender: Contender, first_call_seconds: float, is_peer: bool, best: float
    ) -> None:
        """`best` is the time of the fastest accurate peer so far."""
        self.name = contender.name
        self.error = contest.error
        self.first_call_seconds = first_call_seconds
        self.is_peer = is_peer
        for tolerance in contender.tolerances:
            self.tolerance = tolerance
            self.fit = functools.partial(contender.fit, contest.sample, self.tolerance)
            self.calibration = measured(self.fit)
            self.is_accurate = self.error(self.calibration.answer) < ACCURACY
            if self.is_accurate or self.calibration.seconds > max(_HOPELESS * best, NO_LONGER_COMPILING):
                break
        # A slow peer's calibration counts as a run. A short one may still have been compiling.
        self.is_slow_peer = is_peer and self.calibration.seconds > NO_LONGER_COMPILING
        self.runs: list[Run[np.ndarray]] = [self.calibration] if self.is_slow_peer else []

    def deserves_another_run(self, best: float) -> bool:
        if self.is_slow_peer and (not self.is_accurate or self.calibration.seconds > _HOPELESS * best):
            return False
        return not self.is_peer or sum(run.seconds for run in self.runs) < _PATIENCE

    def result(self) -> Result:
        return Result(
            contender=self.name,
            tolerance=self.tolerance,
            seconds=statistics.median(run.seconds for run in self.runs),
            runs=len(self.runs),
            error=self.error(self.runs[-1].answer),
            extra_megabytes=max((run.peak for run in self.runs if run.peak is not None), default=self.calibration.peak),
            first_call_seconds=self.first_call_seconds,
            is_accurate=self.is_accurate,
        )


def _run_outsider(contest: Contest, peer: Outsider, folder: str, best: float) -> Result | str:
    """At its loosest accurate tolerance, or at its last that ended in time. Or why there is no result."""
    found: Result | None = None
    for tolerance in peer.tolerances:
        answer = outside.run(peer.command(folder, tolerance), min(_HOPELESS * best + _OUTSIDE_SLACK, _LONGEST_OUTSIDE))
        if isinstance(answer, str):
            return found or answer
        error = contest.error(answer.coefficients)
        found = Result(peer.name, tolerance, answer.seconds, 1, error, None, None, error < peer.accuracy)
        if found.is_accurate or found.seconds > _HOPELESS * best:
            break
    assert found is not None
    return found


def _run_outsiders(contest: Contest, best: float) -> dict[str, Result | str]:
    outcomes: dict[str, Result | str] = {}
    with tempfile.TemporaryDirectory() as folder:
        if contest.outsiders:
            contest.sample.write(Path(folder))
        for peer in contest.outsiders:
            outcomes[peer.name] = outcome = _run_outsider(contest, peer, folder, best)
            best = min(best, _best_seconds([outcome]))
    return outcomes


def _best_seconds(outcomes: Iterable[Result | str]) -> float:
    return min((own.seconds for own in outcomes if isinstance(own, Result) and own.is_accurate), default=math.inf)


def hold(contest: Contest, repeats: int) -> Results:
    """The outsiders come first only if they are the favourites. Each side's best time spares the other's slow runs."""
    outcomes = _run_outsiders(contest, math.inf) if contest.outsiders_lead else {}
    best = _best_seconds(outcomes.values())
    entries: list[_Entry] = []
    for contender in contest.contenders:
        is_peer = contender is not contest.contenders[0]
        try:
            first_call = timed(functools.partial(contender.fit, contest.small, contender.tolerances[0]))
        except ImportError:
            if is_peer:  # it is not installed
                continue
            raise
        entries.append(entry := _Entry(contest, contender, first_call.seconds, is_peer, best if is_peer else math.inf))
        best = min(best, entry.calibration.seconds) if is_peer and entry.is_accurate else best
    ours, *peers = entries

    short = max(entry.calibration.seconds for entry in peers or [ours]) < _SHORT
    floors: dict[str, list[float]] = {name: [] for name in contest.floors}
    for _ in range(repeats * _MORE_ROUNDS_IF_SHORT if short else repeats):
        for entry in entries:
            if entry.deserves_another_run(best):
                entry.runs.append(timed(entry.fit) if short else measured(entry.fit))
        for name, work in contest.floors.items():
            floors[name].append(measured(work).seconds)
    outcomes = outcomes or _run_outsiders(contest, best)
    finished = [*(peer.result() for peer in peers), *(own for own in outcomes.values() if isinstance(own, Result))]
    return Results(
        ours.result(), finished, floors, {name: why for name, why in outcomes.items() if isinstance(why, str)}
    )
