"""Working correlations R: how each is estimated, and how its inverse is applied without ever being formed."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpuirls.arrays import Array, on_host
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block, run_bounds
from gpuirls.errors import DataError
from gpuirls.models.gee.gaps import Gaps
from gpuirls_kernels.portable import clusters
from gpuirls_kernels.portable.design import Combinations

Parameter = TypeVar("Parameter")  # a number, a matrix, or None
Index = TypeVar("Index")

_EDGE = 1 - 1e-8  # of the valid range, at whose very end R is singular
_WORD = 8  # bytes, of each number in an index


@dataclass(frozen=True)
class Inverse:
    """R^-1 = diagonal * I + sign * L'L on one block, where each line of the sparse L lies within one cluster."""

    diagonal: float
    sign: float = 1.0
    clusters: int = 0  # zero if there is no L
    cluster_bounds: Array | None = None  # where each cluster's lines start; None for one line a cluster
    line_bounds: Array | None = None  # where each line's entries start
    members: Array | None = None  # each entry's row of the block
    values: Array | None = None  # None if they are all one

    @property
    def root(self) -> Combinations:
        """L."""
        return Combinations(self.line_bounds, self.members, self.values)

    def times(self, device: Device, vector: Array) -> Array:
        product = device.xp.zeros(len(vector))
        if self.clusters:
            device.map(clusters.square(), 0, self.clusters, self.cluster_bounds, self.root, vector, product)
        return self.diagonal * vector + self.sign * product


@dataclass(frozen=True)
class Pairs:
    """The pairs of rows from which a correlation is estimated. Each structure fills in what it needs."""

    count: int | np.ndarray = 0  # unstructured: a count for each two times
    largest_cluster: int = 0
    gaps: Gaps = field(default_factory=Gaps)  # the times between neighbours

    def __add__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.count + other.count, max(self.largest_cluster, other.largest_cluster), self.gaps + other.gaps)


class WorkingCorrelation(abc.ABC, Generic[Parameter]):
    """Its estimate is Liang and Zeger's: sum r r' / (scale (pairs - rank)), over pairs of Pearson residuals."""

    @staticmethod
    @abc.abstractmethod
    def index_bytes(sizes: np.ndarray) -> np.ndarray:
        """What clusters of these sizes add to the index that a block keeps."""

    @abc.abstractmethod
    def pairs(self, block: Block) -> Pairs: ...

    @abc.abstractmethod
    def products(self, device: Device, block: Block, residual: Array) -> Parameter:
        """The block's share of sum r r'."""

    @abc.abstractmethod
    def estimate(self, products: Parameter, pairs: Pairs, scale: float, rank: int) -> Parameter: ...

    @abc.abstractmethod
    def checked(self, given: ArrayLike, pairs: Pairs) -> Parameter:
        """The user's `corr_param`."""

    @abc.abstractmethod
    def inverse(self, device: Device, block: Block, parameter: Parameter) -> Inverse: ...

    def on_edge(self, parameter: Parameter, pairs: Pairs) -> bool:
        """Whether an estimate was outside the range of valid correlations, and was moved to its edge."""
        return False


def cluster_bounds(block: Block) -> np.ndarray:
    """The row at which each cluster starts, and that at which the last one ends."""
    assert block.groups is not None
    return run_bounds(block.groups)


def _kept(build: Callable[[Device, Block], Index], device: Device, block: Block) -> Index:
    """An index depends only on the rows, so it stays on their device while they do. Rows on disk make it anew."""
    if "correlation" not in block.notes:
        block.notes["correlation"] = build(device, block)
    return block.notes["correlation"]


def _degrees_of_freedom(pairs: int | np.ndarray, rank: int) -> np.ndarray:
    """Very few pairs go without the correction for the coefficients."""
    return np.where(pairs > rank, pairs - rank, np.maximum(pairs, 1))


def _in_range(given: ArrayLike, lowest: float, name: str) -> float:
    if np.ndim(given) or not lowest < float(np.asarray(given)) < 1:
        raise DataError(f"corr_param for {name} must be one number above {lowest:.4g} and below 1, not {given!r}.")
    return float(np.asarray(given))


def _is_edge(parameter: float, lowest: float) -> bool:
    return parameter != 0 and parameter in (_EDGE, _EDGE * lowest)


class Independence(WorkingCorrelation[None]):
    @staticmethod
    def index_bytes(sizes: np.ndarray) -> np.ndarray:
        return np.zeros_like(sizes)

    def pairs(self, block: Block) -> Pairs:
        return Pairs()

    def products(self, device: Device, block: Block, residual: Array) -> None:
        return None

    def estimate(self, products: None, pairs: Pairs, scale: float, rank: int) -> None:
        return None

    def checked(self, given: ArrayLike, pairs: Pairs) -> None:
        raise DataError("corr='independence' has no corr_param.")

    def inverse(self, device: Device, block: Block, parameter: None) -> Inverse:
        return Inverse(diagonal=1.0)


class _ClusterIndex(NamedTuple):
    """For an L with one line a cluster."""

    bounds: Array
    rows: Array
    sizes: Array  # of each row's cluster

    @classmethod
    def of(cls, device: Device, block: Block) -> "_ClusterIndex":
        bounds = cluster_bounds(block)
        sizes = np.repeat(np.diff(bounds), np.diff(bounds)).astype(float)
        return cls(device.put(bounds), device.put(np.arange(block.rows)), device.put(sizes))

    def matrix(self, diagonal: float, sign: float, values: Array | None = None) -> Inverse:
        return Inverse(diagonal, sign, len(self.bounds) - 1, line_bounds=self.bounds, members=self.rows, values=values)


class Exchangeable(WorkingCorrelation[float]):
    """Any two of a cluster's m rows correlate by a, so R^-1 = (I - a 1 1' / (1 + (m - 1) a)) / (1 - a)."""

    @staticmethod
    def index_bytes(sizes: np.ndarray) -> np.ndarray:
        """A bound, and each row's number and size."""
        return _WORD * (1 + 2 * sizes)

    def pairs(self, block: Block) -> Pairs:
        sizes = np.diff(cluster_bounds(block))
        return Pairs(count=int(sizes @ (sizes - 1)) // 2, largest_cluster=int(sizes.max()))

    def products(self, device: Device, block: Block, residual: Array) -> float:
        """r' (1 1' - I) r counts each pair twice."""
        others = _kept(_ClusterIndex.of, device, block).matrix(diagonal=-1.0, sign=1.0).times(device, residual)
        return float((residual * others).sum()) / 2

    def estimate(self, products: float, pairs: Pairs, scale: float, rank: int) -> float:
        moment = products / (scale * _degrees_of_freedom(pairs.count, rank))
        return float(np.clip(moment, _EDGE * self._lowest(pairs), _EDGE))

    def checked(self, given: ArrayLike, pairs: Pairs) -> float:
        return _in_range(given, self._lowest(pairs), "these clusters")

    def inverse(self, device: Device, block: Block, parameter: float) -> Inverse:
        index = _kept(_ClusterIndex.of, device, block)
        shared = abs(parameter) / ((1 - parameter) * (1 + (index.sizes - 1) * parameter))
        return index.matrix(diagonal=1 / (1 - parameter), sign=-np.sign(parameter), values=device.xp.sqrt(shared))

    def on_edge(self, parameter: float, pairs: Pairs) -> bool:
        return _is_edge(parameter, self._lowest(pairs))

    def _lowest(self, pairs: Pairs) -> float:
        """R is positive definite for a > -1 / (m - 1)."""
        return -1 / max(pairs.largest_cluster - 1, 1)


def _gaps(block: Block) -> np.ndarray:
    """The time since the row before, and zero for a cluster's first."""
    gaps = np.ones(block.rows) if block.extra is None else np.diff(on_host(block.extra), prepend=0.0)
    gaps[cluster_bounds(block)[:-1]] = 0.0
    return gaps


class _NeighbourIndex(NamedTuple):
    """For an L with a line for each row, whose two entries are the row before and itself."""

    bounds: Array
    gaps: Array
    line_bounds: Array
    members: Array

    @classmethod
    def of(cls, device: Device, block: Block) -> "_NeighbourIndex":
        gaps, rows = _gaps(block), np.arange(block.rows)
        members = np.column_stack([rows - (gaps > 0), rows]).ravel()
        return cls(*map(device.put, (cluster_bounds(block), gaps, np.arange(0, len(members) + 1, 2), members)))


class Autoregressive(WorkingCorrelation[float]):
    """Rows t apart correlate by c = a^t. L takes each row to its innovation, (r - c r_before) / sqrt(1 - c^2)."""

    @staticmethod
    def index_bytes(sizes: np.ndarray) -> np.ndarray:
        """A bound, and each row's gap, line bound and two members."""
        return _WORD * (1 + 4 * sizes)

    def pairs(self, block: Block) -> Pairs:
        gaps = _gaps(block)
        between_neighbours = gaps[gaps > 0]
        return Pairs(count=len(between_neighbours), gaps=Gaps.of(between_neighbours))

    def products(self, device: Device, block: Block, residual: Array) -> float:
        same_cluster = _kept(_NeighbourIndex.of, device, block).gaps[1:] > 0
        return float((residual[1:] * residual[:-1] * same_cluster).sum())

    def estimate(self, products: float, pairs: Pairs, scale: float, rank: int) -> float:
        """Solves mean(a^gap) = the neighbours' correlation. With unit gaps this is Liang and Zeger's estimate."""
        from scipy.optimize import brentq  # slow to import

        if not pairs.count:
            return 0.0
        moment = products / (scale * _degrees_of_freedom(pairs.count, rank))

        def excess(parameter: float) -> float:
            return pairs.gaps.sum_of_powers(parameter) / pairs.count - moment

        edge = _EDGE if moment >= 0 else _EDGE * self._lowest(pairs)
        if excess(0.0) * excess(edge) < 0:
            # Short gaps put the root extremely near zero, so only a relative tolerance will do.
            return brentq(excess, 0.0, edge, xtol=1e-300, rtol=1e-15, maxiter=2000)
        # Without a root, the edge is the nearest value, unless even gaps turn a negative a into a positive correlation.
        return edge if moment > 0 or (moment < 0 and pairs.gaps.are_odd) else 0.0

    def checked(self, given: ArrayLike, pairs: Pairs) -> float:
        return 0.0 if np.array_equal(given, 0) else _in_range(given, self._lowest(pairs), "these times")

    def inverse(self, device: Device, block: Block, parameter: float) -> Inverse:
        xp, index = device.xp, _kept(_NeighbourIndex.of, device, block)
        correlation = xp.where(index.gaps > 0, parameter**index.gaps, 0.0)
        values = xp.empty((block.rows, 2))
        values[:, 1] = 1 / xp.sqrt(1 - correlation**2)
        values[:, 0] = -correlation * values[:, 1]
        return _whitening(index, values.ravel())

    def on_edge(self, parameter: float, pairs: Pairs) -> bool:
        return _is_edge(parameter, self._lowest(pairs))

    def _lowest(self, pairs: Pairs) -> float:
        """A negative number has only whole powers."""
        return -1.0 if pairs.gaps.are_whole else 0.0


class _Visits(NamedTuple):
    cluster: np.ndarray  # each row's
    place: np.ndarray  # and its place in that cluster
    seen: np.ndarray  # clusters by times: whether there is such a row


class _PatternIndex(NamedTuple):
    """For an L with a line for each row, over its cluster's rows up to itself.

    Clusters that were seen at the same times share a pattern, and so the entries of their L.
    """

    bounds: Array
    patterns: np.ndarray  # patterns by times; it stays on the host
    longest: int  # the most visits in a pattern, which is the size of their square matrices
    visit_cells: Array  # each row's place in a flat table of clusters by times
    line_bounds: Array
    members: Array
    value_cells: Array  # each entry's place in a flat stack of the patterns' square matrices


@dataclass(frozen=True)
class Unstructured(WorkingCorrelation[np.ndarray]):
    """Each two times have their own correlation. L is the inverse Cholesky factor of a cluster's part of R."""

    times: np.ndarray  # every visit time, in order

    @staticmethod
    def index_bytes(sizes: np.ndarray) -> np.ndarray:
        """A bound, each row's cell and line bound, and a member and a cell for each entry of a triangle."""
        return _WORD * (1 + 2 * sizes + sizes * (sizes + 1))

    def pairs(self, block: Block) -> Pairs:
        seen = self._visits(block).seen.astype(float)
        return Pairs(count=seen.T @ seen)

    def products(self, device: Device, block: Block, residual: Array) -> np.ndarray:
        index = _kept(self._index, device, block)
        table = device.xp.zeros((len(index.bounds) - 1) * len(self.times))
        table[index.visit_cells] = residual
        table = table.reshape(-1, len(self.times))
        return on_host(table.T @ table)

    def estimate(self, products: np.ndarray, pairs: Pairs, scale: float, rank: int) -> np.ndarray:
        matrix = products / (scale * _degrees_of_freedom(pairs.count, rank))
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def checked(self, given: ArrayLike, pairs: Pairs) -> np.ndarray:
        matrix, size = np.array(given, float), len(self.times)
        if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or not np.allclose(matrix.diagonal(), 1):
            raise DataError(
                f"corr_param must be a {size} x {size} correlation matrix, with a row for each time, in order."
            )
        return matrix

    def inverse(self, device: Device, block: Block, parameter: np.ndarray) -> Inverse:
        index = _kept(self._index, device, block)
        # Each pattern's visits move to the front and the identity pads the rest, so that one call factors them all.
        order = np.argsort(~index.patterns, axis=1, kind="stable")[:, : index.longest]
        seen = np.take_along_axis(index.patterns, order, axis=1)
        reordered = parameter[order[:, :, None], order[:, None, :]]
        matrices = np.where(seen[:, :, None] & seen[:, None, :], reordered, np.eye(index.longest))
        try:
            whiteners = np.linalg.inv(np.linalg.cholesky(matrices))
        except np.linalg.LinAlgError:
            raise DataError(
                "The unstructured correlation is not positive definite. That happens with few clusters, or with a "
                "variance that changes over time. Use corr='exchangeable' or 'ar1', or fix it with corr_param=."
            ) from None
        return _whitening(index, device.put(whiteners.ravel())[index.value_cells])

    def _visits(self, block: Block) -> _Visits:
        bounds = cluster_bounds(block)
        cluster = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        place = np.arange(block.rows) - bounds[cluster]
        time = place if block.extra is None else np.searchsorted(self.times, on_host(block.extra))
        seen = np.zeros((len(bounds) - 1, len(self.times)), bool)
        seen[cluster, time] = True
        return _Visits(cluster, place, seen)

    def _index(self, device: Device, block: Block) -> _PatternIndex:
        bounds, (cluster, place, seen) = cluster_bounds(block), self._visits(block)
        longest = int(place.max()) + 1
        # As one string of bits each, the patterns sort far faster than as rows of a matrix.
        bits = np.packbits(seen, axis=1)
        _, examples, pattern = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_index=True, return_inverse=True)

        line_bounds = np.append(0, np.cumsum(place + 1))
        line = np.repeat(np.arange(block.rows), place + 1)  # each entry's
        column = np.arange(len(line)) - line_bounds[line]  # and its member's place in the cluster
        return _PatternIndex(
            bounds=device.put(bounds),
            patterns=seen[examples],
            longest=longest,
            visit_cells=device.put(np.flatnonzero(seen)),
            line_bounds=device.put(line_bounds),
            members=device.put(bounds[cluster[line]] + column),
            value_cells=device.put((pattern[cluster[line]] * longest + place[line]) * longest + column),
        )


def _whitening(index: _NeighbourIndex | _PatternIndex, values: Array) -> Inverse:
    """R^-1 = L'L, for an L with a line for each row."""
    return Inverse(
        diagonal=0.0,
        clusters=len(index.bounds) - 1,
        cluster_bounds=index.bounds,
        line_bounds=index.line_bounds,
        members=index.members,
        values=values,
    )
