"""A GLM whose large factor is absorbed while it is fitted, and is then reported like any other term.

With the slopes b and a level's weighted mean row m, the level's effect is  a - m'b,  where a rests on its own rows
alone. So the covariance of all the coefficients is a diagonal plus a matrix of low rank, and is kept in that form.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.basis import Basis
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block
from gpuirls.design.keys.elimination import Elimination
from gpuirls.engine.engine import Engine
from gpuirls.engine.panel import DemeanedRows, Panel, least_squares_terms
from gpuirls.engine.piece import Piece
from gpuirls.errors import ConvergenceWarning
from gpuirls.fitting.clustered import with_clusters
from gpuirls.fitting.report import cluster_df, separation_by, unconverged
from gpuirls.inference.absorbed_rank import is_nested
from gpuirls.inference.covariance import Covariance, Symmetric
from gpuirls.inference.sandwich import CovarianceType, degrees_of_freedom_gain
from gpuirls.models.glm.absorbed import dispersion, robust_covariance
from gpuirls.models.glm.absorbed_doubts import warn_of_incidental_parameters
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.panel_fit import PanelFit, fit_panel
from gpuirls.models.glm.report import glm_statistics, with_theta_checked
from gpuirls.results.fit import Fit
from gpuirls.results.values import Inner
from gpuirls.solvers.absorbed.projection import group_totals
from gpuirls.solvers.irls import Outcome
from gpuirls.solvers.separation import NEGLIGIBLE


class _Parts(NamedTuple):
    """Of a covariance. The slopes are whitened: b = root @ u."""

    of_slopes: np.ndarray  # Var u
    of_levels: np.ndarray  # Var a, for each level
    between: np.ndarray | None = None  # Cov(a, u)


def fit_eliminated(engine: Engine, elimination: Elimination, family: Family, errors: CovarianceType) -> Fit | None:
    """None if only the whole Gram gives the answer: some column is aliased, or a level spans several clusters."""
    panel, ways = Panel(engine), engine.data.clusters
    if len(ways) > 1 or not all(is_nested(panel, panel.terms[0], way) for way in ways):
        return None
    found = fit_panel(panel, family, drops_separated=False, drops_singletons=False)
    solution, limits = found.solution, panel.of_groups("limits")
    if len(limits) < elimination.levels or (limits != 0).any() or not solution.projected.factor.keep[1:].all():
        return None

    basis, layout, root = engine.basis, elimination.layout, solution.projected.factor.full_root
    nobs, rank = found.scoring.response.nobs, len(layout.names)
    scale, shares = dispersion(engine, found, rank), panel.of_groups("shares")
    means = np.concatenate(panel.each(_group_totals)) * shares[:, None]
    shift = _placed(elimination, np.zeros(elimination.levels), basis.shift * layout.intercept)
    if not layout.intercept:  # the levels take up the centring
        means += basis.scaled_shift
    loadings = _placed(elimination, -means @ root, basis.scale[:, None] * root)
    inverse_gram = _whole(elimination, loadings, _Parts(np.eye(root.shape[1]), shares))
    unit_covariance = Covariance(inverse_gram, 1.0, shift, np.ones(rank, bool))
    covariance, slopes = replace(unit_covariance, gain=scale), None
    if errors.kind != "model":
        slopes = robust_covariance(found, errors, absorbed=elimination.levels)
        parts = _robust_parts(found, errors, slopes.meat, shares, rank)
        unit = float(parts.of_slopes.diagonal().max(initial=0.0)) or 1.0  # so that one tolerance suits all the meat
        in_units = _Parts(*(None if part is None else part / unit for part in parts))  # type: ignore[arg-type]
        covariance = replace(covariance, centred=_whole(elimination, loadings, in_units), gain=unit)

    _explain(engine, elimination, found)
    warn_of_incidental_parameters(found.scoring, elimination.levels, slopes=rank - elimination.levels)
    if not layout.intercept:  # the null model has none either
        found.scoring.basis = Basis.centred_at(layout)
    fit = Fit(
        names=layout.names,
        params=_coefficients(elimination, basis, panel.of_groups("effects"), solution.coefficients.beta),
        nobs=nobs,
        df_resid=nobs - rank,
        converged=solution.outcome == Outcome.CONVERGED,
        n_iter=found.newton.iterations,
        _inner=Inner(
            layout,
            covariance,
            inverse_gram,
            not family.fixed_dispersion,
            found.scoring.family.for_rows,
            cluster_df=cluster_df(slopes),
        ),
        **glm_statistics(found.scoring, solution.point.sums.loss, rank, scale, family.free_theta),
    )
    if slopes and slopes.clustering:
        fit = with_clusters(engine, fit, slopes.clustering, unit_covariance.diagonal())
    return with_theta_checked(engine, fit)


def _placed(elimination: Elimination, of_levels: np.ndarray, of_rest: np.ndarray) -> np.ndarray:
    """In the whole design's order. With an intercept, that is the base level's, and the others are differences."""
    has_intercept = elimination.layout.intercept
    own = of_levels[1:] - of_levels[0] if has_intercept else of_levels
    before, after = np.split(of_rest[1:], [elimination.places.start - has_intercept])
    return np.concatenate([of_levels[: int(has_intercept)], before, own, after])


def _coefficients(elimination: Elimination, basis: Basis, effects: np.ndarray, beta: np.ndarray) -> np.ndarray:
    params = basis.to_user(beta)
    return _placed(elimination, effects + params[0], params)


def _whole(elimination: Elimination, loadings: np.ndarray, parts: _Parts) -> Symmetric:
    """The coefficients are  (each one's own a) + U (the base level's a, u).  With C for the covariance of the two,

    V = diag(Var a) + U Var(a_0, u) U' + C U' + U C'
    """
    has_base, (size, slopes) = elimination.layout.intercept, loadings.shape
    deviation = np.sqrt(parts.of_levels[0]) * has_base  # of a_0, which is standardized
    of_base = np.zeros(elimination.levels)
    of_base[0] = deviation
    root = np.column_stack([_placed(elimination, of_base, np.zeros(slopes + 1)), loadings])
    diagonal, meat = np.zeros(size), np.eye(slopes + 1)
    diagonal[elimination.places], meat[1:, 1:] = parts.of_levels[int(has_base) :], parts.of_slopes
    if parts.between is None:
        return Symmetric(root, meat, diagonal)
    meat[0, 1:] = meat[1:, 0] = parts.between[0] / (deviation or np.inf)
    crossed = np.zeros(root.shape)
    crossed[elimination.places, 1:] = parts.between[int(has_base) :]
    identity = np.eye(slopes + 1)
    return Symmetric(np.hstack([root, crossed]), np.block([[meat, identity], [identity, 0 * identity]]), diagonal)


def _group_totals(piece: Piece) -> list[np.ndarray]:
    return [on_host(group_totals(piece, piece.device, piece.block(), piece.weights.get()))]


def _squared_scores(piece: Piece, device: Device, block: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each group's sum of them, and of them times the demeaned rows."""
    score, _ = least_squares_terms(piece, device, replace(block, freq=None))  # each repeat is a row of its own
    squares = piece.counts() * score**2
    return [on_host(piece.levels.group_sums(squares, None))], [on_host(group_totals(piece, device, block, squares))]


def _robust_parts(
    found: PanelFit, errors: CovarianceType, of_slopes: np.ndarray, shares: np.ndarray, rank: int
) -> _Parts:
    if errors.kind == "cluster":  # a level's scores add up to zero, and lie in one cluster
        return _Parts(of_slopes, np.zeros(len(shares)))
    gain = degrees_of_freedom_gain(found.scoring.response.nobs, rank) if errors.kind == "HC1" else 1.0
    rows = DemeanedRows(found.newton.panel, found.newton.projection.effects)
    squares, totals = map(np.concatenate, rows.each(_squared_scores))
    return _Parts(
        of_slopes,
        gain * squares * shares**2,
        gain * shares[:, None] * totals @ found.solution.projected.factor.full_root,
    )


def _explain(engine: Engine, elimination: Elimination, found: PanelFit) -> None:
    outcome, step = found.solution.outcome, found.solution.projected.coefficients.beta
    if outcome == Outcome.SEPARATED:
        sizes = np.abs(_placed(elimination, found.newton.panel.of_groups("effects_step"), step))
        sizes[: int(elimination.layout.intercept)] = 0.0  # it only places the boundary
        involved = np.flatnonzero(sizes >= NEGLIGIBLE * sizes.max())
        engine.warn(separation_by([elimination.layout.names[place] for place in involved]))
    elif outcome != Outcome.CONVERGED:
        engine.warn(ConvergenceWarning(unconverged(outcome, found.newton.iterations, [])))
