"""Fits on real MPI ranks. `on_ranks` starts this module under mpiexec."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from typing import Any

import numpy as np

import gpuirls
from gpuirls_bench import simulate
from gpuirls_bench.measure import timed

MISSING = 'Ranks need mpi4py and an mpiexec: pip install ".[mpi]" mpich.'


def mpiexec() -> str | None:
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=path) if importlib.util.find_spec("mpi4py") else None


def on_ranks(ranks: int, threads: int | None = None, **job: Any) -> dict[str, Any]:
    """The seconds and the coefficients of `fit(**job)`."""
    command = [mpiexec() or "mpiexec", "-n", str(ranks), sys.executable, "-m", __spec__.name, json.dumps(job)]
    limits = {"GPUIRLS_THREADS": str(threads)} if threads else {}
    environment = os.environ | limits | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def bisquare(eta: Any, y: Any) -> tuple[Any, Any]:
    return y, (1 - np.minimum(abs(y - eta) / 4.685, 1) ** 2) ** 2


def shards(rows: int, columns: int, family: str, pieces: range, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Some of the `count` pieces of one data set. Each has its own seed, so a rank makes only its own."""
    edges = [rows * piece // count - rows * pieces.start // count for piece in range(pieces.start, pieces.stop + 1)]
    x, y = np.empty((edges[-1], columns)), np.empty(edges[-1])
    for piece, start, stop in zip(pieces, edges, edges[1:], strict=False):
        x[start:stop] = simulate.columns(stop - start, columns, seed=piece)
        y[start:stop] = simulate.response(x[start:stop], family, seed=count + piece)
    return x, y


def fit(
    comm: Any, rows: int, columns: int, model: str, repeats: int = 1, pieces: int = 240, band: int = 0, **options: Any
) -> dict[str, Any]:
    rank, size = (comm.rank, comm.size) if comm else (0, 1)
    x, y = shards(
        rows,
        columns,
        options.get("family", "outliers"),
        range(pieces * rank // size, pieces * (rank + 1) // size),
        pieces,
    )
    options |= {"comm": comm, "device": "cpu", "progress": False}
    if band:  # as in the paper, the diagonals beside the main one are zero, and are multiplied all the same
        start = gpuirls.wls(x, y, comm=comm, device="cpu").params
        options |= {"reweight": bisquare, "weights": gpuirls.Banded([1.0] + [0.0] * (band // 2)), "start": start}
    runs = []
    for _ in range(repeats + (repeats > 1)):
        comm and comm.Barrier()
        runs.append(timed(lambda: getattr(gpuirls, model)(x, y, **options)))
    return {
        "seconds": float(np.median([run.seconds for run in runs[-repeats:]])),
        "params": runs[-1].answer.params.tolist(),
    }


if __name__ == "__main__":
    from mpi4py import MPI

    result = fit(MPI.COMM_WORLD, **json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
