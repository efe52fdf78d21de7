"""What a model gives the solver: its sums at any coefficients, and their factorization."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from gpuirls.arrays import Array
from gpuirls.backends.basis import Basis
from gpuirls.backends.protocol import PREDICTOR, Device, Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.design.dependence import Dependence
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError
from gpuirls.solvers.factor import (
    TRUSTED_INFLATION,
    Factor,
    cholesky,
    from_triangle,
    merge_triangles,
    triangle_of,
    whitened_gram,
)
from gpuirls_kernels.code import Code

ALIAS_TOLERANCE = 1e-11  # as in R's glm: the share of a column's length that earlier columns must leave unexplained


@dataclass(frozen=True)
class Point:
    beta: np.ndarray
    sums: Sums
    loss: float | None  # None if there is no objective that every step must lower
    spread: float  # the residuals' sum of squares in the Gram's units, which sets the scale of a step
    drift: float = 0.0  # the relative change in any parameter that is re-estimated between steps

    @functools.cached_property
    def valid(self) -> bool:
        sums = self.sums
        return math.isfinite(
            sums.loss + sums.probe + sums.score.sum() + (0.0 if sums.gram is None else sums.gram.trace())
        )


@dataclass(frozen=True)
class RowTerms:
    """Each row's score and curvature, from a row function."""

    request: Request

    def __call__(self, context: Any, device: Device, block: Block) -> tuple[Array, Array]:
        return device.terms(block if self.request.columns else block.without_columns(), self.request)


class Problem:
    """A model whose row function has a loss, and a sum `a` of squared residuals."""

    linear = False  # the Gram is the same at every point
    monotone = False  # a full step never does harm
    newton = False  # the Gram is the exact Hessian, so the error after a step is about the step's square
    unit = 0.0  # the size of a change in eta that the model's arithmetic can resolve, in units of rounding
    has_qr = True
    recession: Code | None = None  # the row function that tests a direction for separation, if there can be any
    mean_weight = 1.0
    repeated = True  # see `Request`

    def __init__(self, engine: Engine, row: Code, k: tuple[float, ...] = (), columns: bool = True) -> None:
        self.engine, self.row, self.k, self.columns = engine, row, k, columns
        self.basis: Basis = self.request(np.zeros(0)).basis(engine.basis)
        self.aliased: np.ndarray | None = None  # found when a factorization first gives cause
        self.force_qr = False

    def request(self, beta: np.ndarray, gram: Gram = Gram.NONE) -> Request:
        return Request(self.row, beta, self.k, gram, self.columns, repeated=self.repeated and self.columns)

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        sums = self.engine.sweep(self.request(beta, gram))
        # One wild row can make either of the two huge, and a huge scale would pass any step as small.
        return Point(beta, sums, sums.loss, min(sums.a, 2 * abs(sums.loss)))

    def terms(self, beta: np.ndarray) -> Any:
        return RowTerms(self.request(beta))

    def runaway(self, point: Point, step: np.ndarray, decrement: float) -> np.ndarray | None:
        """A direction in which the loss falls for ever, if `step` shows one.

        Under separation the steps stay long while the gain vanishes. A sweep then tests the step on every row.
        """
        if not (
            self.recession and decrement < 1e-9 * self.mean_weight and np.abs(step).max() > 1e-3 and self.recedes(step)
        ):
            return None
        direction = np.where(np.abs(step) > 1e-6 * np.abs(step).max(), step, 0.0)
        for column in np.argsort(np.abs(step))[-20:]:  # name no more columns than it takes
            if direction[column] and self.recedes(fewer := direction * (np.arange(len(step)) != column)):
                direction = fewer
        return direction

    def recedes(self, direction: np.ndarray) -> bool:
        assert self.recession
        sums = self.engine.sweep(
            Request(self.recession, direction[: self.basis.size], columns=self.columns, offset=False)
        )
        return sums.b < 1e-15 * sums.a

    def allowed(self, size: int) -> np.ndarray:
        """A mask of the parameters that are not aliased. Any past the design's columns are the model's own."""
        mask = np.ones(size, bool)
        if self.aliased is not None:
            mask[: len(self.aliased)] = ~self.aliased
        return mask

    def factorize(self, point: Point) -> Factor:
        """By Cholesky, or by QR where Cholesky would lose too many digits."""
        gram = point.sums.gram
        assert gram is not None
        if not point.valid:
            raise DataError("The sums of squares overflow. Rescale the columns, the weights or the response.")
        floor, allowed = alias_floor(gram, self.basis), self.allowed(len(gram))
        invert = self.engine.backend.inverse_root
        factor = cholesky(gram, allowed, floor, invert)
        if not (self.force_qr or _doubtful(factor, allowed)):
            return factor
        if self.aliased is None and self.columns and _doubtful(factor, allowed):
            self.aliased = find_aliased(self.engine)
            if self.aliased.any():
                factor = cholesky(gram, self.allowed(len(gram)), floor, invert)
        allowed = self.allowed(len(gram)) & (gram.diagonal() > 0)
        if self.has_qr and self.columns and (self.force_qr or _doubtful(factor, allowed)):
            triangle = _triangle(self.engine, self.terms(point.beta), None if self.force_qr else gram)
            return from_triangle(triangle, allowed, 1e-3 * floor)
        return factor


def _triangle(engine: Engine, terms: Any, gram: np.ndarray | None) -> np.ndarray:
    """The R of the weighted rows.

    Up to a condition number of about 1e8, their `gram` whitens them well enough for a second Cholesky to be as
    accurate as Householder's QR, and matrix products are many times faster.
    """
    if gram is not None and engine.large:
        first, failed = lapack.dpotrf(gram + np.diag(1e-12 * gram.diagonal()), clean=True)
        if not failed:
            second, failed = lapack.dpotrf(engine.each(whitened_gram, terms, lapack.dtrtri(first)[0]), clean=True)
            if not failed and np.square(lapack.dtrtri(second)[0]).sum(axis=1).max() < 1e4:
                return second @ first
    return engine.each(triangle_of, terms, combine=merge_triangles)


def _doubtful(factor: Factor, wanted: np.ndarray) -> bool:
    return factor.inflation > TRUSTED_INFLATION or bool(np.count_nonzero(wanted > factor.keep))


def alias_floor(gram: np.ndarray, basis: Basis) -> np.ndarray:
    """The smallest pivot of a column that is not aliased. Data are rounded in proportion to their uncentred size."""
    moved = basis.moved if len(gram) == basis.size else np.pad(basis.moved, (0, len(gram) - basis.size))
    return ALIAS_TOLERANCE * np.sqrt(np.abs(gram.diagonal() + moved * (2 * gram[0] + moved * gram[0, 0])))


def find_aliased(engine: Engine) -> np.ndarray:
    """A mask of the aliased columns. Only the prior weights count, so it is the same from every start."""
    size = engine.basis.size
    request = Request(PREDICTOR, np.zeros(size), offset=False)
    gram = engine.sweep(replace(request, gram=Gram.EXACT)).gram
    assert gram is not None
    floor, everything = alias_floor(gram, engine.basis), np.ones(size, bool)
    factor = cholesky(gram, everything, floor, engine.backend.inverse_root)
    suspects = ~factor.keep & (gram.diagonal() > 0)

    def found(keep: np.ndarray, null_vectors: np.ndarray) -> np.ndarray:
        if not keep.all():
            basis = engine.basis
            engine.record.dependence = Dependence.of(null_vectors, gram.diagonal() > 0, basis.shift, basis.scale)
        return ~keep

    if factor.inflation <= TRUSTED_INFLATION:
        if not suspects.any():
            return found(factor.keep, factor.null_vectors(gram))
        # Fit a random mix of the suspects on the others, against the rows themselves. If nothing is left over, all of
        # them are aliased, and a few sweeps have done the work of a QR.
        mix = np.zeros(size)
        mix[suspects] = np.random.default_rng(0).uniform(1, 2, suspects.sum()) / floor[suspects]
        for _ in range(4):
            sums = engine.sweep(replace(request, beta=mix))
            if sums.loss <= 1:
                return found(factor.keep, factor.null_vectors(gram))
            mix = mix - factor.solve(sums.score)
    triangle = _triangle(engine, RowTerms(request), gram)
    keep = from_triangle(triangle, everything, floor).keep
    null_vectors = np.eye(size)[:, ~keep]
    if keep.any() and not keep.all():
        null_vectors[keep] = -np.linalg.lstsq(triangle[:, keep], triangle[:, ~keep], rcond=0)[0]
    return found(keep, null_vectors)
