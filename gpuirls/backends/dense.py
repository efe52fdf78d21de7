"""Work on a block outside a sweep, on whichever device holds it: its predictor, and its design in dense pieces."""

from collections.abc import Callable, Iterator

import numpy as np

from gpuirls.arrays import Array, on_host
from gpuirls.backends.arguments import matrix_of, precision, sparse_rows_of
from gpuirls.backends.basis import Basis
from gpuirls.backends.protocol import Device
from gpuirls.backends.request import Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls_kernels.portable.design import Combinations, DenseLines, combine
from gpuirls_kernels.rows import Nothing, generic

_ROWS_THEMSELVES = Combinations()
_RUNS_WORTH_A_PASS = 4  # in the mean combination
_LEAST_LINES = 64  # in a piece, however wide the design


def predictor(device: Device, block: Block, beta: np.ndarray) -> Array:
    """eta, with the offset."""
    return device.values(block, Request(generic.linear_predictor(), beta))


def total_weight(device: Device, block: Block) -> Array:
    """Each row's prior weight times its frequency. Do not write to it."""
    weight = block.total_weight()
    return device.xp.ones(block.rows) if weight is None else weight


def sums_of_terms(device: Device, block: Block, score: Array, curvature: Array, gram: Gram) -> Sums[Nothing]:
    """X'score and X'diag(curvature)X, for terms that no row function gives. None stands for zeros."""
    request = Request(generic.precomputed(), np.zeros(device.basis.size), gram=gram, repeated=True)
    return device.sums(block.with_terms(score, curvature), request)


def lines(
    device: Device,
    block: Block,
    combinations: Combinations = _ROWS_THEMSELVES,
    weight: Array | None = None,
    least: int = _LEAST_LINES,
) -> Iterator[tuple[slice, Array]]:
    """C diag(sqrt(weight)) X, for the `combinations` C, in pieces of bounded size, each with its range of C's rows.

    The columns are in the solver's basis and the order of their names. A piece but the last has at least `least` rows.
    """
    basis, (bounds, members, _) = device.basis, combinations
    count = len(bounds) - 1 if bounds is not None else block.rows if members is None else len(members)
    run = device.longest_run
    if run and bounds is not None and members is not None and len(members) > _RUNS_WORTH_A_PASS * run * count:
        yield from _lines_in_two_passes(device, block, combinations, weight, run)
        return
    write = _writer(device, block, combinations, weight, basis.size)
    step = max(least, device.scratch_bytes // (np.dtype(float).itemsize * basis.size))
    for start in range(0, count, step):
        stop = min(start + step, count)
        yield slice(start, stop), write(start, stop)


def whitened_lines(device: Device, block: Block, whitener: np.ndarray) -> Iterator[tuple[slice, Array]]:
    """X whitener, in dense pieces."""
    on_device = device.put(whitener)
    return ((rows, piece @ on_device) for rows, piece in lines(device, block, least=device.basis.size))


def gram_by_lines(device: Device, block: Block, weight: Array, whitener: np.ndarray) -> np.ndarray:
    """(X whitener)' diag(weight) (X whitener)"""
    gram = device.xp.zeros((whitener.shape[1], whitener.shape[1]))
    for rows, white in whitened_lines(device, block, whitener):
        white *= device.xp.sqrt(weight[rows])[:, None]
        gram += white.T @ white
    return on_host(gram)


def triangular_root(basis: Basis, root: np.ndarray) -> np.ndarray:
    """An upper triangular R with |R x| = |x' root|, for x in the kernels' order. It is the R of root' = QR."""
    return np.ascontiguousarray(np.linalg.qr(root[basis.layout.position].T, mode="r"))


def lengths_by_lines(device: Device, block: Block, root: np.ndarray) -> Array:
    """`Device.squared_lengths`, by matrix products."""
    lengths = device.xp.empty(block.rows)
    for rows, white in whitened_lines(device, block, root):
        lengths[rows] = (white**2).sum(axis=1)
    return lengths


def whole_design(device: Device, block: Block, width: int) -> Array:
    """X in one piece. Any columns of this `width` that follow its own are padding, and may hold anything."""
    return _writer(device, block, _ROWS_THEMSELVES, None, width)(0, block.rows)


def _writer(
    device: Device, block: Block, combinations: Combinations, weight: Array | None, width: int
) -> Callable[[int, int], Array]:
    basis, kernel = device.basis, combine().with_real(precision(block.x))
    position = device.put(np.append(basis.layout.position, np.arange(basis.size, width, dtype=np.int32)))
    matrix, sparse = matrix_of(block, basis, *map(device.put, basis.kernel_form)), sparse_rows_of(block)
    places = basis.layout.position[: matrix.columns if matrix.column_stride == 1 else 0]
    in_order = int(np.count_nonzero(places - np.arange(len(places)) == places[:1]))

    def write(start: int, stop: int) -> Array:
        out = DenseLines(device.xp.zeros((stop - start, width)), width, position, in_order)
        device.map(kernel, start, stop, combinations, weight, matrix, sparse, out)
        return out.values

    return write


def _lines_in_two_passes(
    device: Device, block: Block, combinations: Combinations, weight: Array | None, run: int
) -> Iterator[tuple[slice, Array]]:
    """Long combinations are cut into runs, and the runs' lines are then added up."""
    bounds = on_host(combinations.bounds)
    run_bounds = np.union1d(bounds, np.arange(bounds[0], bounds[-1], run))
    runs = lines(device, block, combinations._replace(bounds=device.put(run_bounds)), weight)
    table = Block(device.xp.concatenate([piece for _, piece in runs]))
    of_runs = Combinations(bounds=device.put(np.searchsorted(run_bounds, bounds)))
    return lines(device.with_basis(Basis.plain(device.basis.size)), table, of_runs)
