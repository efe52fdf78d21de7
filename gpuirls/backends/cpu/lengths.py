"""The CPU's sweep for the squared lengths of dense rows, which leverages and confidence limits need."""

import numpy as np

from gpuirls.backends.arguments import precision
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.memory import Needs, rounded_up
from gpuirls.backends.cpu.single import SingleSweep
from gpuirls.backends.dense import triangular_root
from gpuirls.backends.request import Gram, prior_weights
from gpuirls.design.block import Block
from gpuirls_kernels import cpu
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cpu import lengths

_ROWS_A_COLUMN, _LEAST_ROWS = 8, 10_000  # fewer would not repay making the root triangular, or compiling


def suits_a_triangle(basis: Basis, rows: int) -> bool:
    return basis.dense == basis.size and rows >= max(_LEAST_ROWS, _ROWS_A_COLUMN * basis.size)


class LengthSweep(SingleSweep):
    def __init__(self, basis: Basis, root: np.ndarray, threads: int) -> None:
        super().__init__(basis, prior_weights(basis.size, Gram.EXACT), threads)  # whose work is the same
        self.needs = Needs(scores=0, grams=0, scratch=lengths.SCRATCH_SIZE)
        lower = triangular_root(basis, root).T
        self._lower = np.zeros((basis.size, rounded_up(basis.size, lengths.PANEL)))
        self._lower[:, : lower.shape[1]] = lower

    def of(self, block: Block) -> np.ndarray:
        out = np.empty(block.rows)
        self._run(block, cpu.as_numbers([out]))
        return out

    def _driver_call(self, block: Block) -> tuple[Code[Kernel], list[object]]:
        matrix, lower = self._matrix(block), lengths.Triangle(self._lower, self._lower.shape[1])
        reader = self._loader(block, matrix, fills_tile=True)
        return lengths.driver().with_real(precision(block.x)), [
            reader,
            self._block_rows(),
            matrix,
            self._zeros_at,
            lower,
        ]
