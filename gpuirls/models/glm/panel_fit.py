"""A GLM on a sorted panel, from its rows to its solution: prune, solve, and go on without rows that prove separated."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuirls.backends.request import Request
from gpuirls.engine.panel import LiveRows, Panel
from gpuirls.errors import DataError
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.response import summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.models.glm.theta import ThetaSearch, first_log_theta
from gpuirls.solvers.absorbed.newton import AbsorbedSolution, Newton
from gpuirls.solvers.absorbed.predictor import Likelihood
from gpuirls.solvers.absorbed.pruning import Pruned, Pruning, prune
from gpuirls.solvers.absorbed.rectifier import Certificate
from gpuirls.solvers.irls import Outcome
from gpuirls_kernels.rows import glm
from gpuirls_kernels.rows.families import FAMILIES

if TYPE_CHECKING:
    from gpuirls.solvers.elastic_net import Penalty


@dataclass(frozen=True)
class PanelFit:
    scoring: Scoring  # on the rows that are left, with the family's final theta. It reads no column.
    newton: Newton
    solution: AbsorbedSolution
    limits: np.ndarray  # of the shared levels
    pruned: Pruned
    certificates: list[Certificate]


def _scoring(panel: Panel, family: Family) -> Scoring:
    rows = LiveRows(panel)
    return Scoring(rows, family, summarize_response(rows, family))


def _highest(family: Family) -> float | None:
    return FAMILIES[family.kernel].highest if family.can_separate else None


def _likelihood(scoring: Scoring) -> Likelihood:
    family = scoring.family
    return Likelihood(glm.fit(family.kernel, family.link), family.parameters, scoring.facts, _highest(family))


def fit_panel(
    panel: Panel,
    family: Family,
    drops_separated: bool,
    drops_singletons: bool,
    penalty: "Penalty | None" = None,
    earlier: PanelFit | None = None,
) -> PanelFit:
    """Fits the panel's live rows. `earlier` is its fit under a larger penalty, from which this one goes on."""
    pruning = Pruning(_highest(family) if drops_separated else None, drops_singletons)
    limits, pruned = panel.zeros(), Pruned()
    certificates: list[Certificate] = []
    newton, is_warm = None, False
    if earlier and penalty:
        newton, is_warm = earlier.newton, True
        limits, pruned, certificates = earlier.limits, earlier.pruned, earlier.certificates
        newton.under(penalty)
    while True:
        limits, more = prune(panel, pruning, limits)
        pruned = Pruned(pruned.separated + more.separated, pruned.singletons + more.singletons)
        if any(pruned) and not panel.count_rows():
            raise DataError(
                f"There are no rows to fit: {pruned.separated:,.0f} are separated, so that the slopes and effects "
                f"predict them perfectly, and {pruned.singletons:,.0f} are singletons."
            )
        panel.engine.log("prune")
        scoring = _scoring(panel, family)
        if newton and is_warm:
            newton.carry_on(_likelihood(scoring))
        else:
            newton = Newton(panel, _likelihood(scoring), drops_separated, newton.iterations if newton else 0, penalty)
            newton.start(float(np.nan_to_num(scoring.flat_start()[0])), scoring.opening)
        solution = newton.solve()
        if family.free_theta and not solution.certificate:
            scoring, solution = _with_free_theta(scoring, newton, solution)

        # A slope that has become aliased must be zero, which takes a new start.
        has_stray_slope = bool(solution.coefficients.beta[~newton.projection.allowed].any())
        if solution.certificate is None and not has_stray_slope:
            return PanelFit(scoring, newton, solution, limits, pruned, certificates)
        is_warm = not has_stray_slope
        if certificate := solution.certificate:
            certificates.append(certificate)
            pruned = pruned._replace(separated=pruned.separated + certificate.rows)
            is_warm &= not certificate.coefficients.beta.any()


def _with_free_theta(scoring: Scoring, newton: Newton, solution: AbsorbedSolution) -> tuple[Scoring, AbsorbedSolution]:
    """From the Poisson fit."""
    panel, family = newton.panel, scoring.family

    def theta_sums(log_theta: float) -> glm.ThetaSums:
        request = Request(glm.theta(family.link), np.zeros(1), glm.LogTheta(log_theta), columns=False)
        return LiveRows(panel, at_the_fit=True).sweep(request).own

    log_theta = first_log_theta(scoring, solution.point.sums.squares, theta_sums)
    if log_theta is None or solution.outcome != Outcome.CONVERGED:
        scoring.family = replace(family, shape=math.inf)
        return scoring, solution
    search, iterations = ThetaSearch(panel.engine.options, log_theta), newton.iterations
    for theta in search.turns(theta_sums):
        scoring = _scoring(panel, replace(family, shape=theta))
        newton.likelihood, newton.iterations = _likelihood(scoring), 0  # as in MASS, each turn may take max_iter
        solution = newton.solve()
        iterations += newton.iterations
        if solution.outcome != Outcome.CONVERGED or solution.certificate:
            break
    else:
        solution = solution if search.settled else replace(solution, outcome=Outcome.EXHAUSTED)
    newton.iterations = iterations
    return scoring, solution
