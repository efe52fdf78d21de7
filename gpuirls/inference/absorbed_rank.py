"""How many parameters the absorbed effects are.

Rows link levels into connected sets. Within a set, a constant can move from one factor's effects to another's, so two
factors lose one parameter for each. A further factor loses just one if rows that differ in it alone link all its levels,
as workers who stay in their firms link the years. Otherwise pairs of factors show only some of the losses. The count is
then an upper bound, which makes standard errors a little too large, unless the shared levels are few enough to rank.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gpuirls.design.block import run_bounds
from gpuirls.design.key_terms import KeyTerm
from gpuirls.engine.panel import Panel
from gpuirls.engine.piece import Piece
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu import graphs

_MOST_RANKED_LEVELS = 3000
_MOST_RANKING_WORK = 3e8  # multiply-adds of sparse matrices: a few seconds
_NO_PIVOT = 1e-10  # of a level's rows
_UNSEEN = -1


class ConnectedSets(NamedTuple):
    """Of the largest factor with one other. A set is known by its least level of the other."""

    of_groups: np.ndarray
    of_levels: np.ndarray


class AbsorbedRank(NamedTuple):
    parameters: int
    is_exact: bool
    sets: list[ConnectedSets | None]  # for each shared factor, if it has several


def _live_keys(pieces: list[Piece], *names: str) -> Iterator[list[np.ndarray]]:
    for piece in pieces:
        keys, live = piece.keys(), piece.live_on_host() if piece.has_idle_rows else slice(None)
        yield [keys[name][live] for name in names]


def _unite(parents: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    cpu.load(graphs.unite())(len(first), first, second, parents)
    return parents


def _merged_forests(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _unite(first, np.arange(len(second), dtype=np.int32), second)


def _forest(edges: Iterator[tuple[np.ndarray, np.ndarray]], live: np.ndarray) -> np.ndarray:
    """Each level's parent. Most panels are one set long before their last piece, so that is looked for now and then."""
    parents = np.arange(len(live), dtype=np.int32)
    for count, (first, second) in enumerate(edges, 1):
        _unite(parents, first, second)
        if count.bit_count() == 1 and _count_sets(parents, live) == 1:
            break
    return parents


def _linked_by_groups(pieces: list[Piece], largest: str, key: str, live: np.ndarray) -> np.ndarray:
    """Each row is linked to the next of its group or, if it is the last, to itself."""
    rows = _live_keys(pieces, largest, key)
    return _forest(
        ((codes[:-1], np.where(groups[1:] == groups[:-1], codes[1:], codes[:-1])) for groups, codes in rows), live
    )


def _linked_by_rows(pieces: list[Piece], first: str, second: str, first_levels: int, live: np.ndarray) -> np.ndarray:
    return _forest(((one, other + np.int32(first_levels)) for one, other in _live_keys(pieces, first, second)), live)


def _linked_alone(pieces: list[Piece], index: int, live: np.ndarray) -> np.ndarray:
    """The levels of one shared factor, by the neighbouring rows that agree in every other factor."""
    factors = pieces[0].factors

    def edges() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for groups, *shared in _live_keys(pieces, factors.largest, *factors.shared):
            own = shared.pop(index)
            agree = np.logical_and.reduce([codes[1:] == codes[:-1] for codes in (groups, *shared)])
            yield own[:-1][agree], own[1:][agree]

    return _forest(edges(), live)


def _sets_of_groups(piece: Piece, key: str, roots: np.ndarray) -> list[np.ndarray]:
    found, ((groups, codes),) = (
        np.full(piece.levels.groups, _UNSEEN, np.int32),
        _live_keys([piece], piece.factors.largest, key),
    )
    found[groups - piece.first_group] = roots[codes]
    return [found]


def _count_sets(parents: np.ndarray, live: np.ndarray) -> int:
    return int(np.count_nonzero((parents == np.arange(len(parents))) & live))


def absorbed_rank(panel: Panel, live_groups: int, live: np.ndarray, nobs: float) -> AbsorbedRank:
    """`live` is a mask of the shared levels that have rows left."""
    factors = panel.factors
    live_by_factor = [live[factors.places(index)] for index in range(len(factors.shared))]
    losses, sets = [], []
    for key, own in zip(factors.shared, live_by_factor, strict=True):
        roots = panel.each_device(_linked_by_groups, factors.largest, key, own, combine=_merged_forests)
        cpu.load(graphs.flatten())(len(roots), roots)
        losses.append(_count_sets(roots, own))
        is_split = losses[-1] > 1
        sets.append(ConnectedSets(np.concatenate(panel.each(_sets_of_groups, key, roots)), roots) if is_split else None)
    if all(
        _count_sets(panel.each_device(_linked_alone, index, own, combine=_merged_forests), own) == 1
        for index, own in enumerate(live_by_factor[1:], 1)
    ):
        return AbsorbedRank(live_groups + int(live.sum()) - sum(losses), True, sets)

    entries = nobs * len(factors.shared)
    work = entries * min(factors.levels, entries / live_groups)
    if factors.levels <= _MOST_RANKED_LEVELS and work <= _MOST_RANKING_WORK:
        return AbsorbedRank(live_groups + _shared_rank(panel), True, sets)
    for first, second in itertools.combinations(range(len(factors.shared)), 2):
        both = np.concatenate([live_by_factor[first], live_by_factor[second]])
        pair = factors.shared[first], factors.shared[second], len(live_by_factor[first]), both
        parents = panel.each_device(_linked_by_rows, *pair, combine=_merged_forests)
        losses[second] = max(losses[second], _count_sets(parents, both))
    return AbsorbedRank(live_groups + int(live.sum()) - sum(losses), False, sets)


def _unweighted_system(pieces: list[Piece]) -> tuple[np.ndarray, np.ndarray]:
    """D'MD for the shared indicators D and the demeaning M, and the rows of each level."""
    import scipy.sparse  # slow to load, and most fits never need it

    factors = pieces[0].factors
    system, counts = np.zeros((factors.levels, factors.levels)), np.zeros(factors.levels)
    for groups, *codes in _live_keys(pieces, factors.largest, *factors.shared):
        levels, bounds = (np.column_stack(codes) + factors.starts[:-1]).ravel(), run_bounds(groups)
        rows, by_group = (
            scipy.sparse.csr_array(
                (np.ones(len(levels)), levels.copy(), starts * len(codes)), (len(starts) - 1, len(counts))
            )
            for starts in (np.arange(len(groups) + 1), bounds)
        )
        by_group.sum_duplicates()
        system += (rows.T @ rows - by_group.T @ by_group.multiply(1 / np.diff(bounds)[:, None])).toarray()
        counts += np.bincount(levels, minlength=len(counts))
    return system, counts


def _shared_rank(panel: Panel) -> int:
    system, counts = panel.each_device(_unweighted_system)
    lengths = np.sqrt(np.maximum(counts, 1))
    scaled = system / lengths / lengths[:, None]
    return int(lapack.dpstrf(scaled, tol=_NO_PIVOT)[2]) if scaled.diagonal().max() > _NO_PIVOT else 0


def _cluster_of_levels(pieces: list[Piece], key: str, way: str, levels: int) -> np.ndarray | bool:
    """False if some level has rows in two."""
    clusters = np.full(levels, _UNSEEN, np.int32)
    for codes, own in _live_keys(pieces, key, way):
        before = clusters[codes]
        clusters[codes] = own
        if (clusters[codes] != own).any() or ((before != _UNSEEN) & (before != own)).any():
            return False
    return clusters


def _agreeing(first: np.ndarray | bool, second: np.ndarray | bool) -> np.ndarray | bool:
    if first is False or second is False or ((first != second) & (np.minimum(first, second) != _UNSEEN)).any():
        return False
    return np.maximum(first, second)


def is_nested(panel: Panel, factor: KeyTerm, way: KeyTerm) -> bool:
    """Whether each of the factor's levels lies in one cluster."""
    if set(way.columns) <= set(factor.columns):
        return True
    levels = len(panel.keys[factor.key])
    return panel.each_device(_cluster_of_levels, factor.key, way.key, levels, combine=_agreeing) is not False
