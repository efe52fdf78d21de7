"""The user's curve, and what each rank computes from it on its own rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.cpu.device import CountedValues, histogram_of
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Request, Sums
from gpuirls.design.block import Block
from gpuirls.engine.engine import Local
from gpuirls.errors import DataError
from gpuirls.ranks import add
from gpuirls.results.values import CurveFunction
from gpuirls.solvers.qr import stack_triangle
from gpuirls_kernels.histogram import Binning

# A piece's x and Jacobian may fill this many of the device's scratch arrays. Smaller pieces would spend their time in
# calling the user's function.
_SCRATCHES_PER_PIECE = 4


@dataclass
class Curve:
    model: CurveFunction
    jac: CurveFunction | None
    x_is_vector: bool  # the engine holds it as a column, but the functions expect it as it was given
    residual_sizes: list[CountedValues] = field(default_factory=list)  # sqrt(w) |y - f|, while their median is found

    def values(self, device: Device, x: Array, params: np.ndarray) -> Array:
        values = self._call(self.model, device, x, params)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise DataError(f"model must return shape {(len(x),)}, not {values.shape}.")
        return values.reshape(len(x))

    def jacobian(self, device: Device, x: Array, params: np.ndarray, steps: np.ndarray) -> Array:
        """The user's, or else f' = (8 (f(+h) - f(-h)) - (f(+2h) - f(-2h))) / 12h, whose error is of order h^4."""
        shape = len(x), len(params)
        if self.jac:
            jacobian = self._call(self.jac, device, x, params)
            if jacobian.shape != shape:
                raise DataError(f"jac must return shape {shape}, not {jacobian.shape}.")
            return jacobian
        jacobian = device.xp.empty(shape, order="F")
        for column, shift in enumerate(np.diag(steps)):
            far_below, below, above, far_above = (self.values(device, x, params + k * shift) for k in (-2, -1, 1, 2))
            jacobian[:, column] = (8 * (above - below) - (far_above - far_below)) / (12 * steps[column])
        return jacobian

    def _call(self, function: CurveFunction, device: Device, x: Array, params: np.ndarray) -> Array:
        """On copies, which the function may change."""
        x = x.astype(float)
        with np.errstate(all="ignore"):
            result = function(x[:, 0] if self.x_is_vector else x, device.put(params).copy())
            return device.xp.asarray(result, dtype=float)


def _fitted_pieces(curve: Curve, device: Device, block: Block, params: np.ndarray) -> Iterator[tuple[Block, Array]]:
    """Pieces small enough for a Jacobian, each with its fitted values. Rows of weight zero are left out."""
    block_bytes = block.rows * (len(params) + block.x.shape[1]) * np.dtype(float).itemsize
    for rows in block.cuts(1 + block_bytes // (_SCRATCHES_PER_PIECE * device.scratch_bytes)):
        piece = block.take(rows)
        observed = piece.observed()
        if not observed.all():
            piece = piece.take(np.flatnonzero(observed))
        if piece.rows:
            # The sum is a new, contiguous array, as kernels need. The function may have returned a view.
            yield piece, curve.values(device, piece.x, params) + 0 * piece.y


def _as_offset(piece: Block, fitted: Array) -> Block:
    """Rows without columns whose linear predictor is the curve, so that a linear model's row function serves."""
    return Block(piece.x[:, :0], piece.y, piece.weights, piece.freq, offset=fitted)


def residual_sums(
    curve: Curve, device: Device, block: Block, params: np.ndarray, request: Request[Any]
) -> Sums[Any] | None:
    total = None
    for piece, fitted in _fitted_pieces(curve, device, block, params):
        total = add(total, device.sums(_as_offset(piece, fitted), request))
    return total


def _working_weights(device: Device, piece: Block, fitted: Array, request: Request[Any]) -> Array:
    _, curvature = device.terms(_as_offset(piece, fitted), request)
    return curvature


def jacobian_triangle(
    curve: Curve, device: Device, block: Block, params: np.ndarray, steps: np.ndarray, request: Request[Any]
) -> np.ndarray | None:
    """The R of sqrt(w) [J, y - f, f]."""
    xp, triangle = device.xp, None
    for piece, fitted in _fitted_pieces(curve, device, block, params):
        root_weights = xp.sqrt(_working_weights(device, piece, fitted, request))
        columns = curve.jacobian(device, piece.x, params, steps), (piece.y - fitted)[:, None], fitted[:, None]
        weighted = xp.concatenate(columns, axis=1) * root_weights[:, None]
        if not xp.isfinite(weighted).all():
            where = piece.origin.name(int(np.argwhere(~np.isfinite(on_host(weighted)))[0, 0]))
            raise DataError(f"The model's Jacobian is NaN or infinite in {where}, at {params.tolist()}.")
        triangle = stack_triangle(xp, triangle, weighted)
    return None if triangle is None else on_host(triangle)


def require_finite_start(curve: Curve, device: Device, block: Block, params: np.ndarray) -> None:
    for piece, fitted in _fitted_pieces(curve, device, block, params):
        values = on_host(fitted)
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            word = "NaN" if np.isnan(values[bad[0]]) else values[bad[0]]
            raise DataError(f"The model returns {word} in {piece.origin.name(bad[0])} at the start, {params.tolist()}.")


def residual_histogram(local: Local, params: np.ndarray, binning: Binning, fresh: bool) -> np.ndarray:
    """One pass of a search for the median. Only the first, which is `fresh`, calls the user's function."""
    curve: Curve = local.context

    def sizes_of(device: Device, block: Block) -> list[CountedValues]:
        found = []
        for piece, fitted in _fitted_pieces(curve, device, block, params):
            sizes = abs(piece.y - fitted) * (1 if piece.weights is None else piece.weights**0.5)
            found.append(CountedValues(on_host(sizes), None, None if piece.freq is None else on_host(piece.freq)))
        return found

    if fresh:
        curve.residual_sizes = local.backend.each(sizes_of, add, divide=False) or []
    return histogram_of(curve.residual_sizes, binning)
