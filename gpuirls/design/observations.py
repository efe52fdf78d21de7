"""What a fit remembers of its response and weights, so that two fits can be known to be of the same observations."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuirls.arrays import on_host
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


def _finite(bounds: np.ndarray) -> np.ndarray:
    return np.nan_to_num(bounds, posinf=np.pi, neginf=-np.pi)  # any number will do that data rarely has


def _sums(data: LocalRows) -> Iterator[np.ndarray]:
    """`Observations`' first five members, and then the log-likelihood's shift, for each run of rows."""
    for whole in data.blocks():
        block = whole.without_columns().convert(on_host)
        shift = loglikelihood_shift(block)
        yield np.array([0, 0, 0, 0, 0, shift])
        total_weight = block.total_weight()
        for rows in (slice(start, start + _RUN) for start in range(0, block.rows, _RUN)):
            y, extra = block.y[rows], np.zeros(())
            if data.response == Response.BOUND:
                y, extra = _finite(y), _finite(block.extra[rows])
            if total_weight is None:
                yield np.array([len(y), len(y), y.sum(), y @ y, np.sum(extra), 0])
                continue
            weight = total_weight[rows]
            squares = weight.sum() if block.weights is None else weight @ block.weights[rows]
            yield np.array([weight.sum(), squares, weight @ y, (weight * y) @ y, np.sum(weight * extra), 0])


def observe(data: LocalRows, comm: Comm, censoring_option: str | None) -> tuple[Observations, float]:
    """Also what a two-column response with prior weights adds to the log-likelihood."""

    def own() -> tuple[np.ndarray, list[int]]:
        first = [zlib.crc32(on_host(part.load().y[:_FIRST_ROWS]).tobytes()) for part in data.parts[:1]]
        with np.errstate(all="ignore"):  # the first sweep will name a bad value
            return sum(_sums(data), np.zeros(6)), first

    sums, first_rows = comm.share(own, "the response's sums")
    weight, weight_squares, response, response_squares, censored, shift = sums.tolist()
    censoring = {censoring_option: censored} if censoring_option else {}
    return Observations(weight, weight_squares, response, response_squares, censoring, first_rows[0]), shift
