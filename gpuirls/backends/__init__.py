"""Choosing where the sweeps run."""

import socket
from dataclasses import dataclass

import numpy as np

from gpuirls import resources
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.protocol import Backend
from gpuirls.design.block import Block
from gpuirls.design.local_rows import LocalRows
from gpuirls.options import Options
from gpuirls.ranks import Comm

_WORTH_A_GPU = 20_000_000  # cells; less is fitted on the CPU before a GPU has started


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
        return cls(resources.threads(neighbours), resources.memory() // len(neighbours))


def open_backend(data: LocalRows, basis: Basis, options: Options, comm: Comm, node: Node) -> tuple[Backend, str]:
    """The backend, and a sentence on how its sums are merged."""
    merging = "MPI Allreduce" if options.reduce == "native" else "MPI tree"
    if options.device != "cpu":
        on_gpu = any(isinstance(part, Block) and not isinstance(part.x, np.ndarray) for part in data.parts)
        cells, on_gpu = comm.share(lambda: (data.rows * basis.size, int(on_gpu)), "the data's size")
        if options.device != "auto" or on_gpu or cells >= _WORTH_A_GPU:
            from gpuirls.backends.cuda import open_cuda

            if opened := open_cuda(data, basis, options, comm, merging):
                return opened
    backend = comm.together(lambda: CpuBackend(data.parts, basis, node.threads), "the rows to be placed")
    threads = f"{node.threads} CPU thread{'s' * (node.threads > 1)}"
    return backend, threads if comm.size == 1 else f"{comm.size} ranks x {threads}, {merging}"
