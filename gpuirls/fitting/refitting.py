"""Fitting a model again on its own rows, which are read once: the part of a `Refitter` that suits any model."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuirls import progress
from gpuirls.backends.basis import Basis
from gpuirls.design.checks import WHOLE_REPEATS
from gpuirls.design.keys.draws import resampled, salts, with_units
from gpuirls.design.keys.elimination import Elimination
from gpuirls.design.loading.inputs import Input
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DataError, listing, warn
from gpuirls.fitting.job import Job, loaded
from gpuirls.fitting.model import Model
from gpuirls.inference.clusters import warn_of_few_clusters
from gpuirls.options import Options
from gpuirls.results.fit import Fit
from gpuirls.results.values import FitValues, Rerun, Submodel

_SAME_FIT = 1e-6  # a relative difference that the same rows may give, as in float32 or under another tolerance


def other_rows(how: str) -> DataError:
    return DataError(f"These are not the rows that were fitted: {how}. Give the same data, or fit it afresh.")


def require_same(what: str, found: float, fitted: float, size: float = 0.0) -> None:
    """`size` sets the scale, where both may be near zero."""
    if not abs(found - fitted) <= _SAME_FIT * (abs(fitted) + _SAME_FIT * size):
        raise other_rows(f"the {what} is {found:.10g}, and the fit's is {fitted:.10g}")


@contextlib.contextmanager
def reloaded(fit: FitValues, rerun: Rerun, model: Model) -> Iterator[Job]:
    """Its warnings were given with the fit."""

    def check(options: Options) -> tuple[Model, Input]:
        return model, replace(rerun.source, response=model.response, second=model.second)

    design, layout = fit._inner.design, fit._inner.layout
    assert layout is not None
    with loaded(check, rerun.options, design.variables if design else {}) as job, job.keeping_rows() as keeping:
        names = job.data.layout.names
        if names != layout.names and (design or len(names) != len(layout.names)):
            raise other_rows(f"their columns differ in {listing(sorted(set(names) ^ set(layout.names))) or 'order'}")
        yield keeping


def refit(job: Job, data: LocalRows | None = None, start: np.ndarray | None = None) -> Fit:
    """Quietly. Absorbed effects take no start, and a large factor is eliminated only without one."""
    takes_start = not (job.data.absorbed or Elimination.of(job.data.design))
    done = job.variant(data=data, progress=False, start=start if takes_start else None).run(observes=False)
    return replace(done.result, _inner=replace(done.result._inner, dependence=done.record.dependence))


def verified(fit: FitValues, job: Job) -> Fit:
    """The fit again, which shows that these are its rows."""
    again = refit(job, start=fit.params if fit.converged else None)
    require_same("number of observations", again.nobs, fit.nobs)
    what = next(name for name in ("deviance", "objective", "llf", "scale") if getattr(fit, name) is not None)
    require_same(what, getattr(again, what), getattr(fit, what), size=1.0)
    return again


@dataclass(frozen=True)
class Refits:
    """A `Refitter` that has only a bootstrap, whose replicates it fits one by one."""

    model_of: Callable[[FitValues], Model]  # from the fit's settings, with the quickest standard errors

    def submodels(self, fit: FitValues, rerun: Rerun, kept: Sequence[np.ndarray], method: str) -> list[Submodel]:
        raise DataError(f"{method} needs a deviance, and a fit of {fit.model} has none. Use wald_test.")

    def profile_limits(self, fit: FitValues, rerun: Rerun, critical_value: float) -> np.ndarray:
        raise DataError(f"A profile needs a likelihood, and a fit of {fit.model} has none. Use bootstrap.")

    def replicates(self, fit: FitValues, rerun: Rerun, count: int, seed: int) -> np.ndarray:
        model, clusters = self.model_of(fit), next(iter(rerun.source.clusters), None)
        if not fit.converged:
            raise DataError("bootstrap needs a fit that has converged.")
        if WHOLE_REPEATS in model.rules and "freq" in rerun.source.vectors and not clusters:
            raise DataError(f"A bootstrap of {fit.model} takes freq_weights only with groups=. Write the repeats out.")
        with reloaded(fit, rerun, model) as job:
            if clusters:
                warn_of_few_clusters({clusters.name: len(job.data.keys[clusters.key])}, warn)
            job = job.variant(data=replace(with_units(job.data, job.comm, clusters), clusters=()))
            streams, by_cluster = salts(seed, count).view(np.int64), clusters is not None
            params, pending = self._side_by_side(fit, job, streams, by_cluster)
            with progress.bar(job.options.progress and job.comm.leads, "Replicates", total=len(pending)) as bar:
                for replicate in pending:
                    params[replicate] = _alone(fit, job, resampled(job.data, int(streams[replicate]), by_cluster))
                    bar.update()
        return params

    def _side_by_side(
        self, fit: FitValues, job: Job, streams: np.ndarray, by_cluster: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The replicates that a batch gives, and the numbers of the others."""
        verified(fit, job)
        return np.full((len(streams), len(fit.params)), np.nan), np.arange(len(streams))


def _alone(fit: FitValues, job: Job, data: LocalRows) -> np.ndarray | float:
    """One replicate. Where it lacks a level, coefficients that would change their meaning are NaN."""
    try:
        found = refit(job, data, fit.params)
    except DataError:  # as when it has drawn no row
        if job.comm.broken:
            raise
        return np.nan
    if not (found.converged or found.theta == np.inf):
        return np.nan
    dependence = found._inner.dependence
    if dependence is None or (np.isnan(found.params) == np.isnan(fit.params)).all():
        return found.params
    if not fit._has_blocks_of_columns:
        return np.nan
    along_each_column = dependence.mix / Basis.fitted(job.data, job.comm).scale
    is_involved = dependence.broken(along_each_column, along_each_column)
    return np.where(np.resize(is_involved, len(found.params)), np.nan, found.params)
