"""The random-clumped multinomial as a Newton problem, in the log odds against its commonest category and logit rho."""

from typing import Any

import numpy as np
from scipy.special import softmax

from gpuirls.arrays import on_host
from gpuirls.backends.protocol import GIVEN, Device, Gram, Sums
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.models.rcm.counts import Counts
from gpuirls.ranks import add
from gpuirls.solvers.factor import Factor, cholesky
from gpuirls.solvers.problem import Point, Problem
from gpuirls_kernels.code import Code


def derivatives(context: Any, device: Device, block: Block, pi: np.ndarray, beta: np.ndarray, second: bool) -> Any:
    """Sums over the rows of the kernel's terms: the value, the gradient and, if asked for, the Hessian's blocks."""
    xp, k, total = device.xp, len(pi), None
    constants = [device.put(vector) for vector in (np.log(pi), 1 / pi, beta)]
    step = max(64, device.scratch_bytes // (24 * k))
    for start in range(0, block.rows, step):
        count = min(step, block.rows - start)
        slope, own, cross, scalars = (xp.empty((count, width)) for width in (k, k, k, 3))
        args = block.x, block.x.shape[1], k, len(beta) - 1, *constants, start, slope, own, cross, scalars
        device.map(Code("portable.clumped.terms"), start, start + count, *args)
        weight = block.weights[start : start + count]
        design = xp.concatenate([xp.ones_like(weight)[:, None], block.x[start : start + count, k:]], axis=1)
        weighted = design.T * weight
        sums = [weight @ scalars[:, :1], weight @ slope, weighted @ scalars[:, 1]]
        if second:
            slope *= xp.sqrt(weight)[:, None]
            sums += [weight @ own, slope.T @ slope, weighted @ cross, (weighted * scalars[:, 2]) @ design]
        total = add(total, tuple(sums))
    return tuple(map(on_host, total))  # type: ignore[arg-type]


class Clumped(Problem):
    newton, unit = True, 1.0

    def __init__(self, engine: Engine, table: Counts) -> None:
        super().__init__(engine, GIVEN)
        self.table, self.base, self.concave = table, int(table.totals.argmax()), True
        independent = cholesky(table.scatter, table.varies).keep
        self.aliased = np.append(np.zeros(len(table.totals), bool), ~independent)

    def pack(self, shares: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.append(np.delete(np.log(shares / shares[self.base]), self.base), slopes)

    def unpack(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = len(self.table.totals) - 1
        return softmax(np.insert(beta[:free], self.base, 0.0)), beta[free:]

    def reach(self, beta: np.ndarray) -> float:
        """About the largest logit of rho over the rows."""
        slopes = self.unpack(beta)[1]
        return float(slopes[0] + 5 * np.abs(slopes[1:]).sum())

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        table, (pi, slopes) = self.table, self.unpack(beta)
        value, slope, score, *second = self.engine.each(derivatives, pi, slopes, bool(gram))
        slope, k, information = slope + table.totals, len(pi), None
        free = np.arange(len(beta) + 1) != self.base
        if second:
            # Through the softmax, log pi moves with its own logit less the mean of all.
            own, outer, cross, corner = second
            inner = outer - np.diag(own)
            rows = inner.sum(axis=1)
            inner += (
                np.outer(pi, (rows.sum() - slope.sum()) * pi - rows) - np.outer(rows, pi) + np.diag(slope.sum() * pi)
            )
            information = np.empty((len(free),) * 2)
            information[:k, :k], information[k:, k:] = inner, -corner
            information[k:, :k] = np.outer(cross.sum(axis=1), pi) - cross
            information[:k, k:] = information[k:, :k].T
            information = information[free][:, free]
        loss = -float(table.ways + table.totals @ np.log(pi) + value[0])
        score = np.append(slope - slope.sum() * pi, score)[free]
        return Point(beta, Sums(loss, 0, 0, 0, table.count, 0, score, information), loss, table.weight)

    def factorize(self, point: Point) -> Factor:
        """A mixture's likelihood is not concave everywhere. There, each direction's curvature is taken by its size."""
        gram, allowed = point.sums.gram, self.allowed(len(point.beta))
        assert gram is not None
        factor = cholesky(gram, allowed)
        self.concave = bool((factor.keep == allowed).all())
        if self.concave:
            return factor
        units = np.sqrt(np.abs(gram.diagonal()) + np.abs(point.sums.score) + 1e-300)
        sizes, directions = np.linalg.eigh(gram / units / units[:, None])
        return cholesky((directions * np.maximum(np.abs(sizes), 1e-2)) @ directions.T * units * units[:, None], allowed)
