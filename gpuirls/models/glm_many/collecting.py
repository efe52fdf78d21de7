"""From loaded rows to `Fits`. A batch takes every member that it can, and the rest are fitted alone."""

import bisect
import functools
import itertools
from dataclasses import replace

import numpy as np

from gpuirls import progress
from gpuirls.design.keys.elimination import Elimination
from gpuirls.errors import ConvergenceWarning, DataError
from gpuirls.fitting.job import Executed, Job
from gpuirls.fitting.report import ALIASED, aliasing_of
from gpuirls.models.glm.plan import Plan
from gpuirls.models.glm_many.estimates import COVARIANCES, Estimates, estimate
from gpuirls.models.glm_many.members import Division
from gpuirls.models.glm_many.narrowing import narrowed, widened
from gpuirls.results.fit import Fit
from gpuirls.results.fits import Collection
from gpuirls.results.values import Inner

# A batch forms a Gram in every iteration, and a large lone fit about one in all. That repays the lone fit's overhead
# where a member has more columns and its Gram more multiply-adds than these.
_FEW_COLUMNS, _SMALL_GRAM = 24, 1e8
_MOST_IDLE_CELLS = 2**22  # in a matrix for each member, of which a batch keeps several, where most columns are unused
_WORTH_A_GPU = 1e6  # cells. A smaller member that must be fitted alone is over before a GPU has been opened for it.


def collect(job: Job, plan: Plan, division: Division) -> Collection:
    names = job.data.layout.names[1:] if plan.absorbing else job.data.layout.names
    collection = Collection.empty(division.key_names, division.keys, names)
    with job.variant(data=division.data).keeping_rows() as shared:
        if _suits_a_batch(shared, plan, division):
            _side_by_side(shared, plan, division, collection)
        _one_by_one(shared, division, collection, np.flatnonzero(~collection.numbers["converged"]).tolist())
    return collection


def _suits_a_batch(job: Job, plan: Plan, division: Division) -> bool:
    columns = len(job.data.layout.names)
    if plan.absorbing or plan.errors.kind not in COVARIANCES or Elimination.of(job.data.design):
        return False
    if division.used_columns and len(division.keys) * columns**2 > _MOST_IDLE_CELLS:
        return False
    # With these, the likelihood's constant is not the one that a sweep gives.
    has_weighted_trials = any(block.trials is not None for block in itertools.islice(job.data.blocks(), 1))
    if job.comm.share(lambda: int(has_weighted_trials), "the response's kind"):
        return False
    return columns <= _FEW_COLUMNS or division.typical_rows * columns**2 <= _SMALL_GRAM


def _side_by_side(job: Job, plan: Plan, division: Division, collection: Collection) -> None:
    family, count = plan.family, len(division.keys)
    assert family is not None
    model = job.model.solved_by(lambda engine: estimate(engine, family, plan.errors.kind, division.members, count))
    done = job.variant(model).run(observes=False)
    batches: list[Estimates] = done.result
    firsts = [0, *itertools.accumulate(len(batch.params) for batch in batches)]

    for first, batch in zip(firsts, batches, strict=False):
        own = np.flatnonzero(batch.settled)
        collection.params[first + own], collection.bse[first + own] = batch.params[own], batch.bse[own]
        numbers = {"converged": True, "nobs": batch.nobs[own], "student": not family.fixed_dispersion}
        for name, values in (numbers | {"df": batch.df_resid[own]}).items():
            collection.numbers[name][first + own] = values
        for member in np.intersect1d(own, batch.deficient).tolist():
            aliased = itertools.compress(collection.names, np.isnan(batch.params[member]))
            collection.warnings[first + member] = [aliasing_of(list(aliased))]

    attributed, done = division.attributor, replace(done, record=replace(done.record, history=[]))

    def make(member: int) -> Fit:
        place = bisect.bisect_right(firsts, member) - 1
        return attributed(member, done.completed(batches[place].fit(member - firsts[place])))

    collection.make = make


def _one_by_one(job: Job, division: Division, collection: Collection, members: list[int]) -> None:
    is_small = division.typical_rows * len(collection.names) < _WORTH_A_GPU and len(members) < len(division.keys)
    device, errors = "cpu" if is_small else job.options.device, []
    with progress.bar(job.options.progress and job.comm.leads, "Fitting one by one", total=len(members)) as bar:
        for member in members:
            try:
                _fit_alone(job, division, collection, member, device)
            except DataError as error:
                if job.comm.broken:
                    raise
                errors.append(error)
                failed = division.attributor(member, _failed(job, collection.names))
                collection.put(member, failed, [ConvergenceWarning(str(error))])
            bar.update()
    if len(errors) == len(division.keys):  # then it is the call that is wrong
        raise errors[0]


def _fit_alone(job: Job, division: Division, collection: Collection, member: int, device: str) -> None:
    rows, attributed = division.rows_of(member, job.data), division.attributor
    kept = division.used_columns.of(member) if division.used_columns else None
    if kept is None or kept.all():
        done = job.variant(data=rows, progress=False, device=device).run()
        collection.put(member, attributed(member, done.completed(done.result)), done.record.warnings)
        return

    done = job.variant(data=narrowed(rows, kept), progress=False, device=device).run()
    done = replace(done, data=replace(rows, parts=[]))
    make = functools.partial(widened, done, np.flatnonzero(kept))
    fit = make()
    aliasing = aliasing_of(list(itertools.compress(fit.names, np.isnan(fit.params).tolist())))
    others = [warning for warning in done.record.warnings if not str(warning).startswith(ALIASED)]
    collection.put(member, fit, [aliasing, *others], remake=lambda: attributed(member, make()))


def _failed(job: Job, names: tuple[str, ...]) -> Fit:
    """It has no linear predictor, so it refuses to predict."""
    params, inner = np.full(len(names), np.nan), Inner(layout=None, covariance=None)
    fit = Fit(names=names, params=params, nobs=0, df_resid=0, converged=False, n_iter=0, scale=np.nan, _inner=inner)
    data = replace(job.data, parts=[], dataset_cache=None)
    return Executed(None, job.model, job.source, data, "cpu", "", job.record, None, 0.0, job.given).completed(fit)
