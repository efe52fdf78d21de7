"""Ordinal regression: P(y <= k) = F(threshold_k - eta), as in MASS::polr. The parameters are the slopes, then the thresholds.

The design gets an indicator for each class. A threshold is then the coefficient of its class in the predictor `HIGH`, and of
the next class in `LOW`, so a sweep costs three Grams for any number of classes. The intercept only lets columns be centred.
"""

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpuirls.design.block import Block, changed
from gpuirls.design.dependence import Dependence
from gpuirls.design.layout import Layout
from gpuirls.design.loading.inputs import KeyOptions
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.design.sizes import check_size
from gpuirls.design.sparse import with_indicators
from gpuirls.design.ties import Tie
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, choice
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import explain
from gpuirls.fitting.tied_report import covariance_of, given_parameters, report_tied
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.bounds import on_its_bounds, past_separation
from gpuirls.models.glm.classes import ClassWeights
from gpuirls.models.glm.coefficients import NO_COLUMN, NamedCoefficients
from gpuirls.models.glm.regularization import Regularization
from gpuirls.options import PerRow
from gpuirls.ranks import Comm
from gpuirls.results.fit import Fit
from gpuirls.solvers.irls import Outcome, Solution
from gpuirls.solvers.problem import Facts
from gpuirls.solvers.tied import TiedProblem, aliased_among, from_sample
from gpuirls_kernels.rows import ordinal
from gpuirls_kernels.rows.links import LINKS
from gpuirls_kernels.rows.ordinal import HIGH, LOW

if TYPE_CHECKING:
    from gpuirls.solvers.elastic_net import Penalty

_LINKS = ("logit", "probit", "cloglog", "cauchit")
_ROUGH_TOLERANCE = 1e-3  # for a sample's fit, and for the null deviance, whose error is about its square


def _with_class_indicators(data: LocalRows, comm: Comm) -> LocalRows:
    layout, classes = data.layout, data.classes or []
    if not layout.intercept:
        raise DataError("An ordinal model's thresholds are its intercepts, so it cannot be fitted without one.")

    def widened(block: Block) -> Block:
        return replace(block, sparse=with_indicators(block.sparse, block.y.astype(np.int32), len(classes)))

    size = len(layout.names) + len(classes)
    position = np.append(layout.position, np.arange(len(layout.names), size, dtype=np.int32))
    wider = Layout((*layout.names, *map(str, classes)), True, layout.columns, position)
    return replace(data, parts=[changed(part, widened) for part in data.parts], layout=wider)


class OrdinalProblem(TiedProblem):
    def __init__(self, engine: Engine, link: str, keeps_aliased: bool = False) -> None:
        self.class_weights, self._link = ClassWeights.of(engine, "An ordinal fit gives each a threshold"), link
        for place in np.flatnonzero(self.class_weights.weights == 0)[:1]:
            raise DataError(f"No row with any weight has the class {engine.classes[place]!r}, so it has no thresholds.")
        basis, thresholds = engine.basis, len(engine.classes) - 1
        own = np.arange(basis.size) < basis.size - len(engine.classes)  # the user's columns
        self.layout, columns, indicators = basis.layout.with_columns(own), np.flatnonzero(own)[1:], np.flatnonzero(~own)
        check_size(2 * basis.size, needs_gram=True, memory=engine.memory, cause=", in its two predictors")

        self.slopes, cuts = np.arange(len(columns)), len(columns) + np.arange(thresholds)
        ties = [Tie(end, columns, self.slopes, sign=-1.0) for end in (HIGH, LOW)]
        ties += [Tie(HIGH, indicators[:-1], cuts), Tie(LOW, indicators[1:], cuts)]
        aliased = np.zeros(len(columns) + thresholds, bool)
        if not keeps_aliased:
            aliased[self.slopes] = aliased_among(engine, [np.flatnonzero(own)])[0][1:]
        # threshold - (x - shift) b = (threshold + shift b) - x b
        to_user = np.diag(np.append(basis.scale[columns], np.ones(thresholds)))
        to_user[np.ix_(cuts, self.slopes)] = basis.scaled_shift[columns]

        facts = Facts(
            2, newton=True, eta_unit=1.0, mean_weight=self.class_weights.mean, separation=ordinal.separation()
        )
        super().__init__(engine, ordinal.fit(link), ordinal.Classes(thresholds), facts, ties, aliased, to_user)
        self.names = (*self.layout.names[1:], *(f"{low}|{high}" for low, high in itertools.pairwise(engine.classes)))
        self.coefficients = NamedCoefficients(engine, self.names, np.append(columns, np.full(thresholds, NO_COLUMN)))

    def flat_start(self) -> np.ndarray:
        """The thresholds that give each class about its share."""
        shares = np.cumsum(self.class_weights.weights)[:-1] / self.class_weights.total
        return np.append(np.zeros(len(self.slopes)), [LINKS[self._link].forward(share) for share in shares.tolist()])

    def deviance(self, loss: float) -> float:
        return 2 * loss

    def null_deviance(self) -> float:
        if "offset" not in self.engine.labels:
            return self.class_weights.null_deviance
        null = self.on(self.engine)
        null.box = null.held = None
        null.aliased = np.isin(np.arange(self.size), self.slopes)
        found = null.newton(null.flat_start(), _ROUGH_TOLERANCE**2, stage=None)
        return self.deviance(found.point.sums.loss) if found.outcome == Outcome.CONVERGED else np.nan


@dataclass(frozen=True)
class Ordinal:
    link: str
    errors: CovarianceType
    regularization: Regularization = Regularization()

    @classmethod
    def of(cls, link: str | None, errors: CovarianceType, regularization: Regularization) -> "Ordinal":
        return cls(choice("link", "logit" if link is None else link, _LINKS), errors, regularization)

    def model(self, groups: PerRow = None) -> Model:
        return Model(
            "glm",
            {"family": "ordinal", "link": self.link, **self.errors.settings, **self.regularization.settings},
            self.fit,
            response=Response.ORDERED,
            keys=KeyOptions(groups),
            arrange=_with_class_indicators,
            standardize=self.regularization.allows_centring,
            is_tied=True,
        )

    def estimate(self, engine: Engine) -> tuple[OrdinalProblem, Solution]:
        problem, tol = OrdinalProblem(engine, self.link), engine.options.tol
        problem.box = self.regularization.box(problem.coefficients)
        start, flat = given_parameters(problem, problem.names), problem.flat_start()
        if start is None:
            sampled = from_sample(engine, problem.size, lambda rows: problem.on(rows).newton(flat, _ROUGH_TOLERANCE))
            start = sampled.beta if sampled else flat
        solution = past_separation(problem, problem.newton(start, tol), lambda beta: problem.newton(beta, tol))
        return problem, on_its_bounds(problem, solution, problem.names)

    def fit(self, engine: Engine) -> Fit:
        if not (penalties := self.regularization.penalties):
            return self._report(*self.estimate(engine))
        from gpuirls.models.glm.newton_path import Optimum, Strengths, follow_path, without_penalty

        problem = OrdinalProblem(engine, self.link, keeps_aliased=True)
        start, solutions = given_parameters(problem, problem.names), list[Solution]()

        def solve(penalty: "Penalty") -> Optimum:
            problem.penalty = penalty
            beta = solutions[-1].beta if solutions else problem.flat_start() if start is None else start
            solutions.append(problem.newton(beta, engine.options.tol))
            return Optimum.of(problem, solutions[-1], problem.size)

        box = self.regularization.box(problem.coefficients)
        path = follow_path(
            Strengths(problem.coefficients, penalties, box, problem.class_weights.total), penalties, solve
        )
        last = without_penalty(problem, solutions[-1])
        return path.applied_to(self._report(problem, last), last.point.sums.loss, engine.warn)

    def _report(self, problem: OrdinalProblem, solution: Solution) -> Fit:
        engine = problem.engine
        explain(engine, solution, problem.allowed(), problem.names, intercepts=slice(len(problem.slopes), None))
        fit = report_tied(
            problem,
            solution,
            covariance_of(problem, solution, self.errors),
            problem.names,
            problem.layout,
            deviance=problem.deviance(solution.point.sums.loss),
            null_deviance=problem.null_deviance(),
            details={"classes": engine.classes},
        )
        if dependence := engine.record.dependence:  # new rows come without the indicators
            fit = replace(
                fit, _inner=replace(fit._inner, dependence=Dependence(dependence.mix[: len(problem.layout.names)]))
            )
        return self.regularization.with_held_named(problem.coefficients, fit)
