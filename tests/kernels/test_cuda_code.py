"""What the compiled CUDA kernels are like: their machine code, their races and their addresses."""

import itertools
import re
import subprocess
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import gpuirls
from gpuirls.backends.cuda import runtime
from gpuirls.backends.request import Gram
from gpuirls.cli.doctor import kernels, models
from gpuirls_kernels.code import Code
from gpuirls_kernels.cuda import GramMethod, build, catalog, fused, lowest_capability, narrow, staged, tiled
from gpuirls_kernels.rows import generic, glm
from tests.emulator.ptx import translate
from tests.emulator.runner import KernelFault, Launch, sanitize
from tests.support import same_fit

pytestmark = pytest.mark.cuda
TARGETS = [(7, 5), (8, 0), (9, 0), (10, 0)]
DOUBLE, SINGLE, TENSOR = GramMethod.DOUBLE, GramMethod.SINGLE, GramMethod.TENSOR
KERNELS = catalog.kernels((8, 0))


@pytest.mark.parametrize("code", KERNELS, ids=catalog.label)
def test_every_kernel_compiles_without_spills(code):
    for target in TARGETS[lowest_capability(code) > TARGETS[0] :]:
        used = catalog.usage(build(code, target), target)
        assert used.registers and used.occupancy > 0 and used.shared <= 48 * 1024
        assert used.spilled == used.stack == 0, target


def test_an_old_linker_does_not_matter(monkeypatch):
    from gpuirls_kernels.cuda import compiler

    monkeypatch.setattr("cuda.bindings.nvjitlink.create", None)
    binary = build(staged.score(), (8, 0))
    assert bytes.fromhex(compiler.assemble(binary.ptx, (8, 0))[0]).startswith(b"\x7fELF")
    with pytest.raises(RuntimeError, match="Unsupported gpu architecture|not defined"):
        compiler.assemble(binary.ptx, (3, 7))


def test_a_row_function_that_would_spill_is_not_fused(emulate):
    machine, launched = emulate(capability=(9, 0)), set()
    machine.watch = lambda launch: launched.add(launch.ptx)
    rng, kernel = (
        np.random.default_rng(0),
        fused.sweep(glm.fit("tweedie", "log"), 144, DOUBLE),
    )
    x, y = rng.standard_normal((160, 128)), rng.gamma(2000, size=160)
    found, expected = (gpuirls.glm(x, y, family="tweedie", power=1.5, device=device) for device in ("cuda", "cpu"))
    same_fit(found, expected)
    assert (build(kernel, (9, 0)).ptx in launched) == (catalog.usage(build(kernel, (9, 0)), (9, 0)).spilled == 0)


def machine_code(code, target, folder):
    import nvidia

    tool = next(path for root in nvidia.__path__ for path in Path(root).glob("*/bin/nvdisasm"))
    (folder / "kernel.cubin").write_bytes(build(code, target).cubin)
    return subprocess.run([tool, "-c", folder / "kernel.cubin"], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("target", TARGETS[1:], ids=str)
def test_the_tensor_gram_uses_tensor_cores(target, tmp_path):
    assert "DMMA" in machine_code(tiled.gram(TENSOR, 128), target, tmp_path)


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


def loops(text):
    """The instructions of each loop, from a label to the last branch back to it."""
    lines = [line.strip() for line in text.splitlines() if re.match(r"\s*(/\*[0-9a-f]{4}\*/|\.L_x_\d+:)", line)]
    labels, found = {line[:-1]: at for at, line in enumerate(lines) if line.endswith(":")}, {}
    for at, line in enumerate(lines):
        if (branch := re.search(r"BRA.*\((\.L_x_\d+)\)", line)) and labels[branch[1]] < at:
            found[branch[1]] = [each for each in lines[labels[branch[1]] : at + 1] if not each.endswith(":")]
    return list(found.values())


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
    (r"tiled.gram tensor 64", 2, 0.33),
    (r"tiled.gram tensor 128", 1, 0.78),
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


@pytest.mark.parametrize("code", KERNELS, ids=catalog.label)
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


def test_a_read_past_the_end_is_caught(emulate):
    launch, _ = launches_of(emulate(), staged.score(), 140, "C", Gram.NONE)
    longer = Launch(launch.ptx, launch.blocks, launch.threads, [launch.args[0] + 1, *launch.args[1:]])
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
        (tiled.gram(TENSOR, 64), 144, Gram.EXACT, TENSOR),
        (staged.predict(), 144, Gram.NONE, DOUBLE),
        (staged.score(), 144, Gram.NONE, DOUBLE),
    ],
    ids=lambda value: catalog.label(value) if isinstance(value, Code) else "",
)
def test_loads_are_coalesced_and_tiles_have_no_bank_conflicts(emulate, code, columns, gram, method, order):
    launch, _ = launches_of(emulate(), code, columns, order, gram, method, rows=64)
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
