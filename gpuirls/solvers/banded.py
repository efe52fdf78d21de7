"""Least squares under a banded weight matrix, decomposed by rows or by columns (Chen, section 3.1).

With each row's own weight w, the residuals r and the banded matrix B, let Z = sqrt(w) [X, r]. All that IRLS needs is

    Z'BZ = [[Gram,   score         ],
            [score', sum of squares]]

B is held as a table of its diagonals: table[k, i] is B[i, i + k].
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines, predictor, sums_of_terms
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram, Sums
from gpuirls.design.banded import Banded, multiply
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine, Local
from gpuirls.errors import DataError
from gpuirls.ranks import add
from gpuirls.solvers.problem import Facts, Point, Problem, Qr
from gpuirls_kernels.portable.design import Combinations
from gpuirls_kernels.rows import Nothing

# The diagonal is raised by this share and this amount before B is tested, so that a semidefinite one passes.
_JITTER, _TINY = 1e-9, 1e-300
_ROWS_A_COLUMN = 4  # in a piece of Z, at least, as each adds a whole Gram to the total
_LEAST_ROWS = 1024  # in one product of columns; with fewer, the band's overlap and the calls would cost the most


class Weighed(NamedTuple):
    """A rank's rows, as a model weighs them."""

    residuals: np.ndarray
    weights: np.ndarray
    matrix: Banded


@dataclass
class Coupling:
    """What one rank knows of the weight matrix."""

    weigh: Callable[[np.ndarray, np.ndarray, Banded], Weighed]  # of eta, y and the prior matrix
    prior: Banded = field(default_factory=lambda: Banded([1.0]))
    following: int = 0  # rows on later ranks
    checked: bool = False  # the first matrix has been found positive definite
    columns: dict[int, np.ndarray] = field(default_factory=dict)  # by columns: the groups that this rank's tiles need


class BandedProblem(Problem):
    """The engine's context must be a `Coupling`."""

    def __init__(self, engine: Engine, decomposition: str, linear: bool = False) -> None:
        """`linear` says that the weights do not depend on the coefficients."""
        super().__init__(engine, facts=Facts(linear=linear, monotone=linear, qr=Qr.NEVER))
        self.by_rows = decomposition == "rows"
        self.count = engine.count_observations(columns=False)  # which were checked as they were put in order
        if not self.by_rows:
            engine.call(_distribute_columns)
            engine.log("distribute columns")

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        product = self._product(beta, gram)
        squares, score = float(product[-1, -1]), product[:-1, -1]
        symmetric = (product[:-1, :-1] + product[:-1, :-1].T) / 2 if gram else None
        # Each rank has tested only its own part of B. At zero, the sum of squares is y'By over all of it.
        if squares < 0 and self.facts.linear and not beta.any():
            raise DataError("The banded weight matrix must be positive definite, and this one is not.")
        sums = Sums(self.count, loss=squares / 2, squares=squares, own=Nothing(), score=score, gram=symmetric)
        return Point(beta, sums, loss=None, residual_squares=abs(squares))

    def _product(self, beta: np.ndarray, gram: Gram) -> np.ndarray:
        """Z'BZ. Without a Gram, only its last column holds."""
        if self.by_rows:
            return self.engine.call(_by_rows, beta, gram).product
        product = np.zeros((len(beta) + 1, len(beta) + 1))
        for rows, columns, values in self.engine.call(_by_columns, beta, gram):
            product[np.ix_(rows, columns)] = values
            product[np.ix_(columns, rows)] = values.T
        return product


class _Weighting(NamedTuple):
    """Of consecutive rows."""

    residuals: np.ndarray  # times sqrt(w): the last column of Z
    weights: np.ndarray
    table: np.ndarray


def _weigh_rank(local: Local, beta: np.ndarray) -> _Weighting:
    def eta_and_y(device: Device, block: Block) -> list[np.ndarray]:
        return [np.array([on_host(predictor(device, block, beta)), on_host(block.y)])]

    coupling: Coupling = local.context
    found = local.backend.each(eta_and_y, add)
    if not found:
        return _Weighting(np.zeros(0), np.zeros(0), np.zeros((1, 0)))
    eta, y = np.hstack(found)
    residuals, weights, matrix = coupling.weigh(eta, y, coupling.prior)
    table = matrix.table(len(residuals), coupling.following)
    if not coupling.checked:
        coupling.checked = True
        _require_positive_definite(table)
    return _Weighting(residuals * np.sqrt(weights), weights, table)


def _require_positive_definite(table: np.ndarray) -> None:
    try:
        scipy.linalg.cholesky_banded(np.vstack([table[:1] * (1 + _JITTER) + _TINY, table[1:]]), lower=True)
    except (ValueError, np.linalg.LinAlgError):
        raise DataError("The banded weight matrix must be finite and positive definite, and this one is not.") from None


def _places(block: Block) -> slice:
    """Of its rows, among the rank's."""
    return slice(block.origin.rows[0], block.origin.rows[0] + block.rows)


# By rows: each rank has a run of rows, and neighbouring runs exchange only the band's edge.


@dataclass(frozen=True)
class Run:
    """Consecutive rows: their own Z'BZ, and the rows at each end, which B couples to their neighbours."""

    product: np.ndarray
    head: np.ndarray  # the first rows of Z, as many as the bandwidth
    tail: np.ndarray  # and the last
    tail_table: np.ndarray  # the tail's columns of B's table

    def __add__(self, later: "Run") -> "Run":
        """The edges ride up the same tree as the sums. With the corner C of B between them, they add T'CH + H'C'T."""
        bandwidth = len(self.tail_table) - 1
        corner = np.zeros((len(self.tail), len(later.head)))
        for i, j in np.ndindex(corner.shape):
            distance = len(self.tail) - i + j
            if distance <= bandwidth:
                corner[i, j] = self.tail_table[distance, i]
        wanted = slice(-self.product.shape[1], None)  # every column, or the residuals alone
        across = self.tail.T @ corner @ later.head[:, wanted] + later.head.T @ corner.T @ self.tail[:, wanted]

        # A run may be shorter than the band is wide, so each edge can draw on both.
        head = np.vstack([self.head, later.head])[:bandwidth]
        tails, tables = np.vstack([self.tail, later.tail]), np.hstack([self.tail_table, later.tail_table])
        start = max(len(tails) - bandwidth, 0)
        return Run(self.product + later.product + across, head, tails[start:], tables[:, start:])


def _by_rows(local: Local, beta: np.ndarray, gram: Gram) -> Run | None:
    weighting = _weigh_rank(local, beta)

    def run_of(device: Device, block: Block) -> Run:
        return _run_of(device, block, _Weighting(*(part[..., _places(block)] for part in weighting)), gram)

    return local.backend.each(run_of, add)


def _run_of(device: Device, block: Block, weighting: _Weighting, gram: Gram) -> Run:
    """The last column of Z'BZ takes one sweep, as X' (sqrt(w) B r)."""
    residuals, weights, table = weighting
    edge = min(len(table) - 1, block.rows)
    coupled = multiply(table, residuals[:, None])[:, 0]
    score = sums_of_terms(device, block, device.put(np.sqrt(weights) * coupled), None, Gram.NONE).score
    product = np.append(score, residuals @ coupled)[:, None]
    if gram:
        product = np.hstack([np.vstack([_banded_gram(device, block, weighting), score]), product])

    def rows_of_z(rows: slice) -> np.ndarray:
        members = Combinations(members=device.put(np.arange(rows.start, rows.stop)))
        pieces = [on_host(piece) for _, piece in lines(device, block, members, device.put(weights))] if edge else []
        return np.column_stack([np.vstack([np.empty((0, len(score))), *pieces]), residuals[rows]])

    head, tail = slice(0, edge), slice(block.rows - edge, block.rows)
    return Run(product, rows_of_z(head), rows_of_z(tail), table[:, tail])


def _banded_gram(device: Device, block: Block, weighting: _Weighting) -> np.ndarray:
    """With B = LL', it is the Gram of the rows L' sqrt(w) X, which takes half the work of a general product.

    A B that is only semidefinite has no such L. With its diagonal D and the rest U of its upper triangle, the result
    is then X' sqrt(w) (D + 2U) sqrt(w) X, whose symmetric part is the Gram.
    """
    table, weights, size = weighting.table[: block.rows], device.put(weighting.weights), device.basis.size

    def pieces(upper_band: np.ndarray) -> Iterator[Array]:
        found = lines(device, block, _as_combinations(device, upper_band), weights, least=_ROWS_A_COLUMN * size)
        return (piece for _, piece in found)

    try:
        lower = scipy.linalg.cholesky_banded(table, lower=True, check_finite=False)
        pairs = ((piece, piece) for piece in pieces(lower))
    except np.linalg.LinAlgError:
        pairs = (
            pair
            for pair in zip(pieces(np.ones_like(table[:1])), pieces(np.vstack([table[:1], 2 * table[1:]])), strict=True)
        )
    total = device.xp.zeros((size, size))
    for left, right in pairs:
        total += left.T @ right
    return on_host(total)


def _as_combinations(device: Device, upper_band: np.ndarray) -> Combinations:
    """The matrix whose entry [i, i + k] is upper_band[k, i], less any entries past its last column."""
    width, rows = upper_band.shape
    members = np.arange(rows)[:, None] + np.arange(width)
    factors = np.where(members < rows, upper_band.T, 0.0)
    bounds = np.arange(0, members.size + 1, width)
    return Combinations(*map(device.put, (bounds, np.minimum(members, rows - 1).ravel(), factors.ravel())))


# By columns: each rank has all of B and some whole columns, so its tiles of Z'BZ are final and are only gathered.


class _Tile(NamedTuple):
    rows: np.ndarray  # its places in Z'BZ
    columns: np.ndarray
    values: np.ndarray


class _Tiling:
    """The fewest groups of columns that give each rank a tile of the Gram's lower triangle."""

    def __init__(self, size: int, ranks: int) -> None:
        count = next(count for count in itertools.count(1) if count * (count + 1) // 2 >= ranks or count == size)
        self.groups = np.array_split(np.arange(size), count)
        self._pairs = [(left, right) for left in range(count) for right in range(left + 1)]
        self._ranks = ranks

    def pairs_of(self, rank: int) -> list[tuple[int, int]]:
        """The two groups of each tile that is dealt to this rank."""
        return self._pairs[rank :: self._ranks]


def _distribute_columns(local: Local) -> None:
    """Every rank sends its rows of each group to the ranks that need that group."""
    comm = local.comm
    tiling = _Tiling(len(local.data.layout.names), comm.size)

    def parcels() -> dict[int, dict[int, np.ndarray]]:
        if not local.data.rows:
            return {}
        by_group = [np.empty((local.data.rows, len(group))) for group in tiling.groups]

        def fill(device: Device, block: Block) -> None:
            for rows, piece in lines(device, block):
                host = on_host(piece)
                for columns, group in zip(by_group, tiling.groups, strict=True):
                    columns[_places(block)][rows] = host[:, group[0] : group[-1] + 1]

        local.backend.each(fill, add)
        return {
            rank: {group: by_group[group] for pair in tiling.pairs_of(rank) for group in pair}
            for rank in range(comm.size)
        }

    received = list(comm.exchange(comm.together(parcels, "the columns"), "the columns").values())
    if len(received) == 1:
        local.context.columns = received[0]
    else:  # popping frees each group's parts as soon as they are joined
        groups = list(received[0])
        local.context.columns = {group: np.vstack([parcel.pop(group) for parcel in received]) for group in groups}


def _by_columns(local: Local, beta: np.ndarray, gram: Gram) -> list[_Tile]:
    comm, columns = local.comm, local.context.columns
    shares = comm.share(lambda: [_weigh_rank(local, beta)], "the weights")
    shares = [share for share in shares if len(share.residuals)]
    weighting = _Weighting(*(np.hstack(parts) for parts in zip(*shares, strict=True)))
    tiling, last = _Tiling(len(beta), comm.size), np.array([len(beta)])

    def tiles(device: Device) -> list[_Tile]:
        coupled = multiply(weighting.table, weighting.residuals[:, None])
        found = [_Tile(last, last, weighting.residuals @ coupled)] if comm.leads else []
        for left, right in tiling.pairs_of(comm.rank):
            places = tiling.groups[left]
            if gram:
                values = _tile_values(device, weighting, columns[left], columns[right])
                found.append(_Tile(places, tiling.groups[right], values))
            if left == right:  # a group's score goes with its tile on the diagonal
                found.append(_Tile(places, last, columns[left].T @ (np.sqrt(weighting.weights)[:, None] * coupled)))
        return found

    return local.backend.alone(tiles)


def _tile_values(device: Device, weighting: _Weighting, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left' sqrt(w) B sqrt(w) right"""

    def weighted(columns: np.ndarray, rows: slice) -> Array:
        return device.put(columns[rows] * np.sqrt(weighting.weights[rows, None]))

    width, bandwidth = right.shape[1], len(weighting.table) - 1
    step = max(_LEAST_ROWS, device.scratch_bytes // (np.dtype(float).itemsize * width))
    total = device.xp.zeros((left.shape[1], width))
    for start in range(0, len(left), step):
        with_neighbours = slice(max(start - bandwidth, 0), start + step + bandwidth)
        product = multiply(device.put(weighting.table[:, with_neighbours]), weighted(right, with_neighbours))
        total += weighted(left, slice(start, start + step)).T @ product[start - with_neighbours.start :][:step]
    return on_host(total)
