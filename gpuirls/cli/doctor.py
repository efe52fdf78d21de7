"""gpuirls doctor"""

import importlib.util
import re
import shutil
from collections.abc import Callable, Iterable
from typing import Any

import click

from gpuirls import versions
from gpuirls.arrays import INSTALL_CUDA
from gpuirls.cli import launcher
from gpuirls.errors import DataError, DeviceError

_PACKAGES = (
    "numpy", "scipy", "numba", "llvmlite", "formulaic", "pandas", "pyarrow", "numba-cuda", "cuda-toolkit", "cupy-cuda12x",
    "cupy-cuda13x", "nvidia-nccl-cu12", "nvidia-nccl-cu13", "nvidia-ml-py", "mpi4py", "mpich",
)  # fmt: skip


def _say(topic: str, text: str) -> None:
    if launcher.is_first():
        click.echo(f"{topic:<11}{text}")


def _architectures(text: str) -> list[tuple[int, int]]:
    found = [re.fullmatch(r"sm_(\d{1,2})(\d)", word.strip()) for word in text.split(",")]
    if not all(found):
        raise DataError(f"--compile takes architectures such as sm_80,sm_90, not {text!r}.")
    return [(int(match[1]), int(match[2])) for match in found if match]


def _compile(architectures: list[tuple[int, int]]) -> int:
    from gpuirls_kernels.cuda import build, catalog

    if importlib.util.find_spec("numba_cuda") is None:
        raise DeviceError(f"Compiling needs numba-cuda. {INSTALL_CUDA}")
    click.echo(f"{'target':<8}{'kernel':<26}{'registers':>10}{'spills':>8}{'shared':>8}{'occupancy':>11}")
    for capability in architectures:
        target = "sm_{}{}".format(*capability)
        for code in catalog.kernels(capability):
            try:
                used = catalog.usage(build(code, capability), capability)
            except Exception as error:
                raise DeviceError(
                    f"{catalog.label(code)} did not compile for {target}: {str(error).splitlines()[0]}"
                ) from None
            click.echo(
                f"{target:<8}{catalog.label(code):<26}{used.registers:>10}{used.spilled:>8}{used.shared:>8}{used.occupancy:>11.0%}"
            )
    return 0


def _mpi() -> str:
    try:
        from mpi4py import MPI
    except ImportError:
        return 'none. For several ranks or nodes: pip install ".[mpi]", with your site\'s MPI module loaded.'
    except RuntimeError:
        return "mpi4py finds no MPI library. Load your site's MPI module or, on one machine, pip install mpich."
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}, {MPI.COMM_WORLD.size} rank(s); mpiexec is {shutil.which('mpiexec') or 'not on the PATH'}"


def _run_checks(checks: Iterable[tuple[str, Callable[[], float], float]], place: str) -> int:
    failed = 0
    for name, measure, allowed in checks:
        try:
            error = measure()
            passed, detail = error <= allowed, f"{error:.0e}"
        except Exception as fault:
            passed, detail = False, f"{type(fault).__name__}: {' '.join(str(fault).split())}"
        failed += not passed
        if passed:
            _say("ok", f"{place}{name} ({detail})")
        else:
            click.echo(f"{'FAILED':<11}{place}{name} ({detail})")
    return failed


def _check_gpus(world: Any, required: bool) -> int:
    from gpuirls.backends.cuda import placement, runtime
    from gpuirls.comm import connect, nccl

    comm = connect(world)
    try:
        placed = placement.place(comm, "cuda")
    except DeviceError as error:
        _say("CUDA", str(error))
        _say("Topology", f"a fit would use {comm.size} rank(s), on the CPU. No GPU kernel was checked.")
        return int(required)
    from gpuirls.cli import selfcheck

    library = nccl.library()
    _say("NCCL", str(library.get_version()) if library else f"none, so several GPUs merge more slowly. {INSTALL_CUDA}")
    _say("Topology", f"a fit with device='cuda' would use {placed.describe('MPI tree', tree=True)}")
    failed = sum(_run_checks(selfcheck.kernel_checks(runtime.gpu(index)), f"GPU {index}: ") for index in placed.indices)
    failed = comm.share(lambda: failed, "the kernels to be checked") + _run_checks(
        selfcheck.collective_checks(world), ""
    )
    _say(
        "Result",
        f"{failed} checks failed. Use device='cpu' here, and report this output."
        if failed
        else "every GPU check agrees with the CPU.",
    )
    return int(failed > 0)


@click.command("doctor")
@click.option("--compile", "targets", metavar="sm_80,sm_90", help="Only compile the kernels, which needs no GPU.")
@click.option("--require-gpu", is_flag=True, help="Fail if there is no GPU to check.")
def command(targets: str | None, require_gpu: bool) -> int:
    """Report the hardware and libraries, and check every GPU kernel and collective against the CPU."""
    if targets:
        return _compile(_architectures(targets))
    from gpuirls_kernels import cache

    world = launcher.world()
    _say("Versions", ", ".join(f"{name} {version}" for name, version in versions.packages(_PACKAGES).items()))
    _say("CPU", "{processor}, {threads} threads, {memory}".format(**versions.processor()))
    _say("Cache", str(cache.folder() or "none is writable, so every run compiles. Point GPUIRLS_CACHE at a folder."))
    _say("MPI", _mpi())
    try:
        lines = versions.gpus()
    except ImportError:
        lines = ["not listed, as nvidia-ml-py is missing. The cuda12 and cuda13 extras bring it."]
    except Exception as error:
        lines = [
            f"none found ({error}). Install NVIDIA's driver, ask the scheduler for a GPU, or give a container --nv."
        ]
    for line in lines:
        _say("GPU", line)
    return _check_gpus(world, require_gpu)
