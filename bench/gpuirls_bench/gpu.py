"""The CUDA kernels and whole fits on a GPU or, with none, a projection from published rates."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

import gpuirls
from gpuirls import versions
from gpuirls.arrays import Array
from gpuirls.backends.cuda import rates, runtime, tuning
from gpuirls.backends.request import Gram
from gpuirls.backends.roofline import work
from gpuirls.design.block import Block
from gpuirls_bench import simulate, staging
from gpuirls_bench.contest import relative_error
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Settings, Table, bars
from gpuirls_bench.roofline import SWEEPS
from gpuirls_kernels.cuda import GramMethod, fused

SHAPES = ((1e7, 10), (1e6, 100), (2e5, 1000))
_PLAIN_ITERATIONS, _PLAIN_TOLERANCE = 50, 1e-8


class Published(NamedTuple):
    double: float  # TFLOP/s, as are the next two
    tensor: float | None  # on FP64 tensor cores
    single: float
    bandwidth: float  # GB/s


PUBLISHED = {
    "T4": Published(0.25, None, 8.1, 320),
    "A100": Published(9.7, 19.5, 19.5, 2039),
    "H100": Published(33.5, 66.9, 66.9, 3350),
}


def run(settings: Settings) -> Iterator[Table]:
    yield staging.table(settings)
    try:
        gpus = runtime.count()
    except gpuirls.DeviceError as error:
        yield projection(f"Nothing was measured. {error}")
        return
    yield _kernels(runtime.gpu(0), settings)
    yield _fits(runtime.gpu(0), settings)
    yield _fits_from_the_host(gpus, settings)


def _is_wide(columns: int) -> bool:
    return columns + 1 > fused.MOST_COLUMNS


def projection(reason: str) -> Table:
    rows = []
    for (count, columns), (name, gram) in itertools.product(SHAPES, SWEEPS.items()):
        size, operations = work(int(count), columns, gram)
        score_operations = work(int(count), columns, Gram.NONE).operations
        if _is_wide(columns):  # the staged sweep reads X for the predictor, the score and the Gram
            size *= 3 if gram else 2
        row: dict[str, object] = {
            "sweep": f"{name}, {count:,.0f} x {columns}",
            "GB": size / 1e9,
            "GFLOP": operations / 1e9,
        }
        for gpu, peak in PUBLISHED.items():
            special = _is_wide(columns) if peak.tensor else gram == Gram.ROUGH  # tensor cores, or else float32
            gram_rate = (peak.tensor or peak.single) if special else peak.double
            computing = (score_operations / peak.double + (operations - score_operations) / gram_rate) / 1e12
            row[f"{gpu} ms"] = 1e3 * max(size / peak.bandwidth / 1e9, computing)
        rows.append(row)
    note = (
        f"{reason}\nThese are lower bounds from each kernel's bytes and flops, without the row mathematics. Real kernels "
        "are slower."
    )
    return Table(
        "PROJECTION, not a measurement: roofline times at published rates", rows, note, bars("sweep", "A100 ms")
    )


def _kernels(gpu: runtime.Gpu, settings: Settings) -> Table:
    rows = []
    with gpu:
        roof = rates.roof(gpu, settings.rows(2**26), settings.rows(4096, 64))
        for count, full_columns in SHAPES:
            columns = settings.rows(full_columns, 140)
            x = simulate.columns(settings.rows(count, 64), columns)
            block = Block(x, simulate.response(x, "binomial")).convert(gpu.put)
            for name, gram in SWEEPS.items():
                has_choice = gram == Gram.EXACT and _is_wide(columns)
                for method in tuning.methods(gpu) if has_choice else [GramMethod.DOUBLE]:
                    seconds = rates.sweep_seconds(gpu, block, gram, method, settings.repeats)
                    label = f"{f'{method} ' if has_choice else ''}{name}, {len(x):,} x {columns}"
                    percent = rates.percent_of_roof(roof, block, gram, seconds)
                    rows.append({"sweep": label, "ms": 1e3 * seconds, "% of roofline": percent})
    note = f"Measured: {roof.bandwidth / 1e9:,.0f} GB/s copying, and {roof.rate / 1e9:,.0f} GFLOP/s in float64 GEMM."
    return Table(f"Sweeps on {gpu.name}", rows, note, bars("sweep", "% of roofline"))


def _ours(xp: ModuleType, x: Array, y: Array) -> np.ndarray:
    return gpuirls.glm(x, y, family="binomial", device="cuda", progress=False).params


def _cupy_irls(xp: ModuleType, x: Array, y: Array) -> np.ndarray:
    design, beta = xp.concatenate([xp.ones_like(y)[:, None], x], axis=1), np.zeros(x.shape[1] + 1)
    for _ in range(_PLAIN_ITERATIONS):
        mean = 1 / (1 + xp.exp(-(design @ xp.asarray(beta))))
        inverse = np.linalg.inv(((design.T * (mean * (1 - mean))) @ design).get())
        step = inverse @ ((y - mean) @ design).get()
        beta = beta + step
        if np.abs(step).max() < _PLAIN_TOLERANCE:
            break
    return beta


def _cuml(xp: ModuleType, x: Array, y: Array) -> np.ndarray:
    from cuml.linear_model import LogisticRegression

    model = LogisticRegression(penalty=None, tol=1e-12, max_iter=2000, output_type="numpy").fit(x, y)
    return np.append(model.intercept_, model.coef_)


def _metered(gpu: runtime.Gpu, fit: Callable[[], object]) -> dict[str, float]:
    """Memory pools keep what they took, so the use afterwards is about the peak. Not every GPU counts energy."""
    found: dict[str, float] = {}
    with contextlib.suppress(Exception), versions.nvml() as nvml:
        handle = nvml.nvmlDeviceGetHandleByPciBusId(gpu.xp.cuda.Device(gpu.index).pci_bus_id)
        gpu.free_bytes()
        before = nvml.nvmlDeviceGetMemoryInfo(handle).used
        repeats = int(1 / timed(fit).seconds) + 1  # the energy counter moves only every few hundredths of a second
        found["extra MB"] = (nvml.nvmlDeviceGetMemoryInfo(handle).used - before) / 1e6
        millijoules = nvml.nvmlDeviceGetTotalEnergyConsumption(handle)
        for _ in range(repeats):
            fit()
        found["joules"] = (nvml.nvmlDeviceGetTotalEnergyConsumption(handle) - millijoules) / 1e3 / repeats
    return found


def _fits(gpu: runtime.Gpu, settings: Settings) -> Table:
    rows = []
    for count, full_columns in SHAPES:
        columns = settings.rows(full_columns, 10)
        x = simulate.columns(settings.rows(count, 40 * columns), columns)
        y = simulate.response(x, "binomial")
        error = relative_error(gpuirls.glm(x, y, family="binomial", device="cpu").params)
        on_gpu = gpu.xp.asarray(x), gpu.xp.asarray(y)
        for name, contender in (("gpuirls", _ours), ("plain CuPy IRLS", _cupy_irls), ("cuML", _cuml)):
            fit = functools.partial(contender, gpu.xp, *on_gpu)
            with contextlib.suppress(ImportError):
                row = {"fit": f"{name}, {len(x):,} x {columns}", "error": error(fit())}
                rows.append(
                    {**row, "seconds": median_seconds(settings.repeats, fit, warm=False)[0], **_metered(gpu, fit)}
                )
    title = f"Logistic fits on {gpu.name}, from device arrays"
    return Table(title, rows, "The error is against the CPU backend.", bars("fit", "seconds"))


def _fits_from_the_host(gpus: int, settings: Settings) -> Table:
    """These include the reading and the upload, which are most of such a fit."""
    rows, devices = [], {"the CPU": "cpu", "1 GPU": "cuda:0", **({f"{gpus} GPUs": "cuda"} if gpus > 1 else {})}
    for count, full_columns in SHAPES:
        columns = settings.rows(full_columns, 10)
        x = simulate.columns(settings.rows(count, 40 * columns), columns)
        y, names = simulate.response(x, "binomial"), [f"x{j}" for j in range(columns)]
        frame = {"y": y, **dict(zip(names, np.asfortranarray(x).T, strict=True))}
        inputs = {"an array": (x, y), "a table": (f"y ~ {' + '.join(names)}", frame)}
        for source, arguments in inputs.items():
            fit = functools.partial(gpuirls.glm, *arguments, family="binomial", progress=False)
            seconds = median_seconds(
                settings.repeats, *(functools.partial(fit, device=each) for each in devices.values())
            )
            rows.append({"fit": f"{len(x):,} x {columns}, from {source}", **dict(zip(devices, seconds, strict=True))})
    return Table("Logistic fits from the host's memory, in seconds", rows, draw=bars("fit", "1 GPU"))
