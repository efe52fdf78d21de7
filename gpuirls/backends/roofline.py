"""The roofline: the least time for a sweep, from its bytes and its operations. Its yardstick is a logistic model."""

from typing import NamedTuple

import numpy as np

from gpuirls.backends.basis import Basis
from gpuirls.backends.request import Gram, Request
from gpuirls.design.layout import Layout
from gpuirls_kernels.rows import Nothing, glm


class Work(NamedTuple):
    """The least that a sweep must do."""

    size: float  # bytes of X and y
    operations: float  # in its two products and its triangle


def work(rows: int, columns: int, gram: Gram) -> Work:
    cells = float(rows) * (columns + 1)
    return Work(size=8 * cells, operations=cells * (4 + (columns + 2 if gram else 0)))


class Roof(NamedTuple):
    bandwidth: float  # bytes a second
    rate: float  # float64 operations a second

    def percent(self, needed: Work, seconds: float) -> float:
        return 100 * max(needed.size / self.bandwidth, needed.operations / self.rate) / seconds


def with_intercept(columns: int) -> Basis:
    return Basis.centred_at(Layout.plain(("",) * columns, intercept=True))


def logistic_request(columns: int, gram: Gram) -> Request[Nothing]:
    return Request(glm.fit("binomial", "logit"), np.full(columns + 1, 0.01), glm.Shape(0.0), gram, repeated=True)
