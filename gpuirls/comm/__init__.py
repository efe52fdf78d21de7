"""The transports behind `ranks.Comm`: MPI between processes, and NCCL between GPUs."""

from gpuirls.ranks import DEFAULT_TIMEOUT, Comm


def connect(comm: object, reduce: object = "tree", timeout: object = None) -> Comm:
    """Wraps the user's communicator.

    The arguments are as the user gave them. A bad `reduce` or `timeout` gives way to the default here, and is reported
    later, when all ranks can hear of it.
    """
    if comm is None:
        return Comm()
    from gpuirls.comm.mpi import MpiComm  # mpi4py is optional

    seconds = timeout if isinstance(timeout, int | float) and timeout > 0 else DEFAULT_TIMEOUT
    return MpiComm(comm, native=reduce == "native", timeout=seconds)
