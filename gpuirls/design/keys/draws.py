"""A seeded random number for each row, which does not depend on how the rows are split over threads, GPUs or ranks.

A row's number is a hash of the seed and of the row's place among all ranks' rows, so no generator's state is passed on.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import Block, changed
from gpuirls.design.key_terms import FIRST_KEY, KeyTerm
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DataError
from gpuirls.ranks import Comm
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu.batch import resample
from gpuirls_kernels.rows.draws import scramble

_FLOAT_BITS = 53  # that a float64 holds exactly
_MOST_FOLDS = 1000


def salts(seed: int, count: int) -> np.ndarray:
    """Of independent streams. The seed is hashed, or seed + 1 would give the same numbers, moved by one row."""
    first = scramble(np.zeros(1, np.uint64), np.uint64(seed % 2**64))
    return np.append(first, scramble(np.arange(count - 1, dtype=np.uint64), first[0]))


def _as_uniform(hashes: np.ndarray) -> np.ndarray:
    """Each hash's leading bits, as a number in [0, 1)."""
    return (hashes >> np.uint64(64 - _FLOAT_BITS)) * 2.0**-_FLOAT_BITS


def _with_row_numbers(data: LocalRows, comm: Comm, change: Callable[[Block, np.ndarray], Block]) -> LocalRows:
    """`change` also gets each row's place among all ranks' rows."""

    def numbered(first_row: int, block: Block) -> Block:
        return change(block, np.arange(first_row, first_row + block.rows))

    first_row = sum(comm.gather(data.rows, "the number of rows")[: comm.rank])
    firsts = itertools.accumulate((part.rows for part in data.parts), initial=first_row)
    parts = [changed(part, functools.partial(numbered, first)) for part, first in zip(data.parts, firsts, strict=False)]
    return replace(data, parts=parts)


def with_uniform_draws(seed: int, data: LocalRows, comm: Comm) -> LocalRows:
    """Each row's `extra` becomes a uniform number."""
    (salt,) = salts(seed, 1)
    return _with_row_numbers(
        data, comm, lambda block, places: replace(block, extra=_as_uniform(scramble(places.view(np.uint64), salt)))
    )


def fold_count(data: LocalRows) -> int:
    """Of the folds that the user gave, which are the rows' one key."""
    return len(data.keys[FIRST_KEY])


def with_given_folds(data: LocalRows, comm: Comm) -> LocalRows:
    """Each row's `extra` becomes a number that a uniform draw for its fold might have been."""
    if (count := fold_count(data)) > _MOST_FOLDS:
        raise DataError(f"folds= has {count:,} labels, and each is a fit. Deal them to at most {_MOST_FOLDS:,} folds.")
    parts = [
        changed(part, lambda block: replace(block, extra=(block.keys[FIRST_KEY] + 0.5) / count)) for part in data.parts
    ]
    return replace(data, parts=parts)


def with_units(data: LocalRows, comm: Comm, clusters: KeyTerm | None) -> LocalRows:
    """What a bootstrap draws: each row by its place, or each cluster by its label's place in sorted order."""
    if clusters is None:
        return _with_row_numbers(data, comm, lambda block, places: replace(block, units=places))
    from gpuirls.design.keys.codes import sorted_levels  # spares fits on numbers the import of pandas

    places = sorted_levels(clusters, data.keys)[0].astype(np.int64)
    return _with_row_numbers(data, comm, lambda block, _: replace(block, units=places.take(block.keys[clusters.key])))


def resampled(data: LocalRows, salt: int, by_cluster: bool) -> LocalRows:
    """One replicate, from rows that have their units. Only the frequencies change."""

    def with_repeats(block: Block) -> Block:
        given, freq = None if block.freq is None else on_host(block.freq), np.empty(block.rows)
        cpu.load(resample())(block.rows, given, block.units, salt, by_cluster, freq)
        return replace(block, freq=freq, units=None)

    return replace(data, parts=[changed(part, with_repeats) for part in data.parts])
