"""The kernels for a design so small that setting up a sweep would take longer than the whole fit."""

import functools
from typing import Any, NamedTuple

import numpy as np

from gpuirls.backends.arguments import vectors_of
from gpuirls.backends.cpu.memory import aligned_zeros
from gpuirls.backends.cpu.sweep import address
from gpuirls.backends.request import Request, Sums
from gpuirls.design.block import Block
from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code
from gpuirls_kernels.cpu import cholesky, direct, sweep
from gpuirls_kernels.cpu.workspace import BLOCK, LINES_SIZE, ONES
from gpuirls_kernels.rows import AnyRow, OwnSums
from gpuirls_kernels.rows.tally import SCALARS


class Converged(NamedTuple):
    beta: np.ndarray
    step: np.ndarray  # the last, at whose start the next three were found
    sums: Sums[Any]  # the scalars alone
    root: np.ndarray  # of the inverse Gram
    diagonal: np.ndarray  # of the Gram
    losses: list[float]  # at the start of each step


@functools.cache
def _stages(opening: Code[AnyRow], row: Code[AnyRow]) -> direct.Stages:
    return direct.Stages(
        *map(address, (direct.sums(), sweep.terms(opening), sweep.terms(row), cholesky.inverse_roots()))
    )


class Direct:
    def __init__(self, block: Block, columns: np.ndarray) -> None:
        """`columns` has a contiguous line for each of the design's. A request's `beta` says how many of them it is for."""
        self._held, size = (block, columns), len(columns)
        totals = direct.Totals(scalars=SCALARS, score=size, gram=size**2)
        iterates = direct.Iterates(
            size, size, root=size**2, scratch=size * (size + 2), losses=direct.MOST_STEPS, steps=1
        )
        (lines, *arrays), (lines_at, *self._addresses) = aligned_zeros(LINES_SIZE, *totals, *iterates)
        lines[ONES : ONES + BLOCK] = 1.0
        self._totals, self._iterates = direct.Totals(*arrays[: len(totals)]), direct.Iterates(*arrays[len(totals) :])
        self._rows, self._data = block.rows, (*cpu.as_numbers([columns, *vectors_of(block)]), lines_at)

    def response_sums(self, request: Request[OwnSums]) -> Sums[OwnSums]:
        """The scalars of a sweep with no columns."""
        row = address(sweep.terms(request.row))  # type: ignore[arg-type]  # it is a Row
        arguments = (
            self._rows,
            0,
            *self._data,
            row,
            *request.parameter_values,
            None,
            *self._addresses[: len(self._totals)],
        )
        cpu.load(direct.sums()).call_with_numbers(*arguments)
        return request.scalar_sums(self._totals.scalars)

    def irls(self, opening: Code[AnyRow], request: Request[Any], tol: float) -> Converged | None:
        totals, found, size = self._totals, self._iterates, len(request.beta)
        found.beta[:] = found.steps[:] = 0.0
        arguments = *self._data, *_stages(opening, request.row), *request.parameter_values, tol, *self._addresses
        cpu.load(direct.irls()).call_with_numbers(self._rows, size, *arguments)
        if not (steps := int(found.steps[0])):
            return None
        return Converged(
            beta=found.beta[:size].copy(),
            step=found.step[:size].copy(),
            sums=request.scalar_sums(totals.scalars),
            root=found.root[: size**2].reshape(size, size).copy(),
            diagonal=totals.gram[: size**2 : size + 1].copy(),
            losses=found.losses[1 : steps + 1].tolist(),
        )
