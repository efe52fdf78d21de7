"""A GPU's sums by level. A long level is added up in stages of short runs, so that any sizes fill the GPU alike."""

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.levels import Held, Levels, Runner, width_of
from gpuirls.design.block import order_by, run_bounds
from gpuirls.design.store import Store
from gpuirls_kernels.cuda.levels import Runs, run_sums

_LONGEST_RUN = 32  # entries, of one thread


def _stages(bounds: np.ndarray, members: np.ndarray | None, targets: np.ndarray | None) -> list[Runs]:
    """Each stage's runs are the rows of the next."""
    stages = []
    while np.diff(bounds).max(initial=0) > _LONGEST_RUN:
        shorter = np.union1d(bounds, np.arange(0, bounds[-1], _LONGEST_RUN))
        stages.append(Runs(shorter, members, None))
        bounds, members = np.searchsorted(shorter, bounds), None
    return [*stages, Runs(bounds, members, targets)]


class CudaLevels(Levels):
    def __init__(self, device: Runner, store: Store | None, bounds: np.ndarray, shared: np.ndarray) -> None:
        super().__init__(device, store, bounds, shared)
        entries = order_by(shared.ravel())
        in_order = shared.ravel()[entries]
        by_level = run_bounds(in_order)
        self._of_groups, self._of_shared = (
            [[Held(device, store, array) for array in runs] for runs in stages]
            for stages in (
                _stages(bounds, None, None),
                _stages(by_level, (entries % self.rows).astype(np.int32), in_order[by_level[:-1]]),
            )
        )

    def _add_up(self, stages: list[list[Held]], weights: Array | None, lines: Array | None, sums: Array) -> None:
        width = width_of(sums)
        for stage in stages:
            runs = Runs(*(array.get() for array in stage))
            cells = (len(runs.bounds) - 1) * width
            out = sums if stage is stages[-1] else self.device.xp.zeros(cells)
            self.device.map(run_sums(), 0, cells, runs, weights, lines, width, out)
            weights, lines = None, out

    def table(self, shape: tuple[int, ...], values: np.ndarray | None = None) -> Array:
        return self.device.xp.zeros(shape) if values is None else self.device.put(np.ascontiguousarray(values))

    def group_sums(self, weights: Array | None, lines: Array | None) -> Array:
        sums = self._group_table(lines)
        self._add_up(self._of_groups, weights, lines, sums)
        return sums

    def add_shared_sums(self, weights: Array | None, lines: Array | None, sums: Array) -> None:
        if self.factors:
            self._add_up(self._of_shared, weights, lines, sums)

    def demean(self, weights: Array, shares: Array, effects: Array, lines: Array | None, sums: Array) -> None:
        lines = self.device.xp.zeros((self.rows, width_of(effects))) if lines is None else lines
        self.add_effects(self.shared_codes, effects, lines, gain=-1.0)
        self.add_effects(self.group_codes, self.group_sums(weights, lines) * shares[:, None], lines, gain=-1.0)
        self.add_shared_sums(weights, lines, sums)
