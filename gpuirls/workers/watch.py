"""Waiting for a cluster. Dask itself waits for ever on a task whose worker is gone or frozen, and this does not."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TypeVar

import distributed
from distributed import Client, Future

from gpuirls.comm.dask import lost

T = TypeVar("T")

_LOOK_SECONDS = 0.5  # between looks at the workers, whose heartbeats come about as often


class Watch:
    def __init__(self, client: Client, timeout: float) -> None:
        self.client, self.timeout = client, timeout
        self.needed: Collection[str] = ()  # until the ranks are chosen, any worker will do
        self._heard: dict[str | None, tuple[float, float]] = {}  # its last heartbeat, and when that was first seen here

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

    def on_each(self, function: Callable[..., T]) -> dict[str, T]:
        """On each needed worker's event loop, by address."""
        try:
            return self.client.sync(self.client.run, function, workers=list(self.needed), callback_timeout=self.timeout)
        except TimeoutError:
            raise TimeoutError(f"A Dask worker has not answered for {self.timeout:g} s. It may be frozen.") from None
        except OSError:
            self._look()
            raise
