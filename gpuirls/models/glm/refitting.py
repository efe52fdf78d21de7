"""A GLM's refits: without some terms, along a profile, and under a bootstrap's weights.

They run side by side from the fit where they can. Absorbed effects, a large factor, several predictors, Firth's penalty, bounds,
and any member that gives a batch trouble, are fitted one by one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from gpuirls import progress
from gpuirls.backends.batch import Members
from gpuirls.backends.request import Gram
from gpuirls.design.keys.elimination import Elimination
from gpuirls.design.second_predictor import SecondPredictor
from gpuirls.design.subsets import with_columns
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.fitting.job import Job
from gpuirls.fitting.model import Model
from gpuirls.fitting.refitting import Refits, refit, reloaded, require_same, verified
from gpuirls.fitting.report import given_start
from gpuirls.inference import bootstrap, profile, submodels
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.bounds import Bounds
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.firth import Firth, estimate_firth
from gpuirls.models.glm.inflated import Inflated
from gpuirls.models.glm.ordinal import Ordinal
from gpuirls.models.glm.plan import ABSORBED_EFFECTS, Absorbing, Plan
from gpuirls.models.glm.regularization import Regularization
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.results.values import FitValues, Rerun, Submodel
from gpuirls.solvers.batch import Batch
from gpuirls.solvers.batch.one_by_one import OneByOne
from gpuirls.solvers.irls import Solution, irls
from gpuirls.solvers.tied import TiedProblem
from gpuirls_kernels.rows import glm

T = TypeVar("T")

_PROFILE_GAIN = 1e-4  # on the decrement, since the slope of a profile has only its root for an error
_COUPLED = ("transform", "diagonals", "decomposition")  # the settings of a weight matrix that is not diagonal


def _family_of(fit: FitValues, holds_theta: bool) -> Family | None:
    """None for the multinomial."""
    settings = fit.settings
    if fit._is_multinomial:
        return None
    shape = fit.theta if holds_theta and fit.theta else settings.get("power", settings.get("theta"))
    return replace(
        Family.of(settings.get("family", "gaussian"), settings.get("link"), settings.get("power")), shape=shape
    )


def _tied_model_of(fit: FitValues) -> Ordinal | Inflated | None:
    regularization = Regularization(Bounds.of(fit.settings.get("bounds")))
    if fit._is_ordinal:
        return Ordinal(fit.settings["link"], CovarianceType(), regularization)
    if not fit._is_inflated:
        return None
    family = Family.of(fit.settings["family"], theta=fit.settings.get("theta"))
    return Inflated(family, CovarianceType(), SecondPredictor(fit.settings["inflation"]), regularization)


def _model_of(fit: FitValues, holds_theta: bool = False) -> Model:
    settings = fit.settings
    if fit._inner.covariance is None or fit.approximate or any(name in settings for name in _COUPLED):
        raise DataError(
            "anova, drop1, profiles and bootstrap are not offered for a penalized or approximate fit, for one without a "
            "Gram, or under a weight matrix that is not diagonal."
        )
    if tied := _tied_model_of(fit):
        return tied.model()
    absorbing = Absorbing(bool(settings.get("drop_singletons"))) if fit._inner.effects else None
    family, bounds = _family_of(fit, holds_theta), Bounds.of(settings.get("bounds"))
    plan = Plan(family, CovarianceType(), "auto", absorbing=absorbing, firth="firth" in settings, bounds=bounds)
    return plan.model(fit.model, None, None, seed=0)


def _refuse_bounds(fit: FitValues, method: str) -> None:
    if "bounds" in fit.settings:
        raise DataError(f"{method} rests on the chi-squared law, which does not hold under bounds. Use bootstrap.")


def _is_one_row_function(fit: FitValues) -> bool:
    """Whether a batch's sweep can serve its refits."""
    return fit._has_blocks_of_columns and "firth" not in fit.settings


def _obstacle(fit: FitValues) -> str:
    """What keeps its refits from running side by side, if anything does."""
    obstacles = {
        ABSORBED_EFFECTS: fit._inner.effects,
        "a multinomial fit": fit._is_multinomial,
        "a fit with a factor of so many levels": _is_one_row_function(fit) and Elimination.of(fit._inner.design),
        "a fit that has not converged": not (fit.converged or fit.theta == np.inf),
    }
    return next((name for name, holds in obstacles.items() if holds), "")


class _Origin(NamedTuple):
    """The fit, on the rows as they are now loaded."""

    problem: Scoring | Firth | TiedProblem
    solution: Solution
    batch: Batch | OneByOne
    enough: float  # the decrement at which a refit may stop


def _from_the_fit(fit: FitValues, job: Job, work: Callable[[_Origin], T]) -> T:
    """Runs `work` on the leading rank, for all."""
    if not _is_one_row_function(fit):
        return _from_the_fit_one_by_one(fit, job, work)
    family = _family_of(fit, holds_theta=True)
    assert family is not None and fit.deviance is not None
    deviance = fit.deviance

    def solve(engine: Engine) -> T:
        problem = Scoring(engine, family, summarize_response(engine, family), aliased=np.isnan(fit.params))
        point = problem.evaluate(engine.basis.from_user(np.nan_to_num(fit.params)), Gram.EXACT)
        require_same("number of observations", point.sums.count, fit.nobs)
        require_same("deviance", problem.deviance(point.sums.loss), deviance, size=problem.response.weight)
        solution = irls(problem, point, engine.options.tol, engine.options.max_iter)
        row = glm.fit(family.kernel, family.link)
        return work(_Origin(problem, solution, Batch(engine, row, family.parameters), engine.options.tol * fit.scale))

    return job.variant(job.model.solved_by(solve)).run(observes=False).result


def _from_the_fit_one_by_one(fit: FitValues, job: Job, work: Callable[[_Origin], T]) -> T:
    def estimate(engine: Engine) -> tuple[Firth | TiedProblem, Solution]:
        if tied := _tied_model_of(fit):
            return tied.estimate(engine)
        family = _family_of(fit, holds_theta=False)
        assert family is not None
        problem = Firth(Scoring(engine, family, summarize_response(engine, family)))
        return problem, estimate_firth(problem, given_start(engine))

    def solve(engine: Engine) -> T:
        problem, solution = estimate(engine)
        return work(_Origin(problem, solution, OneByOne(problem), engine.options.tol))

    verified(fit, job)
    return job.variant(job.model.solved_by(solve), start=fit.params).run(observes=False).result


class GlmRefits(Refits):
    def submodels(self, fit: FitValues, rerun: Rerun, kept: Sequence[np.ndarray], method: str) -> list[Submodel]:
        """As in MASS, a negative binomial's theta stays at its estimate. As in logistf, Firth's keeps its whole penalty."""
        _refuse_bounds(fit, method)
        if fit._is_inflated:
            raise DataError(
                f"A term of a zero-inflated model may be in either part. In place of {method}, use lr_test."
            )

        def side_by_side(origin: _Origin) -> list[Submodel | None]:
            problem = origin.problem
            assert not isinstance(problem, TiedProblem)
            found = submodels.least_losses(problem, origin.solution, origin.batch, kept, origin.enough)
            return [least and Submodel(problem.deviance(least.loss), least.rank, True) for least in found]

        with reloaded(fit, rerun, _model_of(fit, holds_theta=True)) as job:
            if "firth" in fit.settings:
                found = _from_the_fit(fit, job, side_by_side)
                return [own or Submodel(np.nan, int(mask.sum()), False) for own, mask in zip(found, kept, strict=True)]
            if _obstacle(fit) or fit._is_ordinal:
                full = _as_submodel(verified(fit, job))
                found = [full if mask.all() else None for mask in kept]
            else:
                found = _from_the_fit(fit, job, side_by_side)
            with progress.bar(job.options.progress and job.comm.leads, method, total=found.count(None)) as bar:
                for place in [place for place, own in enumerate(found) if own is None]:
                    found[place] = _submodel_alone(fit, job, kept[place])
                    bar.update()
        return [own for own in found if own]

    def profile_limits(self, fit: FitValues, rerun: Rerun, critical_value: float) -> np.ndarray:
        def limits(origin: _Origin) -> np.ndarray:
            problem, solution, batch, enough = origin
            found = profile.profile_limits(problem, solution, batch, fit.scale, critical_value, enough * _PROFILE_GAIN)
            return found[: len(fit.params)]  # without log theta

        _refuse_bounds(fit, "A profile")
        model = _model_of(fit, holds_theta=True)
        if obstacle := _obstacle(fit):
            raise DataError(f"A profile is not offered for {obstacle}.")
        with reloaded(fit, rerun, model) as job:
            return _from_the_fit(fit, job, limits)

    def _side_by_side(
        self, fit: FitValues, job: Job, streams: np.ndarray, by_cluster: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        def replicates(origin: _Origin) -> np.ndarray:
            problem, solution, batch, enough = origin
            assert isinstance(problem, Scoring) and isinstance(batch, Batch)
            members = Members(salts=streams, by_cluster=by_cluster)
            return bootstrap.replicates(problem, solution, batch, problem.score_row, members, enough)

        has_free_theta = fit.theta is not None and "theta" not in fit.settings
        if _obstacle(fit) or has_free_theta or "bounds" in fit.settings or not _is_one_row_function(fit):
            return super()._side_by_side(fit, job, streams, by_cluster)
        params = _from_the_fit(fit, job, replicates)
        return params, np.flatnonzero(np.isnan(params).all(axis=1))


def _as_submodel(fit: FitValues) -> Submodel:
    assert fit.deviance is not None
    return Submodel(fit.deviance, int(np.isfinite(fit.params).sum()), fit.converged or fit.theta == np.inf)


def _submodel_alone(fit: FitValues, job: Job, kept: np.ndarray) -> Submodel:
    if not kept.any():  # without an intercept, the null model has no columns
        return Submodel(np.nan if fit.null_deviance is None else fit.null_deviance, 0, True)
    return _as_submodel(refit(job, with_columns(job.data, kept)))


REFITTER = GlmRefits(_model_of)
