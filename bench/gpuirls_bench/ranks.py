"""Fits on real MPI ranks. `on_ranks` starts this module under mpiexec."""

import importlib.util
import itertools
import json
import os
import shutil
import statistics
import subprocess
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import gpuirls
from gpuirls.arrays import Array
from gpuirls_bench import simulate
from gpuirls_bench.measure import timed

if TYPE_CHECKING:
    from mpi4py import MPI

MISSING = 'Ranks need mpi4py and an mpiexec: pip install ".[mpi]" mpich.'

_SHARDS = 240  # in which the data is made; the numbers of ranks that are run all divide it
LEAST_ROWS = 4 * _SHARDS
_WARMING_ROWS = 5  # for each column
_BISQUARE_TUNING = 4.685  # 95% efficient for normal errors
# Ranks may outnumber the cores, so neither MPICH's waits nor OpenBLAS's idle threads may spin.
_NO_SPINNING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OPENBLAS_NUM_THREADS": "1"}


class Job(NamedTuple):
    """A fit of simulated data. It reaches the ranks as JSON."""

    rows: int
    columns: int
    model: str  # a function of gpuirls
    options: dict[str, object]
    repeats: int = 1  # if more than one, an untimed run comes first
    band: int = 0  # the width of a banded weight matrix, if there is one
    device: str = "cpu"


class Outcome(NamedTuple):
    seconds: float
    params: list[float]


def mpiexec() -> str | None:
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=path) if importlib.util.find_spec("mpi4py") else None


def on_ranks(job: Job, ranks: int, threads: int | None = None) -> Outcome:
    command = [mpiexec() or "mpiexec", "-n", str(ranks), sys.executable, "-m", __spec__.name, json.dumps(job)]
    environment = os.environ | _NO_SPINNING
    if threads:
        environment["GPUIRLS_THREADS"] = str(threads)
    return Outcome(*json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout))


def bisquare_weights(residuals: Array) -> Array:
    """(1 - (r / c)^2)^2 within c of zero, at a scale of 1."""
    return (1 - (residuals / _BISQUARE_TUNING) ** 2).clip(0, None) ** 2


def _bisquare(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return y, bisquare_weights(y - eta)


def own_rows(job: Job, rank: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """This rank's X and y. Each shard has its own seed, so the data is the same on any number of ranks."""
    first, stop = _SHARDS * rank // size, _SHARDS * (rank + 1) // size
    edges = job.rows * np.arange(first, stop + 1) // _SHARDS
    edges -= edges[0]
    x, y = np.empty((edges[-1], job.columns)), np.empty(edges[-1])
    family = str(job.options.get("family", "outliers"))
    for shard, (start, end) in enumerate(itertools.pairwise(edges.tolist()), first):
        x[start:end] = simulate.columns(end - start, job.columns, seed=shard)
        y[start:end] = simulate.response(x[start:end], family, seed=_SHARDS + shard)
    return x, y


def fit(job: Job, comm: "MPI.Comm | None" = None) -> Outcome:
    x, y = own_rows(job, comm.rank, comm.size) if comm else own_rows(job, 0, 1)
    options: dict[str, Any] = job.options | {"comm": comm, "device": job.device, "progress": False}
    if job.band:
        # As in the paper, the diagonals beside the main one are zero, and are multiplied all the same.
        weights = gpuirls.Banded([1.0] + [0.0] * (job.band // 2))
        start = gpuirls.wls(x, y, comm=comm, device=job.device, progress=False).params
        options |= {"reweight": _bisquare, "weights": weights, "start": start}
        few = _WARMING_ROWS * job.columns
        gpuirls.irls(x[:few], y[:few], **options)  # compiles
    runs = []
    for _ in range(job.repeats + 1 if job.repeats > 1 else 1):
        if comm:
            comm.Barrier()
        runs.append(timed(lambda: getattr(gpuirls, job.model)(x, y, **options)))
    return Outcome(statistics.median(run.seconds for run in runs[-job.repeats :]), runs[-1].answer.params.tolist())


def _main() -> None:
    from mpi4py import MPI  # optional

    outcome = fit(Job(*json.loads(sys.argv[1])), MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))


if __name__ == "__main__":
    _main()
