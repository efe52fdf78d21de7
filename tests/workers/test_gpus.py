"""Dask workers that each have a GPU."""

import itertools
import os
import pickle
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed import Future

from tests.support import MODELS, PATIENCE, same_fit, table, until
from tests.workers.clusters import cluster_of, frame_on

pytestmark = pytest.mark.cuda
DATA = table()


def _give_an_emulated_gpu(folder, dask_worker):
    """As under dask-cuda, each worker sees both, with its own first. The stand-in for NCCL sums through files."""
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
    dask_worker.emulator = emulated(visible=(place, 1 - place))
    dask_worker.machine = dask_worker.emulator.__enter__()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with cluster_of(2) as client:
        client.run(_give_an_emulated_gpu, tmp_path_factory.mktemp("sums"))
        yield client


@pytest.fixture
def client(cluster, record_property):
    record_property("gpus", "emulated")
    return cluster


def on_machines(client, function):
    return list(client.run(lambda dask_worker: function(dask_worker.machine)).values())


def logistic(client, **placement):
    return MODELS["logistic"](frame_on(client, DATA, **placement), device="cuda")


def test_workers_with_a_gpu_each_merge_over_nccl(client):
    frame, names = frame_on(client, DATA), ["logistic", "rlm"]
    with ThreadPoolExecutor(2) as threads:  # at once, though they share one NCCL group
        fits = list(threads.map(lambda name: MODELS[name](frame, device="cuda"), names))
    for name, fit in zip(names, fits, strict=True):
        assert fit.topology == "2 ranks on 2 GPUs, NCCL tree"
        same_fit(fit, MODELS[name](DATA, device="cpu"))
    assert on_machines(client, lambda machine: machine.contexts) == [{0}, {0}]


def test_a_lone_worker_of_dask_cuda_leaves_its_neighbours_gpus_alone(client):
    def add_plugin(dask_worker):
        dask_worker.plugins["affinity"] = type("CPUAffinity", (), {"__module__": "dask_cuda.plugins"})()

    client.run(add_plugin)
    try:
        assert logistic(client, holders=(0,) * 6).topology == "1 GPU"
    finally:
        client.run(lambda dask_worker: dask_worker.plugins.pop("affinity") and None)


def test_one_communicator_serves_the_workers_in_either_order(client):
    logistic(client, holders=(0, 0, 0, 1, 1, 1))
    made = on_machines(client, lambda machine: len(machine.communicators))
    same_fit(logistic(client, holders=(1, 1, 1, 0, 0, 0)), MODELS["logistic"](DATA, device="cpu"))
    assert on_machines(client, lambda machine: len(machine.communicators)) == made


def test_a_cancelled_fit_stops_waiting_in_nccl_and_frees_its_workers(client):
    expected = logistic(client)
    on_machines(client, lambda machine: vars(machine).update(nccl_fault="hang", healthy_allreduces=1))
    with ThreadPoolExecutor(1) as thread:
        hanging = thread.submit(logistic, client)
        until(lambda: all(on_machines(client, lambda machine: machine.healthy_allreduces < 0)))
        client.cancel([Future(key, client) for key in list(client.futures) if str(key).startswith("gpuirls")])
        with pytest.raises(CancelledError):
            hanging.result(PATIENCE)
    until(lambda: all(on_machines(client, lambda machine: all(own.aborted for own in machine.communicators))))
    on_machines(client, lambda machine: vars(machine).update(nccl_fault=None))
    same_fit(logistic(client), expected)
