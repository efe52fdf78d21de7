"""Leverage scores: exact, or by Lange's Algorithm 1 (a subspace embedding, then a second, narrow projection)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import lines
from gpuirls.backends.protocol import Device
from gpuirls.design.block import Block
from gpuirls.design.draws import scramble
from gpuirls.engine.engine import Engine
from gpuirls.solvers.factor import from_triangle, merge_triangles, triangle_of
from gpuirls.solvers.problem import alias_floor

Terms = Callable[..., tuple[Array, Array]]
_COPIES = 8  # of each row in the sparse embedding; with one, two rows of high leverage may collide


def _keys(block: Block) -> np.ndarray:
    return on_host(block.extra).view(np.uint64)


def _signs(keys: np.ndarray) -> np.ndarray:
    return 1.0 - 2.0 * (keys >> np.uint64(63))


def _sparse_embedding(context: Any, device: Device, block: Block, terms: Terms, size: int, copies: int) -> np.ndarray:
    """Each row is added, with a random sign, to one line in each of `copies` bands."""
    weight, band, bands = terms(context, device, block)[1], -(-size // copies), []
    for copy in range(copies):
        keys = scramble(_keys(block), copy)
        buckets = (keys % np.uint64(band)).astype(np.min_scalar_type(band))
        members = np.argsort(buckets, kind="stable")
        bounds = np.append(0, np.cumsum(np.bincount(buckets, minlength=band)))
        spec = {"bounds": bounds, "members": members, "factor": _signs(keys)[members] / np.sqrt(copies)}
        pieces = lines(device, block, band, weight=weight, **{name: device.put(value) for name, value in spec.items()})
        bands += [on_host(piece) for _, piece in pieces]
    return np.vstack(bands)


def _hadamard_embedding(context: Any, device: Device, block: Block, terms: Terms, size: int, copies: int) -> np.ndarray:
    """Runs of rows each get their own subsampled randomized Hadamard transform, and the results add up."""
    xp, keys, length = device.xp, _keys(block), 1 << (size - 1).bit_length()
    total, signs = xp.zeros((size, device.basis.size)), device.put(_signs(scramble(keys, 0)))
    for rows, piece in lines(device, block, weight=terms(context, device, block)[1], factor=signs, least=length):
        height = 1 << (len(piece) - 1).bit_length()
        mixed, half = xp.zeros((height, piece.shape[1])), height // 2
        mixed[: len(piece)] = piece
        while half:
            pairs = mixed.reshape(-1, 2, half * piece.shape[1])
            difference = pairs[:, 0] - pairs[:, 1]
            pairs[:, 0] += pairs[:, 1]
            pairs[:, 1] = difference
            half //= 2
        rng = np.random.default_rng(int(keys[rows.start]))
        chosen = np.resize(rng.permutation(height), size)
        total += mixed[device.put(chosen)] * device.put(rng.choice([-1.0, 1.0], (size, 1)) / np.sqrt(size))
    return on_host(total)


def projection(engine: Engine, terms: Terms, method: str, factor: float, seed: int) -> np.ndarray:
    """A matrix M such that a row's weight times |x'M|^2 is its leverage, within `factor` for all rows at once."""
    size, room = engine.basis.size, np.log(factor)
    # Laurent and Massart's chi-squared tails for the projection, Davidson and Szarek's singular values for the embedding.
    narrow = int(np.ceil(5 * np.log(200 * engine.rows) / (room / 2) ** 2))
    room /= 2 if narrow < size else 1
    tall = int(np.ceil(((np.sqrt(size) + 3) / -np.expm1(-room / 2)) ** 2))
    if method == "exact" or tall >= engine.rows:
        return _whitener(engine, engine.each(triangle_of, terms, combine=merge_triangles))
    return sketched_projection(engine, terms, method, tall, narrow, seed, _COPIES)


def sketched_projection(
    engine: Engine, terms: Terms, method: str, tall: int, narrow: int, seed: int, copies: int
) -> np.ndarray:
    embedding = _hadamard_embedding if method == "srht" else _sparse_embedding
    whitener = _whitener(engine, merge_triangles(None, engine.each(embedding, terms, tall, copies)))
    rank = whitener.shape[1]
    return (
        whitener
        if narrow >= rank
        else whitener @ np.random.default_rng(seed).standard_normal((rank, narrow)) / np.sqrt(narrow)
    )


def _whitener(engine: Engine, triangle: np.ndarray) -> np.ndarray:
    if not np.isfinite(triangle).all():
        engine.check_finite()
    everything = np.ones(engine.basis.size, bool)
    return from_triangle(triangle, everything, alias_floor(triangle.T @ triangle, engine.basis)).full_root


def scores(device: Device, block: Block, weight: Array, matrix: np.ndarray) -> np.ndarray:
    own, out = device.put(matrix), device.xp.empty(block.rows)
    for rows, piece in lines(device, block):
        out[rows] = ((piece @ own) ** 2).sum(axis=1)
    return on_host(out * weight)
