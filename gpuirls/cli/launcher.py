"""Noticing that mpiexec or srun started this process."""

import os
from typing import Any

from gpuirls.errors import DataError

# SLURM_NTASKS is not among them: it is also set in the batch script itself, where no step is running.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")


def _first(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def is_first() -> bool:
    return not _first(_RANKS)


def world() -> Any:
    """MPI's world if there are several ranks, and None if there is one."""
    size = _first(_SIZES)
    if size == 1 or (size is None and "PMIX_RANK" not in os.environ):
        return None
    try:
        from mpi4py import MPI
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
