"""Working correlations. Each writes its inverse as diagonal + sign * L'L, where a line of L stays within one cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block, run_bounds
from gpuirls.errors import DataError
from gpuirls_kernels.code import Code

_LIMIT = 1 - 1e-8


@dataclass(frozen=True)
class Inverse:
    diagonal: float
    sign: float = 1.0
    clusters: int = 0
    lines: Array | None = None  # where each cluster's lines start; None for one line a cluster
    bounds: Array | None = None
    members: Array | None = None
    factor: Array | None = None

    def times(self, device: Device, vector: Array) -> Array:
        out = device.xp.zeros(len(vector))
        if self.clusters:
            args = self.lines, self.bounds, self.members, self.factor, vector, out
            device.map(Code("portable.clusters.square"), 0, self.clusters, *args)
        return self.diagonal * vector + self.sign * out


class Independence:
    """Also the interface. `index` is made once for a block and kept on its device."""

    def index(self, block: Block, bounds: np.ndarray) -> dict[str, Any]:
        return {}

    def indexed(self, device: Device, block: Block) -> dict[str, Any]:
        if not block.notes:
            assert block.groups is not None
            bounds = run_bounds(block.groups)
            own = {"bounds": bounds} | self.index(block, bounds)
            block.notes.update(
                {name: value if name.startswith("host") else device.put(value) for name, value in own.items()}
            )
        return block.notes

    def census(self, block: Block, bounds: np.ndarray) -> Any:
        """What the estimate needs to know of the clusters' shapes; it is added over all blocks."""
        return None

    def products(self, device: Device, block: Block, residual: Array) -> Any:
        return None

    def estimate(self, products: Any, census: Any, scale: float, rank: int) -> Any:
        return None

    def on_edge(self, parameter: Any, census: Any) -> bool:
        """Whether an estimate was outside the range of valid correlations, and was moved to its edge."""
        return False

    def check(self, parameter: Any, census: Any) -> Any:
        raise DataError("corr='independence' has no corr_param.")

    def inverse(self, device: Device, block: Block, parameter: Any) -> Inverse:
        return Inverse(1.0)


def _in_range(value: Any, lowest: float, name: str) -> float:
    if np.ndim(value) or not lowest < float(value) < 1:
        raise DataError(f"corr_param for {name} must be one number above {lowest:.4g} and below 1, not {value!r}.")
    return float(value)


class Exchangeable(Independence):
    def index(self, block: Block, bounds: np.ndarray) -> dict[str, Any]:
        return {"members": np.arange(block.rows), "sizes": np.repeat(np.diff(bounds), np.diff(bounds)).astype(float)}

    def census(self, block: Block, bounds: np.ndarray) -> Any:
        sizes = np.diff(bounds)
        return int(sizes @ (sizes - 1)) // 2, [int(sizes.max())]

    def _sums(self, index: dict[str, Any], diagonal: float, sign: float, factor: Array | None) -> Inverse:
        return Inverse(diagonal, sign, len(index["bounds"]) - 1, None, index["bounds"], index["members"], factor)

    def products(self, device: Device, block: Block, residual: Array) -> Any:
        others = self._sums(self.indexed(device, block), -1.0, 1.0, None).times(device, residual)
        return float((residual * others).sum()) / 2

    def _lowest(self, census: Any) -> float:
        return -1 / max(max(census[1]) - 1, 1)

    def on_edge(self, parameter: Any, census: Any) -> bool:
        return parameter != 0 and parameter in (_LIMIT, _LIMIT * self._lowest(census))

    def estimate(self, products: Any, census: Any, scale: float, rank: int) -> Any:
        pairs = census[0] - rank if census[0] > rank else max(census[0], 1)
        return float(np.clip(products / (scale * pairs), _LIMIT * self._lowest(census), _LIMIT))

    def check(self, parameter: Any, census: Any) -> Any:
        return _in_range(parameter, self._lowest(census), "these clusters")

    def inverse(self, device: Device, block: Block, parameter: Any) -> Inverse:
        index = self.indexed(device, block)
        shared = abs(parameter) / ((1 - parameter) * (1 + (index["sizes"] - 1) * parameter))
        return self._sums(index, 1 / (1 - parameter), -np.sign(parameter), device.xp.sqrt(shared))


def _gaps(block: Block, bounds: np.ndarray) -> np.ndarray:
    """The time since the row before, and zero for a cluster's first."""
    gaps = np.ones(block.rows) if block.extra is None else np.diff(on_host(block.extra), prepend=0.0)
    gaps[bounds[:-1]] = 0.0
    return gaps


class Autoregressive(Independence):
    """Rows t apart correlate by the parameter to the power t."""

    def index(self, block: Block, bounds: np.ndarray) -> dict[str, Any]:
        gaps, rows = _gaps(block, bounds), np.arange(block.rows)
        members = np.column_stack([rows - (gaps > 0), rows]).ravel()
        return {"gaps": gaps, "pairs": np.arange(0, 2 * block.rows + 1, 2), "members": members}

    def census(self, block: Block, bounds: np.ndarray) -> Any:
        gaps = _gaps(block, bounds)
        return tuple([part] for part in np.unique(gaps[gaps > 0], return_counts=True))

    def products(self, device: Device, block: Block, residual: Array) -> Any:
        return float((residual[1:] * residual[:-1] * (self.indexed(device, block)["gaps"][1:] > 0)).sum())

    def _lowest(self, census: Any) -> float:
        return -1.0 if (np.concatenate(census[0]) % 1 == 0).all() else 0.0

    def on_edge(self, parameter: Any, census: Any) -> bool:
        return parameter != 0 and parameter in (_LIMIT, _LIMIT * self._lowest(census))

    def estimate(self, products: Any, census: Any, scale: float, rank: int) -> Any:
        """Matches the neighbours' products to their expectation. With unit gaps this is Liang and Zeger's estimate."""
        from scipy.optimize import brentq

        gaps, counts = map(np.concatenate, census)
        if not len(gaps):
            return 0.0
        pairs = counts.sum()
        mean = products / (scale * (pairs - rank if pairs > rank else pairs))

        def excess(parameter: float) -> float:
            return counts @ parameter**gaps / pairs - mean

        far = _LIMIT if mean >= 0 else _LIMIT * self._lowest(census)
        if excess(0.0) * excess(far) >= 0:
            return far if mean > 0 or (mean < 0 and (gaps % 2 == 1).all()) else 0.0
        return brentq(excess, 0.0, far, xtol=1e-300, rtol=1e-15, maxiter=2000)

    def check(self, parameter: Any, census: Any) -> Any:
        return 0.0 if np.array_equal(parameter, 0) else _in_range(parameter, self._lowest(census), "these times")

    def inverse(self, device: Device, block: Block, parameter: Any) -> Inverse:
        xp, index = device.xp, self.indexed(device, block)
        carried = xp.where(index["gaps"] > 0, parameter ** index["gaps"], 0.0)
        factor = xp.empty((block.rows, 2))
        factor[:, 1] = 1 / xp.sqrt(1 - carried**2)
        factor[:, 0] = -carried * factor[:, 1]
        return Inverse(
            0.0, 1.0, len(index["bounds"]) - 1, index["bounds"], index["pairs"], index["members"], factor.ravel()
        )


@dataclass(frozen=True)
class Unstructured(Independence):
    times: np.ndarray  # every visit time, in order

    def _visits(self, block: Block, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's cluster and place in it, and which visits each cluster has."""
        cluster = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        place = np.arange(block.rows) - bounds[cluster]
        seen = np.zeros((len(bounds) - 1, len(self.times)), bool)
        seen[cluster, place if block.extra is None else np.searchsorted(self.times, on_host(block.extra))] = True
        return cluster, place, seen

    def index(self, block: Block, bounds: np.ndarray) -> dict[str, Any]:
        cluster, place, seen = self._visits(block, bounds)
        packed = np.packbits(seen, axis=1)
        _, example, pattern = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        lines, row = np.append(0, np.cumsum(place + 1)), np.repeat(np.arange(block.rows), place + 1)
        earlier, size = np.arange(len(row)) - lines[row], len(self.times)
        cells = (pattern[cluster[row]] * size + place[row]) * size + earlier
        members = bounds[cluster[row]] + earlier
        return {
            "host_patterns": seen[example],
            "filled": np.flatnonzero(seen),
            "lines": lines,
            "members": members,
            "cells": cells,
        }

    def census(self, block: Block, bounds: np.ndarray) -> Any:
        seen = self._visits(block, bounds)[2].astype(float)
        return seen.T @ seen

    def products(self, device: Device, block: Block, residual: Array) -> Any:
        index = self.indexed(device, block)
        table = device.xp.zeros((len(index["bounds"]) - 1) * len(self.times))
        table[index["filled"]] = residual
        table = table.reshape(-1, len(self.times))
        return on_host(table.T @ table)

    def estimate(self, products: Any, census: Any, scale: float, rank: int) -> Any:
        matrix = products / (scale * np.where(census > rank, census - rank, np.maximum(census, 1)))
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def check(self, parameter: Any, census: Any) -> Any:
        matrix, size = np.array(parameter, float), len(self.times)
        if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or not np.allclose(matrix.diagonal(), 1):
            raise DataError(
                f"corr_param must be a {size} x {size} correlation matrix, with a row for each time, in order."
            )
        return matrix

    def inverse(self, device: Device, block: Block, parameter: Any) -> Inverse:
        index, size = self.indexed(device, block), len(self.times)
        # Each pattern's visits move to the front, and the identity pads the rest.
        order = np.argsort(~index["host_patterns"], axis=1, kind="stable")
        real = np.take_along_axis(index["host_patterns"], order, axis=1)
        matrices = np.where(
            real[:, :, None] & real[:, None, :], parameter[order[:, :, None], order[:, None, :]], np.eye(size)
        )
        try:
            whiteners = np.linalg.inv(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            raise DataError(
                "The unstructured correlation is not positive definite. That happens with few clusters, or with a "
                "variance that changes over time. Use corr='exchangeable' or 'ar1', or fix it with corr_param=."
            ) from None
        factor = device.put(whiteners.ravel())[index["cells"]]
        return Inverse(0.0, 1.0, len(index["bounds"]) - 1, index["bounds"], index["lines"], index["members"], factor)
