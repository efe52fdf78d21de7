"""The losses that `nls` minimizes over all the rows, and their linearizations."""

from typing import Any

import numpy as np

from gpuirls.backends.histogram import merge_histograms
from gpuirls.backends.request import Request, Sums
from gpuirls.engine.engine import Engine
from gpuirls.engine.median import Bracket, select
from gpuirls.models.nls.curve import jacobian_triangle, residual_histogram, residual_sums
from gpuirls.models.rlm.norm import MAD, Norm, huber_dispersion
from gpuirls.solvers.least_squares import GAUSSIAN, NO_SHAPE
from gpuirls.solvers.marquardt import FITTED_ROUNDING, Linearization
from gpuirls.solvers.qr import merge_triangles
from gpuirls_kernels.code import Code
from gpuirls_kernels.histogram import Binning
from gpuirls_kernels.rows import AnyRow, robust

# Five-point differences lose h^4 to truncation and eps / h to rounding, which balance near eps^(1/5).
_STEP = 3e-4  # of the parameter
_LONGEST_STEP = 1e-3  # of the parameter's span
_SHORTEST_STEP = 1e-11  # of the parameter, whose own rounding would swallow a shorter one
_NEAR_ZERO = 1e-2  # a smaller parameter is stepped as if it were this large, if its span is
_TINY = 1e-150  # stands in for a length or scale of zero, and can still be squared


class SquaredLoss:
    """Half the weighted sum of squares."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        # The change in each parameter that would move the curve by the data's own size, at the last linearization.
        self.spans: np.ndarray | None = None

    def value(self, params: np.ndarray) -> float:
        sums = self._sums(params, self._request())
        return sums.loss + sums.probe  # the probe is NaN if any fitted value is not finite

    def linearize(self, params: np.ndarray) -> Linearization:
        size, steps = len(params), self._difference_steps(params)
        found = self.engine.each(
            jacobian_triangle, params, steps, self._request(), combine=merge_triangles, divide=False
        )
        triangle = np.zeros((size + 2, size + 2))
        triangle[: len(found)] = found  # it is short if there are fewer rows than columns
        norms = np.linalg.norm(triangle, axis=0)
        column_norms, (residual_norm, fitted_norm) = norms[:size], norms[size:]
        self.spans = np.where(column_norms > 0, (residual_norm + fitted_norm + _TINY) / column_norms, np.inf)
        return Linearization(triangle[:size, :size], triangle[:size, size], residual_norm, fitted_norm)

    def _difference_steps(self, params: np.ndarray) -> np.ndarray:
        steps = _STEP * np.where(params, np.abs(params), 1.0)
        # A parameter's size misleads where it is a location, such as a peak's year, or happens to be near zero.
        if self.spans is not None:
            steps = np.maximum(steps, _STEP * np.minimum(self.spans, _NEAR_ZERO))
            steps = np.minimum(steps, _LONGEST_STEP * self.spans)
        steps = np.maximum(steps, _SHORTEST_STEP * np.abs(params))
        return (params + steps) - params  # as rounding will leave them

    def _request(self) -> Request[Any]:
        return _without_columns(GAUSSIAN, NO_SHAPE)

    def _sums(self, params: np.ndarray, request: Request[Any]) -> Sums[Any]:
        return self.engine.each(residual_sums, params, request, divide=False)


class RobustLoss(SquaredLoss):
    """scale^2 sum rho(r / scale), which is half the sum of squares while the residuals are small.

    Each linearization first re-estimates the scale, and then has the robust weights.
    """

    def __init__(self, squares: SquaredLoss, norm: Norm, fitted_norm: float, count: float) -> None:
        super().__init__(squares.engine)
        self.spans = squares.spans
        self.norm = norm
        self.scale = 1.0
        self._least_scale = max(FITTED_ROUNDING * fitted_norm / np.sqrt(count), _TINY)

    def value(self, params: np.ndarray) -> float:
        return super().value(params) * self.scale**2

    def linearize(self, params: np.ndarray) -> Linearization:
        scale = self._median_size(params) / MAD if self.norm.scale == "mad" else float(self.norm.scale)
        self.scale = max(scale, self._least_scale)
        return super().linearize(params)

    def objective_and_dispersion(self, params: np.ndarray, count: float) -> tuple[float, float]:
        """The sum of rho, and the multiplier of (J'J)^-1 in the covariance."""
        sums = self._sums(params, self._request())
        bread = self._sums(params, _without_columns(robust.bread(self.norm.name), self.norm.parameters(self.scale)))
        return sums.loss, huber_dispersion(
            sums.squares, sums.own.psi_slope, bread.own.psi_slope_squares, count, len(params)
        )

    def _median_size(self, params: np.ndarray) -> float:
        def histogram(binning: Binning, fresh: bool) -> np.ndarray:
            return self.engine.call(residual_histogram, params, binning, fresh, combine=merge_histograms)

        last_median = self.scale * MAD
        lower, upper = select(histogram, 0.5, guess=Bracket.of(last_median / 2, last_median * 2))
        return (lower + upper) / 2

    def _request(self) -> Request[Any]:
        return _without_columns(robust.fit(self.norm.name), self.norm.parameters(self.scale))


def _without_columns(row: Code[AnyRow], parameters: tuple[float, ...]) -> Request[Any]:
    return Request(row, np.zeros(1), parameters, columns=False)
