"""gpuirls doctor"""

import json
import shutil

import click

from gpuirls import versions
from gpuirls.cli import launcher
from gpuirls.cli.doctor.findings import Report, Stage, failure
from gpuirls.errors import DeviceError
from gpuirls_kernels import cache

_PACKAGES = (
    *("numpy", "scipy", "numba", "llvmlite", "formulaic", "pandas", "pyarrow", "mpi4py", "mpich"),
    *(
        "numba-cuda",
        "cuda-toolkit",
        "cupy-cuda12x",
        "cupy-cuda13x",
        "nvidia-nccl-cu12",
        "nvidia-nccl-cu13",
        "nvidia-ml-py",
    ),
)


@click.command("doctor")
@click.option("--compile", "targets", metavar="sm_80,sm_90", help="Only compile the kernels, which needs no GPU.")
@click.option("--precompile", is_flag=True, help="Only compile the CPU's usual kernels, so that no first fit waits.")
@click.option("--require-gpu", is_flag=True, help="Fail if there is no GPU to check.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, to attach to a bug report.")
def command(targets: str | None, precompile: bool, require_gpu: bool, as_json: bool) -> int:
    """Report the hardware and libraries, check every model on every GPU against the CPU, and measure the GPUs."""
    # The imports in here spare the other commands that of the engine.
    if precompile:
        if targets or require_gpu:
            raise click.UsageError("--precompile goes with neither --compile nor --require-gpu.")
        from gpuirls.cli.doctor import warming

        fits = warming.precompile(prints=not as_json)
        if as_json:
            click.echo(json.dumps({"cache": str(cache.folder()), "fits": fits}, indent=1))
        return 0
    if targets:
        from gpuirls.cli.doctor.compiling import compile_kernels

        kernels = compile_kernels(targets, prints=not as_json)
        if as_json:
            click.echo(json.dumps({"kernels": kernels}, indent=1))
        return 0
    from gpuirls.backends.cuda.placement import place
    from gpuirls.cli.doctor.gpus import check_gpus
    from gpuirls.comm import connect

    world = launcher.world()
    comm = connect(world)
    report = Report(prints_all=comm.rank == 0 and not as_json, prints_failures=not as_json)
    _describe_machine(report)
    try:
        placement = place(comm, "cuda")
    except DeviceError as error:
        if require_gpu:
            report.add(failure(Stage.DRIVER, "CUDA", "finding GPUs", str(error)))
        else:
            report.say("CUDA", str(error))
        report.say("Topology", f"a fit would use {comm.size} rank(s), on the CPU. No GPU kernel was checked.")
    else:
        check_gpus(report, comm, placement, {"comm": world})

    findings = comm.share(lambda: report.findings, "the checks to end")
    failed = [finding for finding in findings if not finding.passed]
    if failed:
        first_stage = min((finding.stage for finding in failed), key=list(Stage).index)
        report.say("Result", f"{len(failed)} failed, from the {first_stage} stage on. Use device='cpu' here.")
    elif findings:
        report.say("Result", "every GPU check agrees with the CPU.")
    if as_json and comm.rank == 0:
        checks = [finding._asdict() for finding in findings]
        click.echo(json.dumps({"passed": not failed, "machine": report.facts, "checks": checks}, indent=1))
    return int(bool(failed))


def _describe_machine(report: Report) -> None:
    report.say("Versions", ", ".join(f"{name} {version}" for name, version in versions.packages(_PACKAGES).items()))
    report.say("CPU", "{processor}, {threads} threads, {memory}".format(**versions.processor()))
    report.say(
        "Cache", str(cache.folder() or "none is writable, so every run compiles. Point GPUIRLS_CACHE at a folder.")
    )
    report.say("MPI", _mpi())
    for line in _gpus():
        report.say("GPU", line)


def _mpi() -> str:
    try:
        from mpi4py import MPI  # optional
    except ImportError:
        return 'none. For several ranks or nodes: pip install ".[mpi]", with your site\'s MPI module loaded.'
    except RuntimeError:
        return "mpi4py finds no MPI library. Load your site's MPI module or, on one machine, pip install mpich."
    name, version = MPI.get_vendor()
    mpiexec = shutil.which("mpiexec") or "not on the PATH"
    return f"{name} {'.'.join(map(str, version))}, {MPI.COMM_WORLD.size} rank(s); mpiexec is {mpiexec}"


def _gpus() -> list[str]:
    try:
        return versions.gpus()
    except ImportError:
        return ["not listed, as nvidia-ml-py is missing. The cuda12 and cuda13 extras bring it."]
    except Exception as error:
        return [
            f"none found ({error}). Install NVIDIA's driver, ask the scheduler for a GPU, or give a container --nv."
        ]
