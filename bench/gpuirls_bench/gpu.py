"""The CUDA backend's sweeps and whole fits. With no GPU, only the host's share of an upload can be measured."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import gpuirls
from gpuirls import resources, versions
from gpuirls.agreement import difference
from gpuirls.backends.cuda import rates, runtime, tuning
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls_bench import staging
from gpuirls_bench.gpu_cases import CASES, Case, Work
from gpuirls_bench.gpu_peers import peers_for
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Row, Settings, Table, bars

SWEEP_WIDTHS = (5, 10, 15, 20, 30, 45, 60, 100, 126, 200, 500, 1000)
_SWEEP_CELLS = 2.5e8  # 2 GB
_SQUARE_SIDE = 8192  # of the product that measures the arithmetic
_METERED_SECONDS = 1.0  # as the energy counter moves only every few hundredths of a second

# A trial run has at least so many rows for each column, and so many in all, and at most so many columns.
_TRIAL_ROWS_A_COLUMN, _TRIAL_ROWS, _TRIAL_COLUMNS = 20, 400, 12


def run(settings: Settings) -> Iterator[Table]:
    if settings.wants("staging"):
        yield staging.table(settings)
    try:
        gpus = runtime.count()
    except gpuirls.DeviceError as error:
        yield Table("No sweep or fit was measured", [], str(error))
        return
    gpu = runtime.gpu(0)
    if settings.wants("sweeps"):
        yield _sweeps(gpu, settings)
    if cases := [case for case in CASES if settings.wants(f"fits: {case.name}")]:
        note = (
            "Resident data is in CuPy arrays, or in a Dataset that has been used once. Busy is the share of that time in "
            "which gpuirls's own kernels ran. The peers start from resident data. Differences are from the CPU's answer."
        )
        rows = [_fit_row(gpu, gpus, case, settings) for case in cases]
        yield Table(f"Whole fits on {gpu.name}, in milliseconds", rows, note, bars("fit", "resident"))


def _sweeps(gpu: Gpu, settings: Settings) -> Table:
    cells = np.random.default_rng(0).random(settings.rows(_SWEEP_CELLS, 3 * max(SWEEP_WIDTHS)))
    roof, rows = rates.roof(gpu, cells.size, settings.rows(_SQUARE_SIDE, 64)), []
    upload = rates.upload_rate(gpu, cells, resources.threads([resources.cores()]))
    with gpu:
        cells = gpu.put(cells)
        for columns in SWEEP_WIDTHS:
            flat = cells[: cells.size // columns * columns]
            y = 1.0 * (flat[: flat.size // columns] < 0.5)
            for layout, x in (("rows", flat.reshape(-1, columns)), ("columns", flat.reshape(columns, -1).T)):
                row: Row = {"X": f"{len(x):,} x {columns}, by {layout}"}
                for name, gram in (("score", Gram.NONE), ("Gram", Gram.EXACT)):
                    method = tuning.wide_method(gpu, columns + 1)
                    seconds = rates.sweep_seconds(gpu, Block(x, y), gram, method, settings.repeats)
                    percent = rates.percent_of_roof(roof, Block(x, y), gram, seconds)
                    row |= {f"{name} ms": 1e3 * seconds, f"{name} % of roofline": percent}
                rows.append(row)
    note = (
        f"Measured: {roof.bandwidth / 1e9:,.0f} GB/s in a read, {roof.rate / 1e9:,.0f} GFLOP/s in float64 GEMM, and "
        f"{upload / 1e9:.1f} GB/s in an upload."
    )
    return Table(f"Logistic sweeps on {gpu.name}", rows, note, bars("X", "Gram % of roofline"))


def work_of(case: Case, settings: Settings) -> Work:
    columns = case.columns if settings.shrink == 1 else settings.rows(case.columns, _TRIAL_COLUMNS)
    return case.make(settings.rows(case.rows, max(_TRIAL_ROWS, _TRIAL_ROWS_A_COLUMN * columns)), columns)


def _call(work: Work, device: str) -> Callable[[], np.ndarray]:
    def answer() -> np.ndarray:
        result = work.call(*work.data, **work.vectors, device=device, progress=False)
        return np.asarray(getattr(result, "params", result), float)

    return answer


def _resident(gpu: Gpu, work: Work) -> Work:
    if not isinstance(work.data[0], np.ndarray):
        return work._replace(data=(gpuirls.Dataset(work.data[0], device=f"cuda:{gpu.index}"),))
    with gpu:
        vectors = {name: gpu.put(vector) for name, vector in work.vectors.items()}
        return work._replace(data=tuple(map(gpu.put, work.data)), vectors=vectors)


def _fit_row(gpu: Gpu, gpus: int, case: Case, settings: Settings) -> Row:
    work, device = work_of(case, settings), f"cuda:{gpu.index}"
    resident = _resident(gpu, work)
    calls = {"CPU": _call(work, "cpu"), "from the host": _call(work, device), "resident": _call(resident, device)}
    if gpus > 1:
        calls[f"host, {gpus} GPUs"] = _call(work, "cuda")
    ours = list(calls)
    if work.loss:
        x, y = resident.data
        calls |= {name: functools.partial(peer, x, y, work.loss) for name, peer in peers_for(work.loss).items()}

    row: Row = {"fit": case.name}
    answers = {}
    for name, call in calls.items():
        with contextlib.suppress(*(() if name in ours else (ImportError,))):
            answers[name] = np.nan_to_num(timed(call).answer)  # which also compiles
            row[name] = 1e3 * median_seconds(settings.repeats, call, warm=False)[0]
        if torch := sys.modules.get("torch"):
            torch.cuda.empty_cache()
    differences = {name: difference(answer, answers["CPU"]) for name, answer in answers.items()}
    row |= {
        "% busy": 100 * 1e3 * _kernel_seconds(gpu, calls["resident"]) / row["resident"],
        "difference": max(differences[name] for name in ours),
        **{f"{name}'s": found for name, found in differences.items() if name not in ours},
    }
    return row | _metered(gpu, calls["resident"], row["resident"] / 1e3)


def _kernel_seconds(gpu: Gpu, call: Callable[[], object]) -> float:
    """By events on either side of each launch, in a run of its own."""
    events, launch = [], gpu.launch

    def marked(*arguments: Any) -> None:
        begin = gpu.stream.record()
        launch(*arguments)
        events.append((begin, gpu.stream.record()))

    with mock.patch.object(gpu, "launch", marked):
        timed(call)
    with gpu:
        gpu.stream.synchronize()
        return sum(gpu.xp.cuda.get_elapsed_time(*pair) for pair in events) / 1e3


def _metered(gpu: Gpu, call: Callable[[], object], seconds: float) -> dict[str, float]:
    """The pool keeps what it took, so its growth is about the peak. Not every GPU counts energy."""
    found: dict[str, float] = {}
    with gpu:
        gpu.xp.get_default_memory_pool().free_all_blocks()
    with contextlib.suppress(Exception), versions.nvml() as nvml:
        handle = nvml.nvmlDeviceGetHandleByPciBusId(runtime.card(gpu.index).pci_address)
        before = nvml.nvmlDeviceGetMemoryInfo(handle).used
        timed(call)
        found["extra MB"] = (nvml.nvmlDeviceGetMemoryInfo(handle).used - before) / 1e6
        repeats, millijoules = int(_METERED_SECONDS / seconds) + 1, nvml.nvmlDeviceGetTotalEnergyConsumption(handle)
        for _ in range(repeats):
            timed(call)
        found["joules"] = (nvml.nvmlDeviceGetTotalEnergyConsumption(handle) - millijoules) / 1e3 / repeats
    return found
