"""Least squares under a banded weight matrix, decomposed by rows or by columns (Chen, section 3.1)."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from gpuirls.arrays import on_host
from gpuirls.backends.dense import lines, predictor
from gpuirls.backends.protocol import PREDICTOR, Device, Gram, Request, Sums
from gpuirls.design.banded import Banded, multiply
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine, Local
from gpuirls.errors import DataError
from gpuirls.ranks import add
from gpuirls.solvers.problem import Point, Problem


@dataclass
class Coupling:
    """One rank's part. `weigh(eta, y, prior)` gives its rows' residuals, their own weights, and W."""

    weigh: Callable[[np.ndarray, np.ndarray, Banded], tuple[np.ndarray, np.ndarray, Banded]]
    prior: Any = None
    following: int = 0  # rows on later ranks
    checked: bool = False
    columns: dict[int, Any] = field(default_factory=dict)  # by columns: the groups that this rank's blocks need


@dataclass(frozen=True)
class Run:
    """Consecutive rows: their product with W, and the edges by which they couple to their neighbours."""

    product: np.ndarray
    head: np.ndarray
    tail: np.ndarray
    reach: np.ndarray  # the tail's columns of W's table

    def __add__(self, later: "Run") -> "Run":
        """Only the band's edge travels, and it rides up the same tree as the sums."""
        band, right = len(self.reach) - 1, self.product.shape[1]
        corner = np.zeros((len(self.tail), len(later.head)))
        for i, j in np.ndindex(corner.shape):
            if (k := len(self.tail) - i + j) <= band:
                corner[i, j] = self.reach[k, i]
        across = self.tail.T @ corner @ later.head[:, -right:] + later.head.T @ corner.T @ self.tail[:, -right:]
        head, tail = np.vstack([self.head, later.head])[:band], np.vstack([self.tail, later.tail])
        last = max(len(tail) - band, 0)
        return Run(
            self.product + later.product + across, head, tail[last:], np.hstack([self.reach, later.reach])[:, last:]
        )


def _weighed(local: Local, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def vectors(device: Device, block: Block) -> list[np.ndarray]:
        return [np.array([on_host(predictor(device, block, beta)), on_host(block.y)])]

    coupling, found = local.context, local.backends[1].each(vectors, add)
    if not found:
        return np.zeros(0), np.zeros(0), np.zeros((1, 0))
    residual, weight, matrix = coupling.weigh(*np.hstack(found), coupling.prior)
    table = matrix.table(len(residual), coupling.following)
    if not coupling.checked:
        coupling.checked = True
        try:
            scipy.linalg.cholesky_banded(np.vstack([table[:1] * (1 + 1e-9) + 1e-300, table[1:]]), lower=True)
        except (ValueError, np.linalg.LinAlgError):
            raise DataError(
                "The banded weight matrix must be finite and positive definite, and this one is not."
            ) from None
    return residual * np.sqrt(weight), weight, table


def _by_rows(local: Local, beta: np.ndarray, gram: Gram) -> Run | None:
    residual, weight, table = _weighed(local, beta)
    band = len(table) - 1

    def runs(device: Device, block: Block) -> Run:
        own, total = slice(block.origin.rows[0], block.origin.rows[-1] + 1), None
        for rows, piece in lines(device, block, weight=device.put(weight[own]), least=4 * device.basis.size):
            piece = device.xp.concatenate([piece, device.put(residual[own][rows])[:, None]], axis=1)
            near, last = table[:, own][:, rows], max(len(piece) - band, 0)
            product = piece.T @ multiply(device.put(near), piece if gram else piece[:, -1:])
            head, tail = on_host(piece[:band]).copy(), on_host(piece[last:]).copy()
            total = add(total, Run(on_host(product), head, tail, near[:, last:]))
        return total  # type: ignore[return-value]

    return local.backends[1].each(runs, add)


def _deal_blocks(size: int, ranks: int) -> tuple[list[np.ndarray], list[tuple[int, int]]]:
    """Groups of columns, and the Gram's lower blocks. Block i goes to rank i % ranks."""
    groups = next(count for count in itertools.count(1) if count * (count + 1) // 2 >= ranks or count == size)
    return np.array_split(np.arange(size), groups), [(a, b) for a in range(groups) for b in range(a + 1)]


def _distribute_columns(local: Local) -> None:
    comm, backend = local.comm, local.backends[1]
    groups, blocks = _deal_blocks(len(local.data.layout.names), comm.size)

    def parcels() -> dict[int, Any]:
        own = [np.empty((local.data.rows, len(group))) for group in groups if local.data.rows]

        def fill(device: Device, block: Block) -> None:
            for rows, piece in lines(device, block):
                host = on_host(piece)
                for columns, group in zip(own, groups, strict=True):
                    columns[block.origin.rows[0] :][rows] = host[:, group[0] : group[-1] + 1]

        backend.each(fill, add)
        return {
            rank: {g: own[g] for block in blocks[rank :: comm.size] for g in block} for rank in range(comm.size) if own
        }

    received = list(comm.exchange(comm.together(parcels, "the columns"), "the columns").values())
    local.context.columns = (
        received[0]
        if len(received) == 1
        else {g: np.vstack([parcel.pop(g) for parcel in received]) for g in list(received[0])}
    )


def _by_columns(local: Local, beta: np.ndarray, gram: Gram) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Every rank holds all of W and whole columns, so its blocks are final and are only gathered."""
    comm, size, columns = local.comm, len(beta), local.context.columns
    shares = [share for share in comm.share(lambda: [_weighed(local, beta)], "the weights") if len(share[0])]
    residual, weight, table = (np.hstack(part) for part in zip(*shares, strict=True))
    groups, blocks = _deal_blocks(size, comm.size)
    last, band = np.array([size]), len(table) - 1

    def product(device: Device, left: np.ndarray, right: np.ndarray, right_weight: bool) -> np.ndarray:
        total, step = (
            device.xp.zeros((left.shape[1], right.shape[1])),
            max(1024, device.scratch_bytes // (8 * right.shape[1])),
        )
        for start in range(0, len(left), step):
            wide, rows = slice(max(start - band, 0), start + step + band), slice(start, start + step)
            piece = right[wide] * np.sqrt(weight[wide, None]) if right_weight else right[wide]
            moved = multiply(device.put(table[:, wide]), device.put(piece))[start - wide.start :][:step]
            total += device.put(left[rows] * np.sqrt(weight[rows, None])).T @ moved
        return on_host(total)

    def own(device: Device) -> list[Any]:
        found = [(last, last, residual @ multiply(table, residual[:, None]))] if comm.leads else []
        for a, b in blocks[comm.rank :: comm.size]:
            found += [(groups[a], groups[b], product(device, columns[a], columns[b], True))] if gram else []
            found += [(groups[a], last, product(device, columns[a], residual[:, None], False))] if a == b else []
        return found

    return local.backends[1].alone(own)


class BandedProblem(Problem):
    has_qr = False

    def __init__(self, engine: Engine, decomposition: str) -> None:
        super().__init__(engine, PREDICTOR)
        self.by_rows = decomposition == "rows"
        self.count = engine.sweep(Request(PREDICTOR, np.zeros(self.basis.size))).count
        if not self.by_rows:
            engine.call(_distribute_columns)
            engine.log("distribute columns")

    def evaluate(self, beta: np.ndarray, gram: Gram) -> Point:
        if self.by_rows:
            product = self.engine.call(_by_rows, beta, gram).product
        else:
            product = np.zeros((len(beta) + 1,) * 2)
            for rows, columns, block in self.engine.call(_by_columns, beta, gram):
                product[np.ix_(rows, columns)], product[np.ix_(columns, rows)] = block, block.T
        squares, square = float(product[-1, -1]), (product[:-1, :-1] + product[:-1, :-1].T) / 2 if gram else None
        if squares < 0 and self.linear and not beta.any():
            raise DataError("The banded weight matrix must be positive definite, and this one is not.")
        return Point(
            beta, Sums(squares / 2, squares, 0, 0, self.count, 0, product[:-1, -1], square), None, abs(squares)
        )
