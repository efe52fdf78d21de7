"""Row functions of robust regression. k is the scale, then the norm's tuning constants."""

import math

from gpuirls_kernels.code import Params
from gpuirls_kernels.rows import Row, Terms
from gpuirls_kernels.rows.norms import NORMS


def _size(eta: float, y: float, w: float) -> float:
    return math.sqrt(w) * abs(y - eta)


def fit(norm: str) -> Row:
    """Chen's equation 10. Sums: rho, (scale * psi)^2, psi' and the robust weight."""
    at = NORMS[norm].at

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        size = _size(eta, y, w)
        rho, weight, bend = at(size / k[0], k[1], k[2], k[3])
        return w * weight * (y - eta), w * weight, rho, (weight * size) ** 2, bend, weight

    return row


def bread(norm: str) -> Row:
    """|psi'| as curvature, as in R's sandwich package; a sums its square."""
    at = NORMS[norm].at

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        bend = at(_size(eta, y, w) / k[0], k[1], k[2], k[3])[2]
        return 0.0, w * abs(bend), 0.0, bend * bend, 0.0, 0.0

    return row


def size() -> Row:
    """The residual's size in the score's place. a sums its square, clipped at k[0], and b counts the clipped."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        r = _size(eta, y, w)
        return r, 0.0, 0.0, min(r, k[0]) ** 2, 1.0 if r > k[0] else 0.0, 0.0

    return row
