"""What a fit remembers of its response and weights, so that two fits can be known to be of the same observations."""

import zlib
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import Array, current_gpu, dot, load_cupy, on_host
from gpuirls.design.block import Block
from gpuirls.design.local_rows import LocalRows, Response
from gpuirls.design.trials import loglikelihood_shift
from gpuirls.ranks import Comm

_RUN = 2**15  # rows whose second sum finds them still in cache
_FIRST_ROWS = 256  # no chunk is shorter


class Observations(NamedTuple):
    """Sums that do not depend on the rows' order or their split. Frequencies count as repeated rows."""

    weight: float  # sum of w
    weight_squares: float
    response: float  # sum of w y
    response_squares: float
    censoring: dict[str, float]  # the option that gave events or upper bounds -> their weighted sum
    first_rows: int  # a checksum of the first responses, in order


class ObservedSums(NamedTuple):
    """`Observations`' first four members, over all ranks."""

    weight: float
    weight_squares: float
    response: float
    response_squares: float


def _finite(xp: ModuleType, bounds: Array) -> Array:
    return xp.where(xp.isfinite(bounds), bounds, np.pi * xp.sign(bounds))  # any number will do that data rarely has


def _run_sums(y: Array, censoring: Array | None, weights: Array | None, total_weight: Array | None) -> list[float]:
    """`Observations`' first five members."""
    if total_weight is None:
        return [len(y), len(y), float(y.sum()), dot(y, y), 0.0 if censoring is None else float(censoring.sum())]
    weight, weighted = float(total_weight.sum()), total_weight * y
    weight_squares = weight if weights is None else dot(total_weight, weights)
    censored = 0.0 if censoring is None else dot(total_weight, censoring)
    return [weight, weight_squares, float(weighted.sum()), dot(weighted, y), censored]


def _block_sums(block: Block, has_bounds: bool) -> np.ndarray:
    """They are taken on the GPU that holds all the vectors, if one does."""
    if isinstance(block.y, np.ndarray) and block.weights is block.freq is block.extra is None:
        return _sums_in_runs(np, block, has_bounds, _RUN)
    vectors = [vector for vector in (block.y, block.weights, block.freq, block.extra) if vector is not None]
    if any(isinstance(vector, np.ndarray) for vector in vectors) or len({each.device.id for each in vectors}) > 1:
        return _sums_in_runs(np, block.without_columns().convert(on_host), has_bounds, _RUN)
    with current_gpu(block.y.device.id):
        return _sums_in_runs(load_cupy(), block, has_bounds, max(block.rows, 1))


def _sums_in_runs(xp: ModuleType, block: Block, has_bounds: bool, run: int) -> np.ndarray:
    sums, whole = np.zeros(5), (block.y, block.extra if has_bounds else None, block.weights, block.total_weight())
    for start in range(0, block.rows, run):
        y, censoring, *weights = (None if vector is None else vector[start : start + run] for vector in whole)
        if has_bounds:
            y, censoring = _finite(xp, y), _finite(xp, censoring)
        sums += _run_sums(y, censoring, *weights)
    return sums


def observe(
    data: LocalRows, comm: Comm, censoring_option: str | None, known: ObservedSums | None = None
) -> tuple[Observations, float]:
    """Also what a two-column response with prior weights adds to the log-likelihood. `known` sums spare a pass."""

    def own() -> tuple[np.ndarray, float, list[int]]:
        first = [zlib.crc32(on_host(part.load().y[:_FIRST_ROWS]).tobytes()) for part in data.parts[:1]]
        sums, shift = np.zeros(5), 0.0
        with np.errstate(all="ignore"):  # the first sweep will name a bad value
            for block in data.blocks():
                sums += 0.0 if known else _block_sums(block, has_bounds=data.response == Response.BOUND)
                shift += 0.0 if block.trials is None else loglikelihood_shift(block.without_columns().convert(on_host))
        return sums, shift, first

    sums, shift, first_rows = comm.share(own, "the response's sums")
    *own_sums, censored = sums.tolist()
    censoring = {censoring_option: censored} if censoring_option else {}
    return Observations(*(known or ObservedSums(*own_sums)), censoring, first_rows[0]), shift
