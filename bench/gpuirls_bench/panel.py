"""Absorbed effects against pyfixest and R's fixest, and against the size of the panel."""

import functools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import gpuirls
from gpuirls.agreement import difference
from gpuirls_bench import fixest, panels
from gpuirls_bench.measure import Run, measured, timed
from gpuirls_bench.report import Row, Settings, Table, bars

ACCURACY = 1e-7  # of the slopes
_REFERENCE_TOLERANCE = 1e-12
_PATIENCE = 1.1  # times the fastest accurate peer's seconds, after which another is stopped
_LEAST_PATIENCE = 10.0  # seconds
_ROWS, _PLAIN_ROWS, _SHOPS, _LEAST_SHOPS = 4e6, 1e6, 5000, 20
_SCALES = (4e5, 4e6, 4e7)
_SLOPES = "y ~ " + " + ".join(panels.SLOPES)
_WORKERS = f"{_SLOPES} | worker + firm + year"


class Case(NamedTuple):
    name: str
    data: Callable[[Settings], pd.DataFrame]
    family: str
    speedup: float  # the target, over pyfixest
    absorbed: str = _WORKERS  # the peers' formula
    formula: str = _WORKERS
    cluster: str = "worker"
    well_connected: bool = True


def _workers(family: str, well_connected: bool, settings: Settings) -> pd.DataFrame:
    return panels.workers_in_firms(settings.rows(_ROWS, least=4000), family, well_connected)


def _shops(settings: Settings) -> pd.DataFrame:
    return panels.shops_in_weeks(settings.rows(_PLAIN_ROWS, least=4000), settings.rows(_SHOPS, _LEAST_SHOPS))


def _workers_case(name: str, family: str, speedup: float, well_connected: bool) -> Case:
    data = functools.partial(_workers, family, well_connected)
    return Case(name, data, family, speedup, well_connected=well_connected)


CASES = [
    _workers_case("linear, well connected", "gaussian", 4, well_connected=True),
    _workers_case("Poisson, well connected", "poisson", 12, well_connected=True),
    _workers_case("linear, poorly connected", "gaussian", 4, well_connected=False),
    _workers_case("Poisson, poorly connected", "poisson", 12, well_connected=False),
    Case("Poisson, plain C()", _shops, "poisson", 1, f"{_SLOPES} | shop + week", f"{_SLOPES} + C(shop) + C(week)", ""),
]


def _slopes(case: Case, data: pd.DataFrame, tol: float = 1e-8) -> np.ndarray:
    errors = {"cov": "cluster", "groups": case.cluster} if case.cluster else {}
    fit = gpuirls.glm(case.formula, data, family=case.family, device="cpu", tol=tol, **errors)  # type: ignore[arg-type]
    places = [fit.names.index(name) for name in panels.SLOPES]
    return fit.params[places] + 0 * fit.bse[places] if fit.converged else np.full(len(places), np.nan)


def _runs(case: Case, data: pd.DataFrame, repeats: int) -> list[Run[np.ndarray]]:
    return [measured(lambda: _slopes(case, data)) for _ in range(repeats)]


def _peers(task: fixest.Task, reference: np.ndarray, well_connected: bool) -> Iterator[Row]:
    """Each at its loosest tolerance that reaches the accuracy."""
    patience = None
    for peer in fixest.installed(well_connected):
        for tolerance in peer.tolerances:
            row: Row = {"contender": peer.name, "setting": f"tol {tolerance:g}"}
            answer = fixest.run(peer, task, tolerance, patience)
            if isinstance(answer, str):
                row["note"] = answer
                break
            row |= {"seconds": answer.seconds, "error": difference(answer.coefficients, reference)}
            if row["error"] < ACCURACY:
                patience = min(patience or np.inf, max(_PATIENCE * answer.seconds, _LEAST_PATIENCE))
                break
        yield row


def _contest(case: Case, settings: Settings) -> list[Row]:
    data = case.data(settings)
    reference = timed(lambda: _slopes(case, data, _REFERENCE_TOLERANCE)).answer  # which also compiles
    runs = _runs(case, data, settings.repeats)
    seconds, error = statistics.median(run.seconds for run in runs), difference(runs[-1].answer, reference)
    with tempfile.TemporaryDirectory() as folder:
        fixest.write(data, Path(folder))
        task = fixest.Task(folder, case.absorbed, case.family, case.cluster)
        peers = list(_peers(task, reference, case.well_connected))
    return [{"contender": "gpuirls", "setting": "default", "seconds": seconds, "error": error}, *peers]


def _speedup(ours: Row, peers: list[Row], library: str) -> float | None:
    """Over the library's fastest run that is accurate or, if none is, its fastest."""
    finished = [peer for peer in peers if peer["contender"].startswith(library) and "note" not in peer]
    accurate = [peer for peer in finished if peer["error"] < ACCURACY]
    return min(peer["seconds"] for peer in accurate or finished) / ours["seconds"] if finished else None


def _verdict(case: Case, ours: Row, peers: list[Row]) -> Row:
    speedup = _speedup(ours, peers, "pyfixest")
    return {
        "work": case.name,
        "seconds": ours["seconds"],
        "error": ours["error"],
        "over pyfixest": speedup,
        "over R fixest": _speedup(ours, peers, "R"),
        "target": case.speedup,
        "met": None if speedup is None else bool(speedup >= case.speedup and ours["error"] < ACCURACY),
    }


def _scaling(case: Case, settings: Settings) -> Iterator[Row]:
    before = None
    for size in _SCALES:
        data = panels.workers_in_firms(settings.rows(size, least=400), case.family, well_connected=True)
        if before is None:
            timed(functools.partial(_slopes, case, data))
        runs = _runs(case, data, settings.repeats)
        seconds, peaks = (
            statistics.median(run.seconds for run in runs),
            [run.peak for run in runs if run.peak is not None],
        )
        yield {
            "family": case.family,
            "rows": len(data),
            "seconds": seconds,
            "growth": before and seconds / before,
            "bytes a row": 1e6 * max(peaks) / len(data) if peaks else None,
        }
        before = seconds


def run(settings: Settings) -> Iterator[Table]:
    verdicts = []
    for case in (case for case in CASES if settings.wants(case.name)):
        ours, *peers = _contest(case, settings)
        verdicts.append(_verdict(case, ours, peers))
        yield Table(case.name, [ours, *peers], draw=bars("contender", "seconds"))
    if verdicts:
        note = 'Peers that are missing are left out: pip install ".[bench]", and put Rscript with fixest on the PATH.'
        yield Table("Panels", verdicts, note, bars("work", "over pyfixest"))
    if settings.wants("scaling"):
        rows = [row for case in CASES[:2] for row in _scaling(case, settings)]
        yield Table("Scaling of the rows and the levels together", rows, "The bytes are the peak beside the input.")
