"""The CPU's sums by level."""

import math

import numpy as np

from gpuirls.backends.cpu.memory import aligned_zeros, rounded_up
from gpuirls.backends.levels import Levels, width_of
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu import levels
from gpuirls_kernels.cpu.vectors import LANES
from gpuirls_kernels.portable.levels import Codes


def _add_sums(codes: Codes, weights: np.ndarray | None, lines: np.ndarray | None, sums: np.ndarray) -> None:
    width = width_of(sums)
    cpu.load(levels.level_sums(width > 1))(codes, weights, lines, width, sums)


class CpuLevels(Levels):
    @staticmethod
    def padded(width: int) -> int:
        return width if width == 1 else rounded_up(width, LANES)

    def table(self, shape: tuple[int, ...], values: np.ndarray | None = None) -> np.ndarray:
        padded = (shape[0], *map(self.padded, shape[1:]))
        (cells,), _ = aligned_zeros(math.prod(padded))  # so that a level's line lies in as few cache lines as it can
        table = cells.reshape(padded)
        if values is not None:
            table[tuple(map(slice, shape))] = values
        return table

    def group_sums(self, weights: np.ndarray | None, lines: np.ndarray | None) -> np.ndarray:
        sums = self._group_table(lines)
        _add_sums(self.group_codes, weights, lines, sums)
        return sums

    def add_shared_sums(self, weights: np.ndarray | None, lines: np.ndarray | None, sums: np.ndarray) -> None:
        _add_sums(self.shared_codes, weights, lines, sums)

    def demean(
        self, weights: np.ndarray, shares: np.ndarray, effects: np.ndarray, lines: np.ndarray | None, sums: np.ndarray
    ) -> None:
        width = width_of(effects)
        kernel = cpu.load(levels.demean(self.factors, width > 1))
        kernel(self.groups, self.bounds.get(), shares, self.shared_codes, weights, effects, width, lines, sums)
