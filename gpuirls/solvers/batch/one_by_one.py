"""`Sweeps` for a problem that is more than one row function's sums. Each member takes its own sweeps."""

from dataclasses import dataclass

import numpy as np

from gpuirls.backends.batch import BatchSums
from gpuirls.backends.request import Gram
from gpuirls.engine.engine import Engine
from gpuirls.solvers.problem import Problem
from gpuirls_kernels.rows.tally import COUNT, LOSS, SCALARS, SQUARES


@dataclass(frozen=True)
class OneByOne:
    problem: Problem

    @property
    def engine(self) -> Engine:
        return self.problem.engine

    def sums(self, beta: np.ndarray, gram: Gram = Gram.NONE) -> BatchSums:
        assert not gram
        scalars, scores = np.zeros((len(beta), SCALARS)), np.zeros(beta.shape)
        for own, score, point in zip(
            scalars, scores, (self.problem.evaluate(line, gram) for line in beta), strict=True
        ):
            own[[COUNT, LOSS, SQUARES]] = point.sums.count, point.sums.loss, point.sums.squares
            score[:] = point.sums.score
        return BatchSums(scalars, scores, np.zeros((len(beta), 0, 0)))

    def take(self, which: np.ndarray) -> "OneByOne":
        return self
