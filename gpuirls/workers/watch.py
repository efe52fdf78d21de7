"""Waiting for a cluster. Dask itself waits for ever on a task whose worker is gone, frozen or paused, and this does not."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeAlias, TypeVar

import distributed
from dask.delayed import Delayed
from distributed import Client, Future, Worker

from gpuirls.comm.dask import lost

T = TypeVar("T")
Workers: TypeAlias = Mapping[str, Mapping[str, Any]]  # what the scheduler says of each, by address

_LOOK_SECONDS = 0.5  # between looks at the workers, whose heartbeats come about as often
_BEGUN = ("executing", "long-running", "memory", "error")  # a worker's states for a task that runs or has run


def _has_begun(key: str, dask_worker: Worker) -> bool:
    """Runs on the worker, which Dask passes by this name."""
    task = dask_worker.state.tasks.get(key)
    return task is not None and task.state in _BEGUN


def _not_started(address: str, status: str, seconds: float) -> TimeoutError:
    what = f"The Dask worker {address} has started no task for {seconds:g} s, as"
    if status != "paused":
        return TimeoutError(f"{what} its status is {status!r}. If it will come back, raise timeout=.")
    return TimeoutError(
        f"{what} it is paused for lack of memory. Free some of its data, give it a higher memory_limit, or add workers. "
        "If it is only slow to spill, raise timeout=."
    )


class Watch:
    def __init__(self, client: Client, timeout: float) -> None:
        self.client, self.timeout = client, timeout
        self.needed: Collection[str] = ()  # until the ranks are chosen, any worker will do
        self._heard: dict[str | None, tuple[float, float]] = {}  # its last heartbeat, and when that was first seen here
        self.ranks: Mapping[str, Future] = {}  # by address, once they have been submitted
        self._begun: set[str] = set()  # the addresses whose ranks are known to have started
        self._held_up_since: dict[str, float] = {}  # by the address of the worker to blame

    def _look(self) -> None:
        workers, now = self.client.scheduler_info(n_workers=-1)["workers"], time.monotonic()
        for address in (address for address in self.needed if address not in workers):
            raise lost(address)
        # The two machines' clocks may differ, so silence is timed here. None stands for a cluster without workers.
        beats = {address: workers[address]["last_seen"] for address in self.needed or workers} or {None: 0.0}
        known = {address: heard for address, heard in self._heard.items() if beats.get(address) == heard[0]}
        self._heard = {address: known.get(address, (beat, now)) for address, beat in beats.items()}
        for silent in (address for address, (_, since) in self._heard.items() if now - since > self.timeout):
            what = f"The Dask worker {silent} has not answered" if silent else "The Dask cluster has had no worker"
            raise TimeoutError(f"{what} for {self.timeout:g} s. If it is only slow, raise timeout=.")
        # A paused worker still has a heartbeat, so it is timed apart.
        self._held_up_since = {address: self._held_up_since.get(address, now) for address in self._holding_up(workers)}
        for address, since in self._held_up_since.items():
            if now - since > self.timeout:
                raise _not_started(address, workers[address]["status"], self.timeout)

    def _holding_up(self, workers: Workers) -> list[str]:
        """Finds the workers that start no task, as a paused one does not, where that keeps the call from going on.

        A pause alone is no fault. A rank that has begun runs on, and may itself be what has filled the memory. Any other
        task can go to another worker, so it is held up only if none is at work.
        """
        halted = [address for address, worker in workers.items() if worker["status"] != "running"]
        if unfinished := [address for address, rank in self.ranks.items() if not rank.done()]:
            return [address for address in halted if address in unfinished and not self._rank_has_begun(address)]
        is_at_work = any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers.values())
        return [] if is_at_work else halted

    def _rank_has_begun(self, address: str) -> bool:
        if address not in self._begun:
            with contextlib.suppress(OSError):  # the next look finds a worker that is lost or frozen
                if self._run([address], _has_begun, self.ranks[address].key)[address]:
                    self._begun.add(address)
        return address in self._begun

    def _run(self, addresses: Collection[str], function: Callable[..., T], *args: object) -> dict[str, T]:
        return self.client.sync(
            self.client.run, function, *args, workers=list(addresses), callback_timeout=self.timeout
        )

    def finished(self, futures: Sequence[Future], until: str = "FIRST_COMPLETED") -> Iterator[Future]:
        """Each as it ends. The first that fails raises its error."""
        pending = set(futures)
        while pending:
            with contextlib.suppress(TimeoutError, CancelledError):
                distributed.wait(pending, _LOOK_SECONDS, until)
            done = {future for future in pending if future.done() and future.status != "lost"}
            if not done or any(future.cancelled() for future in done):  # Dask cancels what needed a lost worker's data
                self._look()
            for future in done:
                if future.status != "finished":
                    future.result()
                yield future
            pending -= done

    def wait(self, futures: Sequence[Future]) -> None:
        for _ in self.finished(futures, "ALL_COMPLETED"):
            pass

    def results(self, *tasks: Delayed) -> list[Any]:
        """Computes the tasks, and brings their values here."""
        futures = self.client.compute(list(tasks))
        self.wait(futures)
        return self.client.gather(futures)

    def on_each(self, function: Callable[..., T]) -> dict[str, T]:
        """On each needed worker's event loop, by address."""
        try:
            return self._run(self.needed, function)
        except TimeoutError:
            raise TimeoutError(f"A Dask worker has not answered for {self.timeout:g} s. It may be frozen.") from None
        except OSError:
            self._look()
            raise
