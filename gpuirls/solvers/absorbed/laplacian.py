"""The shared factors' system S, and its preconditioners.

The levels' weights serve where the panel is well connected. Where few groups link the levels, as when few workers
change firms, that would take thousands of steps. Each factor's own block of S is a graph's Laplacian, so it is then
factored approximately. An old factor is kept until it too is slow.
"""

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.design.block import run_bounds
from gpuirls.engine.panel import Panel
from gpuirls.engine.piece import Piece
from gpuirls.solvers.absorbed.conjugate import conjugate_gradients
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu import graphs
from gpuirls_kernels.cpu.graphs import Edges, Lists, Star, Triangle

_FEW_LEVELS = 32  # conjugate gradients are done with these in as many steps, however they are linked
_USUAL_FILL = 8  # entries of the factor, for each edge
_ROWS_AN_EDGE = 20  # with more, a step on the graph costs a small part of a pass
_ON_THE_GRAPH = 3e-2  # the share of such a solution that may be error
_LOST_PIVOT = 1e-13  # of its level's weight. It would only magnify rounding.


def _new_edges(count: int) -> Edges:
    return Edges(np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count))


def _new_star(vertices: int) -> Star:
    size = vertices + 1
    return Star(np.empty(size, np.int32), np.empty(size), np.empty(size), np.zeros(size, np.int32))


def _edges_among(piece: Piece, key: str, levels: int) -> list[Edges]:
    keys, edges, found = piece.keys(), _new_edges(piece.rows), np.zeros(1, np.int64)
    bounds, weights = run_bounds(keys[piece.factors.largest]), on_host(piece.weights.get())
    cpu.load(graphs.eliminate_groups())(len(bounds) - 1, bounds, keys[key], weights, _new_star(levels), edges, found)
    return [Edges(*(array[: found[0]].copy() for array in edges))]


class Laplacian:
    """One factor's, with an approximate factor. Levels with few neighbours come first, which keeps that small."""

    def __init__(self, panel: Panel, key: str, level_weights: np.ndarray) -> None:
        import scipy.sparse  # slow to load, and most fits never need it

        levels = len(level_weights)
        first, second, weights = map(np.concatenate, zip(*panel.each(_edges_among, key, levels), strict=True))
        ends = np.minimum(first, second), np.maximum(first, second)
        graph = scipy.sparse.coo_array((weights, ends), shape=(levels, levels)).tocsr().tocoo()  # repeats are added up
        degrees = np.bincount(graph.row, minlength=levels) + np.bincount(graph.col, minlength=levels)
        self._order = np.lexsort([np.random.default_rng(0).random(levels), degrees])
        place = self._order.argsort().astype(np.int32)

        room = _USUAL_FILL * graph.nnz
        while True:
            factor = Triangle(
                np.empty(levels + 1, np.int64), np.empty(room, np.int32), np.empty(room), np.empty(levels)
            )
            edges = Edges(place[graph.row], place[graph.col], graph.data.copy())
            lists = Lists(np.empty(levels, np.int64), np.empty(graph.nnz, np.int64))
            cpu.load(graphs.factorize())(
                levels, graph.nnz, edges, lists, _new_star(levels), _new_edges(levels), room, factor
            )
            if factor.starts[-1] <= room:
                break
            room = int(factor.starts[-1])
        factor.pivots[factor.pivots < _LOST_PIVOT * level_weights[self._order]] = 0.0
        self._factor, self._place = factor, place
        links = scipy.sparse.csr_array((graph.data, (place[graph.row], place[graph.col])), shape=graph.shape)
        links = links + links.T
        self._laplacian = (scipy.sparse.diags_array(links.sum(axis=1)) - links).tocsr()
        self._is_small = _ROWS_AN_EDGE * graph.nnz < panel.engine.rows

    def product(self, directions: np.ndarray) -> np.ndarray:
        return self._laplacian @ directions

    def preconditioned(self, residuals: np.ndarray) -> np.ndarray:
        solved = np.array(residuals, order="C")
        cpu.load(graphs.solve())(len(solved), self._factor, solved.shape[1], solved)
        return solved

    def improve_preconditioner(self) -> bool:
        return False

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Roughly. Where the graph is far smaller than the rows, steps on it alone spare passes over those."""
        in_order = residuals.take(self._order, axis=0)
        if not self._is_small:
            return self.preconditioned(in_order).take(self._place, axis=0)
        solved = conjugate_gradients(
            self, in_order, lambda progress: progress.left <= _ON_THE_GRAPH**2 * progress.gained
        )
        return solved.solution.take(self._place, axis=0)


def _negative_product(piece: Piece, directions: Array, sums: Array) -> None:
    piece.demean(directions, None, sums)


class SharedSystem:
    """Under the weights that the panel's pieces hold."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._factors: dict[int, Laplacian] = {}
        self.reweigh(panel.zeros())

    def reweigh(self, level_weights: np.ndarray) -> None:
        self._level_weights, self._is_factor_current = level_weights, False
        self.level_shares = np.divide(1, level_weights, out=np.zeros(len(level_weights)), where=level_weights > 0)

    def product(self, directions: np.ndarray) -> np.ndarray:
        return -self._panel.by_level(_negative_product, directions)[0]

    def preconditioned(self, residuals: np.ndarray) -> np.ndarray:
        solved = residuals * self.level_shares[:, None]
        for index, factor in self._factors.items():
            places = self._panel.factors.places(index)
            solved[places] = factor.solve(residuals[places])
        return solved

    def improve_preconditioner(self) -> bool:
        factors = self._panel.factors
        large = np.flatnonzero(np.diff(factors.starts) > _FEW_LEVELS).tolist()
        if self._is_factor_current or not large:
            return False
        self._is_factor_current = True
        self._factors = {
            index: Laplacian(self._panel, factors.shared[index], self._level_weights[factors.places(index)])
            for index in large
        }
        return True
