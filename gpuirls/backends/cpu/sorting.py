"""Ordering rows by a key, so that each of its levels is one run."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuirls.arrays import is_on_gpu, on_host
from gpuirls.backends.arguments import matrix_of, precision
from gpuirls.backends.basis import Basis
from gpuirls.backends.threads import parallel, useful_threads
from gpuirls.design.block import Block, order_by, stack
from gpuirls.sources.origin import joined_origin
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu.sorting import scatter_rows


def sorted_by(blocks: Sequence[Block], key: str, levels: int, threads: int) -> list[Block]:
    """As one block, with X in rows, which a run's sweep reads fastest. Rows that are in order, or on a GPU, stay put."""
    if all((np.diff(block.keys[key]) >= 0).all() for block in blocks):
        return list(blocks)
    if any(is_on_gpu(block.x) for block in blocks):
        return [block.take(order_by(block.keys[key])) for block in blocks]

    counts = sum(np.bincount(block.keys[key], minlength=levels) for block in blocks)
    x, order = _scattered(blocks, key, np.asarray(counts), threads)
    keys = [{name: codes for name, codes in block.keys.items() if name != key} for block in blocks]
    rest = [
        replace(block, x=x[: block.rows, :0], keys=own).convert(on_host)
        for block, own in zip(blocks, keys, strict=True)
    ]
    origin = joined_origin([(block.origin, block.rows) for block in blocks])
    ordered = replace(stack(rest), origin=origin).take(order)
    return [replace(ordered, x=x, keys=ordered.keys | {key: np.arange(levels, dtype=np.int32).repeat(counts)})]


def _scattered(blocks: Sequence[Block], key: str, counts: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted X, and where each row was. Each thread moves the rows of a range of levels."""
    ends, columns = counts.cumsum(), blocks[0].x.shape[1]
    places, dtype = ends - counts, np.result_type(*(block.x.dtype for block in blocks))
    x, order = np.empty((ends[-1], columns), dtype), np.empty(ends[-1], np.int64)
    threads = useful_threads(x.size, threads)
    ranges = list(
        itertools.pairwise(np.searchsorted(ends, np.arange(threads + 1) * len(x) // threads, "right").tolist())
    )
    kernel, first = cpu.load(scatter_rows().with_real(precision(x))), 0
    for block in blocks:
        matrix = matrix_of(Block(np.asarray(on_host(block.x), dtype)), Basis.plain(columns), None, None)
        calls = [(*own, first, block.rows, block.keys[key], places, matrix, x, order) for own in ranges]
        parallel(lambda arguments: kernel(*arguments), calls, threads)
        first += block.rows
    return x, order
