"""Row functions of Lp and quantile regression. k[1] is the smoothing term, which rounds off the corner at zero."""

import math

from gpuirls_kernels.code import Params
from gpuirls_kernels.primitives import exp, log
from gpuirls_kernels.rows import Row, Terms
from gpuirls_kernels.rows.special import LOG_ROOT_TWO_PI


def check(residual: float, tau: float) -> float:
    return residual * (tau - 1.0 if residual < 0.0 else tau)


def quantile() -> Row:
    """The smoothed check loss at tau = k[0]. Its score is a dual point, whose gap is b; c is the exact loss."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        r = y - eta
        size = math.sqrt(r * r + k[1] * k[1])
        inverse = 1.0 / size
        dual, exact = 0.5 * r * inverse + (k[0] - 0.5), check(r, k[0])
        bend = 0.5 * (k[1] * inverse) ** 2 * inverse
        return w * dual, w * bend, w * (0.5 * size + (k[0] - 0.5) * r), w * k[1], w * (exact - dual * r), w * exact

    return row


def signs() -> Row:
    """The exact check loss, and its score."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        return (
            w * (k[0] - 1.0 if y < eta else k[0]),
            w * w,
            w * check(y - eta, k[0]),
            w * (y - eta),
            (w * (y - eta)) ** 2,
            0.0,
        )

    return row


def density() -> Row:
    """The weighted residual plus k[0] as the score, and its normal kernel of width k[1] as the curvature."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        r = w * (y - eta)
        return max(r + k[0], 0.0), w * w * exp(-0.5 * (r / k[1]) ** 2 - LOG_ROOT_TWO_PI) / k[1], 0.0, 0.0, 0.0, 0.0

    return row


def power() -> Row:
    """|r / k[2]| to the power k[0], smoothed. Newton's curvature above 1; below, the weight that bounds the loss."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        p, r = k[0], (y - eta) / k[2]
        square = r * r + k[1] * k[1]
        loss = w * exp(0.5 * p * log(square))
        weight = p * loss / square
        bend = weight * (1.0 + (p - 2.0) * r * r / square) if p > 1.0 else weight
        return weight * r / k[2], bend / (k[2] * k[2]), loss, weight * square, 0.0, w * exp(p * log(abs(r)))

    return row
