"""Every kernel in every shape, and what it needs of a GPU. A kernel that holds a row function is listed with a usual one."""

import re
from typing import NamedTuple

from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import (
    PANEL,
    TENSOR_FP64_FROM,
    THREADS,
    Binary,
    Capability,
    GramMethod,
    batch,
    fused,
    joint,
    levels,
    narrow,
    selection,
    sparse,
    staged,
    sums,
    tiled,
)
from gpuirls_kernels.portable import clumped, clusters, compensated, design
from gpuirls_kernels.portable.joint import row_scores
from gpuirls_kernels.portable.levels import add_effects
from gpuirls_kernels.rows import glm, multinomial, ordinal, robust

LOGIT = glm.fit("binomial", "logit")


def kernels(capability: Capability) -> list[Code[Kernel]]:
    widths = range(PANEL, fused.padded_width(fused.MOST_COLUMNS) + 1, PANEL)
    everywhere = [GramMethod.DOUBLE, GramMethod.SINGLE]
    wide_methods = [*everywhere, GramMethod.TENSOR] if capability >= TENSOR_FP64_FROM else everywhere
    return [
        *(narrow.sweep(LOGIT, width, GramMethod.NONE) for width in narrow.WIDTHS),
        *(
            narrow.sweep(LOGIT, width, GramMethod.DOUBLE)
            for width in narrow.WIDTHS
            if width <= narrow.MOST_GRAM_COLUMNS
        ),
        *(fused.sweep(LOGIT, width, method) for width in widths for method in (*everywhere, GramMethod.NONE)),
        *(tiled.gram(method, edge) for method in wide_methods for edge in tiled.EDGES),
        *(staged.predict(), staged.terms(LOGIT), staged.values(robust.residual_size()), staged.score()),
        *(
            joint.predict(),
            joint.terms(multinomial.fit()),
            joint.scores(),
            joint.grams(),
            row_scores(ordinal.fit("logit")),
        ),
        *(batch.terms(LOGIT), batch.run_terms(LOGIT), batch.run_products()),
        *(sums.merge(), sums.pack(), sparse.segment_sums(), sparse.merge(), selection.histogram()),
        *(levels.run_sums(), add_effects(True), add_effects(False)),
        *(design.combine(), clusters.square(), clumped.terms(), compensated.residuals(), compensated.score()),
    ]


def label(code: Code[Kernel]) -> str:
    """As in "fused.sweep 48 f8"."""
    shape = [arg for arg in code.args if not isinstance(arg, Code)]
    return " ".join([code.name.partition(".")[2], *map(str, shape)])


class Multiprocessor(NamedTuple):
    threads: int  # resident at once
    shared_kib: int


_MULTIPROCESSORS = {
    (7, 0): Multiprocessor(2048, 96),
    (7, 5): Multiprocessor(1024, 64),
    (8, 0): Multiprocessor(2048, 164),
    (9, 0): Multiprocessor(2048, 228),
    (10, 0): Multiprocessor(2048, 228),
}
_CONSUMER = Multiprocessor(1536, 100)  # sm_86, sm_89 and sm_120
_REGISTERS = 65_536  # in every multiprocessor
_REGISTER_GRAIN = 8  # a thread's are allotted in multiples of this
_RESERVED_SHARED = 1024  # bytes that the system takes for each block, from sm_80 on


class Usage(NamedTuple):
    registers: int
    spilled: int  # bytes, as are the next two
    stack: int
    shared: int
    blocks: int  # resident on one multiprocessor
    occupancy: float


def usage(binary: Binary, capability: Capability) -> Usage:
    registers, spilled, stack, shared = (
        max(map(int, re.findall(rf"(\d+) {words}", binary.log)), default=0)
        for words in ("registers", "bytes spill", "bytes stack frame", "bytes smem")
    )
    limits = _MULTIPROCESSORS.get(capability, _CONSUMER)
    block_registers = -(-registers // _REGISTER_GRAIN) * _REGISTER_GRAIN * THREADS
    block_shared = max(1, shared + (_RESERVED_SHARED if capability >= (8, 0) else 0))
    blocks = min(limits.threads // THREADS, _REGISTERS // block_registers, 1024 * limits.shared_kib // block_shared)
    return Usage(registers, spilled, stack, shared, blocks, blocks * THREADS / limits.threads)
