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
from gpuirls.cli import selfcheck
from gpuirls_kernels.code import Code
from gpuirls_kernels.cuda import GramMethod, build, catalog, fused, lowest_capability, staged, tiled
from gpuirls_kernels.rows import glm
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


def test_every_kernel_is_clean_under_both_sanitizers(emulate):
    """`doctor`'s self-check launches them all. Each distinct kernel's first launch is then replayed."""
    machine, recordings = emulate(), {}

    def record(launch):
        if launch.ptx not in recordings and sum(arg.nbytes for arg in launch.args) < 2**23:
            recordings[launch.ptx] = launch.recorded()

    machine.watch = record
    for name, measure, allowed in selfcheck.kernel_checks(runtime.gpu(0)):
        assert measure() <= allowed, name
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
    selfcheck.sweep_error(runtime.gpu(0), rows, columns, order, gram, method)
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
