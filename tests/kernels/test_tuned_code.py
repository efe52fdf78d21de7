"""The tuned kernels' machine code, against what hand-written CUDA kernels of the same design need.

Those ran on an H200 at about the speed of a read. Their registers, for a logistic sweep, are the yardstick here.
"""

import re

import pytest

from gpuirls_kernels.cuda import build, catalog, needs_of
from gpuirls_kernels.cuda.catalog import LOGIT
from gpuirls_kernels.cuda.tuned import in_registers, pipelined, products, wide
from tests.kernels.machine_code import machine_code, main_loops

pytestmark = [pytest.mark.cuda, pytest.mark.parametrize("target", [(8, 0), (9, 0)], ids=["sm_80", "sm_90"])]
ALLOWED = 1.25

# By width, on sm_80 and on sm_90.
WITH_GRAM = {8: (63, 64), 16: (99, 112), 24: (122, 123), 32: (166, 164), 40: (198, 194), 48: (240, 240), 56: (228, 229), 64: (236, 237)}  # fmt: skip
SCORE_ALONE = {16: (94, 96), 24: (102, 107), 32: (114, 114), 40: (149, 153), 48: (158, 160), 56: (176, 178), 64: (188, 190)}  # fmt: skip
LONG_ROWS = {
    91: (122, 122),
    127: (158, 158),
    201: (156, 156),
    501: (142, 142),
    1001: (165, 165),
}  # known for sm_90 only
PIPELINED = {64: (177, 148), 96: (153, 150), 128: (126, 128)}
WIDE = {64: (126, 128), 128: (204, 212)}


def holding(width):
    return in_registers.sweep(LOGIT, in_registers.gram_shapes(width)[0], True)


def scoring(width):
    return in_registers.sweep(LOGIT, in_registers.score_shape(width, contiguous_rows=True), False)


YARDSTICKS = {
    **{holding(width): registers for width, registers in WITH_GRAM.items()},
    **{scoring(width): registers for width, registers in (SCORE_ALONE | LONG_ROWS).items()},
    **{pipelined.sweep(LOGIT, width, layout): own for width, own in PIPELINED.items() for layout in (False, True)},
    **{wide.gram(edge, layout): registers for edge, registers in WIDE.items() for layout in (False, True)},
}
ON_TENSOR_CORES = [code for code in catalog.tuned_kernels() if needs_of(code).tensor_cores]


def count(pattern, instructions):
    return sum(bool(re.search(pattern, line)) for line in instructions)


@pytest.mark.parametrize("code", YARDSTICKS, ids=catalog.label)
def test_registers_are_within_a_quarter_of_the_yardstick(code, target):
    used = catalog.usage(build(code, target), target)
    assert used.registers <= ALLOWED * YARDSTICKS[code][target == (9, 0)]
    assert used.spilled == used.stack == 0 and used.blocks


@pytest.mark.parametrize("code", ON_TENSOR_CORES, ids=catalog.label)
def test_the_products_are_tensor_instructions_in_the_loop(code, target, tmp_path):
    text = machine_code(code, target, tmp_path)
    in_loops = {line for loop in main_loops(text) for line in loop}
    assert count("DMMA", in_loops) == text[: text.rindex("EXIT")].count("DMMA") > 0
    has_one_square = code in (holding(8), products.grams(1))
    assert ("DMMA.16x8x4" in text) == (target == (9, 0) and not has_one_square)
    assert not re.search(r"\b(ATOM|RED)\w*\b", text)  # so the sums have a fixed order


@pytest.mark.parametrize("width", WITH_GRAM)
def test_rows_stay_in_registers_and_are_all_asked_for_at_once(width, target, tmp_path):
    shape = in_registers.gram_shapes(width)[0]
    loop = max(main_loops(machine_code(holding(width), target, tmp_path)), key=len)
    assert not count(r"\b(BAR|STS|STL|LDL)\b", loop)
    first_shuffle = next(at for at, line in enumerate(loop) if "SHFL" in line)
    assert count("LDG", loop[:first_shuffle]) == count("LDG", loop) > shape.span * shape.steps
    # A tall instruction does two squares' work.
    squares = count("DMMA", loop) + count("DMMA.16x8x4", loop)
    assert squares == shape.steps * shape.span * (shape.span + 1) // 2


@pytest.mark.parametrize(
    "code", [code for code in YARDSTICKS if code.factory is not in_registers.sweep], ids=catalog.label
)
def test_tiles_arrive_by_asynchronous_copies_with_one_barrier_each(code, target, tmp_path):
    multiplying = [loop for loop in main_loops(machine_code(code, target, tmp_path)) if count("DMMA", loop)]
    whole_turns = [loop for loop in multiplying if count("LDGSTS", loop)]
    assert whole_turns and all(count(r"\bBAR\b", loop) == 1 and not count(r"\bLDG\b", loop) for loop in whole_turns)
