"""Choosing where the sweeps run."""

import socket
from dataclasses import dataclass

from gpuirls import resources
from gpuirls.backends.basis import Basis
from gpuirls.backends.choice import Workload, votes_for_gpus
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.protocol import Backend
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DeviceError
from gpuirls.options import Options
from gpuirls.ranks import Comm


@dataclass(frozen=True)
class Node:
    """This rank's share of its node."""

    threads: int
    memory: int

    @classmethod
    def of(cls, comm: Comm) -> "Node":
        host = socket.gethostname()
        ranks = comm.gather((host, resources.cores()), "the ranks' hosts")
        neighbours = [cores for name, cores in ranks if name == host]
        memory = resources.memory() // len(neighbours)
        return cls(resources.threads(neighbours, comm.allowance.threads), min(memory, comm.allowance.memory or memory))


def open_backend(
    data: LocalRows, basis: Basis, options: Options, comm: Comm, node: Node, calls_user: bool = False
) -> tuple[Backend, str]:
    """The backend, and a sentence on where it runs and how its sums are merged.

    A model that `calls_user` would hand CuPy arrays to a function that may not expect them, so "auto" does not move it.
    """
    why_not_gpus = ""
    if options.device != "cpu":
        work = Workload.of(data, basis, node.threads)
        vote = int(votes_for_gpus(data, work, calls_user))
        if options.device != "auto" or comm.share(lambda: vote, "the data's size"):
            from gpuirls.backends.cuda.opening import open_cuda  # spares fits on the CPU its import

            try:
                return open_cuda(data, basis, options, comm, work)
            except DeviceError as error:
                if options.device != "auto" or comm.broken:
                    raise
                why_not_gpus = f" (not on GPUs: {str(error).partition('. ')[0].rstrip('.')})"

    backend = comm.together(lambda: CpuBackend(data.parts, basis, node.threads), "the rows to be placed")
    threads = f"{node.threads} CPU thread{'s' * (node.threads > 1)}"
    where = threads if comm.size == 1 else f"{comm.size} ranks x {threads}, {comm.merging}"
    return backend, where + why_not_gpus
