"""What the compiled CUDA kernels are like: their machine code, their races and their addresses."""

import itertools
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import gpuirls
from gpuirls.backends.cuda import runtime
from gpuirls.backends.request import Gram
from gpuirls.cli.doctor import kernels, models
from gpuirls_kernels.code import Code
from gpuirls_kernels.cuda import GramMethod, build, catalog, fused, narrow, needs_of, staged, tiled
from gpuirls_kernels.cuda.tuned import in_registers, pipelined, wide
from gpuirls_kernels.rows import generic, glm
from tests.emulator.ptx import translate
from tests.emulator.runner import KernelFault, Launch, sanitize
from tests.kernels.machine_code import loops, machine_code
from tests.support import same_fit

pytestmark = pytest.mark.cuda
TARGETS = [(7, 5), (8, 0), (9, 0), (10, 0)]
DOUBLE, SINGLE, TENSOR = GramMethod.DOUBLE, GramMethod.SINGLE, GramMethod.TENSOR
KERNELS, PLAIN_KERNELS = catalog.kernels((8, 0)), catalog.plain_kernels()


@pytest.mark.parametrize("code", KERNELS, ids=catalog.label)
def test_every_kernel_compiles_without_spills(code):
    for target in TARGETS[code not in PLAIN_KERNELS :]:
        used = catalog.usage(build(code, target), target)
        assert used.registers and used.occupancy > 0 and used.shared - needs_of(code).dynamic_bytes <= 48 * 1024
        assert used.spilled == used.stack == 0, target


def test_an_old_linker_does_not_matter(monkeypatch):
    from gpuirls_kernels.cuda import compiler

    monkeypatch.setattr("cuda.bindings.nvjitlink.create", None)
    binary = build(staged.score(), (8, 0))
    assert bytes.fromhex(compiler.assemble(binary.ptx, (8, 0), binary.needs)[0]).startswith(b"\x7fELF")
    with pytest.raises(RuntimeError, match="Unsupported gpu architecture|not defined"):
        compiler.assemble(binary.ptx, (3, 7), binary.needs)


@pytest.mark.parametrize("capability, columns", [((7, 5), 128), ((9, 0), 63)], ids=["plain", "tuned"])
def test_a_row_function_that_would_spill_is_not_fused(capability, columns, emulate):
    machine, launched, rng = emulate(capability=capability), set(), np.random.default_rng(0)
    machine.watch = lambda launch: launched.add(launch.ptx)
    row = glm.fit("tweedie", "log")
    kernel = (
        fused.sweep(row, 144, DOUBLE)
        if columns == 128
        else in_registers.sweep(row, in_registers.gram_shapes(64)[0], True)
    )
    x, y = rng.standard_normal((160, columns)), rng.gamma(2000, size=160)
    found, expected = (gpuirls.glm(x, y, family="tweedie", power=1.5, device=device) for device in ("cuda", "cpu"))
    same_fit(found, expected)
    binary = build(kernel, capability)
    assert (binary.ptx in launched) == (catalog.usage(binary, capability).spilled == 0)


@pytest.mark.parametrize(
    "code",
    [tiled.gram(SINGLE, 128), fused.sweep(catalog.LOGIT, 112, SINGLE)],
    ids=catalog.label,
)
@pytest.mark.parametrize("target", TARGETS[:2], ids=str)
def test_the_float32_grams_inner_loop_has_no_fp64(code, target, tmp_path):
    stretches = re.split(r"BAR\.SYNC|BRA|\.L_x_\d+:", machine_code(code, target, tmp_path))
    inner = max(stretches, key=lambda text: text.count("FFMA"))
    assert inner.count("FFMA") >= 28
    assert not re.search(r"\bD(FMA|ADD|MUL|SETP)|F2F\S*F64", inner)


def multiply_adds(loop):
    """In instructions of one a lane. A tensor-core instruction does eight."""
    return sum(8 if "DMMA" in line else bool(re.search(r"\b[DF]FMA\b", line)) for line in loop)


def inner_share(text):
    """Of multiply-adds, in the loop that is richest in them. One with under eight is no kernel's main work."""
    counted = [(multiply_adds(loop), len(loop) + 7 * sum("DMMA" in line for line in loop)) for loop in loops(text)]
    return max(count / length for count, length in counted if count >= 8)


# The first that matches. A score's loop is mostly its loads and its row function, and memory sets its pace.
FLOORS = [
    (r"narrow.sweep \d+ score", 2, 0.19),
    (r"narrow.sweep \d+ f8", 1, 0.2),
    (r"fused.sweep (112|128|144) score", 2, 0.1),
    (r"fused.sweep \d+ score", 3, 0.1),
    (r"fused.sweep 16 f.", 2, 0.3),
    (r"fused.sweep (48|80|96) f.", 2, 0.35),
    (r"fused.sweep \d+ f.", 1, 0.48),
    (r"tiled.gram f. 64", 2, 0.41),
    (r"tiled.gram f. 128", 1, 0.65),
    (r"joint.grams", 3, 0.3),
    (r"joint.*|staged.terms|clumped.terms", 2, 0.15),
    (r"staged.*|sums.*|selection.*|compensated.*", 4, None),
    (r".*", 2, None),
]


def floors(code):
    """The fewest blocks on a multiprocessor, and the least share of multiply-adds in the inner loop, if it has one."""
    return next(least for pattern, *least in FLOORS if re.fullmatch(pattern, catalog.label(code)))


@pytest.mark.parametrize("code", PLAIN_KERNELS, ids=catalog.label)
@pytest.mark.parametrize("target", [(8, 0), (9, 0)], ids=str)
def test_occupancy_and_the_inner_loops_arithmetic_hold_their_floors(code, target, tmp_path):
    (blocks, share), text = floors(code), machine_code(code, target, tmp_path)
    assert catalog.usage(build(code, target), target).blocks >= blocks
    assert share is None or inner_share(text) >= share
    assert "ATOMS.CAST.SPIN" not in text


@pytest.mark.parametrize("target", [(8, 0), (9, 0)], ids=str)
def test_the_logistic_score_of_ten_columns_stays_in_few_registers(target, tmp_path):
    for row in (catalog.LOGIT, generic.score_only(catalog.LOGIT)):
        code = narrow.sweep(row, narrow.padded_width(11), GramMethod.NONE)
        used = catalog.usage(build(code, target), target)
        assert used.registers <= 96 and used.spilled == used.stack == 0
        assert not re.search(
            r"BAR|LDS|STS", "".join(max(loops(machine_code(code, target, tmp_path)), key=multiply_adds))
        )


def test_every_kernel_is_clean_under_both_sanitizers(emulate, monkeypatch):
    """`doctor`'s self-check launches them all. Each distinct kernel's first launch is then replayed."""
    machine, recordings = emulate(), {}

    def record(launch):
        if launch.ptx not in recordings and sum(arg.nbytes for arg in launch.args) < 2**23:
            recordings[launch.ptx] = launch.recorded()

    machine.watch = record
    monkeypatch.setattr(kernels, "CELLS_A_PROCESSOR", 3000)
    for check in kernels.checks(runtime.gpu(0)):
        assert check.measure() <= check.allowed, check.name
    trials = models.trials(300)
    lone = "Poisson with factors", "absorbed effects", "multinomial", "ordinal", "QR with HC3", "rlm", "gee", "rcm"
    for name in (*lone, "many groups", "bootstrap"):
        trials[name].run(device="cuda")
    emulate(capability=(7, 5)).watch = record  # where the plain kernels do what the tuned ones have done
    for name in ("multinomial", "Poisson with factors"):
        trials[name].run(device="cuda")
    by_row = {build(code, (8, 0)).ptx: code for code in catalog.kernels((8, 0))}
    chosen = {ptx: recording for ptx, recording in recordings.items() if ptx in by_row}
    assert {(by_row[ptx].factory) for ptx in chosen} == {code.factory for code in by_row.values()}

    def replay(job):
        (ptx, recording), sanitizer = job
        report = sanitize(ptx, recording, sanitizer)
        print(catalog.label(by_row[ptx]), sanitizer, report or "clean", flush=True)
        return report

    with ThreadPoolExecutor(2) as pool:
        assert not any(list(pool.map(replay, itertools.product(chosen.items(), ("thread", "address")))))


def launches_of(machine, code, columns, order, gram, method=DOUBLE, rows=320):
    ptx, found = build(code, (8, 0)).ptx, []
    machine.watch = lambda launch: found.append((launch, launch.recorded())) if launch.ptx == ptx else None
    kernels.sweep_error(runtime.gpu(0), rows, columns, order, gram, method)
    return found[0]


def test_a_removed_barrier_is_caught(emulate):
    launch, recording = launches_of(emulate(), tiled.gram(DOUBLE, 64), 140, "C", Gram.EXACT, rows=70)
    head, _, tail = launch.ptx.rpartition("bar.sync")
    assert "data race" in sanitize(head + tail.partition(";")[2], recording, "thread")


@pytest.mark.parametrize(
    "instruction, replacement", [("wait_group 1", "wait_group 2"), ("commit_group", "wait_group 9")]
)
def test_a_tile_that_is_read_before_it_arrives_is_caught(instruction, replacement, emulate):
    launch, _ = launches_of(emulate(), wide.gram(64, False), 140, "C", Gram.EXACT, TENSOR, rows=70)
    partial_sums = launch.args[-3]
    launch.run()
    assert np.isfinite(partial_sums).all() and instruction in launch.ptx
    replace(launch, ptx=launch.ptx.replace(instruction, replacement)).run()
    assert np.isnan(partial_sums).all()


def test_a_read_past_the_end_is_caught(emulate):
    launch, _ = launches_of(emulate(), staged.score(), 140, "C", Gram.NONE)
    longer = Launch(launch.ptx, launch.blocks, launch.threads, [launch.args[0] + 1, *launch.args[1:]], launch.shared)
    assert "heap-buffer-overflow" in sanitize(launch.ptx, longer.recorded(), "address")
    with pytest.raises(KernelFault, match="outside every argument"):
        longer.run()


def requests(launch):
    """Block 0's accesses, grouped as the hardware groups them: one instruction, one warp, one time round."""
    sites, turns, groups = translate(launch.ptx).sites, defaultdict(int), defaultdict(dict)
    for site, thread, address in launch.run(trace=2_000_000).tolist():
        turns[site, thread] += 1
        groups[site, thread // 32, turns[site, thread]][thread % 32] = address
    for (site, _, _), lanes in groups.items():
        opcode = re.search(r"(ld|st|atom)\.\S+", sites[site])[0]
        yield (
            opcode,
            int(re.search(r"\d+$", opcode)[0]) // 8 * (2 if ".v2" in opcode else 4 if ".v4" in opcode else 1),
            lanes,
        )


def extra_passes(size, lanes):
    """Shared memory serves 128 bytes a pass: a warp of 4-byte accesses, or half a warp of 8-byte ones."""
    extra = 0
    for first in range(0, 32, 128 // size):
        words = {
            address // 4 + k
            for lane, address in lanes.items()
            if first <= lane < first + 128 // size
            for k in range(size // 4)
        }
        extra += max(np.bincount([word % 32 for word in words], minlength=1).max() - 1, 0)
    return extra


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "code, columns, gram, method",
    [
        (fused.sweep(catalog.LOGIT, 16, DOUBLE), 12, Gram.EXACT, DOUBLE),
        (fused.sweep(catalog.LOGIT, 48, SINGLE), 40, Gram.ROUGH, DOUBLE),
        (fused.sweep(catalog.LOGIT, 144, DOUBLE), 128, Gram.EXACT, DOUBLE),
        (tiled.gram(DOUBLE, 64), 144, Gram.EXACT, DOUBLE),
        (tiled.gram(SINGLE, 64), 144, Gram.ROUGH, DOUBLE),
        (staged.predict(), 144, Gram.NONE, DOUBLE),
        (staged.score(), 144, Gram.NONE, DOUBLE),
    ],
    ids=lambda value: catalog.label(value) if isinstance(value, Code) else "",
)
def test_loads_are_coalesced_and_tiles_have_no_bank_conflicts(emulate, code, columns, gram, method, order):
    require_good_addresses(launches_of(emulate(), code, columns, order, gram, method, rows=64)[0])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("columns, gram", [(40, Gram.EXACT), (128, Gram.EXACT), (144, Gram.EXACT), (256, Gram.NONE)])
def test_so_it_is_with_the_tuned_kernels(emulate, columns, gram, order):
    code = {
        40: in_registers.sweep(catalog.LOGIT, in_registers.gram_shapes(41)[0], True),
        128: pipelined.sweep(catalog.LOGIT, 128, order == "F"),
        144: wide.gram(64, order == "F"),
        256: in_registers.sweep(catalog.LOGIT, in_registers.score_shape(257, order == "C"), False),
    }[columns]
    require_good_addresses(launches_of(emulate(), code, columns, order, gram, TENSOR, rows=64)[0])


def require_good_addresses(launch):
    low, high = np.lib.array_utils.byte_bounds(launch.args[1])
    used = fetched = conflicts = passes = 0
    for opcode, size, lanes in requests(launch):
        if ".shared" in opcode:
            conflicts, passes = conflicts + extra_passes(size, lanes), passes + 1
        elif low <= min(lanes.values()) < high:  # device allocations are aligned, so sectors count from X's start
            used += size * len(set(lanes.values()))
            fetched += 32 * len({(address - low) // 32 for address in lanes.values()})
    assert used == fetched > 0
    assert not conflicts, f"of {passes} requests"
