"""The transports behind `ranks.Comm`: MPI between processes, and NCCL between GPUs."""

from typing import Any

from gpuirls.ranks import Comm


def connect(comm: Any, reduce: Any = "tree", timeout: Any = None) -> Comm:
    """Wraps the user's communicator. Bad options are reported later, when all ranks can hear of them."""
    if comm is None:
        return Comm()
    from gpuirls.comm.mpi import MpiComm

    return MpiComm(comm, reduce == "native", timeout if isinstance(timeout, int | float) and timeout > 0 else 1800.0)
