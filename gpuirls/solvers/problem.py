"""What a model gives the solver: facts about its loss, its sums at any coefficients, and their factorization."""

import enum
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from gpuirls.arrays import Numbers
from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.protocol import TermsFunction
from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.solvers.aliasing import alias_floor, find_aliased
from gpuirls.solvers.box import Box
from gpuirls.solvers.factor import Factor, cholesky, from_triangle
from gpuirls.solvers.qr import RowTerms, weighted_triangle
from gpuirls_kernels.code import Code
from gpuirls_kernels.rows import AnyJointRow, AnyRow, JointRow, Nothing, Row
from gpuirls_kernels.rows.generic import Separation, precomputed

if TYPE_CHECKING:  # spares other fits the import of its solvers
    from gpuirls.solvers.elastic_net import Penalty

OVERFLOW = "The sums of squares overflow. Rescale the columns, the weights or the response."

# Aliasing is settled under the prior weights. Under the working weights, QR drops only what has all but vanished.
_WORKING_FLOOR = 1e-3
# A penalized fit keeps aliased columns. This share of the Gram's diagonal lets it be factored, and only steers the steps.
_DAMPING = 1e-8
_NO_PARAMETERS = Nothing()
_NO_ROW = precomputed()


class Qr(enum.Enum):
    """When the rows are factored by QR."""

    NEVER = enum.auto()
    IF_NEEDED = enum.auto()  # where Cholesky would lose too many digits
    ALWAYS = enum.auto()

    @classmethod
    def for_solver(cls, solver: str) -> "Qr":
        return cls.ALWAYS if solver == "qr" else cls.IF_NEEDED


@dataclass(frozen=True)
class Facts:
    """What the solver may assume of a model."""

    predictors: int = 1  # each has a block of coefficients. Any parameters after those are the model's own.
    linear: bool = False  # the Gram is the same at every point
    monotone: bool = False  # a full step never does harm
    newton: bool = False  # the Gram is the exact Hessian, so the error after a step is about the step's square
    eta_unit: float = 0.0  # one if eta is a logarithm or the like, whose rounding is absolute. Zero if it has units.
    mean_weight: float = 1.0
    loss_unit: float = 1.0  # a row's typical loss at a weight of one, where that has the response's units
    qr: Qr = Qr.IF_NEEDED
    repeated: bool = True  # see `Request`
    # The row function that tests a direction for separation, if there can be any.
    separation: Code[Row[Nothing, Separation] | JointRow[Any, Separation]] | None = None


_USUAL_FACTS = Facts()


@dataclass(frozen=True)
class Point:
    beta: np.ndarray
    sums: Sums[Any]  # with one score and one Gram, for all of `beta`
    loss: float | None  # None if there is no objective that every step must lower
    residual_squares: float  # in the Gram's units. It sets the scale on which a step is small.
    drift: float = 0.0  # the relative change in any parameter that is re-estimated between steps

    @property
    def valid(self) -> bool:
        """Whether it lies in the model's domain, and nothing has overflowed."""
        sums = self.sums
        trace = 0.0 if sums.gram is None else sums.gram.trace()
        return math.isfinite(sums.loss + sums.probe + sums.score.sum() + trace)

    @property
    def dispersion(self) -> float:
        return self.residual_squares / self.sums.count


AnyPoint = TypeVar("AnyPoint", bound=Point)


class Problem:
    """A model that is one row function. A subclass may build its sums in any other way, and then needs none."""

    box: Box | None = None  # bounds on the coefficients
    penalty: "Penalty | None" = None  # that Newton's method adds to the loss. Its own bounds take the place of `box`.
    held: np.ndarray | None = None  # once it is solved, a mask of those that are on a bound

    def __init__(
        self,
        engine: Engine,
        row: Code[AnyRow | AnyJointRow] = _NO_ROW,
        parameters: tuple[float, ...] = _NO_PARAMETERS,
        facts: Facts = _USUAL_FACTS,
        *,
        columns: bool = True,
        aliased: np.ndarray | None = None,
    ) -> None:
        self.engine, self.row, self.parameters, self.facts = engine, row, parameters, facts
        self.columns = columns  # False: the design is an intercept alone
        self.basis = engine.basis if columns else INTERCEPT_ONLY
        self.aliased = aliased  # a mask of the columns. If None, it is found when a factorization first gives cause.

    def auxiliary(self, row: Code[AnyRow], parameters: tuple[float, ...] = _NO_PARAMETERS) -> "Problem":
        """Another row function on the same columns, for a sweep or two, such as a start or a sandwich's bread."""
        facts = Facts(qr=Qr.NEVER if self.facts.qr is Qr.NEVER else Qr.IF_NEEDED, repeated=False)
        return Problem(self.engine, row, parameters, facts, columns=self.columns, aliased=self.aliased)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.facts.predictors * self.basis.size

    def request(self, beta: np.ndarray, gram: Gram = Gram.NONE) -> Request[Any]:
        repeated = self.facts.repeated and self.columns
        return Request(self.row, self._coefficients(beta), self.parameters, gram, self.columns, repeated=repeated)

    def _coefficients(self, beta: np.ndarray) -> np.ndarray:
        """As a request takes them."""
        return beta[: self.basis.size]

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        return self.penalized(point_of(beta, self.engine.sweep(self.request(beta, gram))))

    def penalized(self, point: AnyPoint) -> AnyPoint:
        """Adds any penalty to a point's loss, and its ridge part to the score and the Gram. `step` takes the L1 part."""
        if self.penalty is None:
            return point
        sums, ridge = point.sums, self.penalty.l2
        loss, gram = sums.loss + self.penalty(point.beta), sums.gram
        if gram is not None:
            diagonal = np.abs(gram.diagonal())
            gram = gram + np.diag(ridge + np.where(diagonal > 0, _DAMPING * diagonal, 1.0))
        return replace(
            point, sums=replace(sums, loss=loss, score=sums.score - ridge * point.beta, gram=gram), loss=loss
        )

    def l1_rise(self, beta: np.ndarray, step: np.ndarray) -> float:
        """Gives what a step adds to the penalty's L1 part, which the score does not show."""
        return 0.0 if self.penalty is None else self.penalty.l1_part().rise(beta, beta + step)

    def terms(self, beta: np.ndarray) -> TermsFunction:
        return RowTerms(self.request(beta))

    def separation_along(self, direction: np.ndarray) -> Separation:
        assert self.facts.separation
        request = Request(self.facts.separation, self._coefficients(direction), columns=self.columns, offset=False)
        return self.engine.sweep(request).own

    def allowed(self, size: int | None = None) -> np.ndarray:
        """A mask of the parameters that are not aliased: by default, of the coefficients alone."""
        mask = np.ones(self.size if size is None else size, bool)
        if self.aliased is not None:
            mask[: self.facts.predictors * len(self.aliased)] = np.tile(~self.aliased, self.facts.predictors)
        return mask

    def rank(self, size: int | None = None) -> int:
        """How many are `allowed`, and not `held`."""
        return int(np.count_nonzero(self.allowed(size))) - (0 if self.held is None else int(self.held.sum()))

    def to_user(self, beta: np.ndarray) -> np.ndarray:
        """Of one fit's coefficients, or of a line for each of several."""
        return self.basis.to_user(beta.reshape(-1, self.basis.size)).reshape(beta.shape)

    def coefficients_of(self, parameters: np.ndarray) -> np.ndarray:
        """Gives every predictor's coefficient of every column, for each column of `parameters`."""
        return parameters

    def for_checkpoint(self, beta: np.ndarray) -> np.ndarray:
        return beta

    def feasible(self, beta: np.ndarray) -> np.ndarray:
        """The nearest within any bounds. An aliased coefficient has none."""
        if self.penalty:
            return np.where(self.allowed(), self.penalty.feasible(beta), beta)
        return beta if self.box is None else np.where(self.allowed(), self.box.clip(beta), beta)

    def step(self, point: Point, factor: Factor) -> np.ndarray:
        """Gives Newton's step, within any bounds, or the proximal one under a penalty."""
        if self.penalty:
            return self.penalty.l1_part().step(factor, point.beta, point.sums.score)
        if self.box is None:
            return factor.solve(point.sums.score)
        return self.box.newton_step(factor, point.beta, point.sums.score).step

    def factorize(self, point: Point) -> Factor:
        """By Cholesky. Where that is in doubt, the aliased columns are taken out; and where it still is, QR is used."""
        if not point.valid:
            raise DataError(OVERFLOW)
        gram, inverse_root = point.sums.known_gram, self.engine.backend.inverse_root
        floor, allowed = self._alias_floor(gram), self.allowed(len(gram))
        factor = cholesky(gram, allowed, floor, inverse_root)
        doubtful = factor.is_doubtful(allowed)
        if not (self.columns and (doubtful or self.facts.qr is Qr.ALWAYS)):
            return factor

        if doubtful and self.aliased is None:
            self.aliased = find_aliased(self.engine)
            if self.aliased.any():
                allowed = self.allowed(len(gram))
                factor = cholesky(gram, allowed, floor, inverse_root)
        informed = allowed & (gram.diagonal() > 0)
        if self.facts.qr is Qr.ALWAYS or (self.facts.qr is Qr.IF_NEEDED and factor.is_doubtful(informed)):
            return self._factorize_by_qr(point, informed, _WORKING_FLOOR * floor) or factor
        return factor

    def _alias_floor(self, gram: np.ndarray) -> np.ndarray:
        return alias_floor(gram, self.basis)

    def _factorize_by_qr(self, point: Point, allowed: np.ndarray, floor: np.ndarray) -> Factor | None:
        """None if it could do no better than Cholesky."""
        gram = None if self.facts.qr is Qr.ALWAYS else point.sums.gram
        return from_triangle(weighted_triangle(self.engine, self.terms(point.beta), gram), allowed, floor)


def residual_squares(squares: Numbers, loss: Numbers) -> Numbers:
    """One wild row can make either the squares or the loss huge, and a huge scale would pass any step as small."""
    return np.fmin(squares, 2 * abs(loss))


def point_of(beta: np.ndarray, sums: Sums[Any]) -> Point:
    return Point(beta, sums, sums.loss, float(residual_squares(sums.squares, sums.loss)))
