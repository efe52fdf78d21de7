"""`timeout` covers a worker that is paused for memory, but only where the pause holds up the fit."""

import time

import dask.dataframe as dd
import pytest
from distributed import get_worker
from distributed.core import Status

import gpuirls
from tests.support import poisson_step, same_fit, table, until
from tests.workers.clusters import addresses, array_on, cluster_of, frame_on

DATA = table()
TIMEOUT = 2  # seconds
OUTLASTING = 2.5 * TIMEOUT


def _set_status(status, dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume, as its memory is not really full
    dask_worker.status = Status[status]


def set_status(client, workers, status):
    client.run(_set_status, status, workers=workers)
    until(lambda: all(client.scheduler_info(n_workers=-1)["workers"][own]["status"] == status for own in workers))


@pytest.fixture(scope="module")
def cluster():
    with cluster_of(2) as client:
        gpuirls.irls("count ~ a", frame_on(client, DATA), poisson_step)  # so that no compiling counts against a timeout
        yield client


@pytest.fixture
def client(cluster):
    yield cluster
    set_status(cluster, addresses(cluster), "running")


def test_a_rank_that_cannot_start_times_out_and_names_memory(client):
    x, y = array_on(client, DATA[["a", "b"]]).persist(), DATA["count"].to_numpy()
    expected, paused = gpuirls.irls(x, y, poisson_step), addresses(client)[0]
    set_status(client, [paused], "paused")
    with pytest.raises(TimeoutError, match=f"{paused} has started no task for 2 s, as it is paused for lack of memory"):
        gpuirls.irls(x, y, poisson_step, timeout=TIMEOUT)
    set_status(client, [paused], "running")
    same_fit(gpuirls.irls(x, y, poisson_step), expected)


def test_partitions_that_no_worker_can_compute_time_out(client):
    set_status(client, addresses(client), "paused")
    with pytest.raises(TimeoutError, match="paused for lack of memory"):
        gpuirls.irls("count ~ a", dd.from_pandas(DATA, 3), poisson_step, timeout=TIMEOUT)


def test_a_paused_worker_that_is_not_needed_does_no_harm(client):
    set_status(client, addresses(client)[:1], "paused")
    slow = dd.from_pandas(DATA, 1).map_partitions(lambda rows: time.sleep(OUTLASTING) or rows, meta=DATA[:0])
    assert gpuirls.irls("count ~ a", slow, poisson_step, timeout=TIMEOUT).nobs == len(DATA)


def test_a_rank_that_has_begun_runs_on_while_its_worker_is_paused(client):
    def reweight(eta, y):
        worker = get_worker()
        if worker.status == Status.running:
            worker.loop.add_callback(_set_status, "paused", worker)
            time.sleep(OUTLASTING)
        return poisson_step(eta, y)

    fit = gpuirls.irls("count ~ a", frame_on(client, DATA, (0,) * 6), reweight, timeout=TIMEOUT)
    same_fit(fit, gpuirls.irls("count ~ a", DATA, poisson_step))
