"""Choosing the CPU's kernels for a sweep with K predictors."""

from typing import Any

from gpuirls.backends.arguments import sparse_rows_of, vectors_of
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.memory import Needs, aligned_zeros, rounded_up
from gpuirls.backends.cpu.sweep import Sweep, address, sparse_stages
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cpu import joint
from gpuirls_kernels.cpu.joint import Coefficients, Counts, Job, JointStages, product_height

_MOST_KNOWN_PREDICTORS = 12  # LLVM unrolls no longer loops, so a larger K gains nothing from being compiled in


def _room_for(lines: int) -> int:
    return lines and rounded_up(lines, product_height(lines))


class JointSweep(Sweep):
    def __init__(self, basis: Basis, request: Request[Any], threads: int) -> None:
        super().__init__(basis, request, threads)
        assert request.columns
        self._counts = counts = Counts(request.predictors, request.entries)
        self.needs = Needs(
            scores=_room_for(counts.predictors),
            grams=_room_for(counts.entries),
            scratch=joint.predict_scratch_size(),
            joint_lines=joint.joint_lines_size(counts),
        )
        padded, (width, _, size, _) = joint.padded_predictors(counts.predictors), self.padding
        (by_predictor, by_column), _ = aligned_zeros(counts.predictors * size, width * padded)
        self.beta, self._by_column = by_predictor.reshape(-1, size), by_column.reshape(width, padded)

    def load_coefficients(self, request: Request[Any]) -> None:
        super().load_coefficients(request)
        self._by_column[:, : request.predictors] = self.beta[:, : self.padding.width].T

    def _row_kernel(self, row: Code[Any]) -> Code[Kernel]:
        predictors, entries = self._counts
        return joint.terms(row, predictors if predictors <= _MOST_KNOWN_PREDICTORS else 0, entries > 0)

    def _driver_call(self, block: Block) -> tuple[Code[Kernel], list[object]]:
        # The driver only passes X on, so one serves both precisions.
        return joint.driver(), [self.job(block), vectors_of(block, self.request.offset)]

    def job(self, block: Block) -> Job:
        (predictors, entries), matrix = self._counts, self._matrix(block)
        sparse_predict, add_sparse = sparse_stages(block.sparse)
        stages = JointStages(
            load_tile=self._loader(block, matrix, fills_tile=True),
            predict=address(joint.predict(joint.predictor_vectors(predictors))),
            sparse_predict=sparse_predict,
            add_scores=address(joint.products(product_height(predictors), grams=False)),
            add_grams=address(joint.products(product_height(entries), grams=True)) if entries else 0,
            add_sparse=add_sparse,
        )
        beta = Coefficients(self._by_column, self._by_column.shape[1], self.beta, self.padding.size)
        return Job(stages, self._counts, matrix, sparse_rows_of(block), beta)
