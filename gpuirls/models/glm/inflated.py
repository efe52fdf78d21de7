"""Zero-inflated Poisson and negative binomial models, as in pscl::zeroinfl.

The parameters are the count's coefficients, then the inflation's, and then log theta if that is estimated. The likelihood
is not concave, and its maximum may lie where the inflation vanishes or theta is infinite, so the fit goes in stages:

1. A plain Poisson fit gives the count's start. The inflation has two: the zeros that this fit lacks, and all the zeros.
2. Newton's method fits the inflated Poisson model.
3. If its counts are overdispersed, their moments give theta's start, and Newton's method fits all three.

Stages 2 and 3 run from each start, and the better end is kept. On large data a sample makes that choice.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.backends.request import Gram
from gpuirls.design.loading.inputs import KeyOptions
from gpuirls.design.second_predictor import PREFIX, PredictorColumns, SecondPredictor
from gpuirls.design.sizes import check_size
from gpuirls.design.ties import in_turn
from gpuirls.engine.engine import Engine
from gpuirls.errors import ConvergenceWarning, DataError, listing
from gpuirls.fitting.model import Model
from gpuirls.fitting.report import explain
from gpuirls.fitting.tied_report import covariance_of, given_parameters, report_tied
from gpuirls.inference.sandwich import CovarianceType
from gpuirls.models.glm.bounds import on_its_bounds
from gpuirls.models.glm.coefficients import NamedCoefficients
from gpuirls.models.glm.families import Family
from gpuirls.models.glm.regularization import Regularization
from gpuirls.models.glm.report import with_theta_checked
from gpuirls.models.glm.response import ResponseSummary, summarize_response
from gpuirls.models.glm.scoring import Scoring
from gpuirls.options import PerRow
from gpuirls.results.fit import Fit
from gpuirls.solvers.box import Box
from gpuirls.solvers.factor import Factor
from gpuirls.solvers.irls import Outcome, Solution, irls
from gpuirls.solvers.problem import Facts, Point
from gpuirls.solvers.separation import LONG_STEP, VANISHED_GAIN
from gpuirls.solvers.tied import TiedProblem, aliased_among, from_sample
from gpuirls_kernels.rows import inflated

if TYPE_CHECKING:
    from gpuirls.solvers.elastic_net import Penalty

_FAMILIES = ("poisson", "negative_binomial")
_POISSON = Family("poisson", "log")

_ROUGH_TOLERANCE, _START_ITERATIONS = 1e-2, 8  # for a fit that is only a start
_LEAST_INFLATION, _MOST_INFLATION = 0.05, 0.9  # at the start
_LEAST_STARTING_THETA, _MOST_STARTING_THETA = 0.1, 1e4
_LARGEST_LOG_THETA = 14.0  # beyond it, theta's score is lost in rounding, and the family is Poisson's
# A long step of the inflation could land on the plain where it has vanished, and find no way back.
_LONGEST_STEP, _LONGEST_SHARE = 3.0, 0.5  # in the solver's basis; and in addition, of the largest parameter
_REAL_GAIN = 1e-6  # of the loss, between two ends
_RUNNING = 1e-3  # of the last step's largest entry: a parameter that moves more is on its way to infinity


class InflatedProblem(TiedProblem):
    _regularization: "tuple[Box | None, Penalty | None]" = None, None

    def __init__(self, engine: Engine, family: Family, response: ResponseSummary, aliased: np.ndarray) -> None:
        """`aliased` is for the two predictors' coefficients. A free theta is a third predictor, of the intercept alone."""
        basis, columns = engine.basis, _columns_of(engine)
        ties = in_turn([*columns, np.zeros(1, int)] if family.free_theta else [*columns])
        to_user = np.diag(np.concatenate([basis.scale[tie.columns] for tie in ties]))
        for tie in (tie for tie in ties if len(tie.columns)):  # without an intercept, every shift is zero
            to_user[tie.parameters[0], tie.parameters] -= basis.scaled_shift[tie.columns]
        row = inflated.fit("negative_binomial" if family.free_theta else family.kernel, family.free_theta)
        facts = Facts(len(ties), newton=True, eta_unit=1.0, mean_weight=response.weight / response.nobs)
        all_aliased = np.append(aliased, np.zeros(int(family.free_theta), bool))
        super().__init__(engine, row, family.parameters, facts, ties, all_aliased, to_user)

        self.family, self.response, self.predictor_columns = family, response, columns
        count, inflation = ([basis.layout.names[place] for place in own] for own in columns)
        self.names = (*count, *(PREFIX + name.removeprefix(PREFIX) for name in inflation))
        self.coefficients = NamedCoefficients(engine, self.names, np.concatenate(columns))

    def regularized(self, box: Box | None, penalty: "Penalty | None") -> "InflatedProblem":
        """Gives itself, under bounds and a penalty that are for the two predictors' coefficients, and leave theta free."""
        self._regularization = box, penalty
        self.box, self.penalty = box and box.padded(self.size), penalty and penalty.padded(self.size)
        return self

    def of_family(self, family: Family) -> "InflatedProblem":
        other = InflatedProblem(self.engine, family, self.response, self.aliased[: len(self.names)])
        return other.regularized(*self._regularization)

    def step(self, point: Point, factor: Factor) -> np.ndarray:
        step, beyond_count = super().step(point, factor), slice(len(self.predictor_columns.first), None)
        longest = _LONGEST_STEP + _LONGEST_SHARE * np.abs(point.beta[beyond_count]).max()
        return step * longest / max(np.abs(step[beyond_count]).max(), longest)

    def climb(self, beta: np.ndarray, tol: float) -> Solution:
        """Towards the boundary the steps stay long while their gain vanishes, as they do under separation."""

        def is_at_boundary(point: Point, decrement: float) -> bool:
            if self.family.free_theta and point.beta[-1] > _LARGEST_LOG_THETA:
                return True
            has_vanished = decrement < VANISHED_GAIN * self.facts.mean_weight
            return has_vanished and np.abs(self.step(point, self.factorize(point))).max() > LONG_STEP

        found = self.newton(beta, tol, pause=is_at_boundary)
        if found.outcome not in (Outcome.PAUSED, Outcome.SINGULAR):
            return found
        step = np.abs(found.beta - found.point.beta)
        running = (step > max(_RUNNING * step.max(), LONG_STEP)) | (self.allowed() & ~found.factor.keep)
        return replace(found, beta=found.point.beta, outcome=Outcome.BOUNDARY, direction=running)

    def level_starts(self) -> list[np.ndarray]:
        """Stage 1, for the Poisson problem."""
        basis, (count, inflation) = self.basis, self.predictor_columns
        left_out = ~np.isin(np.arange(basis.size), count[~self.aliased[: len(count)]])
        plain = Scoring(self.engine, _POISSON, self.response, aliased=left_out)
        beta = plain.flat_start()[count]
        if not self.penalty:  # a model that needs one may have no plain estimate
            beta = irls(plain, plain.begin(), _ROUGH_TOLERANCE, _START_ITERATIONS, stage=None).beta[count]
        beta = self.feasible(np.append(beta, np.zeros(len(inflation))))

        sums = self.evaluate(beta, Gram.NONE).sums
        excess = (sums.own.zeros - sums.own.poisson_zeros) / (sums.squares - sums.own.poisson_zeros)
        shares = np.nan_to_num([excess, sums.own.zeros / sums.squares])
        return [
            self._with_inflation(beta, share) for share in np.unique(shares.clip(_LEAST_INFLATION, _MOST_INFLATION))
        ]

    def _with_inflation(self, plain: np.ndarray, share: float) -> np.ndarray:
        beta, (count, inflation) = plain.copy(), self.predictor_columns
        if len(count) and count[0] == 0:  # the count must make up for the zeros, to keep the mean
            beta[0] -= np.log1p(-share)
        if inflation[0] == 0:
            beta[len(count)] = np.log(share / (1 - share))
        return beta


class _End(NamedTuple):
    problem: InflatedProblem  # with the Poisson limit for its family, where theta is infinite
    solution: Solution

    @property
    def has_converged(self) -> bool:
        return self.solution.outcome == Outcome.CONVERGED

    def improves_on(self, other: "_End") -> bool:
        """A few zeros at the edge of the data can always be explained by an infinite slope. That beats no maximum."""
        is_lower = (
            self.solution.point.sums.loss < other.solution.point.sums.loss - _REAL_GAIN * self.problem.facts.mean_weight
        )
        return is_lower and (self.has_converged or not other.has_converged)


def _columns_of(engine: Engine) -> PredictorColumns:
    assert engine.data.predictor_columns is not None
    return engine.data.predictor_columns


def _with_log_theta(beta: np.ndarray, sums: inflated.ZeroSums) -> np.ndarray:
    """By moments: a count's variance is mu + mu^2 / theta."""
    theta = sums.squared_means / sums.overdispersion if sums.overdispersion > 0 else np.inf
    return np.append(beta, np.log(np.clip(theta, _LEAST_STARTING_THETA, _MOST_STARTING_THETA)))


def _in_stages(problem: InflatedProblem, level: np.ndarray, tol: float) -> _End:
    """Stages 2 and 3, from the two predictors' coefficients."""
    if not problem.family.free_theta:
        return _End(problem, problem.climb(level, tol))
    poisson = problem.of_family(_POISSON)
    limit = poisson.climb(level, _ROUGH_TOLERANCE)
    if (sums := limit.point.sums.own).overdispersion > 0:
        found = problem.climb(_with_log_theta(limit.beta, sums), tol).after(limit.iterations)
        if found.outcome != Outcome.CONVERGED:  # the Poisson fit may have led it to an edge that is not the best
            again = problem.climb(_with_log_theta(level, sums), tol).after(found.iterations)
            found = again if again.point.sums.loss < found.point.sums.loss else found
        if found.beta[-1] <= _LARGEST_LOG_THETA:
            return _End(problem, found)
    at_infinity = problem.of_family(replace(problem.family, shape=np.inf))
    return _End(at_infinity, poisson.climb(limit.beta, tol).after(limit.iterations))


def _from_nothing(problem: InflatedProblem, tol: float) -> _End:
    best, *others = (_in_stages(problem, level, tol) for level in problem.of_family(_POISSON).level_starts())
    return next((end for end in others if end.improves_on(best)), best)


def _from_near(problem: InflatedProblem, start: np.ndarray, tol: float) -> _End:
    """`start` may lack log theta."""
    poisson = problem.of_family(_POISSON)
    if problem.family.free_theta:
        has_theta = len(start) == problem.size
        whole = start if has_theta else _with_log_theta(start, poisson.evaluate(start, Gram.NONE).sums.own)
        if (end := _End(problem, problem.climb(whole, tol))).has_converged:
            return end
    return _in_stages(problem, start[: poisson.size], tol)


def _best_end(problem: InflatedProblem, start: np.ndarray | None) -> _End:
    """Climbs from the `start` if there is one, and otherwise from a sample's maximum or through all the stages."""
    tol = problem.engine.options.tol
    if start is not None:
        return _from_near(problem, start, tol)

    def on_sample(rows: Engine) -> Solution:
        return _from_nothing(problem.on(rows), _ROUGH_TOLERANCE).solution

    # A penalty that suits all the rows would be too strong for a sample.
    sampled = None if problem.penalty else from_sample(problem.engine, problem.size, on_sample)
    if sampled and (end := _from_near(problem, sampled.beta, tol)).has_converged:
        return end
    return _from_nothing(problem, tol)


@dataclass(frozen=True)
class Inflated:
    family: Family
    errors: CovarianceType
    inflation: SecondPredictor
    regularization: Regularization = Regularization()

    def __post_init__(self) -> None:
        if self.family.name not in _FAMILIES or self.family.link != "log":
            raise DataError("inflation= goes with family='poisson' or 'negative_binomial', under the log link.")

    def model(self, groups: PerRow = None) -> Model:
        settings = {**self.family.settings, "inflation": self.inflation.terms, **self.errors.settings}
        return Model(
            "glm",
            settings | self.regularization.settings,
            self.fit,
            rules=[self.family.rule],
            keys=KeyOptions(groups),
            second=self.inflation,
            standardize=self.regularization.allows_centring,
            is_tied=True,
        )

    def _problem(self, engine: Engine) -> InflatedProblem:
        response = summarize_response(engine, _POISSON)
        if response.mean == 0:
            raise DataError(f"{engine.labels['y']} is zero in every row, so nothing can be estimated.")
        check_size(3 * engine.basis.size, needs_gram=True, memory=engine.memory, cause=", in its predictors")
        columns = list(_columns_of(engine))
        if self.regularization.penalties:  # it keeps aliased columns
            return InflatedProblem(engine, self.family, response, np.zeros(sum(map(len, columns)), bool))
        return InflatedProblem(engine, self.family, response, np.concatenate(aliased_among(engine, columns)))

    def estimate(self, engine: Engine) -> tuple[InflatedProblem, Solution]:
        problem = self._problem(engine)
        problem.regularized(self.regularization.box(problem.coefficients), None)
        problem, solution = _best_end(problem, given_parameters(problem, problem.names))
        return problem, on_its_bounds(problem, solution, problem.names)

    def fit(self, engine: Engine) -> Fit:
        if not (penalties := self.regularization.penalties):
            return self._report(*self.estimate(engine))
        from gpuirls.models.glm.newton_path import Optimum, Strengths, follow_path, without_penalty

        problem, ends = self._problem(engine), list[_End]()

        def solve(penalty: "Penalty") -> Optimum:
            start = (
                ends[-1].solution.beta if ends and ends[-1].has_converged else given_parameters(problem, problem.names)
            )
            ends.append(_best_end(problem.regularized(None, penalty), start))
            return Optimum.of(*ends[-1], len(problem.names))

        box = self.regularization.box(problem.coefficients)
        path = follow_path(Strengths(problem.coefficients, penalties, box, problem.response.weight), penalties, solve)
        fit = self._report(ends[-1].problem, without_penalty(*ends[-1]))
        assert fit.llf is not None
        return path.applied_to(fit, -fit.llf, engine.warn)

    def _report(self, problem: InflatedProblem, solution: Solution) -> Fit:
        engine = problem.engine
        running = solution.direction if solution.direction is not None else np.zeros(problem.size, bool)
        explain(engine, solution, problem.allowed(), problem.names)
        if solution.outcome == Outcome.BOUNDARY:
            engine.warn(_boundary_warning(problem, running))

        cov, family, details = covariance_of(problem, solution, self.errors), problem.family, {}
        theta = float(np.exp(solution.beta[-1])) if family.free_theta else family.shape
        if family.free_theta:
            details["log_theta_se"] = float(np.sqrt(cov.root[-1] @ cov.meat @ cov.root[-1]))
        fit = report_tied(
            problem, solution, cov, problem.names, engine.basis.layout, running, theta=theta, details=details
        )
        fit = replace(fit, _inner=replace(fit._inner, predictor_columns=problem.predictor_columns))
        fit = self.regularization.with_held_named(problem.coefficients, fit)
        return with_theta_checked(engine, fit, limit="the zero-inflated Poisson fit")


def _boundary_warning(problem: InflatedProblem, running: np.ndarray) -> Warning:
    names = [name for name, runs in zip(problem.names, running, strict=False) if runs]
    if any(name.startswith(PREFIX) for name in names):
        cause = "The inflation vanishes, or becomes certain, in some or all rows"
        cure = "Use fewer terms in inflation= or, if the counts have no excess of zeros, leave it out"
    else:
        cause, cure = "The count's mean goes to zero in some rows", "Merge or drop the columns"
    text = f"{cause}, so the maximum is on the boundary: there is no finite estimate of {listing(names) or 'theta'}."
    return ConvergenceWarning(f"{text} The other coefficients hold. {cure}.")
