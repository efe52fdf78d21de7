"""Dask workers that each have a GPU."""

import itertools
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support import MODELS, same_fit, table
from tests.workers.clusters import cluster_of, frame_on

DATA = table()


def _give_an_emulated_gpu(folder, dask_worker):
    """As dask-cuda does, each worker sees one. The stand-in for NCCL passes its sums through files."""
    from tests.emulator import emulated, nccl

    place, rounds = int(dask_worker.name), itertools.count()

    def allgather(values):
        paths = [Path(folder, f"{turn}-{worker}") for turn in [next(rounds)] for worker in range(2)]
        paths[place].with_suffix(".new").write_bytes(pickle.dumps(values))
        os.rename(paths[place].with_suffix(".new"), paths[place])
        deadline = time.monotonic() + 300
        while not all(path.exists() for path in paths) and time.monotonic() < deadline:
            time.sleep(0.001)
        return [pickle.loads(path.read_bytes()) for path in paths]

    nccl.allgather = allgather
    dask_worker.emulator = emulated(visible=(place,))
    dask_worker.emulator.__enter__()


@pytest.mark.cuda
def test_workers_with_a_gpu_each_merge_over_nccl(tmp_path, record_property):
    record_property("gpus", "emulated")
    with cluster_of(2) as client:
        client.run(_give_an_emulated_gpu, tmp_path)
        frame, names = frame_on(client, DATA), ["logistic", "rlm"]
        with ThreadPoolExecutor(2) as threads:  # at once, though they share one NCCL group
            fits = list(threads.map(lambda name: MODELS[name](frame, device="cuda"), names))
        for name, fit in zip(names, fits, strict=True):
            assert fit.topology == "2 ranks on 2 GPUs, NCCL tree"
            same_fit(fit, MODELS[name](DATA, device="cpu"))
