"""Bounded dense pieces of the design, on whichever device holds the rows."""

from collections.abc import Iterator

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.protocol import PREDICTOR, Device, Request, real, sparse_args, strides
from gpuirls.design.block import Block
from gpuirls_kernels.code import Code


def predictor(device: Device, block: Block, beta: np.ndarray) -> Array:
    """Eta, with the offset, on the block's device."""
    return device.terms(Block(block.x, offset=block.offset, sparse=block.sparse), Request(PREDICTOR, beta))[0]


def total_weight(device: Device, block: Block) -> Array:
    total = device.xp.ones_like(block.y)
    for vector in (block.weights, block.freq):
        total = total if vector is None else total * vector
    return total


def lines(
    device: Device,
    block: Block,
    count: int | None = None,
    *,
    bounds: Array | None = None,
    members: Array | None = None,
    factor: Array | None = None,
    weight: Array | None = None,
    least: int = 64,
) -> Iterator[tuple[slice, Array]]:
    """The design's rows, or `count` combinations of them, a piece at a time: see `portable.design.combine`."""
    basis, count = device.basis, block.rows if count is None else count
    code = Code("portable.design.combine", real=real(block.x))
    shift, scale, position = map(device.put, (*basis.kernel_form, basis.layout.position))
    step = max(least, device.scratch_bytes // (8 * basis.size))
    for start in range(0, count, step):
        stop = min(start + step, count)
        out = device.xp.zeros((stop - start, basis.size))
        device.map(
            code, start, stop, bounds, members, factor, weight, block.x, *strides(block.x), basis.layout.columns,
            basis.dense, shift, scale, *sparse_args(block), position, basis.size, out, start,
        )  # fmt: skip
        yield slice(start, stop), out
