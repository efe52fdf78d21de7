"""Row functions that belong to no one model."""

from gpuirls_kernels.code import Params
from gpuirls_kernels.rows import Row, Terms


def given() -> Row:
    """Sums a score (passed as y) and a curvature (passed as extra) that were computed elsewhere."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        return y, extra, 0.0, 0.0, 0.0, 0.0

    return row


def predictor() -> Row:
    """Least squares against zero: at weight one the score is eta itself, and the loss is the weighted sum of squares."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        return w * eta, w, w * eta * eta, 0.0, 0.0, 0.0

    return row


def meat(model: Row) -> Row:
    """The sandwich's middle: the squared score as curvature."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        score = model(eta, y, w, extra, k)[0]
        return 0.0, score * score, 0.0, 0.0, 0.0, 0.0

    return row


def lean(model: Row) -> Row:
    """Only the score and curvature, so that the compiler drops the logarithms of the loss."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        score, curvature, _, _, _, _ = model(eta, y, w, extra, k)
        return score, curvature, 0.0, 0.0, 0.0, 0.0

    return row


def folded(model: Row) -> Row:
    """Only the rows whose `extra` lies in [k[1], k[2]) or, if k[3] is zero, only the others."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        terms = model(eta, y, w, extra, k)
        if ((k[1] <= extra) & (extra < k[2])) == (k[3] != 0.0):
            return terms
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0

    return row


def sampling_meat(model: Row) -> Row:
    """The squared score times `extra`, which is what a sampled row adds to the sampling variance."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        score = model(eta, y, w, extra, k)[0]
        return 0.0, extra * score * score, 0.0, 0.0, 0.0, 0.0

    return row


def weights() -> Row:
    """The weight as score and curvature, whose sums give the columns' first and second moments. a sums it."""

    def row(eta: float, y: float, w: float, extra: float, k: Params) -> Terms:
        return w, w, 0.0, w, 0.0, 0.0

    return row
