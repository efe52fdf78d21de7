"""The CUDA kernels and whole fits on a GPU or, with none, a projection from published rates."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import gpuirls
from gpuirls import versions
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda import runtime, tuning
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.protocol import Gram, Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls_bench import simulate
from gpuirls_bench.contest import relative_error
from gpuirls_bench.measure import median_seconds, timed
from gpuirls_bench.report import Settings, Table, bars
from gpuirls_bench.roofline import SWEEPS, work
from gpuirls_kernels.cuda import FUSED_COLUMNS
from gpuirls_kernels.cuda.catalog import LOGIT

SHAPES = ((1e7, 10), (1e6, 100), (2e5, 1000))
# TFLOP/s in FP64, on FP64 tensor cores and in FP32, and GB/s.
PUBLISHED = {"T4": (0.25, None, 8.1, 320), "A100": (9.7, 19.5, 19.5, 2039), "H100": (33.5, 66.9, 66.9, 3350)}


def projection(reason: str) -> Table:
    rows = []
    for (count, columns), (name, gram) in itertools.product(SHAPES, SWEEPS.items()):
        size, operations = work(int(count), columns, gram)
        wide, products = columns >= FUSED_COLUMNS, work(int(count), columns, Gram.NONE)[1]
        size *= 1 + wide * (1 + bool(gram))  # the staged sweep reads X for the predictor, the score and the Gram
        row: dict[str, Any] = {
            "sweep": f"{name}, {count:,.0f} x {columns}",
            "GB": size / 1e9,
            "GFLOP": operations / 1e9,
        }
        for gpu, (double, tensor, single, bandwidth) in PUBLISHED.items():
            rate = single if gram == Gram.ROUGH and not tensor else tensor if wide and tensor else double
            row[f"{gpu} ms"] = max(size / bandwidth / 1e6, (products / double + (operations - products) / rate) / 1e9)
        rows.append(row)
    note = f"{reason}\nThese are lower bounds from each kernel's bytes and flops, without the row mathematics. Real kernels are slower."
    return Table(
        "PROJECTION, not a measurement: roofline times at published rates", rows, note, bars("sweep", "A100 ms")
    )


def _kernels(gpu: runtime.Gpu, settings: Settings) -> Table:
    xp, rows = gpu.xp, []
    with gpu:
        source, square = (
            xp.zeros(settings.rows(2**26)),
            gpu.put(np.random.default_rng(0).random((settings.rows(4096, 64),) * 2)),
        )
        bandwidth = 2 * source.nbytes / tuning.seconds(gpu, source.copy)
        rate = 2 * len(square) ** 3 / tuning.seconds(gpu, lambda: square @ square)
        for count, columns in SHAPES:
            x = simulate.columns(settings.rows(count, 64), columns := settings.rows(columns, 140))
            block = Block(x, simulate.response(x, "binomial")).convert(gpu.put)
            basis = Basis.centred_at(Layout.plain(("",) * columns, intercept=True))
            for name, gram in SWEEPS.items():
                for method in tuning.methods(gpu) if gram == Gram.EXACT and columns >= FUSED_COLUMNS else [""]:
                    sweeper = Sweeper(gpu, basis, method or "f8")
                    sweeper.begin(Request(LOGIT, np.full(columns + 1, 0.01), gram=gram, repeated=True))
                    seconds, (size, operations) = (
                        tuning.seconds(gpu, functools.partial(sweeper.add, block), settings.repeats),
                        work(len(x), columns, gram),
                    )
                    label = f"{method} {name}, {len(x):,} x {columns}".strip()
                    rows.append(
                        {
                            "sweep": label,
                            "ms": 1e3 * seconds,
                            "% of roofline": 100 * max(size / bandwidth, operations / rate) / seconds,
                        }
                    )
    note = f"Measured: {bandwidth / 1e9:,.0f} GB/s copying, and {rate / 1e9:,.0f} GFLOP/s in float64 GEMM."
    return Table(f"Sweeps on {gpu.name}", rows, note, bars("sweep", "% of roofline"))


def _cupy_irls(xp: Any, x: Any, y: Any) -> np.ndarray:
    design, beta = xp.concatenate([xp.ones_like(y)[:, None], x], axis=1), np.zeros(x.shape[1] + 1)
    for _ in range(50):
        mean = 1 / (1 + xp.exp(-(design @ xp.asarray(beta))))
        inverse = np.linalg.inv(((design.T * (mean * (1 - mean))) @ design).get())
        beta = beta + (step := inverse @ ((y - mean) @ design).get())
        if np.abs(step).max() < 1e-8:
            break
    return beta


def _cuml(xp: Any, x: Any, y: Any) -> np.ndarray:
    from cuml.linear_model import LogisticRegression

    model = LogisticRegression(penalty=None, tol=1e-12, max_iter=2000, output_type="numpy").fit(x, y)
    return np.append(model.intercept_, model.coef_)


def _metered(gpu: runtime.Gpu, fit: Callable[[], Any]) -> dict[str, float]:
    """Memory pools keep what they took, so the use afterwards is about the peak. Not every GPU counts energy."""
    found: dict[str, float] = {}
    with contextlib.suppress(Exception), versions.nvml() as nvml:
        handle = nvml.nvmlDeviceGetHandleByPciBusId(gpu.xp.cuda.Device(gpu.index).pci_bus_id)
        gpu.free_bytes()
        before = nvml.nvmlDeviceGetMemoryInfo(handle).used
        repeats = int(1 / timed(fit).seconds) + 1  # the energy counter moves only every few hundredths of a second
        found["extra MB"] = (nvml.nvmlDeviceGetMemoryInfo(handle).used - before) / 1e6
        energy = nvml.nvmlDeviceGetTotalEnergyConsumption(handle)
        for _ in range(repeats):
            fit()
        found["joules"] = (nvml.nvmlDeviceGetTotalEnergyConsumption(handle) - energy) / 1e3 / repeats
    return found


def _fits(gpu: runtime.Gpu, settings: Settings) -> Table:
    def own(xp: Any, x: Any, y: Any) -> np.ndarray:
        return gpuirls.glm(x, y, family="binomial", device="cuda", progress=False).params

    rows = []
    for count, columns in SHAPES:
        columns = settings.rows(columns, 10)
        x = simulate.columns(settings.rows(count, 40 * columns), columns)
        y = simulate.response(x, "binomial")
        error, data = (
            relative_error(gpuirls.glm(x, y, family="binomial", device="cpu").params),
            (gpu.xp.asarray(x), gpu.xp.asarray(y)),
        )
        for name, contender in (("gpuirls", own), ("plain CuPy IRLS", _cupy_irls), ("cuML", _cuml)):
            fit = functools.partial(contender, gpu.xp, *data)
            with contextlib.suppress(ImportError):
                row = {
                    "fit": f"{name}, {len(x):,} x {columns}",
                    "error": error(fit()),
                    "seconds": median_seconds(settings.repeats, fit, warm=False)[0],
                }
                rows.append(row | _metered(gpu, fit))
    return Table(
        f"Logistic fits on {gpu.name}, from device arrays",
        rows,
        "The error is against the CPU backend.",
        bars("fit", "seconds"),
    )


def run(settings: Settings) -> Iterator[Table]:
    try:
        runtime.count()
    except gpuirls.DeviceError as error:
        yield projection(f"Nothing was measured. {error}")
        return
    yield _kernels(runtime.gpu(0), settings)
    yield _fits(runtime.gpu(0), settings)
