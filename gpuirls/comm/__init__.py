"""The transports behind `ranks.Comm`: MPI or Dask between processes, and NCCL between GPUs."""

from gpuirls.ranks import DEFAULT_TIMEOUT, Comm


def seconds_to_wait(timeout: object) -> float:
    """A bad `timeout` gives way to the default here, and is reported later, when all ranks can hear of it."""
    return timeout if isinstance(timeout, int | float) and timeout > 0 else DEFAULT_TIMEOUT


def connect(comm: object, reduce: object = "tree", timeout: object = None) -> Comm:
    """Wraps the user's communicator. The arguments are as the user gave them, and are checked later."""
    if comm is None:
        return Comm()
    if isinstance(comm, Comm):  # a Dask worker's
        return comm
    from gpuirls.comm.mpi import MpiComm  # mpi4py is optional

    return MpiComm(comm, native=reduce == "native", timeout=seconds_to_wait(timeout))
