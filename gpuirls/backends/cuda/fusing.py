"""Choosing the one kernel that runs a row function and adds up its sums, in one read of X."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gpuirls.backends.arguments import precision
from gpuirls.backends.cuda.workspace import Workspace
from gpuirls.backends.request import Request
from gpuirls_kernels.arguments import Matrix
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import THREADS, GramMethod, fused, narrow
from gpuirls_kernels.cuda.tuned import held, in_registers, pipelined

_MOST_NARROW_SCORE_COLUMNS = 11  # up to which a row for each thread is as fast as the tuned kernel


class Fused(NamedTuple):
    kernel: Code[Kernel]
    forms_gram: bool  # if a Gram is wanted and it forms none, it leaves the rows' curvatures for a wide one
    rows: int  # that a block takes at a time
    lines: int = 1  # of sums, that a block writes


def fused_kernel(space: Workspace, matrix: Matrix, request: Request[Any], method: GramMethod) -> Fused | None:
    """None if the sweep is better done in stages, as when a long row function beside a Gram would spill registers."""
    row: Code[Any] = request.row
    if space.permit and request.columns and _suits_tuned(matrix, method):
        fitting = next((each for each in _tuned(matrix, row, method) if _fits_registers(space, each)), None)
        if fitting is None or space.may_use(fitting.kernel, matrix, request):
            return fitting
    # The stages share most of their kernels between row functions, which spares compiling where one is seldom run.
    if not (request.repeated or space.permit or not request.columns):
        return None
    return next((each for each in _plain(matrix, row, method) if _fits_registers(space, each)), None)


def _suits_tuned(matrix: Matrix, method: GramMethod) -> bool:
    if method is GramMethod.NONE:
        return matrix.dense > _MOST_NARROW_SCORE_COLUMNS
    return method is GramMethod.DOUBLE and matrix.dense > 0


def _fits_registers(space: Workspace, candidate: Fused) -> bool:
    usage = space.gpu.usage(candidate.kernel)
    return not (usage.spilled or (usage.stack and candidate.kernel.factory is not fused.sweep))


def _tuned(matrix: Matrix, row: Code[Any], method: GramMethod) -> Iterator[Fused]:
    real, has_contiguous_rows = precision(matrix.x), matrix.column_stride == 1

    def holding(shape: held.Shape, forms_gram: bool) -> Fused:
        kernel, teams = in_registers.sweep(row, shape, forms_gram), in_registers.teams_a_block(shape)
        return Fused(kernel.with_real(real), forms_gram, teams * held.rows_of(shape), teams)

    if method is GramMethod.NONE or matrix.columns > pipelined.WIDTHS[-1]:
        if shape := in_registers.score_shape(matrix.dense, has_contiguous_rows):
            yield holding(shape, forms_gram=False)
    elif matrix.dense <= in_registers.MOST_GRAM_COLUMNS:
        yield from (holding(shape, forms_gram=True) for shape in in_registers.gram_shapes(matrix.dense))
    else:
        kernel = pipelined.sweep(row, pipelined.padded_width(matrix.columns), not has_contiguous_rows)
        yield Fused(kernel.with_real(real), True, pipelined.ROWS)


def _plain(matrix: Matrix, row: Code[Any], method: GramMethod) -> Iterator[Fused]:
    real, forms_gram = precision(matrix.x), method is not GramMethod.NONE
    most_narrow = {GramMethod.NONE: narrow.MOST_COLUMNS, GramMethod.DOUBLE: narrow.MOST_GRAM_COLUMNS}.get(method, 0)
    if matrix.dense <= most_narrow:
        yield Fused(narrow.sweep(row, narrow.padded_width(matrix.dense), method).with_real(real), forms_gram, THREADS)
    if matrix.dense <= fused.MOST_COLUMNS:
        width = fused.padded_width(matrix.dense)
        yield Fused(fused.sweep(row, width, method).with_real(real), forms_gram, fused.tile_shape(width, method).rows)
