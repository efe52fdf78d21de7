"""A tuned kernel runs on a card only after it has given the plain kernels' answer there.

The trial is on made-up rows, of the layout and type that the kernel is about to meet. They are small multiples of powers
of two, as are the coefficients, so every predictor is exact and both sides give a row function the same numbers. A
verdict is kept in the disk cache, for that card, driver and machine code.
"""

import functools
import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.arguments import matrix_of, precision
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda import runtime, wide
from gpuirls.backends.cuda.joint import add_derivatives, as_lines, predict_jointly
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.cuda.workspace import Permit, Workspace
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.design.sparse import Sparse
from gpuirls_kernels import cache
from gpuirls_kernels.arguments import Matrix, triangle
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import GramMethod, build, catalog
from gpuirls_kernels.cuda.tuned import in_registers, products
from gpuirls_kernels.rows import generic

CELLS_A_PROCESSOR = 40_000  # of the trial's X, so that every block goes several times round its loop
_LEAST_ROWS = 71  # odd, as is any other number of them, so that the last tile is not full
AGREEMENT = 1e-10  # of the largest value

_LARGEST_RAW, _SHIFT = 8, 3.0  # X holds whole numbers, up to the first away from the second
_LARGEST_SLOPE_SUM = 0.25
_OFFSETS = (0.5, -0.5)  # the first keeps eta within the domain of most links, and the second within that of the rest
_FREE_COLUMNS = 37  # for a kernel that takes any number: more than one panel of them, and not a whole number
_PREDICTORS, _GRAMS = 19, 4  # likewise
_LEVELS = 5  # of a factor beside X, for the kernels that add sparse columns to a predictor


class Use(NamedTuple):
    """What a verdict is about."""

    kernel: Code[Kernel]
    by_columns: bool
    with_gram: bool


class _Undecided(Exception):
    """The trial showed nothing either way, so no verdict is kept, and the plain kernels serve for now."""


def if_verified(gpu: Gpu) -> Permit:
    """The permit that fits use. It expects the GPU to be current."""

    def permit(kernel: Code[Kernel], matrix: Matrix, request: Request[Any] | None) -> bool:
        use = Use(kernel, matrix.column_stride != 1, bool(request and request.gram))
        if use not in gpu.verdicts:
            try:
                gpu.verdicts[use] = _verdict(gpu, use, matrix, request)
            except (runtime.out_of_memory(), _Undecided):
                return False
        return gpu.verdicts[use]

    return permit


def _verdict(gpu: Gpu, use: Use, matrix: Matrix, request: Request[Any] | None) -> bool:
    machine_code = hashlib.sha256(build(use.kernel, gpu.capability).cubin).hexdigest()
    key = "verdict", gpu.uuid, gpu.xp.cuda.runtime.driverGetVersion(), machine_code, use
    if cache.fetch(key, lambda: bytes([_agrees(gpu, use, matrix, request)]))[0]:
        return True
    text = (
        f"The kernel {catalog.label(use.kernel)} does not give the plain one's answer on GPU {gpu.index}, so the plain "
        "one is used, which is slower. Please report this, with the output of gpuirls doctor --require-gpu --json."
    )
    warnings.warn(text, RuntimeWarning, stacklevel=1)
    return False


def _agrees(gpu: Gpu, use: Use, matrix: Matrix, request: Request[Any] | None) -> bool:
    """Only this one tuned kernel runs, so that no other's fault is laid on it."""
    was_used = False

    def only_this(kernel: Code[Kernel], *_: object) -> bool:
        nonlocal was_used
        was_used |= kernel == use.kernel
        return kernel == use.kernel

    for offset in _OFFSETS:
        levels = _LEVELS if use.kernel.factory in (in_registers.predict, products.predict) else 0
        trial = _Trial(gpu, _columns_for(use.kernel, matrix), levels, matrix, offset)
        work = functools.partial(trial.sweep, request) if request else trial.work_for(use.kernel)
        expected = work(None)
        if all(np.isfinite(part).all() for part in expected):
            break
    else:
        raise _Undecided
    try:
        found = work(only_this)
    except runtime.cuda_errors() as error:
        if runtime.lacked_memory(error):
            raise _Undecided from error
        return False  # the plain kernels have just run, so the fault is this one's
    return was_used and all(map(_is_close, found, expected))


def _is_close(found: np.ndarray, expected: np.ndarray) -> bool:
    finite = np.isfinite(expected)
    allowed = AGREEMENT * np.abs(expected[finite]).max(initial=0.0)
    return bool((np.isfinite(found) == finite).all() and (np.abs(found[finite] - expected[finite]) <= allowed).all())


def _columns_for(kernel: Code[Kernel], matrix: Matrix) -> int:
    """Of the trial's X. A kernel with a shape is tried at a width that has that shape."""
    if not kernel.args:
        return _FREE_COLUMNS
    return min(matrix.columns, wide.LARGE_TILES_FROM) if kernel.name.endswith("wide.gram") else matrix.columns


Work = Callable[[Permit | None], list[np.ndarray]]


class _Trial:
    """Each of its kinds of work gives some results on the host, with or without a permit for tuned kernels."""

    def __init__(self, gpu: Gpu, columns: int, levels: int, like: Matrix, offset: float) -> None:
        self._gpu, self._random = gpu, np.random.default_rng(0)
        rows = max(_LEAST_ROWS, CELLS_A_PROCESSOR * gpu.processors // (columns + _LARGEST_RAW)) | 1
        dense = Layout.plain(("",) * columns, intercept=like.dense > like.columns)
        size = len(dense.names)
        position = np.append(dense.position, np.arange(size, size + levels, dtype=np.int32))
        layout = replace(dense, names=("",) * (size + levels), position=position)
        self._basis = Basis.centred_at(layout)
        self._basis.shift[layout.position[:columns]] = _SHIFT
        self._basis.scale[layout.position[:columns]] = 1 / _LARGEST_RAW

        centred = self._whole_numbers(rows, columns)
        self._beta = self._whole_numbers(self._basis.size) / _LARGEST_RAW
        self._beta *= _LARGEST_SLOPE_SUM / (1 << self._basis.size.bit_length())
        eta = (
            offset
            + np.column_stack([np.ones((rows, int(layout.intercept))), centred / _LARGEST_RAW]) @ self._beta[:size]
        )
        x = np.asarray(centred + _SHIFT, precision(like.x), order="C" if like.column_stride == 1 else "F")
        # Half of the rows lie on the fit, so that a robust norm gives some weight at any scale.
        y = np.where(np.arange(rows) % 2, np.abs(eta), self._random.uniform(0.1, 0.9, rows))
        weights, freq = self._random.uniform(0.5, 2, rows), self._random.integers(0, 3, rows).astype(float)
        extra = np.maximum(y, self._random.random(rows)).round(1).clip(y)  # an upper bound, an event or a draw
        cells = self._random.integers(0, levels + 1, rows, np.int32)  # the last is the base level's empty slot
        factor = Sparse(levels, cells, self._whole_numbers(rows), slots=1) if levels else None
        self._block = Block(x, y, weights, freq, np.full(rows, offset), extra, sparse=factor).convert(gpu.put)

    def _whole_numbers(self, *shape: int) -> np.ndarray:
        return self._random.integers(-_LARGEST_RAW, _LARGEST_RAW + 1, shape).astype(float)

    def _sweeper(self, permit: Permit | None) -> Sweeper:
        return Sweeper(self._gpu, self._basis, GramMethod.DOUBLE, permit)

    def sweep(self, request: Request[Any], permit: Permit | None) -> list[np.ndarray]:
        """Without a permit it goes in stages, which have the fewest kernels to compile."""
        own = replace(request, beta=self._beta, offset=True, repeated=False)
        sums = self._sweeper(permit).sums(self._block, own)
        scalars = [np.array([value]) for value in (sums.count, sums.probe, sums.squares)]
        return [
            *scalars,
            np.array([sums.count, sums.loss, *sums.own]),
            sums.score,
            *([sums.known_gram] if own.gram else []),
        ]

    def work_for(self, kernel: Code[Kernel]) -> Work:
        """For a kernel that holds no row function."""
        root, lines = (
            self._whole_numbers(self._basis.size, self._basis.size),
            self._whole_numbers(_PREDICTORS, self._basis.size),
        )
        if kernel.factory is in_registers.predict:
            request = Request[Any](generic.linear_predictor(), self._beta)
            return lambda permit: [on_host(self._sweeper(permit).values(self._block, request))]
        if kernel.factory is products.squared_lengths:
            return lambda permit: [on_host(self._sweeper(permit).squared_lengths(self._block, root))]
        if kernel.factory is products.predict:
            return functools.partial(self._predictors, np.pad(lines, ((0, 0), (0, 1))))  # an empty slot takes the zero
        counts = (
            (_PREDICTORS, 0)
            if kernel.factory is products.scores
            else (1, _GRAMS if kernel.factory is products.grams else 1)
        )
        return functools.partial(self._products, self._whole_numbers(sum(counts), self._block.rows), *counts)

    def _matrix(self) -> Matrix:
        return matrix_of(self._block, self._basis, *map(self._gpu.put, self._basis.kernel_form))

    def _predictors(self, beta: np.ndarray, permit: Permit | None) -> list[np.ndarray]:
        eta = self._gpu.xp.empty((len(beta), self._block.rows))
        predict_jointly(Workspace(self._gpu, permit), self._block, self._matrix(), as_lines(self._gpu.put(beta)), eta)
        return [on_host(eta)]

    def _products(self, lines: np.ndarray, scores: int, grams: int, permit: Permit | None) -> list[np.ndarray]:
        size, xp = self._basis.size, self._gpu.xp
        totals = xp.zeros((scores, size)), xp.zeros((grams, triangle(size, 0)))
        add_derivatives(Workspace(self._gpu, permit), self._block, self._matrix(), self._gpu.put(lines), *totals)
        return [on_host(total) for total in totals]
