"""Local Dask clusters of real processes, and tables that lie where a test wants them."""

import contextlib
import itertools
import logging

import dask.array as da
import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster


@contextlib.contextmanager
def cluster_of(workers):
    options = {
        "threads_per_worker": 1,
        "dashboard_address": None,
        "silence_logs": logging.CRITICAL,
        "host": "127.0.0.1",
    }
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        yield client


def addresses(client):
    return sorted(client.scheduler_info(n_workers=-1)["workers"])


# Uneven, with an empty partition, and interleaved, so that no worker's rows are one run.
SHARES, HOLDERS = (0, 0.1, 0.45, 0.45, 0.5, 0.8, 1), (1, 0, 2, 2, 1, 0)


def _placed(client, data, holders):
    workers, edges = addresses(client), [round(share * len(data)) for share in SHARES]
    pieces = [data[start:stop] for start, stop in itertools.pairwise(edges)]
    homes = [workers[holder % len(workers)] for holder in holders]
    return pieces, [client.scatter([piece], [home], hash=False)[0] for piece, home in zip(pieces, homes, strict=True)]


def frame_on(client, data, holders=HOLDERS):
    return dd.from_delayed(_placed(client, data, holders)[1], meta=data[:0], verify_meta=False)


def array_on(client, data, holders=HOLDERS):
    pieces, futures = _placed(client, np.asarray(data), holders)
    return da.concatenate(
        [da.from_delayed(own, piece.shape, piece.dtype) for piece, own in zip(pieces, futures, strict=True)]
    )
