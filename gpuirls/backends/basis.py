"""The shifted and scaled columns that kernels work in, and the way back to the user's."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm

_SAMPLE_ROWS = 256  # over all ranks
_LEAST_SAMPLE_ROWS = 8  # of one rank
_SAMPLE_PARTS = 16  # the most that are loaded for it, as each may be on disk
_LARGEST_EXPONENT = 1000  # of a scale, whose inverse must be a normal number too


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
    def plain(cls, columns: int) -> "Basis":
        """Of a dense matrix that is taken as it is."""
        return cls.centred_at(Layout.plain(("",) * columns, intercept=False))

    @classmethod
    def fitted(cls, data: LocalRows, comm: Comm) -> "Basis":
        """From a few rows. A median lies within one deviation of the mean, and a wild row cannot move it."""
        basis, layout = cls.centred_at(data.layout), data.layout
        own_rows = max(_LEAST_SAMPLE_ROWS, _SAMPLE_ROWS // comm.size)
        pieces = comm.share(lambda: _sample(data, own_rows), "a sample of rows")
        if pieces and len(sample := np.concatenate(pieces)):
            sample[~np.isfinite(sample)] = 0.0  # the first sweep will report it
            sample.sort(axis=0)
            median = sample[len(sample) // 2] * layout.intercept  # without an intercept, a shift changes the model
            reach = np.maximum(sample[-1] - median, median - sample[0])
            _, exponent = np.frexp(np.where(reach, reach, median))
            dense = layout.position[: layout.columns]
            basis.shift[dense] = median
            basis.scale[dense] = np.ldexp(1.0, -np.minimum(np.maximum(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
        return basis

    @functools.cached_property
    def size(self) -> int:
        return len(self.shift)

    @property
    def dense(self) -> int:
        """The dense columns, with the intercept."""
        return self.layout.columns + self.layout.intercept

    @functools.cached_property
    def kernel_form(self) -> tuple[np.ndarray, np.ndarray]:
        """The dense columns' shift and scale in the kernels' order. The intercept is a zero, shifted by -1."""
        places = self.layout.position[: self.dense]
        shift = self.shift[places]
        shift[self.layout.columns :] = -1.0
        return shift, self.scale[places]

    @functools.cached_property
    def scaled_shift(self) -> np.ndarray:
        """How far each column lay from zero, in its scaled units. Rounding in the data is in proportion to it."""
        return self.shift * self.scale

    def dense_part(self) -> "Basis":
        """The dense columns alone, in the kernels' order."""
        places = self.layout.position[: self.dense]
        layout = replace(self.layout, position=np.arange(self.dense, dtype=np.int32))
        return Basis(layout, self.shift[places], self.scale[places])

    def with_columns(self, kept: np.ndarray) -> "Basis":
        return Basis(self.layout.with_columns(kept), self.shift[kept], self.scale[kept])

    def to_user(self, beta: np.ndarray) -> np.ndarray:
        """Of one fit's coefficients, or of a line for each of several."""
        params = beta * self.scale
        params[..., 0] -= params @ self.shift  # the intercept, or else every shift is zero
        return params

    def from_user(self, params: np.ndarray) -> np.ndarray:
        beta = params / self.scale
        beta[0] += self.shift @ params
        return beta


INTERCEPT_ONLY = Basis.centred_at(Layout.plain((), intercept=True))


def _sample(data: LocalRows, count: int) -> list[np.ndarray]:
    """About `count` rows of X, evenly spread, without those of weight zero."""
    parts = data.parts[:: len(data.parts) // _SAMPLE_PARTS + 1]
    pieces = []
    for part in parts:
        block = part.load()
        rows = slice(None, None, block.rows * len(parts) // count + 1)
        weights, freq = (None if vector is None else vector[rows] for vector in (block.weights, block.freq))
        x = on_host(block.x[rows])
        pieces.append(x[Block(x, weights=weights, freq=freq).observed()].astype(float, copy=False))
    return pieces
