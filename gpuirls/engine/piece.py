"""One piece of a panel: whole groups of rows, on one device, with the numbers that a solver keeps for each row."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import whole_design
from gpuirls.backends.levels import Held
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block, Part, run_bounds, stack, stacked_keys
from gpuirls.design.store import Store

_LEAST_WEIGHT = 1e-300  # divides a sum that is zero


class Factors(NamedTuple):
    """The absorbed factors, as keys of the blocks."""

    largest: str
    shared: tuple[str, ...]
    starts: np.ndarray  # of each shared factor's levels in a table, and then the number of them all

    @property
    def levels(self) -> int:
        return int(self.starts[-1])

    def places(self, factor: int) -> slice:
        return slice(int(self.starts[factor]), int(self.starts[factor + 1]))

    def shared_codes(self, block: Block) -> np.ndarray:
        codes = np.empty((len(self.shared), block.rows), np.int32)
        for line, key, start in zip(codes, self.shared, self.starts.tolist(), strict=False):
            np.add(block.keys[key], start, out=line)
        return codes


def quotient(device: Device, sums: Array, weights: Array) -> Array:
    """Zero where both are."""
    return sums / device.xp.maximum(weights, _LEAST_WEIGHT)


class Piece:
    def __init__(self, device: Device, parts: Sequence[Part], factors: Factors, store: Store | None) -> None:
        """Without a `store`, everything stays on the device."""
        self.device, self.factors, self._parts = device, factors, parts
        block = self.on_host()
        self.rows, self.first_group = block.rows, int(block.keys[factors.largest][0])
        self.levels = device.levels(store, run_bounds(block.keys[factors.largest]), factors.shared_codes(block))
        self._resident = device.place(block) if store is None else None

        self.has_idle_rows = not block.observed().all()  # of weight zero, or dropped

        held = functools.partial(Held, device, store)
        self.freq = held()  # once rows have been dropped, which makes theirs zero
        self.eta, self.step = held(), held()  # the linear predictor, with its offset, and a change in it
        self.weights, self.target = held(), held()  # of the least squares problem at hand
        self.suspicion = held()  # of being separated
        # For each group:
        self.shares = held()  # one over its weight
        self.effects, self.effects_step = held(), held()
        self.limits = held()  # zero, or the effect of one that was dropped

    def on_host(self) -> Block:
        """The rows as they were loaded."""
        blocks = [part.load() for part in self._parts]
        return blocks[0] if len(blocks) == 1 else stack(blocks)

    def keys(self) -> dict[str, np.ndarray]:
        return (
            self._parts[0].load().keys if len(self._parts) == 1 else stacked_keys([part.load() for part in self._parts])
        )

    def block(self, columns: bool = True) -> Block:
        """On the device. Rows that were dropped have a frequency of zero."""
        block = self._resident or self.on_host()
        if not columns:
            block = replace(block.without_columns(), keys=block.keys)
        if not self._resident:
            block = self.device.place(block)
        return block if (freq := self.freq.get()) is None else replace(block, freq=freq)

    def counts(self) -> Array:
        """How often each row counts: never if it has no weight, or was dropped."""
        block = self.block(columns=False)
        counts = self.device.xp.ones(self.rows) if block.freq is None else block.freq
        return counts if block.weights is None else counts * (block.weights > 0)

    def drop(self, rows: Array) -> None:
        self.freq.set(self.counts() * ~rows)
        self.has_idle_rows = True

    def live_on_host(self) -> np.ndarray:
        return on_host(self.counts() > 0)

    def set_least_squares(self, weights: Array, target: Array, level_weights: Array) -> None:
        """Adds the weights to those of the shared levels."""
        self.weights.set(weights)
        self.target.set(target)
        group_weights = self.levels.group_sums(weights, None)
        self.shares.set(quotient(self.device, 1.0 * (group_weights > 0), group_weights))
        self.levels.add_shared_sums(weights, None, level_weights)

    def columns(self) -> Array:
        """The design as dense lines. The effects span the intercept, so the target takes its place."""
        lines = whole_design(self.device, self.block(), self.levels.padded(self.device.basis.size))
        lines[:, 0] = self.target.get()
        return lines

    def demean(self, effects: Array, lines: Array | None, sums: Array) -> None:
        self.levels.demean(self.weights.get(), self.shares.get(), effects, lines, sums)
