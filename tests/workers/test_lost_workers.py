"""A fit whose worker dies or freezes, or which is interrupted, ends in an error, and the cluster works afterwards."""

import os
import signal
import socket
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import pytest
from distributed import Future, Worker

import gpuirls
from gpuirls.comm import dask as transport
from gpuirls.workers.watch import Watch
from tests.support import PATIENCE, poisson_step, same_fit, table, until
from tests.workers.clusters import addresses, cluster_of, frame_on

DATA = table()


def _signalling(pid, number):
    """In the middle of the fit, one worker sends itself this signal, once."""
    victims = [pid]

    def reweight(eta, y):
        if os.getpid() in victims:
            os.kill(victims.pop(), number)
        return poisson_step(eta, y)

    return reweight


def _endless(started):
    def reweight(eta, y):
        Path(started).touch()
        return eta + 1, eta * 0 + 1

    return reweight


def _still_works(client):
    client.wait_for_workers(2, PATIENCE)
    until(lambda: not any(client.run(lambda: len(transport._mailboxes)).values()))  # every rank has ended
    same_fit(gpuirls.glm("y ~ a + shop", dd.from_pandas(DATA, 6)), gpuirls.glm("y ~ a + shop", DATA))


def test_each_fault_ends_in_an_error_and_leaves_a_working_cluster(tmp_path, monkeypatch):
    with cluster_of(2) as client, ThreadPoolExecutor(1) as thread:

        def fit(reweight, holders=(0, 1) * 3, **options):
            return thread.submit(gpuirls.irls, "count ~ a", frame_on(client, DATA, holders), reweight, **options)

        def pid_of(worker):
            return client.run(os.getpid)[addresses(client)[worker]]

        fit(poisson_step).result()  # so that no compiling counts against a timeout below
        for worker in (0, 1):  # one of them leads
            with pytest.raises(ConnectionError, match=f"{addresses(client)[worker]} .* the fit has been stopped"):
                fit(_signalling(pid_of(worker), signal.SIGKILL)).result(PATIENCE)
            _still_works(client)

        for holders in ((0, 1) * 3, (0,) * 6):  # with another rank to miss it, and without
            frozen = pid_of(0)
            try:
                with pytest.raises(TimeoutError, match=r"(waited|answered for) 3 s.*raise timeout="):
                    fit(_signalling(frozen, signal.SIGSTOP), holders, timeout=3).result(PATIENCE)
            finally:
                os.kill(frozen, signal.SIGCONT)
            _still_works(client)

        running = fit(_endless(tmp_path / "cancelled"), max_iter=10**9)
        until((tmp_path / "cancelled").exists)
        client.cancel([Future(key, client) for key in list(client.futures) if str(key).startswith("gpuirls")])
        with pytest.raises(CancelledError):
            running.result(PATIENCE)
        _still_works(client)

        def interrupt(watch):
            if (tmp_path / "interrupted").exists():
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Watch, "_look", interrupt)
            fit(_endless(tmp_path / "interrupted"), (1,) * 6, max_iter=10**9).result(PATIENCE)
        _still_works(client)


def test_workers_that_go_by_a_host_name_are_not_taken_for_lost():
    async def start(scheduler):
        with socket.create_server(("127.0.0.1", 0)) as unused:
            port = unused.getsockname()[1]
        addressing = {"host": "127.0.0.1", "port": port, "contact_address": f"tcp://localhost:{port}"}
        return await Worker(scheduler, nthreads=1, dashboard_address="127.0.0.1:0", **addressing)

    with cluster_of(0) as client:
        workers = [client.sync(start, client.scheduler.address) for _ in range(2)]
        try:
            assert not {worker.address for worker in workers} & set(addresses(client))
            fit = gpuirls.glm("y ~ a + shop", frame_on(client, DATA))
        finally:
            for worker in workers:
                client.sync(worker.close)
    assert fit.topology.startswith("2 ranks")
    same_fit(fit, gpuirls.glm("y ~ a + shop", DATA))
