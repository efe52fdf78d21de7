"""A GLM with absorbed effects, from its panel's solution to its fit."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.design.keys.codes import cells
from gpuirls.design.trials import loglikelihood_shift
from gpuirls.engine.engine import Engine
from gpuirls.engine.panel import DemeanedRows, Panel, least_squares_terms
from gpuirls.engine.piece import Piece
from gpuirls.errors import ConvergenceWarning, RankWarning, listing
from gpuirls.fitting.clustered import inverse_diagonal, with_clusters
from gpuirls.fitting.exact_fit import ROUNDING, WARNING
from gpuirls.fitting.report import cluster_df, given_covariance, unconverged
from gpuirls.inference.absorbed_rank import AbsorbedRank, absorbed_rank, is_nested
from gpuirls.inference.covariance import Covariance
from gpuirls.inference.sandwich import CovarianceType, sandwich
from gpuirls.models.glm.absorbed_doubts import warn_of_continuous_factors, warn_of_incidental_parameters
from gpuirls.models.glm.coefficients import NamedCoefficients
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.panel_fit import PanelFit, fit_panel
from gpuirls.models.glm.regularization import Regularization
from gpuirls.models.glm.report import glm_statistics, with_theta_checked
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.results.effects import AbsorbedFactor, Direction, Effects
from gpuirls.results.fit import Fit
from gpuirls.results.values import Inner
from gpuirls.solvers.absorbed.projection import Coefficients
from gpuirls.solvers.factor import Sandwich
from gpuirls.solvers.irls import Outcome

if TYPE_CHECKING:
    from gpuirls.solvers.elastic_net import Penalty

_BESIDE_A_BOUND = 1e-13  # of its size
_SLOPES = slice(1, None)  # of the design's columns, whose first is the intercept


def fit_absorbed(
    engine: Engine, family: Family, errors: CovarianceType, drop_singletons: bool, regularization: Regularization
) -> Fit:
    warn_of_continuous_factors(engine)
    if regularization == Regularization():
        return _report(fit_panel(Panel(engine), family, True, drop_singletons), family, errors)
    from gpuirls.models.glm.newton_path import Optimum, Strengths, follow_path  # spares other fits their solvers
    from gpuirls.solvers.elastic_net import Penalty

    basis, penalties = engine.basis, regularization.penalties
    slopes = NamedCoefficients.in_blocks(
        engine, ("", *basis.layout.names[_SLOPES])
    )  # the effects take the intercept's place
    box, fits = regularization.box(slopes), list[PanelFit]()
    strengths = None
    if penalties:  # on all the rows, before any are left out
        whole = Scoring(engine, family, summarize_response(engine, family))
        strengths = Strengths(slopes, penalties, box, whole.weight, response_unit=whole.response_unit())
    panel = Panel(engine)

    def solve(penalty: Penalty) -> Optimum:
        fits[:] = [_in_place(fit_panel(panel, family, True, drop_singletons, penalty, *fits), penalty)]
        newton, solution = fits[0].newton, fits[0].solution
        beta, converged = solution.coefficients.beta, solution.outcome == Outcome.CONVERGED
        return Optimum(beta, newton.projection.score, basis.to_user(beta)[_SLOPES], converged, newton.iterations)

    if not (penalties and strengths):
        assert box is not None
        held = box.is_on_a_bound(solve(Penalty(np.zeros(basis.size), np.zeros(basis.size), box)).beta)
        return regularization.with_held_named(slopes, _report(fits[0], family, errors, held))
    path = follow_path(strengths, penalties, solve)
    fit = regularization.with_held_named(slopes, _report(fits[0], family, errors))
    return path.applied_to(fit, -(fit.llf or 0.0) if family.free_theta else (fit.deviance or 0.0) / 2, engine.warn)


def _in_place(found: PanelFit, penalty: "Penalty") -> PanelFit:
    """Puts the slopes that rounding has left beside a bound exactly on it."""
    coefficients = found.solution.coefficients
    beta = penalty.feasible(coefficients.beta)
    for end in (penalty.box.lower, penalty.box.upper) if penalty.box else ():
        beta = np.where(np.isclose(beta, end, rtol=_BESIDE_A_BOUND, atol=0), end, beta)
    return replace(found, solution=replace(found.solution, coefficients=coefficients._replace(beta=beta)))


def _report(found: PanelFit, family: Family, errors: CovarianceType, held: np.ndarray | None = None) -> Fit:
    """`held` is a mask of the slopes that are on a bound, which are constants to all inference."""
    panel, allowed = found.newton.panel, found.newton.projection.allowed
    engine, basis = panel.engine, panel.engine.basis
    _explain(engine, found)
    if held is not None:
        projected = found.solution.projected._replace(factor=found.solution.projected.factor.restricted(~held))
        found = replace(found, solution=replace(found.solution, projected=projected))
    solution = found.solution
    of_groups = panel.of_groups("limits")
    nobs = found.scoring.response.nobs
    rank = absorbed_rank(panel, int((of_groups == 0).sum()), found.limits == 0, nobs)
    engine.log("degrees of freedom")
    warn_of_incidental_parameters(found.scoring, rank.parameters, slopes=int(allowed[_SLOPES].sum()))

    parameters = int((allowed if held is None else allowed & ~held).sum()) + rank.parameters
    scale = dispersion(engine, found, parameters)
    if errors.kind == "model":
        root = solution.projected.factor.full_root
        cov = Sandwich(root, np.eye(root.shape[1])).times(scale)
    else:
        counted = _effects_not_nested(panel, of_groups, found.limits) if errors.small_sample else rank.parameters
        cov = robust_covariance(found, errors, counted)
    centred = given_covariance(
        engine, Sandwich(cov.root[_SLOPES], cov.meat), basis.scale[_SLOPES], solution.projected.factor.by_qr
    )
    known = (allowed & solution.projected.factor.keep)[_SLOPES]

    statistics = glm_statistics(found.scoring, solution.point.sums.loss, parameters, scale, family.free_theta)
    statistics["details"] = {
        "separated_rows": _whole(found.pruned.separated),
        "singleton_rows": _whole(found.pruned.singletons),
    }
    fit = Fit(
        names=basis.layout.names[_SLOPES],
        params=np.where(allowed, basis.to_user(solution.coefficients.beta), np.nan)[_SLOPES],
        nobs=nobs,
        df_resid=nobs - parameters,
        converged=solution.outcome == Outcome.CONVERGED,
        n_iter=found.newton.iterations,
        _inner=Inner(
            basis.layout,
            Covariance(centred, 1.0, np.zeros(len(known)), known),
            student=not family.fixed_dispersion,
            family=found.scoring.family.for_rows,
            cluster_df=cluster_df(cov),
            effects=_effects(panel, found, of_groups, rank),
        ),
        **statistics,
    )
    if cov.clustering:
        fit = with_clusters(engine, fit, cov.clustering, (inverse_diagonal(cov.root) * basis.scale**2)[_SLOPES])
    if found.pruned.singletons:  # their share of a constant that is added for all the rows
        fit = fit._with_loglikelihood_shifted(-panel.each(_shift_of_dropped_rows))
    return with_theta_checked(engine, fit)


def dispersion(engine: Engine, found: PanelFit, parameters: int) -> float:
    point = found.solution.point
    if found.scoring.family.fixed_dispersion:
        return 1.0
    exact_size = ROUNDING * (point.eta_size + found.scoring.facts.eta_unit)
    if found.solution.outcome == Outcome.CONVERGED and point.noise <= exact_size:
        engine.warn(UserWarning(WARNING))
    return point.sums.squares / (point.sums.count - parameters) if point.sums.count > parameters else np.nan


def robust_covariance(found: PanelFit, errors: CovarianceType, absorbed: int) -> Sandwich:
    """Of the slopes. Their rows of the full model's sandwich need only what the effects leave of X."""
    rows = DemeanedRows(found.newton.panel, found.newton.projection.effects)
    factor, nobs = found.solution.projected.factor, found.scoring.response.nobs
    return sandwich(rows, errors, least_squares_terms, factor, nobs, absorbed=absorbed)


def _whole(count: float) -> float:
    return int(count) if count.is_integer() else count


def _shift_of_dropped_rows(piece: Piece) -> float:
    block = piece.on_host()
    return 0.0 if block.trials is None else loglikelihood_shift(block.take(np.flatnonzero(~piece.live_on_host())))


def _by_factor(panel: Panel, of_groups: np.ndarray, shared: np.ndarray) -> list[np.ndarray]:
    return [of_groups, *(shared[panel.factors.places(index)] for index in range(len(panel.factors.shared)))]


def _effects_not_nested(panel: Panel, group_limits: np.ndarray, limits: np.ndarray) -> int:
    """fixest's count: an intercept, and all levels but one of each factor that no way of clustering contains."""
    count = 1
    for term, own in zip(panel.terms, _by_factor(panel, group_limits, limits), strict=True):
        if not any(is_nested(panel, term, way) for way in panel.engine.data.clusters):
            count += int((own == 0).sum()) - 1
    return count


def _explain(engine: Engine, found: PanelFit) -> None:
    names, allowed = np.array(engine.basis.layout.names), found.newton.projection.allowed
    if separated := found.pruned.separated:
        text = (
            f"{separated:,.0f} {'row was' if separated == 1 else 'rows were'} left out as separated: the slopes and "
            "effects predict them perfectly, as in a level whose responses are all zero, so they have no finite estimate."
        )
        engine.warn(UserWarning(text))
    if not allowed[_SLOPES].all():
        absorbed = listing(names[_SLOPES][~allowed[_SLOPES]])
        engine.warn(
            RankWarning(f"Aliased with the absorbed effects and earlier columns, and so not estimated: {absorbed}.")
        )
    if found.solution.outcome != Outcome.CONVERGED:
        lost = names[allowed & ~found.solution.projected.factor.keep].tolist()
        engine.warn(ConvergenceWarning(unconverged(found.solution.outcome, found.newton.iterations, lost)))


def _effects(panel: Panel, found: PanelFit, group_limits: np.ndarray, rank: AbsorbedRank) -> Effects:
    basis: Basis = panel.engine.basis
    as_written = [panel.terms.index(term) for term in panel.engine.data.absorbed]

    def direction(coefficients: Coefficients, of_groups: np.ndarray) -> Direction:
        effects = _by_factor(panel, of_groups, coefficients.shared)
        return Direction(basis.to_user(coefficients.beta), [effects[place] for place in as_written])

    coefficients = found.solution.coefficients
    of_groups = panel.of_groups("effects") + basis.to_user(coefficients.beta)[0]  # which undoes the columns' centring
    values = _by_factor(panel, of_groups + group_limits, coefficients.shared + found.limits)
    factors = [
        AbsorbedFactor(term, own, cells(term, panel.keys) if len(term.columns) > 1 else None, sets)
        for term, own, sets in zip(panel.terms, values, [None, *rank.sets], strict=True)
    ]
    return Effects(
        factors=[factors[place] for place in as_written],
        largest=as_written.index(0),
        labels={key: panel.keys[key] for term in panel.terms for key in term.columns},
        directions=[direction(each.coefficients, each.groups) for each in found.certificates],
        is_rank_exact=rank.is_exact,
    )
