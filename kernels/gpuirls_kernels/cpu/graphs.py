"""The graph in which rows link the levels of two factors: its connected sets, and an approximate factor of its Laplacian.

Eliminating a vertex links its d neighbours in a clique of d^2 edges. A random tree of d - 1 edges has the same
expectation, so the graph never grows (Kyng and Sachdeva, 2016; Gao, Kyng and Spielman, 2023).
"""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I32, I64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import advance

# Knuth's linear congruential generator. The seed is fixed, so a repeated fit gives the same bits.
_MULTIPLIER, _INCREMENT = 6364136223846793005, 1442695040888963407
_DROPPED_BITS, _DRAWS = 20, 2**40
_NO_EDGE = -1
_GAP_RATIO = 3  # of Shell's sort


def _root(parents: I32, vertex: int) -> int:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


@factory
def unite() -> Kernel:
    """Joins the sets at the two ends of each edge. A set's root is its least vertex, so a parent precedes its child."""

    def kernel(edges: int, first: I32, second: I32, parents: I32) -> None:
        for edge in range(edges):
            one, other = _root(parents, first[edge]), _root(parents, second[edge])
            parents[max(one, other)] = min(one, other)

    return kernel


@factory
def flatten() -> Kernel:
    """Makes each vertex's parent its root."""

    def kernel(vertices: int, parents: I32) -> None:
        for vertex in range(vertices):
            parents[vertex] = parents[parents[vertex]]

    return kernel


class Edges(NamedTuple):
    first: I32
    second: I32
    weights: F64


class Star(NamedTuple):
    """Room for one vertex's neighbours. Each array has a place for every vertex, and one more."""

    neighbours: I32
    weights: F64
    remaining: F64  # the weight from each neighbour on
    place: I32  # of each vertex among the neighbours. It is believed only if it leads back to the vertex.


def _add_neighbour(star: Star, count: int, vertex: int, weight: float) -> int:
    """Gives the new count."""
    place = star.place[vertex]
    if place < count and star.neighbours[place] == vertex:
        star.weights[place] += weight
        return count
    star.place[vertex], star.neighbours[count], star.weights[count] = count, vertex, weight
    return count + 1


def _sort_by_weight(star: Star, count: int) -> None:
    gap = 1
    while gap * _GAP_RATIO < count:
        gap = gap * _GAP_RATIO + 1
    while gap:
        for last in range(gap, count):
            vertex, weight, at = star.neighbours[last], star.weights[last], last
            while at >= gap and star.weights[at - gap] > weight:
                star.neighbours[at], star.weights[at] = star.neighbours[at - gap], star.weights[at - gap]
                at -= gap
            star.neighbours[at], star.weights[at] = vertex, weight
        gap //= _GAP_RATIO


def _sample_tree(star: Star, count: int, seed: int, tree: Edges) -> int:
    """Links each neighbour to a heavier one, drawn by weight, with  w * (the weight of the heavier) / (that of all).

    Gives the next seed.
    """
    _sort_by_weight(star, count)
    star.remaining[count] = 0.0
    for at in range(count - 1, -1, -1):
        star.remaining[at] = star.remaining[at + 1] + star.weights[at]
    for at in range(count - 1):
        seed = seed * _MULTIPLIER + _INCREMENT
        drawn = star.remaining[at + 1] * (((seed >> _DROPPED_BITS) & (_DRAWS - 1)) / _DRAWS)
        low, high = at + 1, count - 1
        while low < high:  # the last neighbour whose remaining weight is above the draw
            middle = (low + high + 1) >> 1
            low, high = (middle, high) if star.remaining[middle] > drawn else (low, middle - 1)
        tree.first[at], tree.second[at] = star.neighbours[at], star.neighbours[low]
        tree.weights[at] = star.weights[at] * (star.remaining[at + 1] / star.remaining[0])
    return seed


@factory
def eliminate_groups() -> Kernel:
    """The edges that are left among the `levels` of the rows, once each group of rows is eliminated."""

    def kernel(groups: int, bounds: I64, levels: I32, weights: F64, star: Star, edges: Edges, found: I64) -> None:
        seed, found[0] = groups, 0
        for group in range(groups):
            count = 0
            for row in range(bounds[group], bounds[group + 1]):
                if weights[row] > 0.0:
                    count = _add_neighbour(star, count, levels[row], weights[row])
            if count > 1:
                at = found[0]
                tree = Edges(advance(edges.first, at), advance(edges.second, at), advance(edges.weights, at))
                seed = _sample_tree(star, count, seed, tree)
                found[0] += count - 1

    return kernel


class Lists(NamedTuple):
    """Each edge is listed at its lesser end, which is eliminated first."""

    heads: I64  # each vertex's first edge
    following: I64  # each edge's next


class Triangle(NamedTuple):
    """The factor I - N of  L = (I - N) diag(pivots) (I - N)'.  N is held by columns."""

    starts: I64
    rows: I32
    shares: F64
    pivots: F64


def _list_edge(edges: Edges, lists: Lists, edge: int, one: int, other: int, weight: float) -> None:
    lesser = min(one, other)
    edges.second[edge], edges.weights[edge] = max(one, other), weight
    lists.following[edge], lists.heads[lesser] = lists.heads[lesser], edge


@factory
def factorize() -> Kernel:
    """Eliminates the vertices in order, and spoils `edges`. If the factor outgrows `room`, its last start says so."""

    def kernel(
        vertices: int, size: int, edges: Edges, lists: Lists, star: Star, tree: Edges, room: int, factor: Triangle
    ) -> None:
        for vertex in range(vertices):
            lists.heads[vertex] = _NO_EDGE
        for edge in range(size):
            _list_edge(edges, lists, edge, edges.first[edge], edges.second[edge], edges.weights[edge])
        seed, used = vertices, 0
        for vertex in range(vertices):
            count, total, edge = 0, 0.0, lists.heads[vertex]
            while edge != _NO_EDGE:
                if edges.weights[edge] > 0.0:
                    count = _add_neighbour(star, count, edges.second[edge], edges.weights[edge])
                    total += edges.weights[edge]
                edge = lists.following[edge]
            factor.starts[vertex], factor.pivots[vertex] = used, total
            for at in range(count if used + count <= room else 0):
                factor.rows[used + at], factor.shares[used + at] = star.neighbours[at], star.weights[at] / total
            used += count
            seed, edge = _sample_tree(star, count, seed, tree), lists.heads[vertex]
            for at in range(count - 1):  # the new edges take the places of the old
                following = lists.following[edge]
                _list_edge(edges, lists, edge, tree.first[at], tree.second[at], tree.weights[at])
                edge = following
        factor.starts[vertices] = used

    return kernel


@factory
def solve() -> Kernel:
    """Solves L x = b in place, for `width` columns. A vertex whose pivot is zero is held at zero."""

    def kernel(vertices: int, factor: Triangle, width: int, x: F64) -> None:
        for vertex in range(vertices):
            own, pivot = advance(x, vertex * width), factor.pivots[vertex]
            for entry in range(factor.starts[vertex], factor.starts[vertex + 1]):
                later = advance(x, factor.rows[entry] * width)
                for column in range(width):
                    later[column] += factor.shares[entry] * own[column]
            for column in range(width):
                own[column] = own[column] / pivot if pivot > 0.0 else 0.0
        for vertex in range(vertices - 1, -1, -1):
            own = advance(x, vertex * width)
            for entry in range(factor.starts[vertex], factor.starts[vertex + 1]):
                later = advance(x, factor.rows[entry] * width)
                for column in range(width):
                    own[column] += factor.shares[entry] * later[column]

    return kernel
