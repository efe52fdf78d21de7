"""Every kernel in every shape, and what it needs of a GPU. Those that hold a row function are listed with the logit's."""

import re
from typing import NamedTuple

from gpuirls_kernels.code import Code
from gpuirls_kernels.cuda import FUSED_COLUMNS, THREADS, Binary, fused_width

LOGIT = Code("rows.glm.fit", ("binomial", "logit"))
_PLAIN = (
    "cuda.staged.predict", "cuda.staged.score", "cuda.sums.merge", "cuda.sums.fold", "cuda.sparse.segments",
    "cuda.sparse.merge", "cuda.selection.histogram", "cuda.selection.merge", "portable.design.combine",
    "portable.clusters.square", "portable.clumped.terms", "portable.compensated.residuals", "portable.compensated.score",
)  # fmt: skip
# Resident threads and KiB of shared memory in one multiprocessor; all have 65,536 registers.
_LIMITS = {(7, 0): (2048, 96), (7, 5): (1024, 64), (8, 0): (2048, 164), (9, 0): (2048, 228), (10, 0): (2048, 228)}


def kernels(capability: tuple[int, int]) -> list[Code]:
    methods = ("f8", "f4", "tensor")[: 2 + (capability >= (8, 0))]
    widths = range(16, fused_width(FUSED_COLUMNS) + 1, 16)
    return [
        *(Code("cuda.fused.sweep", (LOGIT, width, gram)) for width in widths for gram in ("f8", "f4", "")),
        *(Code("cuda.tiled.gram", (method, edge)) for method in methods for edge in (64, 128)),
        Code("cuda.staged.rows", (LOGIT,)),
        *map(Code, _PLAIN),
    ]


def label(code: Code) -> str:
    shape = " ".join(str(arg or "score") for arg in code.args if not isinstance(arg, Code))
    return f"{code.factory.partition('.')[2]} {shape}".strip()


class Usage(NamedTuple):
    registers: int
    spilled: int  # bytes
    stack: int
    shared: int
    occupancy: float


def usage(binary: Binary, capability: tuple[int, int]) -> Usage:
    registers, spilled, stack, shared = (
        max(map(int, re.findall(rf"(\d+) {words}", binary.log)), default=0)
        for words in ("registers", "bytes spill", "bytes stack frame", "bytes smem")
    )
    threads, kibibytes = _LIMITS.get(capability, (1536, 100))
    reserved = 1024 * (capability >= (8, 0))
    blocks = min(
        threads // THREADS, 65536 // (-(-registers // 8) * 8 * THREADS), 1024 * kibibytes // max(shared + reserved, 1)
    )
    return Usage(registers, spilled, stack, shared, blocks * THREADS / threads)
