"""The kernels for a design so small that setting up a sweep would take longer than the whole fit."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpuirls.backends.arguments import vectors_of
from gpuirls.backends.cpu.sweep import address
from gpuirls.backends.request import Request, Sums
from gpuirls.design.block import Block
from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code
from gpuirls_kernels.cpu import cholesky, direct, sweep
from gpuirls_kernels.cpu.workspace import BLOCK, LINES_SIZE, ONES
from gpuirls_kernels.rows import AnyRow, OwnSums
from gpuirls_kernels.rows.tally import SCALARS

_DOUBLE = 8  # bytes


class Converged(NamedTuple):
    beta: np.ndarray
    step: np.ndarray  # the last, at whose start the next three were found
    sums: Sums[Any]  # the scalars alone
    root: np.ndarray  # of the inverse Gram
    diagonal: np.ndarray  # of the Gram
    losses: list[float]  # at the start of each step


class _Places(NamedTuple):
    """Where each part of the one work array lies."""

    lines: slice
    scalars: slice
    score: slice
    gram: slice
    beta: slice
    step: slice
    root: slice
    scratch: slice
    losses: slice
    steps: slice


@functools.cache
def _places(size: int) -> _Places:
    lengths = LINES_SIZE, SCALARS, size, size**2, size, size, size**2, size**2 + 2 * size, direct.MOST_STEPS, 1
    return _Places(
        *(slice(end - length, end) for length, end in zip(lengths, np.cumsum(lengths).tolist(), strict=True))
    )


@functools.cache
def _stages(opening: Code[AnyRow], row: Code[AnyRow]) -> direct.Stages:
    return direct.Stages(
        *map(address, (direct.sums(), sweep.terms(opening), sweep.terms(row), cholesky.inverse_roots()))
    )


class Direct:
    def __init__(self, block: Block, columns: np.ndarray) -> None:
        """`columns` has a contiguous line for each of the design's. A request's `beta` says how many of them it is for."""
        self._held, self._at = (block, columns), _places(len(columns))
        self._work = np.zeros(self._at.steps.stop)
        self._work[ONES : ONES + BLOCK] = 1.0
        base = self._work.ctypes.data
        lines, *others = (base + _DOUBLE * place.start for place in self._at)
        self._rows, self._data = block.rows, (*cpu.as_numbers([columns, *vectors_of(block)]), lines)
        self._totals, self._iterates = others[: len(direct.Totals._fields)], others[len(direct.Totals._fields) :]

    def response_sums(self, request: Request[OwnSums]) -> Sums[OwnSums]:
        """The scalars of a sweep with no columns."""
        row = address(sweep.terms(request.row))  # type: ignore[arg-type]  # it is a Row
        arguments = self._rows, 0, *self._data, row, *request.parameter_values, None, *self._totals
        cpu.load(direct.sums()).call_with_numbers(*arguments)
        return request.scalar_sums(self._work[self._at.scalars])

    def irls(self, opening: Code[AnyRow], request: Request[Any], tol: float) -> Converged | None:
        work, at, size = self._work, self._at, len(request.beta)
        work[at.beta.start :] = 0.0
        stages, parameters = _stages(opening, request.row), request.parameter_values
        kernel = cpu.load(direct.irls())
        kernel.call_with_numbers(
            self._rows, size, *self._data, *stages, *parameters, tol, *self._totals, *self._iterates
        )
        if not (steps := int(work[at.steps.start])):
            return None
        return Converged(
            beta=work[at.beta][:size].copy(),
            step=work[at.step][:size].copy(),
            sums=request.scalar_sums(work[at.scalars]),
            root=work[at.root][: size**2].reshape(size, size).copy(),
            diagonal=work[at.gram][: size**2 : size + 1].copy(),
            losses=work[at.losses][1 : steps + 1].tolist(),
        )
