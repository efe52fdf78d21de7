"""The fits of `ranks`, on a local Dask cluster of processes that already hold the rows."""

import importlib.util
import logging
import statistics

import gpuirls
from gpuirls_bench.measure import timed
from gpuirls_bench.ranks import Job, Outcome, own_rows

_PARTITIONS_FOR_EACH_WORKER = 4  # of about 100 MB at the full size, as Dask advises


def is_installed() -> bool:
    return importlib.util.find_spec("distributed") is not None


def on_workers(job: Job, workers: int) -> Outcome:
    """Each has one thread. The time is the client's, from its call to its `Fit`."""
    import dask
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    count = workers * _PARTITIONS_FOR_EACH_WORKER
    shares = [dask.delayed(own_rows, nout=2)(job, index, count) for index in range(count)]
    lengths = [job.rows * (index + 1) // count - job.rows * index // count for index in range(count)]
    x = da.concatenate(
        [da.from_delayed(own[0], (rows, job.columns), float) for own, rows in zip(shares, lengths, strict=True)]
    )
    y = da.concatenate([da.from_delayed(own[1], (rows,), float) for own, rows in zip(shares, lengths, strict=True)])
    quiet = {"dashboard_address": None, "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **quiet) as cluster, Client(cluster) as client:
        x, y = client.persist([x, y])
        wait([x, y])
        fit = getattr(gpuirls, job.model)
        runs = [timed(lambda: fit(x, y, **job.options, device="cpu")) for _ in range(job.repeats + 1)]
    return Outcome(statistics.median(run.seconds for run in runs[1:]), runs[-1].answer.params.tolist())
