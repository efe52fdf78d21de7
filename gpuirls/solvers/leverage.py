"""Leverage scores: exact, or by Lange's Algorithm 1 (a subspace embedding, then a second, narrow projection).

A row's leverage is w |x'M|^2, where M whitens the weighted design: M M' = (X'WX)^-1. An embedding S, of few rows, keeps
the length of every vector X b nearly unchanged, so the R of SX gives nearly the same M.
"""

from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls.solvers.aliasing import alias_floor
from gpuirls.solvers.factor import from_triangle
from gpuirls.solvers.qr import merge_triangles, weighted_triangle
from gpuirls_kernels.portable.design import Combinations
from gpuirls_kernels.rows.draws import scramble

_COPIES = 8  # of each row in the sparse embedding; with one, two rows of high leverage may collide
_FAILURE_CHANCE = 1 / 200  # that the projection puts any row out of bounds
_CHI_SQUARED_MARGIN = 5  # Laurent and Massart's tails give 4 to first order
_SINGULAR_VALUE_MARGIN = 3  # standard deviations, in Davidson and Szarek's bound


class Sketch(NamedTuple):
    method: str  # "srht" or "sparse"
    rows: int  # of the embedding
    columns: int  # of the second projection, which is left out if the design is no wider
    seed: int
    copies: int = _COPIES


def projection(engine: Engine, terms: TermsFunction, method: str, factor: float, seed: int) -> np.ndarray:
    """An M that gives every row's leverage within `factor`."""
    size, log_error = engine.basis.size, np.log(factor)
    columns = int(np.ceil(_CHI_SQUARED_MARGIN * np.log(engine.rows / _FAILURE_CHANCE) / (log_error / 2) ** 2))
    embedding_error = log_error / 2 if columns < size else log_error  # the two stages share what is allowed
    rows = int(np.ceil(((np.sqrt(size) + _SINGULAR_VALUE_MARGIN) / -np.expm1(-embedding_error / 2)) ** 2))
    if method == "exact" or rows >= engine.rows:
        return _whitener(engine, weighted_triangle(engine, terms))
    return sketched_projection(engine, terms, Sketch(method, rows, columns, seed))


def sketched_projection(engine: Engine, terms: TermsFunction, sketch: Sketch) -> np.ndarray:
    embedding = _hadamard_embedding if sketch.method == "srht" else _sparse_embedding
    whitener = _whitener(engine, merge_triangles(None, engine.each(embedding, terms, sketch)))
    rank = whitener.shape[1]
    if sketch.columns >= rank:
        return whitener
    return (
        whitener @ np.random.default_rng(sketch.seed).standard_normal((rank, sketch.columns)) / np.sqrt(sketch.columns)
    )


def scores(device: Device, block: Block, weight: Array, whitener: np.ndarray) -> Array:
    """w |x'M|^2"""
    return weight * device.squared_lengths(block, whitener)


def _whitener(engine: Engine, triangle: np.ndarray) -> np.ndarray:
    if not np.isfinite(triangle).all():
        engine.check_finite()
    everything = np.ones(engine.basis.size, bool)
    return from_triangle(triangle, everything, alias_floor(triangle.T @ triangle, engine.basis)).full_root


def _keys(block: Block) -> np.ndarray:
    """The bits of each row's uniform draw."""
    return on_host(block.extra).view(np.uint64)


def _signs(keys: np.ndarray) -> np.ndarray:
    return 1.0 - 2.0 * (keys >> np.uint64(63))


def _sparse_embedding(
    context: object, device: Device, block: Block, terms: TermsFunction, sketch: Sketch
) -> np.ndarray:
    """Each row is added, with a random sign, to one line in each of `copies` bands."""
    (_, weight), band_lines, pieces = terms(context, device, block), -(-sketch.rows // sketch.copies), []
    for copy in range(sketch.copies):
        keys = scramble(_keys(block), np.uint64(copy))
        line_of_row = (keys % np.uint64(band_lines)).astype(np.min_scalar_type(band_lines))  # narrow keys sort by radix
        members = np.argsort(line_of_row, kind="stable")
        bounds = np.append(0, np.cumsum(np.bincount(line_of_row, minlength=band_lines)))
        band = Combinations(*map(device.put, (bounds, members, _signs(keys)[members] / np.sqrt(sketch.copies))))
        pieces += [on_host(piece) for _, piece in lines(device, block, band, weight)]
    return np.vstack(pieces)


def _hadamard_embedding(
    context: object, device: Device, block: Block, terms: TermsFunction, sketch: Sketch
) -> np.ndarray:
    """Runs of rows each get their own subsampled randomized Hadamard transform, and the results add up."""
    (_, weight), keys, size = terms(context, device, block), _keys(block), sketch.rows
    signed = Combinations(factors=device.put(_signs(scramble(keys, np.uint64(0)))))
    total = device.xp.zeros((size, device.basis.size))
    for rows, piece in lines(device, block, signed, weight, least=_power_of_two_from(size)):
        mixed, rng = _hadamard_transform(device, piece), np.random.default_rng(int(keys[rows.start]))
        chosen = np.resize(rng.permutation(len(mixed)), size)
        total += mixed[device.put(chosen)] * device.put(rng.choice([-1.0, 1.0], (size, 1)) / np.sqrt(size))
    return on_host(total)


def _power_of_two_from(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _hadamard_transform(device: Device, piece: Array) -> Array:
    """Of the columns, padded with zeros: by butterflies, each of which turns (a, b) into (a + b, a - b)."""
    mixed = device.xp.zeros((_power_of_two_from(len(piece)), piece.shape[1]))
    mixed[: len(piece)] = piece
    half = len(mixed) // 2
    while half:
        pairs = mixed.reshape(-1, 2, half * piece.shape[1])
        difference = pairs[:, 0] - pairs[:, 1]
        pairs[:, 0] += pairs[:, 1]
        pairs[:, 1] = difference
        half //= 2
    return mixed
