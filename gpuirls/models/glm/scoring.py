"""Fisher scoring for a GLM family with one predictor: its facts, its starts and its null model."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from gpuirls.backends.batch import BatchRequest
from gpuirls.backends.protocol import TermsFunction
from gpuirls.backends.request import Gram, Request
from gpuirls.engine.batch import sweep_members
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.problem import GlmProblem
from gpuirls.models.glm.response import ResponseSummary
from gpuirls.solvers.irls import Outcome, irls
from gpuirls.solvers.least_squares import GAUSSIAN, NO_SHAPE
from gpuirls.solvers.problem import Facts, Point, Qr, point_of
from gpuirls.solvers.qr import RowTerms
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyRow, generic, glm
from gpuirls_kernels.rows.families import FAMILIES, binomial_saturated
from gpuirls_kernels.rows.generic import EVERY_ROW, Fold
from gpuirls_kernels.rows.links import LINKS

_LEAST_BATCH = 3  # fewer points are swept sooner one by one
_RARE = 0.1  # events for each row
_SAFE_STEP = 5.0  # in the solver's basis, where a column's values reach about one
RETREATS = (0.5, 0.1, 0.0)  # shares of the way from the flat start to R's
_CANCELLATION = 1e-5  # a difference under this share of its terms keeps too few digits
_NULL_TOLERANCE = 1e-6  # the deviance's error is the square of this
_NULL_ITERATIONS = 100


def facts_of(family: Family, mean_weight: float, qr: Qr = Qr.IF_NEEDED, mean: float = 1.0) -> Facts:
    """`mean` is the response's."""
    return Facts(
        linear=family.is_least_squares,
        monotone=family.is_least_squares,
        newton=family.is_canonical,
        eta_unit=float(LINKS[family.link].vanishes),
        mean_weight=mean_weight,
        loss_unit=mean * mean if family.kernel == "gaussian" else 1.0,
        qr=qr,
        separation=glm.separation(family.kernel) if family.can_separate else None,
    )


def score_row_of(family: Family) -> Code[AnyRow]:
    """The cheapest that gives the score, and shows whether the coefficients are in the model's domain."""
    if family.kernel.endswith("tweedie") and family.link == "log":
        return glm.log_tweedie_score()
    row = glm.log_linear() if family.is_log_linear else glm.fit(family.kernel, family.link)
    return generic.score_only(row) if family.takes_any_eta else row


def usual_requests(family: Family, size: int) -> list[Request[Any]]:
    """Of a large fit, in order."""
    rows = glm.start(family.kernel, family.link), glm.fit(family.kernel, family.link), score_row_of(family)
    grams = Gram.EXACT, Gram.EXACT, Gram.NONE
    requests = [Request(row, np.zeros(size), family.parameters, gram) for row, gram in zip(rows, grams, strict=True)]
    return requests[1:2] if family.is_least_squares else requests


class Scoring(GlmProblem):
    _observes = False  # see `with_observed_curvature`

    def __init__(
        self,
        engine: Engine,
        family: Family,
        response: ResponseSummary,
        qr: Qr = Qr.IF_NEEDED,
        *,
        columns: bool = True,
        aliased: np.ndarray | None = None,
    ) -> None:
        row = glm.fit(family.kernel, family.link)
        facts = facts_of(family, response.weight / response.nobs, qr, response.mean)
        super().__init__(engine, row, family.parameters, facts, columns=columns, aliased=aliased)
        self.family, self.response, self.weight = family, response, response.weight
        self.opening: Code[AnyRow] = glm.start(family.kernel, family.link)

    @property
    def rarest_outcome(self) -> float:
        mean = self.response.mean
        return {"binomial": min(mean, 1 - mean), "poisson": mean}.get(self.family.kernel, 1.0)

    def on(self, sample: Engine, qr: Qr, aliased: np.ndarray) -> "Scoring":
        return self._like(Scoring(sample, self.family, self.response, qr, aliased=aliased))

    def with_family(self, family: Family) -> "Scoring":
        return self._like(Scoring(self.engine, family, self.response, self.facts.qr, aliased=self.aliased))

    def _like(self, other: "Scoring") -> "Scoring":
        other.box, other.penalty = self.box, self.penalty
        return other

    def intercept_only(self) -> "Scoring":
        return Scoring(self.engine, self.family, self.response, columns=False)

    def with_observed_curvature(self) -> Self:
        observing = copy.copy(self)
        observing._observes = not self.facts.newton
        return observing

    def _with_its_curvature(self, request: Request[Any]) -> Request[Any]:
        """The observed one triples the work on a row, so a sweep that needs only the score goes without."""
        if not self._observes:
            return request
        return replace(request, row=generic.observed_curvature(cast(Code[AnyRow], self.row), self.facts.eta_unit))

    def request(self, beta: np.ndarray, gram: Gram = Gram.NONE) -> Request[Any]:
        request = super().request(beta, gram)
        return self._with_its_curvature(request) if gram else request

    def terms(self, beta: np.ndarray) -> TermsFunction:
        return RowTerms(self._with_its_curvature(self.request(beta)))

    def folded(self, fold: Fold) -> Self:
        part, kernel = copy.copy(self), self.family.kernel
        part.row = glm.folded(glm.fit(kernel, self.family.link))
        part.parameters = glm.FoldedShape(*self.family.parameters, *fold)
        if self.response.omitted_loss:
            request = Request(glm.folded(glm.response_sums(kernel)), np.zeros(1), part.parameters, columns=False)
            part.response = self.response._replace(omitted_loss=self.engine.sweep(request).own.omitted_loss)
        return part

    @property
    def shares_sweeps(self) -> bool:
        return self.engine.is_large()

    def evaluate_each(self, parts: Sequence[Self], betas: Sequence[np.ndarray]) -> list[Point]:
        if len(parts) < _LEAST_BATCH or not self.shares_sweeps:
            return super().evaluate_each(parts, betas)
        if any(part is not self for part in parts):
            whole = glm.FoldedShape(*self.family.parameters, *EVERY_ROW)
            by_member = np.array([whole if part is self else part.parameters for part in parts])
            row, parameters = glm.folded(glm.fit(self.family.kernel, self.family.link)), glm.FoldedShape(*by_member.T)
            sums = sweep_members(self.engine, BatchRequest(row, np.array(betas), parameters))
        else:
            sums = sweep_members(self.engine, BatchRequest(self.row, np.array(betas), self.parameters))
        return [point_of(beta, own) for beta, own in zip(betas, sums, strict=True)]

    @property
    def score_row(self) -> Code[AnyRow]:
        return score_row_of(self.family)

    def score_point(self, beta: np.ndarray, residual_squares: float) -> Point:
        row = self.score_row if self.family.takes_any_eta else self.row
        return Point(beta, self.engine.sweep(replace(self.request(beta), row=row)), None, residual_squares)

    # Starts.

    def flat_start(self) -> np.ndarray:
        beta = np.zeros(self.basis.size)
        beta[0] = self.family.level(self.response.mean) * self.basis.layout.intercept
        return beta

    @functools.cached_property
    def _level_start(self) -> np.ndarray:
        """The flat start, moved so that a Poisson model's total is right whatever its offset."""
        beta = self.flat_start()
        if self.family.is_log_linear and "offset" in self.engine.labels:
            sums = self.intercept_only().evaluate(beta[:1], Gram.EXACT).sums
            fitted_total = sums.known_gram[0, 0] * self.response.nobs / sums.count  # these rows may be a sample
            beta[0] += np.log(self.weight * self.response.mean / fitted_total)
        return beta

    def begin(self, gram: Gram = Gram.EXACT, quickly: bool = False) -> Point:
        if self.facts.linear:
            return self.evaluate(self.flat_start(), gram)
        return (self._begin_level(gram) if quickly else None) or self._begin_as_r(gram)

    def _begin_level(self, gram: Gram) -> Point | None:
        """From R's start, rare events cost an iteration for each unit that the intercept must fall.

        A level start spares those. It overshoots on a group far above the mean, which its first step shows.
        """
        if not (self.facts.newton and 0 < self.rarest_outcome < _RARE and self.basis.layout.intercept):
            return None
        point = self.evaluate(self._level_start, gram)
        is_safe = point.valid and np.abs(self.factorize(point).solve(point.sums.score)).max() < _SAFE_STEP
        return point if is_safe else None

    def _begin_as_r(self, gram: Gram) -> Point:
        """R's start or, where that leaves the link's domain, the nearest point towards a flat fit that does not."""
        opening = self.auxiliary(self.opening, self.parameters)
        at_zero = opening.evaluate(np.zeros(self.basis.size), gram)
        beta = opening.factorize(at_zero).solve(at_zero.sums.score)
        self.aliased = opening.aliased
        if np.isfinite(beta).all() and (point := self.evaluate(self.feasible(beta), gram)).valid:
            return point
        flat = self.flat_start()
        for candidate in (flat + share * (beta - flat) for share in RETREATS):
            if np.isfinite(candidate).all() and (point := self.evaluate(self.feasible(candidate), gram)).valid:
                return point
        raise DataError(
            f"No start was found that keeps the mean in range under the {self.family.link} link. Give start=."
        )

    # Statistics.

    def deviance(self, loss: float) -> float:
        return self.response.deviance(loss)

    def typical_curvature(self) -> float:
        flat = self.intercept_only().evaluate(self.flat_start()[:1], Gram.EXACT)
        return float(flat.sums.known_gram[0, 0]) / self.weight

    def response_unit(self) -> float:
        """For a Gaussian, it is the weighted standard deviation of y, less the offset if that is on y's scale."""
        if self.family.name != "gaussian":
            return 1.0
        mean = np.array([self.response.mean])
        sums = self.engine.sweep(Request(GAUSSIAN, mean, NO_SHAPE, columns=False, offset=self.facts.linear))
        return float(np.sqrt(max(sums.squares / self.weight - (sums.score[0] / self.weight) ** 2, 0.0))) or 1.0

    def null_deviance(self) -> float:
        if not self.basis.layout.intercept:
            point = self.intercept_only().evaluate(np.zeros(1), Gram.NONE)
            return self.deviance(point.sums.loss) if point.valid else np.nan
        known = self._null_deviance_from_summary()
        return self._fitted_null_deviance() if known is None else known

    def _null_deviance_from_summary(self) -> float | None:
        """Without an offset, the null model's mean is that of the response."""
        family, response = FAMILIES[self.family.kernel], self.response
        if "offset" in self.engine.labels or not family.lowest < response.mean < family.highest:
            return None
        if not np.isfinite(self.flat_start()[0]):
            return None
        if self.family.kernel == "binomial":
            return self.deviance(-self.weight * binomial_saturated(response.mean))
        # Deviances add like sums of squares: from any one mean to the rows' mean, and from that to the rows.
        between = self.weight * family.deviance(response.mean, 1.0, self.family.parameters.shape)
        deviance = response.deviance_from_one - between
        link_reaches_mean = response.mean > 0 or self.family.link in ("identity", "inverse")
        return deviance if link_reaches_mean and deviance > _CANCELLATION * response.deviance_from_one else None

    def _fitted_null_deviance(self) -> float:
        null = self.intercept_only()
        try:
            is_solved = self.family.is_log_linear and self.response.mean > 0
            point = null.evaluate(self._level_start[:1], Gram.EXACT) if is_solved else null.begin()
            solution = irls(null, point, _NULL_TOLERANCE, _NULL_ITERATIONS, stage=None)
        except DataError:
            return np.nan
        usable = solution.outcome in (Outcome.CONVERGED, Outcome.SEPARATED)
        return self.deviance(solution.point.sums.loss) if usable else np.nan
