"""Many fits against a loop over the fastest peer, and the analysis that follows a fit against the fit itself."""

import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import expit
from threadpoolctl import threadpool_limits

import gpuirls
from gpuirls.agreement import difference
from gpuirls_bench import peers, simulate
from gpuirls_bench.contest import ACCURACY, Contender, Sample
from gpuirls_bench.measure import measured, median_seconds, timed
from gpuirls_bench.report import Row, Settings, Table, bars

_RESPONSES, _RESPONSE_ROWS, _RESPONSE_COLUMNS = 2000, 5000, 10
_GROUPS, _GROUP_ROWS, _GROUP_COLUMNS = 20_000, 100, 5
_ROWS, _COLUMNS, _REPLICATES = 1e6, 20, 200
_TRIAL_MEMBERS = 50  # on which each peer's tolerance is chosen, and the fastest found
_REFERENCE_TOLERANCE = 1e-12
_SANDWICH_COLUMNS, _ROWS_A_CLUSTER = 100, 100
_TABLE_COLUMNS, _FACTOR_LEVELS = 12, {"region": 20, "brand": 50}


class Many(NamedTuple):
    name: str
    family: str
    speedup: float  # the target
    ours: Callable[[], gpuirls.Fits]
    members: list[Sample]  # ready for a peer, which is not charged for dividing the rows


def _responses(settings: Settings) -> Many:
    rng, count = np.random.default_rng(1), settings.rows(_RESPONSES, least=4)
    x = simulate.columns(_RESPONSE_ROWS, _RESPONSE_COLUMNS)
    eta = x @ rng.standard_normal((_RESPONSE_COLUMNS, count))
    y = rng.poisson(np.exp(rng.uniform(-0.5, 1.5, count) + 0.5 * eta / eta.std(axis=0))).astype(float)
    ours = functools.partial(gpuirls.glm_many, x, y, family="poisson", device="cpu")
    members = [Sample(x, column) for column in np.ascontiguousarray(y.T)]
    return Many(f"{count:,} Poisson responses on {len(x):,} x {_RESPONSE_COLUMNS}", "poisson", 20, ours, members)


def _groups(settings: Settings) -> Many:
    """From a data frame whose rows are in no order."""
    rng, count = np.random.default_rng(2), settings.rows(_GROUPS, least=4)
    x, group = simulate.columns(count * _GROUP_ROWS, _GROUP_COLUMNS), rng.integers(0, count, count * _GROUP_ROWS)
    y = 1.0 * (rng.random(len(x)) < expit(rng.normal(0, 0.3, count)[group] + simulate.predictor(x, 0.8)))
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y, shop=group)
    ours = functools.partial(gpuirls.glm_many, "y ~ .", frame, by="shop", family="binomial", device="cpu")
    members = [Sample(x[rows], y[rows]) for rows in frame.groupby("shop").indices.values()]
    return Many(f"{count:,} logistic groups of about {_GROUP_ROWS} x {_GROUP_COLUMNS}", "binomial", 60, ours, members)


def _with_standard_errors(peer: Contender, family: str) -> Contender:
    """From one Gram in NumPy, which is the least that they can cost."""

    def fit(sample: Sample, tolerance: float | None) -> np.ndarray:
        params, x = peer.fit(sample, tolerance), np.column_stack([np.ones(len(sample.x)), sample.x])
        eta = x @ params
        weights = expit(eta) * expit(-eta) if family == "binomial" else np.exp(eta)
        return params + 0 * np.linalg.inv((x.T * weights) @ x).diagonal()

    return replace(peer, fit=fit)


class Loop(NamedTuple):
    peer: Contender
    tolerance: float | None
    blas_threads: int | None = None  # on fits this small, one can be three times as fast as several

    def fit(self, members: list[Sample]) -> np.ndarray:
        with threadpool_limits(self.blas_threads):
            return np.array([self.peer.fit(member, self.tolerance) for member in members])


def _error(found: np.ndarray, reference: np.ndarray) -> float:
    return max(map(difference, found, reference))


def _fastest_peer(work: Many, reference: np.ndarray, repeats: int) -> Loop | None:
    """Each at the loosest tolerance that is accurate on the first few members."""
    own = peers.STATSMODELS_LOGIT if work.family == "binomial" else peers.STATSMODELS_POISSON
    without_errors = peers.glum(work.family), peers.scikit_learn(work.family, "newton-cholesky")
    members, loops = work.members[: len(reference)], []
    for peer in (own, *(_with_standard_errors(each, work.family) for each in without_errors)):
        with contextlib.suppress(ImportError):
            for loop in (Loop(peer, tolerance) for tolerance in peer.tolerances):
                if _error(timed(functools.partial(loop.fit, members)).answer, reference) < ACCURACY:
                    loops += [loop, loop._replace(blas_threads=1)]
                    break
    seconds = median_seconds(repeats, *(functools.partial(loop.fit, members) for loop in loops), warm=False)
    return loops[int(np.argmin(seconds))] if loops else None


def _against_a_loop(work: Many, settings: Settings) -> Row:
    def alone(member: Sample) -> gpuirls.Fit:
        return gpuirls.glm(member.x, member.y, family=work.family, device="cpu", tol=_REFERENCE_TOLERANCE)

    reference, fits = list(map(alone, work.members[:_TRIAL_MEMBERS])), timed(work.ours).answer
    params, bse = (np.array([getattr(fit, name) for fit in reference]) for name in ("params", "bse"))
    (seconds,) = median_seconds(settings.repeats, work.ours)
    row: Row = {"work": work.name, "seconds": seconds, "error": max(_error(fits.params, params), _error(fits.bse, bse))}
    if fastest := _fastest_peer(work, params, settings.repeats):
        loop = measured(functools.partial(fastest.fit, work.members))
        ratio = loop.seconds / seconds
        row |= {"peer": fastest.peer.name, "its seconds": loop.seconds, "its error": _error(loop.answer, params)}
        row |= {"times faster": ratio, "target": work.speedup, "met": ratio >= work.speedup and row["error"] < ACCURACY}
    return row


def _in_fits(work: str, seconds: float, one_fit: float, most: float) -> Row:
    ratio = seconds / one_fit
    return {
        "work": work,
        "seconds": seconds,
        "one fit": one_fit,
        "in fits": ratio,
        "target": most,
        "met": ratio <= most,
    }


def _after_a_fit(settings: Settings) -> Iterator[Row]:
    x = simulate.columns(settings.rows(_ROWS, least=2000), _COLUMNS)
    fit = functools.partial(gpuirls.glm, x, simulate.response(x, "binomial"), family="binomial", device="cpu")
    fitted, replicates, shape = fit(), settings.rows(_REPLICATES, least=4), f"logistic {len(x):,} x {_COLUMNS}"
    for name, work, most in (
        (f"{replicates} bootstrap replicates, {shape}", lambda: fitted.bootstrap(replicates), 60),
        (f"drop1, {shape}", fitted.drop1, 10),
    ):
        if settings.wants(name):
            seconds, one_fit = median_seconds(settings.repeats, work, lambda: fit().bse)
            yield _in_fits(name, seconds, one_fit, most)


def _sandwiches(settings: Settings) -> Iterator[Row]:
    """Each time includes the fit."""
    x = simulate.columns(settings.rows(_ROWS, least=2000), _SANDWICH_COLUMNS)
    fit = functools.partial(gpuirls.glm, x, simulate.response(x, "binomial"), family="binomial", device="cpu")
    groups = np.random.default_rng(0).integers(0, len(x) // _ROWS_A_CLUSTER, len(x))
    cases = {
        "cluster": (functools.partial(fit, cov="cluster", groups=groups), 1.6),
        "HC3": (functools.partial(fit, cov="HC3"), 2.2),
    }
    for cov, (work, most) in cases.items():
        seconds, one_fit = median_seconds(settings.repeats, work, fit)
        yield _in_fits(f"cov={cov!r}, logistic {len(x):,} x {_SANDWICH_COLUMNS}", seconds, one_fit, most)


def _second_formula(settings: Settings) -> Iterator[Row]:
    """A matrix is all dense or all sparse, so both are tried."""
    rng, rows = np.random.default_rng(3), settings.rows(_ROWS, least=4000)
    x, used = simulate.columns(rows, _TABLE_COLUMNS), _TABLE_COLUMNS - 2
    codes = {name: rng.integers(0, levels, rows) for name, levels in _FACTOR_LEVELS.items()}
    labels = {name: np.char.add("L", np.char.zfill(own.astype(str), 2)) for name, own in codes.items()}
    frame = pd.DataFrame(x).add_prefix("x").assign(**labels, y=simulate.response(x, "poisson"))
    y, fit = frame.y.to_numpy(), functools.partial(gpuirls.glm, family="poisson", device="cpu")
    numbers = " + ".join(frame.columns[:used])
    indicators = [np.eye(_FACTOR_LEVELS[name])[own, 1:] for name, own in codes.items()]
    dense = np.column_stack([x[:, :used], *indicators])

    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(path := Path(folder, "rows.parquet"))
        with gpuirls.Dataset(path) as data:
            fit("y ~ .", data)
            for name, formula, matrices in (
                ("with factors", f"y ~ {numbers} + {' + '.join(codes)}", [dense, scipy.sparse.csr_array(dense)]),
                ("of numbers alone", f"y ~ {numbers}", [np.ascontiguousarray(x[:, :used])]),
            ):
                fits = [functools.partial(fit, formula, own) for own in (data, path)]
                fits += [functools.partial(fit, matrix, y) for matrix in matrices]
                resident, from_file, *ready = median_seconds(settings.repeats, *fits)
                yield _in_fits(f"second formula {name}, {rows:,} rows", resident, min(ready), 1.2) | {
                    "from the file": from_file
                }


def run(settings: Settings) -> Iterator[Table]:
    works = {"Poisson responses": _responses, "logistic groups": _groups}
    if rows := [_against_a_loop(make(settings), settings) for name, make in works.items() if settings.wants(name)]:
        note = f"All give standard errors. Errors are against lone fits of the first {_TRIAL_MEMBERS} members."
        yield Table("Many fits against a loop over the fastest peer", rows, note, bars("work", "times faster"))
    if rows := [*_after_a_fit(settings), *(_sandwiches(settings) if settings.wants("sandwiches") else ())]:
        yield Table("After a fit", rows, draw=bars("work", "in fits"))
    if settings.wants("second formula on a Dataset"):
        note = "One fit is the same model from ready arrays, dense or sparse, whichever is faster."
        yield Table("A Dataset from Parquet", list(_second_formula(settings)), note, bars("work", "in fits"))
