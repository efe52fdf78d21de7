"""Running the CPU's compiled sweeps. Every block is cut into fixed ranges, whose sums merge in order."""

import abc
import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from gpuirls import resources
from gpuirls.backends.arguments import matrix_of, precision
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.memory import Needs, Padding, Space, aligned_zeros
from gpuirls.backends.request import Request
from gpuirls.backends.threads import LEAST_WORK, parallel, useful_threads
from gpuirls.columns import Columns
from gpuirls.design.block import Block
from gpuirls.design.sparse import Sparse
from gpuirls_kernels import cpu
from gpuirls_kernels.arguments import Matrix
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cpu import sparse, tiles
from gpuirls_kernels.cpu.tiles import Contiguous, Reader
from gpuirls_kernels.cpu.vectors import LANES
from gpuirls_kernels.cpu.workspace import BLOCK
from gpuirls_kernels.rows.tally import SCALARS

_MOST_KNOWN_WIDTH = 16  # columns. Up to here a tile's width is compiled in,
_MOST_KNOWN_SLOTS = 8  # and up to here, the number of factors
_ROW_OVERHEAD = 8  # cells that take as long as a row function
_GRAM_COLUMNS_A_CELL = 32  # a Gram of this many columns doubles the time of a cell
_GRAM_MEMORY_SHARE = 1 / 4  # of the machine's, for all threads' Grams

# More ranges than threads let a busy core fall behind without holding up the others. Each has sums of its own to clear
# and to merge, so that pays only where those are small and the range is long.
_RANGES_A_THREAD = 8
_SMALL_GRAM, _SMALL_SCORE = 150**2, 5000
_LONG_RANGE = 40 * LEAST_WORK


NO_READER = Reader(0, None)


def address(code: Code[Kernel]) -> int:
    return cpu.load(code).address


def contiguity(matrix: Matrix) -> Contiguous:
    if matrix.column_stride == 1 or matrix.columns < 2:
        return Contiguous.ROWS
    return Contiguous.COLUMNS if matrix.row_stride == 1 else Contiguous.NEITHER


def _column_starts(x: np.ndarray | Columns) -> np.ndarray:
    """As a `Reader` has them. After the last columns, it fetches the next rows of the first."""
    if isinstance(x, Columns):
        addresses = np.array([column.ctypes.data for column in x.columns])
        starts = (addresses - addresses[0]) // x.itemsize
    else:
        starts = np.arange(x.shape[1]) * (x.strides[1] // x.itemsize)
    return np.concatenate([starts, starts[-1:].repeat(-len(starts) % LANES), np.resize(starts, LANES) + BLOCK])


def sparse_stages(columns: Sparse | None) -> tuple[int, int]:
    """The addresses of the kernels that predict and that accumulate."""
    if columns is None:
        return 0, 0
    shape = columns.slots if columns.slots <= _MOST_KNOWN_SLOTS else 0, columns.values is not None
    return address(sparse.predict(*shape)), address(sparse.accumulate(*shape))


class Plan(NamedTuple):
    """How to sweep one block. In a small fit, making it costs as much as the rows do."""

    block: weakref.ref[Block]
    offset: bool
    driver: cpu.Loaded
    arguments: list[object]  # those that all ranges share, as plain numbers
    ranges: int


class Sweep(abc.ABC):
    """The work space for one kind of request. Call `begin`, then `add` for each block, and then `packed`."""

    needs: Needs
    beta: np.ndarray  # a padded line for each predictor

    def __init__(self, basis: Basis, request: Request[Any], threads: int) -> None:
        self.request, self.basis = request, request.basis(basis)
        self.padding = Padding.of(self.basis)
        width, dense = self.padding.width, self.basis.dense
        self._constants, (self._shift_at, self._scale_at) = aligned_zeros(width, width)
        for padded, values in zip(self._constants, self.basis.kernel_form, strict=True):
            padded[:dense] = values

        self._gram_cells = request.entries * self.padding.size**2
        if self._gram_cells > _SMALL_GRAM:
            affordable = int(_GRAM_MEMORY_SHARE * resources.memory()) // (self._gram_cells * np.dtype(float).itemsize)
            threads = min(threads, max(1, affordable))
        self._threads = threads
        self._spaces: list[Space] = []
        self._used = 0  # of the spaces, since `begin`
        self._plan: Plan | None = None
        self._reader = NO_READER  # of the plan, whose arguments hold only the address of its table
        self._row_stage: tuple[float, ...] = ()  # the members of a `RowStage`

    @abc.abstractmethod
    def _driver_call(self, block: Block) -> tuple[Code[Kernel], list[object]]:
        """The driver, and its arguments from its stages to its coefficients."""

    @abc.abstractmethod
    def _row_kernel(self, row: Code[Any]) -> Code[Kernel]: ...

    def begin(self, request: Request[Any]) -> "Sweep":
        if not self._row_stage or (request.row, request.parameters) != (self.request.row, self.request.parameters):
            self._row_stage = address(self._row_kernel(request.row)), *request.parameter_values
        self.request = request
        self.load_coefficients(request)
        for space in self._spaces[: self._used]:
            for sums in space.sums:
                sums.fill(0)
        self._used = 0
        return self

    def load_coefficients(self, request: Request[Any]) -> None:
        self.beta[:, self.padding.places] = request.beta.take(self.basis.layout.position, -1)

    def add(self, block: Block) -> None:
        self._run(block, ())

    def _run(self, block: Block, outputs: tuple[object, ...] | list[object]) -> None:
        """`outputs` are the driver's arguments that follow its work space."""
        plan = self._plan_for(block)
        while len(self._spaces) < plan.ranges:
            self._spaces.append(Space(self.padding, self.needs))
        self._used = max(self._used, plan.ranges)

        def run(index: int) -> None:
            start, stop = block.rows * index // plan.ranges, block.rows * (index + 1) // plan.ranges
            space = self._spaces[index].arguments
            plan.driver.call_with_numbers(start, stop, *space, *outputs, *plan.arguments, *self._row_stage)

        parallel(run, range(plan.ranges), self._threads)

    def _plan_for(self, block: Block) -> Plan:
        plan, offset = self._plan, self.request.offset
        if plan is None or plan.block() is not block or plan.offset != offset:
            used = block if self.request.columns else block.without_columns()
            driver, arguments = self._driver_call(used)
            plan = Plan(weakref.ref(block), offset, cpu.load(driver), cpu.as_numbers(arguments), self._ranges(used))
            self._plan = plan
        return plan

    def _ranges(self, block: Block) -> int:
        width, request = self.padding.width, self.request
        cells = block.rows * (width + _ROW_OVERHEAD) + (block.sparse.indices.size if block.sparse else 0)
        cells *= request.predictors + width // _GRAM_COLUMNS_A_CELL * request.entries
        small_sums = self._gram_cells <= _SMALL_GRAM and self.beta.size <= _SMALL_SCORE
        most = self._threads * (_RANGES_A_THREAD if small_sums and self._threads > 1 else 1)
        return max(useful_threads(cells, self._threads), min(most, cells // _LONG_RANGE))

    def _matrix(self, block: Block) -> Matrix:
        if isinstance(x := block.x, Columns):  # only the loader reads it, by the columns' own starts
            first, columns = x.columns[0], self.basis.layout.columns
            return Matrix(first, 1, 0, columns, self.basis.dense, self._shift_at, self._scale_at)
        return matrix_of(block, self.basis, self._shift_at, self._scale_at)

    def _loader_kernel(self, matrix: Matrix, fills_tile: bool) -> Code[Kernel]:
        known_width = self.padding.width if self.padding.width <= _MOST_KNOWN_WIDTH else 0
        real = precision(matrix.x) if matrix.columns else "f8"
        return tiles.loader(contiguity(matrix), fills_tile, known_width).with_real(real)

    def _loader(self, block: Block, matrix: Matrix, fills_tile: bool) -> Reader:
        starts = _column_starts(block.x) if contiguity(matrix) is Contiguous.COLUMNS else None
        self._reader = Reader(address(self._loader_kernel(matrix, fills_tile)), starts)
        return self._reader

    def packed(self) -> np.ndarray:
        request, places = self.request, self.padding.places
        if not self._used:
            return np.zeros(request.packed_length)
        total = self._spaces[0]
        with np.errstate(invalid="ignore", over="ignore"):  # the solver checks the sums
            for other in self._spaces[1 : self._used]:
                for own, others in zip(total.sums, other.sums, strict=True):
                    own += others
            scalars = total.by_position.sum(axis=1)
        if not request.columns:
            return scalars[: request.packed_length]
        # LAPACK packs an upper triangle by columns, which is the transpose's lower one by rows.
        triangles = [lapack.dtrttp(gram[places][:, places].T)[0] for gram in total.grams[: request.entries]]
        return np.concatenate([scalars[:SCALARS], total.scores[: request.predictors, places].ravel(), *triangles])
