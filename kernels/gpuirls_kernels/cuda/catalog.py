"""Every kernel in every shape, and what it needs of a GPU. A kernel that holds a row function is listed with a usual one."""

import re
from typing import NamedTuple

from gpuirls_kernels.code import Code, Kernel
from gpuirls_kernels.cuda import (
    PANEL,
    QUARTERS,
    REGISTER_GRAIN,
    REGISTERS_A_QUARTER,
    TENSOR_FP64_FROM,
    WARP,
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
from gpuirls_kernels.cuda.tuned import in_registers, pipelined, products, wide
from gpuirls_kernels.cuda.tuned.fragments import SIDE
from gpuirls_kernels.portable import clumped, clusters, compensated, design
from gpuirls_kernels.portable.joint import row_scores
from gpuirls_kernels.portable.levels import add_effects
from gpuirls_kernels.rows import glm, multinomial, ordinal, robust

LOGIT = glm.fit("binomial", "logit")


_LONG_ROWS = (96, 128, 256, 512, 1024)  # a score's kernel has many shapes, for which these widths stand


def kernels(capability: Capability) -> list[Code[Kernel]]:
    return [*plain_kernels(), *(tuned_kernels() if capability >= TENSOR_FP64_FROM else ())]


def tuned_kernels() -> list[Code[Kernel]]:
    widths, layouts = range(SIDE, in_registers.MOST_GRAM_COLUMNS + 1, SIDE), (False, True)
    score_shapes = (in_registers.score_shape(width, rows) for width in (*widths[1:], *_LONG_ROWS) for rows in layouts)
    return [
        *(in_registers.sweep(LOGIT, in_registers.gram_shapes(width)[0], True) for width in widths),
        *(in_registers.sweep(LOGIT, shape, False) for shape in dict.fromkeys(score_shapes) if shape),
        *(pipelined.sweep(LOGIT, width, by_columns) for width in pipelined.WIDTHS for by_columns in layouts),
        *(wide.gram(edge, by_columns) for edge in tiled.EDGES for by_columns in layouts),
        *(products.grams(width // SIDE) for width in widths),
        *(in_registers.predict(), products.predict(), products.scores(), products.squared_lengths()),
    ]


def plain_kernels() -> list[Code[Kernel]]:
    widths = range(PANEL, fused.padded_width(fused.MOST_COLUMNS) + 1, PANEL)
    methods = [GramMethod.DOUBLE, GramMethod.SINGLE]
    return [
        *(narrow.sweep(LOGIT, width, GramMethod.NONE) for width in narrow.WIDTHS),
        *(
            narrow.sweep(LOGIT, width, GramMethod.DOUBLE)
            for width in narrow.WIDTHS
            if width <= narrow.MOST_GRAM_COLUMNS
        ),
        *(fused.sweep(LOGIT, width, method) for width in widths for method in (*methods, GramMethod.NONE)),
        *(tiled.gram(method, edge) for method in methods for edge in tiled.EDGES),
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
    flag = "Gram" if code.factory is in_registers.sweep else "by columns"
    shape = [flag if arg is True else arg for arg in code.args if arg is not False and not isinstance(arg, Code)]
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
_MOST_BLOCKS = 16  # on one multiprocessor, whatever their size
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
    limits, threads = _MULTIPROCESSORS.get(capability, _CONSUMER), binary.needs.threads
    shared += binary.needs.dynamic_bytes
    warp_registers = -(-registers // REGISTER_GRAIN) * REGISTER_GRAIN * WARP
    most_threads = min(limits.threads, REGISTERS_A_QUARTER // warp_registers * QUARTERS * WARP)
    block_shared = max(1, shared + (_RESERVED_SHARED if capability >= (8, 0) else 0))
    blocks = min(_MOST_BLOCKS, most_threads // threads, 1024 * limits.shared_kib // block_shared)
    return Usage(registers, spilled, stack, shared, blocks, blocks * threads / limits.threads)
