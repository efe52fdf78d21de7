"""Finding the bad value, once a sweep has shown that there is one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import DataError
from .block import Block, Dataset, on_host


@dataclass(frozen=True)
class Rule:
    """What one vector of a block must satisfy."""

    vector: str
    holds: Callable[[Block], np.ndarray]
    demand: str
    observed_only: bool = True  # rows of weight zero are exempt


def _pieces(data: Dataset) -> Iterator[Block]:
    for part in data.parts:
        block = part.load()
        for rows in block.cuts(1 + block.nbytes // 2**24):
            yield block.take(rows).convert(on_host)


def observed(block: Block) -> np.ndarray:
    mask = np.ones(block.rows, bool)
    for vector in (block.weights, block.freq):
        if vector is not None:
            mask &= on_host(vector) > 0
    return mask


def _refuse(block: Block, label: str, row: int, value: float, demand: str) -> DataError:
    if np.isnan(value):
        demand = "it is missing. Use missing='drop' to leave out incomplete rows"
    return DataError(f"{label} is {value:.15g} in {block.origin.name(row)}: {demand}.")


def enforce(data: Dataset, rules: list[Rule]) -> None:
    for block in _pieces(data):
        for rule in rules:
            if (vector := getattr(block, rule.vector)) is not None:
                with np.errstate(invalid="ignore"):
                    broken = ~rule.holds(block) & (observed(block) if rule.observed_only else True)
                for row in np.flatnonzero(broken)[:1]:
                    raise _refuse(block, data.labels[rule.vector], row, vector[row], rule.demand)


def _finite(vector: str, least: float = -np.inf) -> Rule:
    demand = "it must be finite" + (" and not negative" if least == 0 else "")
    return Rule(vector, lambda block: np.isfinite(v := getattr(block, vector)) & (v >= least), demand, False)


def enforce_finite(data: Dataset) -> None:
    known = Rule("y", lambda block: block.y == block.y, "", False)
    enforce(
        data,
        [
            known if data.response == "bound" else _finite("y"),
            _finite("offset"),
            _finite("weights", 0),
            _finite("freq", 0),
        ],
    )
    layout = data.layout

    def refuse(block: Block, row: int, column: int, value: float) -> DataError:
        return _refuse(block, f"Column {layout.names[layout.position[column]]!r}", row, value, "it must be finite")

    for block in _pieces(data):
        for row, column in np.argwhere(~np.isfinite(block.x))[:1]:
            raise refuse(block, row, column, block.x[row, column])
        if block.sparse and block.sparse.values is not None:
            entries = block.sparse.to_scipy().tocoo()
            for at in np.flatnonzero(~np.isfinite(entries.data))[:1]:
                column = layout.columns + layout.intercept + min(entries.col[at], block.sparse.columns - 1)
                raise refuse(block, entries.row[at], column, entries.data[at])
