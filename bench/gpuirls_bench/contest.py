"""One contest: every contender at the loosest setting that reaches the accuracy, in alternating runs."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuirls.agreement import difference
from gpuirls_bench.measure import Run, measured, timed

ACCURACY = 1e-8
_PATIENCE = 20.0  # seconds of timed runs, after which a slow peer is not run again


@dataclass(frozen=True)
class Contender:
    name: str
    fit: Callable[[Any, Any], Any]  # of the data and a setting; it returns what the contest judges
    settings: tuple[Any, ...] = (None,)  # from loose to tight


@dataclass(frozen=True)
class Contest:
    data: Any
    small: Any  # for the first call, which pays for imports and compilation
    contenders: list[Contender]  # gpuirls is the first
    error: Callable[[Any], float]
    size: float = 0.0  # of X, in MB
    floors: dict[str, Callable[[], Any]] = field(default_factory=dict)  # work that no contender can avoid


def relative_error(reference: np.ndarray) -> Callable[[Any], float]:
    return lambda found: difference(np.asarray(found), reference)


def _calibrate(contest: Contest, contender: Contender) -> tuple[Any, Run]:
    for setting in contender.settings:
        run = measured(lambda: contender.fit(contest.data, setting))  # noqa: B023
        if contest.error(run.answer) < ACCURACY:
            break
    return setting, run


def hold(contest: Contest, repeats: int) -> list[dict[str, Any]]:
    entries = []
    for contender in contest.contenders:
        try:
            first = timed(lambda: contender.fit(contest.small, contender.settings[0])).seconds  # noqa: B023
        except ImportError:
            continue
        setting, run = _calibrate(contest, contender)
        # A short run may still have been compiling, so it only calibrates.
        entries.append(
            (contender, setting, first, run, [run] * (run.seconds > 5 and contender is not contest.contenders[0]))
        )
    floors: dict[str, list[float]] = {name: [] for name in contest.floors}
    short = max(entry[3].seconds for entry in entries[1:] or entries) < 0.1
    for _ in range(repeats * (30 if short else 1)):
        for contender, setting, _, run, runs in entries:
            hopeless = (
                runs and contender is not entries[0][0] and contest.error(run.answer) >= ACCURACY and run.seconds > 5
            )
            if not hopeless and (sum(own.seconds for own in runs) < _PATIENCE or contender is entries[0][0]):
                runs.append((timed if short else measured)(lambda: contender.fit(contest.data, setting)))  # noqa: B023
        for name, work in contest.floors.items():
            floors[name].append(measured(work).seconds)
    rows = [
        {
            "contender": contender.name,
            "setting": "default" if setting is None else f"tol {setting:g}",
            "seconds": statistics.median(own.seconds for own in runs),
            "runs": len(runs),
            "error": contest.error(runs[-1].answer),
            "extra MB": max((own.peak for own in runs if own.peak is not None), default=run.peak),
            "first call": first,
        }
        for contender, setting, first, run, runs in entries
    ]
    return rows + [
        {"contender": name, "seconds": statistics.median(times), "runs": len(times)} for name, times in floors.items()
    ]
