"""What a device does with the levels of absorbed factors, for rows that are sorted by the largest factor.

A **group** is the rows of one level of that factor. The other factors are **shared**, since any group may meet their
levels. A table has a line for each level, and `lines` has one for each row. Both are row-major, or plain vectors.
"""

import abc
from types import ModuleType
from typing import Protocol

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.design.store import Store
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.portable.levels import Codes, add_effects


class Runner(Protocol):
    """The part of a device that holds arrays and runs portable kernels."""

    xp: ModuleType  # NumPy or CuPy

    def put(self, array: np.ndarray) -> Array:
        """A host array, on this device."""

    def map(self, code: Code[Kernel], start: int, stop: int, *arguments: object) -> None:
        """Runs a portable kernel on a range of its items."""


class Held:
    """An array that lasts from pass to pass: on its device or, if there is a `store`, wherever that has room."""

    def __init__(self, device: Runner, store: Store | None, array: Array | None = None) -> None:
        self._device, self._store = device, store
        self._array: Array | None = None
        self._is_on_disk = False
        if array is not None:
            self.set(array)

    def get(self) -> Array:
        """On the device, or None if it was never set. A change to it lasts only if it is `set` again."""
        return None if self._array is None else self._device.put(self._array)

    def set(self, array: Array) -> None:
        if self._store is None:
            self._array = self._device.put(array)
            return
        array = on_host(array)
        if self._array is None:
            self._array = self._store.place_for(array)
            self._is_on_disk = self._array is not None
        if self._is_on_disk:
            self._array[...] = array  # type: ignore[index]
        else:
            self._array = array


def width_of(lines: Array) -> int:
    return 1 if lines.ndim == 1 else lines.shape[1]


class Levels(abc.ABC):
    """Of one block. Where weights or lines are None, they are ones."""

    def __init__(self, device: Runner, store: Store | None, bounds: np.ndarray, shared: np.ndarray) -> None:
        """`bounds` says where each group starts, and `shared` has a line of codes for each shared factor."""
        self.device, self.groups, (self.factors, self.rows) = device, len(bounds) - 1, shared.shape
        self.bounds = Held(device, store, bounds)
        self._group = Held(device, store, np.repeat(np.arange(self.groups, dtype=np.int32), np.diff(bounds)))
        self._shared = Held(device, store, shared)

    @staticmethod
    def padded(width: int) -> int:
        """The width that `demean` needs for so many columns."""
        return width

    @abc.abstractmethod
    def table(self, shape: tuple[int, ...], values: np.ndarray | None = None) -> Array:
        """Of zeros or of `values`, padded, on the device."""

    @property
    def group_codes(self) -> Codes:
        return Codes(self._group.get(), 1, self.rows)

    @property
    def shared_codes(self) -> Codes:
        return Codes(self._shared.get(), self.factors, self.rows)

    def add_effects(self, codes: Codes, table: Array, lines: Array, gain: float = 1.0) -> None:
        """Adds to each row's line those of its levels."""
        if codes.factors:
            width = width_of(lines)
            self.device.map(add_effects(width > 1), 0, lines.size, codes, table, width, gain, lines)

    @abc.abstractmethod
    def group_sums(self, weights: Array | None, lines: Array | None) -> Array:
        """A new table."""

    @abc.abstractmethod
    def add_shared_sums(self, weights: Array | None, lines: Array | None, sums: Array) -> None: ...

    @abc.abstractmethod
    def demean(self, weights: Array, shares: Array, effects: Array, lines: Array | None, sums: Array) -> None:
        """Takes the shared `effects` and then the groups' means out of the lines, and adds the rest to the shared `sums`.

        `shares` is one over each group's weight. Here, None for the lines stands for zeros.
        """

    def _group_table(self, lines: Array | None) -> Array:
        return self.device.xp.zeros((self.groups, *(() if lines is None else lines.shape[1:])))
