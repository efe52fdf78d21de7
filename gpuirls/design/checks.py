"""Finding the bad value, once a sweep has shown that there is one."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuirls.arrays import Array, current_gpu, is_on_gpu
from gpuirls.design.block import Block
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.errors import DataError


@dataclass(frozen=True)
class Rule:
    """What one vector of a block must satisfy."""

    vector: str
    holds: Callable[[Block], np.ndarray]
    demand: str
    observed_only: bool = True  # rows of weight zero are exempt


WHOLE_REPEATS = Rule("freq", lambda block: block.freq % 1 == 0, "this model needs whole frequency weights")


def _refusal(block: Block, label: str, row: int, value: float, demand: str) -> DataError:
    if np.isnan(value):
        demand = "it is missing. Use missing='drop' to leave out incomplete rows"
    return DataError(f"{label} is {value:.15g} in {block.origin.name(row)}: {demand}.")


def enforce(data: LocalRows, rules: list[Rule]) -> None:
    vectors = (replace(block.without_columns(), origin=block.origin) for block in data.blocks())
    for block in itertools.chain.from_iterable(map(Block.host_pieces, vectors)):
        for rule in rules:
            if (vector := getattr(block, rule.vector)) is None:
                continue
            with np.errstate(invalid="ignore"):
                broken = ~rule.holds(block) & (block.observed() if rule.observed_only else True)
            for row in np.flatnonzero(broken)[:1]:
                raise _refusal(block, data.labels.get(rule.vector, rule.vector), row, vector[row], rule.demand)


def _finite(vector: str) -> Rule:
    return Rule(vector, lambda block: np.isfinite(getattr(block, vector)), "it must be finite", observed_only=False)


def _a_weight(vector: str) -> Rule:
    def holds(block: Block) -> np.ndarray:
        return np.isfinite(getattr(block, vector)) & (getattr(block, vector) >= 0)

    return Rule(vector, holds, "it must be finite and not negative", observed_only=False)


def _is_plainly_finite(block: Block) -> bool:
    """A sum that is finite shows it more quickly than a search, and on the device that holds the array."""

    def is_sound(array: Array) -> bool:
        is_weight = array is block.weights or array is block.freq
        with current_gpu(array.device.id) if is_on_gpu(array) else contextlib.nullcontext(), np.errstate(all="ignore"):
            return math.isfinite(float(array.sum())) and not (is_weight and float(array.min()) < 0)

    arrays = replace(block, responses=None).pieces_of_arrays()  # each member of a batch answers for its own response
    return all(is_sound(array) for array in arrays if array.dtype.kind == "f" and array.size)


def enforce_finite(data: LocalRows) -> None:
    if all(map(_is_plainly_finite, data.blocks())):
        return
    known = Rule("y", lambda block: ~np.isnan(block.y), "it is missing", observed_only=False)
    response = known if data.response == Response.BOUND else _finite("y")
    enforce(data, [response, _finite("offset"), _a_weight("weights"), _a_weight("freq")])
    layout = data.layout

    def refusal(block: Block, row: int, column: int, value: float) -> DataError:
        return _refusal(block, f"Column {layout.names[layout.position[column]]!r}", row, value, "it must be finite")

    for block in data.host_pieces():
        for row, column in np.argwhere(~np.isfinite(block.x))[:1]:
            raise refusal(block, row, column, block.x[row, column])
        if block.sparse and block.sparse.values is not None:
            entries = block.sparse.to_scipy().tocoo()
            for at in np.flatnonzero(~np.isfinite(entries.data))[:1]:
                own = min(entries.col[at], block.sparse.columns - 1)  # an empty slot has a value too
                raise refusal(block, entries.row[at], layout.columns + layout.intercept + own, entries.data[at])


def require_rows(count: float) -> float:
    if not count > 0:
        raise DataError("There are no rows to fit: every weight is zero.")
    return count
