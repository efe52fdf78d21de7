"""The solver's handle on rows that are sorted by an absorbed factor, over every device and rank.

A group of rows and its effect stay on one device. Only tables of the shared factors' levels travel.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.basis import Basis
from gpuirls.backends.protocol import Device, combined
from gpuirls.backends.request import Request, Sums
from gpuirls.design.block import Block, Part
from gpuirls.design.keys.panel import largest_first
from gpuirls.design.local_rows import LocalRows
from gpuirls.engine.engine import Engine, Local
from gpuirls.engine.piece import Factors, Piece
from gpuirls.ranks import Merge, Message, Skipping, add
from gpuirls_kernels.rows import OwnSums

_DOUBLE = 8  # bytes
_KEPT_BYTES_A_ROW = 8 * _DOUBLE  # on a GPU, beside the data: a piece's own vectors and its groups'
_INDEX_COPIES = 2  # a GPU holds sparse entries and keys twice, so this bounds the data's own bytes
_RESIDENT_SHARE = 1 / 2  # of a GPU's memory. The rest is for temporaries and tables.
_TEMPORARIES = 16  # as large as a piece's dense design, that a GPU's memory must have room for
_LARGEST_PIECE = 2**28  # bytes of such a design; enough to hide the launches


class Panel:
    def __init__(self, engine: Engine) -> None:
        self.engine, data = engine, engine.data
        self.terms, self.keys = largest_first(data), data.keys
        largest, *shared = (term.key for term in self.terms)
        self.factors = Factors(largest, tuple(shared), np.cumsum([0, *(len(data.keys[key]) for key in shared)]))
        engine.call(_open, self.factors)

    def each(self, work: Callable[..., Message], *args: object, combine: Merge = add) -> Message:
        """Combines `work(piece, *args)` over all pieces, in the order of their groups."""
        return self.each_device(_each, work, args, combine, combine=combine)

    def each_device(self, work: Callable[..., Message], *args: object, combine: Merge = add) -> Message:
        """Combines `work(pieces, *args)` over the devices that have any."""
        return self.engine.call(_each_device, work, args, combine, combine=Skipping(combine))

    def by_level(
        self, work: Callable[..., Message], table: np.ndarray, *args: object, combine: Merge = add
    ) -> tuple[np.ndarray, Message]:
        """`each`, for `work(piece, table, sums, *args)`. Also gives the `sums`, a table of that shape from zeros."""
        merge = functools.partial(_merge_with_sums, Skipping(combine))
        return self.each_device(_by_level, work, table, args, combine, combine=merge)

    def zeros(self, *width: int) -> np.ndarray:
        return np.zeros((self.factors.levels, *width))

    def count_rows(self) -> float:
        return self.each(_count_rows)

    def of_groups(self, held: str) -> np.ndarray:
        """One of the pieces' vectors, for every level of the largest factor."""
        return np.concatenate(self.each(_on_host, held))


def _count_rows(piece: Piece) -> float:
    return float(piece.counts().sum())


def _on_host(piece: Piece, held: str) -> list[np.ndarray]:
    return [on_host(getattr(piece, held).get())]


def _dealt(parts: Sequence[Part], devices: int) -> list[list[Part]]:
    """Each device gets one run of the parts."""
    rows = np.array([part.rows for part in parts])
    owners = ((np.cumsum(rows) - rows / 2) / max(rows.sum(), 1) * devices).astype(int)
    return [[part for part, owner in zip(parts, owners, strict=True) if owner == place] for place in range(devices)]


def _pieces_on_gpu(device: Device, parts: list[Part], factors: Factors, data: LocalRows, memory: int) -> list[Piece]:
    """Parts are joined, so that launches are few. Those that do not fit in its memory stream."""
    most_rows = min(_LARGEST_PIECE, memory // _TEMPORARIES) // (_DOUBLE * device.basis.size + _KEPT_BYTES_A_ROW)
    runs: list[list[Part]] = []
    rows = 0
    for part in parts:
        if not runs or rows + part.rows > most_rows:
            runs, rows = [*runs, []], 0
        runs[-1].append(part)
        rows += part.rows
    pieces, room = [], _RESIDENT_SHARE * memory
    for run in runs:
        room -= sum(_INDEX_COPIES * part.nbytes + _KEPT_BYTES_A_ROW * part.rows for part in run)
        pieces.append(Piece(device, run, factors, None if room >= 0 else data.store))
    return pieces


def _open(local: Local, factors: Factors) -> None:
    memories = local.backend.memories()
    dealt = _dealt(local.data.parts, len(memories))

    def pieces(place: int, device: Device) -> list[Piece]:
        if (memory := memories[place]) is None:
            return [Piece(device, [part], factors, local.data.store) for part in dealt[place]]
        return _pieces_on_gpu(device, dealt[place], factors, local.data, memory)

    places = [place for place, parts in enumerate(dealt) if parts]
    local.pieces = dict(zip(places, local.backend.side_by_side(pieces, places), strict=True))


def _each_device(local: Local, work: Callable[..., Message], args: tuple[object, ...], combine: Merge) -> Message:
    return combined(
        combine, local.backend.side_by_side(lambda place, _: work(local.pieces[place], *args), list(local.pieces))
    )


def _each(pieces: list[Piece], work: Callable[..., Message], args: tuple[object, ...], combine: Merge) -> Message:
    return combined(combine, (work(piece, *args) for piece in pieces))


def _merge_with_sums(combine: Merge, first: Message, second: Message) -> Message:
    return first[0] + second[0], combine(first[1], second[1])


def _by_level(
    pieces: list[Piece], work: Callable[..., Message], table: np.ndarray, args: tuple[object, ...], combine: Merge
) -> tuple[np.ndarray, Message]:
    levels = pieces[0].levels
    given, sums = levels.table(table.shape, table), levels.table(table.shape)
    result = _each(pieces, work, (given, sums, *args), combine)
    return on_host(sums)[tuple(map(slice, table.shape))], result


class LiveRows(Engine):
    """An engine for the rows that are left in a panel, whose sweeps read no column."""

    def __init__(self, panel: Panel, at_the_fit: bool = False) -> None:
        """`at_the_fit`, the offset is the whole linear predictor."""
        vars(self).update(vars(panel.engine))
        self._panel, self._at_the_fit = panel, at_the_fit

    def sweep(self, request: Request[OwnSums]) -> Sums[OwnSums]:
        assert not request.columns
        return self._panel.each(_sums, request, self._at_the_fit)


def _sums(piece: Piece, request: Request[Any], at_the_fit: bool) -> Sums[Any]:
    block = piece.block(columns=False)
    return piece.device.sums(replace(block, offset=piece.eta.get()) if at_the_fit else block, request)


class DemeanedRows(Engine):
    """An engine whose blocks have the effects taken out of their columns. `least_squares_terms` gives their terms."""

    def __init__(self, panel: Panel, effects: np.ndarray) -> None:
        """`effects` holds the shared factors' part of each column."""
        vars(self).update(vars(panel.engine))
        self._panel, self._effects = panel, effects

    def each(self, work: Callable[..., Message], *args: object, combine: Merge = add, divide: bool = True) -> Message:
        return self._panel.by_level(_on_demeaned, self._effects, work, args, combine=combine)[1]

    def each_without_columns(self, work: Callable[..., Message], *args: object) -> Message:
        return self._panel.each(_without_columns, work, args)


def _on_demeaned(
    piece: Piece, effects: Array, sums: Array, work: Callable[..., Message], args: tuple[object, ...]
) -> Message:
    lines, size = piece.columns(), piece.device.basis.size
    piece.demean(effects, lines, sums)
    block = replace(piece.block(columns=False), x=lines[:, :size])
    return work(piece, piece.device.with_basis(Basis.plain(size)), block, *args)


def _without_columns(piece: Piece, work: Callable[..., Message], args: tuple[object, ...]) -> Message:
    return work(piece, piece.device, piece.block(columns=False), *args)


def least_squares_terms(piece: Piece, device: Device, block: Block) -> tuple[Array, Array]:
    """A `TermsFunction` for `DemeanedRows`. The piece's weights count every repeat, unless the block has no frequencies."""
    weights = piece.weights.get()
    if block.freq is None and (freq := piece.block(columns=False).freq) is not None:
        weights = weights / device.xp.where(freq > 0, freq, 1.0)
    return weights * piece.target.get(), weights
