"""The client's side of a call on the workers: find who holds each partition, start a rank there, and wait."""

import contextlib
import statistics
import uuid
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import dask
import distributed
from distributed import Client, Future

from gpuirls._version import __version__
from gpuirls.comm import seconds_to_wait
from gpuirls.comm.dask import prepare
from gpuirls.errors import DataError, warn_once
from gpuirls.ranks import unwrap
from gpuirls.sources.lazy import is_dask
from gpuirls.workers.alignment import Alignment, Held, Piece, partitions_of
from gpuirls.workers.call import Call
from gpuirls.workers.parcels import pack, unpack
from gpuirls.workers.rank import Orders, Report, serve
from gpuirls.workers.watch import Watch

_AHEAD = 100  # a priority above other work's, which is 0: each rank waits for the last to start


def _client() -> contextlib.AbstractContextManager[Client]:
    """Inside a task, this leaves the worker's thread pool, where a rank must start."""
    try:
        distributed.get_worker()
    except ValueError:
        return contextlib.nullcontext(distributed.get_client())
    return distributed.worker_client()


def _computed(watch: Watch, pieces: list[Piece]) -> list[Piece]:
    if isinstance(pieces[0], Held):
        return pieces
    futures = watch.client.compute(pieces, optimize_graph=False)
    watch.wait(futures)
    return futures


def assignment(holders: Sequence[Sequence[str]], in_order: bool) -> dict[str, list[int]]:
    """Each worker's partitions, in the order of the ranks. `holders` are the workers that have each partition.

    A partition stays where it is, unless the rows are needed `in_order`. Each worker then gets one run of as many.
    """
    held: dict[str, list[int]] = defaultdict(list)
    load = Counter[str]()
    for number, addresses in enumerate(holders):
        address = min(sorted(addresses), key=load.__getitem__)
        held[address].append(number)
        load[address] += 1
    ranks = sorted(held, key=lambda address: statistics.fmean(held[address]))
    numbers = iter(range(len(holders)))
    return {address: [next(numbers) for _ in held[address]] if in_order else held[address] for address in ranks}


def _holders(watch: Watch, partitions: list[Future]) -> list[Sequence[str]]:
    while True:  # a worker may be lost just now, and Dask then computes its partitions again
        where = watch.client.who_has(partitions)
        if all(holders := [where.get(partition.key, ()) for partition in partitions]):
            return holders
        watch.wait(partitions)


def _prepared(watch: Watch) -> dict[str, str]:
    """Readies the needed workers for messages, and gives each one's id by its address."""
    # A lambda travels as code, so a worker with another version of gpuirls can run it too.
    answers = watch.on_each(lambda dask_worker: (prepare(dask_worker), dask_worker.id))
    for address, (version, _) in answers.items():
        if version != __version__:
            raise DataError(f"The Dask worker {address} has gpuirls {version}, and this process has {__version__}.")
    return {address: worker_id for address, (_, worker_id) in answers.items()}


def _reports(watch: Watch, ranks: list[Future], by_row: bool) -> list[Report]:
    """The first error ends the wait. A result by row is first taken off on the worker."""
    asked = [watch.client.submit(lambda own: own._replace(values=None), rank) for rank in ranks] if by_row else ranks
    reports, warn = {}, warn_once()
    for future in watch.finished(asked):
        reports[future] = report = future.result()
        for warning in report.warnings:
            warn(warning)
        unwrap(report.outcome)
    return [reports[future] for future in asked]


def _left_on_workers(client: Client, ranks: list[Future], reports: list[Report]) -> Any:
    import dask.array as da  # slow to import, and a fit of a frame does not need it

    # If a worker is lost later, its task may now run on another, and say so. Otherwise Dask would wait for ever.
    client.sync(client.scheduler.set_restrictions, worker={rank.key: [] for rank in ranks})
    pieces = (dask.delayed(getattr)(rank, "values") for rank in ranks)
    return da.concatenate(
        [da.from_delayed(own, (report.rows,), float) for own, report in zip(pieces, reports, strict=True)]
    )


def on_workers(call: Call, in_order: bool, by_row: bool, timeout: object) -> Any:
    given = [call.table, *(value for _, value in call.vectors)]
    parcel = pack((call.function, call.arguments, call.variables), given)
    with _client() as client:
        watch, table = Watch(client, seconds_to_wait(timeout)), call.used_columns()
        is_paired = any(is_dask(value) for _, value in call.vectors)
        partitions = _computed(watch, partitions_of(table, is_paired))
        alignment = Alignment(table, partitions, watch.results)
        vectors = [_computed(watch, pieces) for pieces in alignment.of_all(call.vectors)]
        watch.needed = shares = assignment(_holders(watch, partitions), in_order)
        ids = _prepared(watch)

        columns = list(call.table.columns) if hasattr(call.table, "columns") else None
        options = [name for name, _ in call.vectors]
        worker_ids = [ids[address] for address in shares]
        orders = Orders(uuid.uuid4().hex, list(shares), worker_ids, watch.timeout, parcel, columns, options, by_row)
        ranks = []
        try:
            for rank, (address, numbers) in enumerate(shares.items()):
                pieces = [[own[number] for number in numbers] for own in (partitions, *vectors)]
                placement = {"key": f"gpuirls-{orders.token}-{rank}", "workers": [address], "priority": _AHEAD}
                ranks.append(client.submit(serve, orders, rank, numbers, pieces, **placement))
            watch.ranks = dict(zip(shares, ranks, strict=True))
            reports = _reports(watch, ranks, by_row)
        except BaseException:
            client.cancel(ranks)  # each rank stops at its next message
            raise
        if by_row:
            return _left_on_workers(client, ranks, reports)
    assert isinstance(outcome := reports[-1].outcome, bytes)
    return unpack(outcome, [*given, None])
