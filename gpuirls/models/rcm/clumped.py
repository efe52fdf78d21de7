"""The random-clumped multinomial as a problem for Newton's method.

Its parameters are the log odds of each category against the commonest, and then the coefficients c of logit(rho) = z'c,
where z is one and the standardized covariates. The kernel differentiates in log pi, and the softmax is applied here.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from gpuirls.arrays import Array, on_host
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram, Sums
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.models.rcm.counts import Counts
from gpuirls.ranks import add
from gpuirls.solvers.factor import Factor, cholesky
from gpuirls.solvers.problem import Facts, Point, Problem
from gpuirls_kernels.portable import clumped
from gpuirls_kernels.rows import Nothing

_LEAST_ROWS = 64  # in one call of the kernel, however many categories there are
_FARTHEST_ROW = 5  # standard deviations from the covariates' centre
_LEAST_CURVATURE = 1e-2  # of the diagonal's, where the likelihood is not concave: it bounds the step
_TINY = 1e-300  # divides where there is neither curvature nor score


class Derivatives(NamedTuple):
    """Sums over the rows, without the terms that are linear in the counts. The last four make up the Hessian."""

    value: np.ndarray  # one number
    by_log_pi: np.ndarray
    by_c: np.ndarray
    diagonal: np.ndarray | None = None  # in log pi, it is diag(diagonal) - outer
    outer: np.ndarray | None = None
    cross: np.ndarray | None = None  # c by log pi
    by_c_twice: np.ndarray | None = None


def _row_derivatives(device: Device, block: Block, rows: slice, estimate: clumped.Estimate) -> clumped.Derivatives:
    k, count = len(estimate.log_pi), rows.stop - rows.start
    out = clumped.Derivatives(*(device.xp.empty((count, width)) for width in (k, k, k, clumped.ROW_SCALARS)))
    counts = clumped.Counts(block.x, row_stride=block.x.shape[1], categories=k, covariates=len(estimate.beta) - 1)
    device.map(clumped.terms(), rows.start, rows.stop, counts, estimate, out)
    return out


def derivatives(
    context: object, device: Device, block: Block, pi: np.ndarray, c: np.ndarray, with_hessian: bool
) -> Derivatives:
    xp, k = device.xp, len(pi)
    estimate = clumped.Estimate(*map(device.put, (np.log(pi), 1 / pi, c)))
    step = max(_LEAST_ROWS, device.scratch_bytes // (3 * pi.nbytes))  # a row has three outputs as long as pi
    total: tuple[Array, ...] | None = None
    for start in range(0, block.rows, step):
        rows = slice(start, min(start + step, block.rows))
        by_log_pi, diagonal, cross, scalars = _row_derivatives(device, block, rows, estimate)
        value, by_logit, by_logit_twice = scalars[:, :1], scalars[:, 1], scalars[:, 2]
        weight = block.weights[rows]
        z = xp.concatenate([xp.ones_like(weight)[:, None], block.x[rows, k:]], axis=1)
        weighted_z = z.T * weight
        sums = Derivatives(weight @ value, weight @ by_log_pi, weighted_z @ by_logit)
        if with_hessian:
            by_log_pi *= xp.sqrt(weight)[:, None]
            sums = sums._replace(
                diagonal=weight @ diagonal,
                outer=by_log_pi.T @ by_log_pi,
                cross=weighted_z @ cross,
                by_c_twice=(weighted_z * by_logit_twice) @ z,
            )
        total = add(total, sums)
    assert total is not None
    return Derivatives._make(None if part is None else on_host(part) for part in total)


class Clumped(Problem):
    def __init__(self, engine: Engine, counts: Counts) -> None:
        super().__init__(engine, facts=Facts(newton=True, eta_unit=1.0))
        self.counts = counts
        self.base = int(counts.totals.argmax())
        self.concave = True  # at the point that was last factorized
        independent = cholesky(counts.covariates.scatter, counts.covariates.varies).keep
        # The k - 1 log odds and the intercept come first, and are never aliased.
        self.aliased = np.append(np.zeros(len(counts.totals), bool), ~independent)

    def pack(self, shares: np.ndarray, c: np.ndarray) -> np.ndarray:
        return np.append(np.delete(np.log(shares / shares[self.base]), self.base), c)

    def unpack(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """pi and c."""
        log_odds, c = np.split(beta, [len(self.counts.totals) - 1])
        return softmax(np.insert(log_odds, self.base, 0.0)), c

    def largest_logit(self, beta: np.ndarray) -> float:
        """About the largest logit(rho) of any row."""
        _, c = self.unpack(beta)
        return float(c[0] + _FARTHEST_ROW * np.abs(c[1:]).sum())

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        counts = self.counts
        pi, c = self.unpack(beta)
        found = Derivatives(*self.engine.each(derivatives, pi, c, bool(gram)))
        loss = -float(counts.log_coefficients + counts.totals @ np.log(pi) + found.value[0])
        by_log_pi = found.by_log_pi + counts.totals

        free = np.arange(len(beta) + 1) != self.base
        score = np.append(by_log_pi - by_log_pi.sum() * pi, found.by_c)[free]
        information = _information(found, pi, by_log_pi.sum())[free][:, free] if gram else None
        sums = Sums(counts.nobs, loss, squares=counts.weight, own=Nothing(), score=score, gram=information)
        return Point(beta, sums, loss, residual_squares=counts.weight)

    def factorize(self, point: Point) -> Factor:
        """A mixture's likelihood is not concave everywhere. There, each direction's curvature is taken by its size."""
        gram, allowed = point.sums.gram, self.allowed(len(point.beta))
        assert gram is not None
        factor = cholesky(gram, allowed)
        self.concave = bool((factor.keep == allowed).all())
        if self.concave:
            return factor
        units = np.sqrt(np.abs(gram.diagonal()) + np.abs(point.sums.score) + _TINY)
        curvatures, directions = np.linalg.eigh(gram / units / units[:, None])
        definite = (directions * np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ directions.T
        return cholesky(definite * units * units[:, None], allowed)


def _information(found: Derivatives, pi: np.ndarray, gradient_sum: float) -> np.ndarray:
    """Minus the Hessian in all k logits and in c.

    Through the softmax, log pi has the Jacobian J = I - 1 pi'. With the information M and the gradient g in log pi, that
    in the logits is J'MJ + sum(g) (diag(pi) - pi pi'). It is multiplied out, so that it takes O(k^2).
    """
    assert found.diagonal is not None and found.outer is not None
    assert found.cross is not None and found.by_c_twice is not None
    in_log_pi = found.outer - np.diag(found.diagonal)
    margins = in_log_pi.sum(axis=1)
    in_logits = in_log_pi + (
        np.outer(pi, (margins.sum() - gradient_sum) * pi - margins) - np.outer(margins, pi) + np.diag(gradient_sum * pi)
    )
    cross = np.outer(found.cross.sum(axis=1), pi) - found.cross
    return np.block([[in_logits, cross.T], [cross, -found.by_c_twice]])
