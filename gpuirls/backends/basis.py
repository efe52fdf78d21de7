"""The shifted and scaled columns that kernels work in, and the way back to the user's."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm

_SAMPLE = 256


@dataclass(frozen=True)
class Basis:
    """Column j is (x_j - shift_j) * scale_j, in the order of the names. The scale is a power of two, so it is exact."""

    layout: Layout
    shift: np.ndarray
    scale: np.ndarray

    @classmethod
    def centred_at(cls, layout: Layout, shift: np.ndarray | None = None) -> "Basis":
        size = len(layout.names)
        return cls(layout, np.zeros(size) if shift is None else shift, np.ones(size))

    @classmethod
    def fitted(cls, data: LocalRows, comm: Comm) -> "Basis":
        """From a few rows. A median lies within one deviation of the mean, and a wild row cannot move it."""
        basis, layout = cls.centred_at(data.layout), data.layout
        rows = comm.share(lambda: _sample(data, max(8, _SAMPLE // comm.size)), "a sample of rows")
        if rows and len(sample := np.concatenate(rows)):
            sample[~np.isfinite(sample)] = 0.0  # the first sweep will report it
            sample.sort(axis=0)
            middle = sample[len(sample) // 2] * layout.intercept
            spread = np.maximum(sample[-1] - middle, middle - sample[0])
            dense = layout.position[: layout.columns]
            basis.shift[dense] = middle
            power = np.frexp(np.where(spread, spread, middle))[1]
            basis.scale[dense] = np.ldexp(1.0, -np.minimum(np.maximum(power, -1000), 1000))
        return basis

    @functools.cached_property
    def size(self) -> int:
        return len(self.shift)

    @property
    def dense(self) -> int:
        return self.layout.columns + self.layout.intercept

    @functools.cached_property
    def kernel_form(self) -> tuple[np.ndarray, np.ndarray]:
        """The dense columns' shift and scale in the kernels' order. The intercept is a zero, shifted by -1."""
        own = self.layout.position[: self.dense]
        shift = self.shift[own]
        shift[self.layout.columns :] = -1.0
        return shift, self.scale[own]

    @functools.cached_property
    def moved(self) -> np.ndarray:
        """The shift, in the scaled columns' units."""
        return self.shift * self.scale

    def dense_part(self) -> "Basis":
        """The dense columns alone, in the kernels' order."""
        own = self.layout.position[: self.dense]
        layout = replace(self.layout, position=np.arange(self.dense, dtype=np.int32))
        return Basis(layout, self.shift[own], self.scale[own])

    def to_user(self, beta: np.ndarray) -> np.ndarray:
        params = beta * self.scale
        params[0] -= self.shift @ params
        return params

    def from_user(self, params: np.ndarray) -> np.ndarray:
        beta = params / self.scale
        beta[0] += self.shift @ params
        return beta


INTERCEPT_ONLY = Basis.centred_at(Layout.plain((), intercept=True))


def _sample(data: LocalRows, count: int) -> list[np.ndarray]:
    parts = data.parts[:: len(data.parts) // 16 + 1]
    found = []
    for part in parts:
        block = part.load()
        rows = slice(None, None, block.rows * len(parts) // count + 1)
        weights, freq = (None if vector is None else vector[rows] for vector in (block.weights, block.freq))
        x = on_host(block.x[rows])
        found.append(
            (x if weights is None and freq is None else x[Block(x, None, weights, freq).observed()]).astype(float)
        )
    return found
