"""The stages of `doctor` that need GPUs. Every rank checks its own, and then all check them together."""

import functools
from collections.abc import Iterator

from gpuirls.arrays import INSTALL_CUDA
from gpuirls.backends import Node
from gpuirls.backends.basis import INTERCEPT_ONLY
from gpuirls.backends.cuda import runtime
from gpuirls.backends.cuda.opening import probed
from gpuirls.backends.cuda.placement import Placement
from gpuirls.backends.cuda.rates import allreduce_seconds
from gpuirls.cli.doctor import kernels, rates
from gpuirls.cli.doctor.findings import Check, Report, Stage
from gpuirls.cli.doctor.fits import Fits
from gpuirls.comm import nccl
from gpuirls.options import Common
from gpuirls.ranks import Comm
from gpuirls_kernels.arguments import triangle

_PATIENCE = 60.0  # seconds for a collective, so that a hang is reported while the user is still there
_ALLREDUCE_WIDTHS = (10, 1000)


def check_gpus(report: Report, comm: Comm, placement: Placement, options: Common) -> None:
    """`options` holds the communicator, as a model takes it."""
    library = nccl.library()
    report.say("NCCL", str(library.get_version()) if library else f"none, so GPUs merge more slowly. {INSTALL_CUDA}")
    report.say("Topology", f"a fit with device='cuda' would use {placement.describe('MPI tree', tree=True)}")
    rank = f"rank {comm.rank}, " if comm.size > 1 else ""
    places = {index: f"{rank}GPU {index}" for index in placement.indices}
    for place, identity in zip(places.values(), placement.layout[comm.rank], strict=True):
        report.say("CUDA", f"{place} is {identity.pci_address} on {identity.host}")

    gpus = [runtime.gpu(index) for index, place in places.items() if report.run([_opening(index)], place)]
    fits = Fits(max(comm.gather(max((gpu.processors for gpu in gpus), default=1), "the GPUs to open")))
    threads, sound = Node.of(comm).threads, len(gpus) == len(places)
    for gpu in gpus:
        # Fits would only repeat a kernel's failure, many times over.
        if report.run(kernels.checks(gpu), places[gpu.index]):
            sound &= report.run(fits.on_one(gpu), places[gpu.index])
            report.run(rates.checks(gpu, threads), places[gpu.index])
        else:
            sound = False

    if all(comm.gather(sound, "every GPU to be checked")) and sum(map(len, placement.layout)) > 1:
        place = f"{rank}all GPUs"
        if not placement.uses_nccl or report.run(_allreduces(comm, gpus, placement), place):
            report.run(fits.on_all(gpus, options | Common(device="cuda", timeout=_PATIENCE)), place)


def _opening(index: int) -> Check:
    def error() -> float:
        probed(index, INTERCEPT_ONLY)
        return 0.0

    return Check(Stage.OPENING, "a first kernel", error)


def _allreduces(comm: Comm, gpus: list[runtime.Gpu], placement: Placement) -> Iterator[Check]:
    """The first starts NCCL. If that fails, the second does not wait for it again."""
    groups: list[nccl.Group] = []

    def microseconds(columns: int) -> float:
        if not groups:
            groups.append(nccl.connect(comm, gpus, placement.layout, tree=True, timeout=_PATIENCE))
        return 1e6 * allreduce_seconds(groups[0], triangle(columns, 0), _PATIENCE)

    for columns in _ALLREDUCE_WIDTHS:
        name = f"allreduce of a Gram of {columns} columns"
        yield Check(Stage.MERGING, name, functools.partial(microseconds, columns), unit="microseconds")
        if not groups:
            return
