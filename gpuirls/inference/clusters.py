"""The meat of a cluster-robust covariance: the sum, over the clusters, of each one's total score times itself.

With several ways of clustering, the rows that share two clusters would count twice (Cameron, Gelbach and Miller, 2011):

    M = M_a + M_b - M_ab

where the clusters of `ab` are the intersections. Each term has its own factor G / (G - 1), for its G clusters.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, dot, on_host
from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.threads import parallel, useful_threads
from gpuirls.design.block import Block, order_by, run_bounds
from gpuirls.design.key_terms import intersections
from gpuirls.engine.engine import Engine
from gpuirls.errors import DataError, Warn
from gpuirls.solvers.factor import Clustering, Factor
from gpuirls_kernels.portable.design import Combinations

# With fewer clusters than this, a test at 5% under the normal law rejects a true hypothesis 8% of the time or more.
_ENOUGH_CLUSTERS = 12
_ROUNDING = 1e-12  # of the terms' size: an eigenvalue of their sum that is no more negative is zero
_REPAIRED = (
    "The multiway covariance gave some coefficient, or combination of them, a negative variance. Its negative "
    "eigenvalues were set to zero, as Cameron, Gelbach and Miller advise. One way may have too few clusters."
)


class Meat(NamedTuple):
    matrix: np.ndarray
    clustering: Clustering


class _OneWay(NamedTuple):
    matrix: np.ndarray  # with no factor
    clusters: int
    dispersion: float


class Bread(NamedTuple):
    root: np.ndarray  # of the inverse Gram. It has a row for each coefficient of each predictor.
    whitens_rows: bool  # scores are multiplied by the root before they are squared, which keeps more digits
    seen: np.ndarray  # the same root, for the estimated parameters as the user sees them
    scalars: int = 0  # the last rows are those of so many parameters that multiply no column

    @classmethod
    def of(cls, engine: Engine, factor: Factor) -> "Bread":
        root = factor.full_root
        return cls(root, factor.by_qr, engine.basis.to_user(root.T).T[root.any(axis=1)])


def cluster_meat(engine: Engine, terms: TermsFunction, bread: Bread, one_factor: bool) -> Meat:
    """Whitened by the `bread`. With `one_factor`, every term has the G / (G - 1) of the way with fewest clusters."""
    root, ways = bread.root, engine.data.clusters
    found = [(sign, _one_way(engine, terms, bread, way.key)) for sign, way in intersections(ways)]
    counts = {way.name: own.clusters for way, (_, own) in zip(ways, found, strict=False)}  # the ways come first
    fewest = min(own.clusters for _, own in found)
    if fewest < 2:
        raise DataError("cov='cluster' needs at least two groups" + ("." if len(found) == 1 else " in each way."))
    warn_of_few_clusters(counts, engine.warn)
    meat, size = np.zeros((root.shape[1], root.shape[1])), 0.0
    for sign, (matrix, clusters, _) in found:
        counted = fewest if one_factor else clusters
        meat += sign * counted / (counted - 1) * matrix
        size += matrix.trace()
    if len(found) > 1 and meat.size and np.isfinite(size) and np.linalg.eigvalsh(meat)[0] < -_ROUNDING * size:
        engine.warn(UserWarning(_REPAIRED))
        meat = _without_negative_variances(bread.seen, meat)
    return Meat(meat, Clustering(counts, found[0][1].dispersion))


def warn_of_few_clusters(counts: Mapping[str, int], warn: Warn) -> None:
    """`counts` has the clusters of each way, by its name."""
    if few := [f"{count} clusters of {name}" for name, count in counts.items() if count < _ENOUGH_CLUSTERS]:
        text = (
            f"There are only {' and '.join(few)}. Standard errors from so few clusters are unreliable, and usually too "
            "small. Cluster on a finer unit if those are independent, or analyse the clusters' own means."
        )
        warn(UserWarning(text))


def _without_negative_variances(seen: np.ndarray, meat: np.ndarray) -> np.ndarray:
    """Eigenvalues depend on the coordinates, so these are of the covariance that the user sees."""
    variances, axes = np.linalg.eigh(seen @ meat @ seen.T)
    lacking = np.linalg.solve(seen, axes * np.sqrt(np.maximum(-variances, 0.0)))
    return meat + lacking @ lacking.T


@dataclass
class _SplitScores:
    """The scores of the clusters that span several blocks. A block gives only its own, and a sum holds them all."""

    count: int
    places: np.ndarray | slice  # among those clusters
    scores: np.ndarray

    def __add__(self, other: "_SplitScores") -> "_SplitScores":
        total = self
        if not isinstance(self.places, slice):
            total = _SplitScores(self.count, slice(None), np.zeros((self.count, self.scores.shape[1])))
            total.scores[self.places] = self.scores
        total.scores[other.places] += other.scores
        return total


def _one_way(engine: Engine, terms: TermsFunction, bread: Bread, key: str) -> _OneWay:
    """Only the scores of clusters that span several blocks have to travel."""
    blocks_of_cluster = np.bincount(np.concatenate(engine.each_without_columns(_clusters_present, key)))
    is_split = blocks_of_cluster > 1
    places = np.where(is_split, np.cumsum(is_split) - 1, -1).astype(np.int32)
    root = bread.root
    whitener = root if bread.whitens_rows else None
    meat, split, sizes = engine.each(
        _block_meat, terms, whitener, bread.scalars, key, places, int(is_split.sum()), divide=False
    )
    squared_scores, curvature = sizes
    meat += split.scores.T @ split.scores
    return _OneWay(
        meat if bread.whitens_rows else engine.backend.congruence(root, meat),
        clusters=int(np.count_nonzero(blocks_of_cluster)),
        dispersion=squared_scores / curvature if curvature > 0 else 1.0,  # several predictors have a likelihood's
    )


class _Clusters(NamedTuple):
    codes: np.ndarray
    bounds: np.ndarray  # of each one's `members`
    members: np.ndarray  # the rows whose weight is not zero


def _clusters_of(block: Block, key: str) -> _Clusters:
    codes, members = block.keys[key], order_by(block.keys[key])
    if block.weights is not None or block.freq is not None:
        members = members[block.observed()[members]]
    in_order = codes[members]
    bounds = run_bounds(in_order)
    return _Clusters(in_order[bounds[:-1]], bounds, members)


def _clusters_present(context: object, device: Device, block: Block, key: str) -> list[np.ndarray]:
    codes = np.sort(block.keys[key][block.observed()])
    return [codes[run_bounds(codes)[:-1]]]


def score_totals(
    device: Device, block: Block, sets: Combinations, scores: Sequence[Array], scalars: int = 0
) -> Iterator[tuple[slice, Array]]:
    """Yields each set's sum of score x, in pieces.

    `scores` has a line for each predictor and then for each of the `scalars`, whose x is one. Their sums stand side by side.
    """
    predictors = len(scores) - scalars
    by_predictor = [lines(device, block, sets._replace(factors=scores[k])) for k in range(predictors)]
    on_ones, ones = device.with_basis(INTERCEPT_ONLY) if scalars else device, block.without_columns()
    of_scalars = [
        device.xp.concatenate([piece for _, piece in lines(on_ones, ones, sets._replace(factors=scores[k]))])
        for k in range(predictors, len(scores))
    ]
    for pieces in zip(*by_predictor, strict=True):
        own = pieces[0][0]
        totals = [*(piece for _, piece in pieces), *(whole[own] for whole in of_scalars)]
        yield own, totals[0] if len(totals) == 1 else device.xp.concatenate(totals, axis=1)


def _block_meat(
    context: object,
    device: Device,
    block: Block,
    terms: TermsFunction,
    whitener: np.ndarray | None,
    scalars: int,
    key: str,
    places: np.ndarray,
    split_count: int,
) -> tuple[np.ndarray, _SplitScores, tuple[float, float]]:
    """The meat of the clusters that lie wholly in this block, and its share of the others' scores.

    They come with the sums of the rows' squared scores and of their curvatures, if the `terms` give those.

    Threads take ranges of clusters. Ranges of rows would split every cluster whose rows are scattered.
    """
    clusters = _clusters_of(block, key)
    score, curvature = terms(context, device, block)
    sizes = (0.0, 0.0) if curvature is None else (dot(score, score), float(curvature.sum()))
    members, own_places = device.put(clusters.members), places[clusters.codes]
    size = device.basis.size if whitener is None else whitener.shape[1]
    by_predictor = [score] if score.ndim == 1 else [score[k] for k in range(len(score))]
    on_device, factors = None if whitener is None else device.put(whitener), [own[members] for own in by_predictor]

    def of_range(edges: tuple[int, int]) -> tuple[np.ndarray, list[np.ndarray]]:
        (first, stop), meat, split = edges, device.xp.zeros((size, size)), []
        combinations = Combinations(device.put(clusters.bounds[first : stop + 1]), members)
        with np.errstate(all="ignore"):  # as on the calling thread
            for own, totals in score_totals(device, block, combinations, factors, scalars):
                totals, shared = totals if on_device is None else totals @ on_device, own_places[first:][own] >= 0
                if shared.any():
                    split.append(on_host(totals[device.put(shared)]))
                    totals = totals[device.put(~shared)]
                meat += totals.T @ totals
        return on_host(meat), split

    threads = useful_threads(block.rows * size, device.threads)
    edges = np.unique(np.searchsorted(clusters.bounds, np.arange(threads + 1) * len(members) // threads))
    found = parallel(of_range, list(itertools.pairwise(edges.tolist())), threads)
    meat = sum((meat for meat, _ in found), np.zeros((size, size)))
    split = np.concatenate([np.zeros((0, size)), *(piece for _, pieces in found for piece in pieces)])
    return meat, _SplitScores(split_count, own_places[own_places >= 0], split), sizes
