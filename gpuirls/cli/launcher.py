"""Noticing that mpiexec or srun started this process."""

import os
from typing import TYPE_CHECKING

from gpuirls.errors import DataError

if TYPE_CHECKING:
    from mpi4py import MPI

# What Open MPI, MPICH's Hydra, MVAPICH and Slurm set. SLURM_NTASKS is not among them: it is also set in the batch script
# itself, where no step is running.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")


def _from_environment(names: tuple[str, ...]) -> int | None:
    """The number in the first of these variables that holds one."""
    for name in names:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return None


def is_first() -> bool:
    """Whether this is rank 0, or the only process. It does not start MPI."""
    return _from_environment(_RANK_VARIABLES) in (None, 0)


def world() -> "MPI.Intracomm | None":
    """MPI's world if there are several ranks, and None if there is one."""
    size = _from_environment(_SIZE_VARIABLES)
    # A PMIx launcher gives the rank but not the size, so there only MPI can tell.
    if size == 1 or (size is None and "PMIX_RANK" not in os.environ):
        return None
    try:
        from mpi4py import MPI  # optional, and importing it starts MPI
    except (ImportError, RuntimeError) as error:
        raise DataError(
            f"This job has several ranks, but MPI did not load ({str(error).splitlines()[0]}). Install mpi4py with "
            'pip install ".[mpi]", and load your site\'s MPI module.'
        ) from None
    if size is not None and MPI.COMM_WORLD.size != size:
        raise DataError(
            f"The launcher started {size} ranks, but MPI sees {MPI.COMM_WORLD.size}, so they are from different MPIs. Use "
            "the mpiexec of the MPI that mpi4py loads, or srun with --mpi=pmi2 or --mpi=pmix."
        )
    return MPI.COMM_WORLD
