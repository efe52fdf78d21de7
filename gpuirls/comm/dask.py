"""The tree over the connections that Dask's workers have to each other. A rank is a task, which leaves the thread pool.

rank's thread -> its worker's event loop -> the other worker's handler -> a mailbox -> that rank's thread
"""

import asyncio
import contextlib
import math
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from distributed import Worker, get_worker, secede
from distributed.comm import Comm as Link
from distributed.core import send_recv
from distributed.protocol import to_serialize

from gpuirls._version import __version__
from gpuirls.comm.tree import Tag, TreeComm, WaitUntilTaken
from gpuirls.errors import first_line
from gpuirls.pieces import library_of
from gpuirls.ranks import Allowance, Message

T = TypeVar("T")

_LOOK_SECONDS = 0.05  # how long a wait blocks before it looks at the clock and for a cancellation
_RETRY_SECONDS = 0.005  # before a message is offered again to a rank that has not started
_LARGE_LETTER = 2**20  # bytes. A larger one travels in frames of its own, which take longer to set up.
_DELIVER = "gpuirls_deliver"  # the name of the workers' handler

# One process may hold several workers, so these are by the worker's id or the rank.
_mailboxes: dict[tuple[str, int], "_Mailbox"] = {}  # by the fit's token, and the rank
_turns: dict[str, threading.Lock] = {}


class _Mailbox:
    def __init__(self) -> None:
        self._queues: dict[tuple[int, int], queue.SimpleQueue[bytes]] = {}

    def slot(self, sender: int, tag: int) -> queue.SimpleQueue[bytes]:
        return self._queues.setdefault((sender, tag), queue.SimpleQueue())


def _deliver(token: str, receiver: int, sender: int, tag: int, letter: bytes) -> bool:
    """On the receiver's event loop. False if its rank has not started, or has ended."""
    mailbox = _mailboxes.get((token, receiver))
    if mailbox:
        mailbox.slot(sender, tag).put(letter)
    return mailbox is not None


def prepare(dask_worker: Worker) -> str:
    """Lets a worker take messages, and gives its version of gpuirls. Dask passes the worker by this name."""
    dask_worker.handlers[_DELIVER] = _deliver
    return __version__


def lost(address: str, how: str = "left the cluster") -> ConnectionError:
    return ConnectionError(
        f"The Dask worker {address} {how}, so the fit has been stopped. Its log may say why: often it has run out of "
        "memory. Call again: Dask computes its partitions anew, unless they were scattered."
    )


def _allowance(worker: Worker) -> Allowance:
    """A worker of dask-cuda, which its plugins give away, sees all the node's GPUs and owns only the first.

    The others belong to its neighbours even when those hold no rows, and so are not among the ranks.
    """
    owns_one_gpu = any(library_of(plugin) == "dask_cuda" for plugin in worker.plugins.values())
    return Allowance(worker.state.nthreads, worker.memory_manager.memory_limit, gpus=1 if owns_one_gpu else None)


class DaskComm(TreeComm):
    """Make it inside the rank's task, and use it while it is `joined`."""

    merging = "tree over Dask"

    def __init__(self, token: str, addresses: Sequence[str], rank: int, worker_id: str, timeout: float) -> None:
        super().__init__(rank, len(addresses), timeout)
        self._token, self._addresses, self._mailbox = token, addresses, _Mailbox()
        self._links: dict[int, Link] = {}  # by the other rank. They come from the worker's own pool.
        self._worker = get_worker()
        self._task = self._worker.get_current_task()
        # The addresses are the scheduler's, which resolves host names, so a worker may know itself by another.
        if self._worker.id != worker_id:  # Dask is running a lost worker's task again
            raise lost(addresses[rank])
        self.allowance = _allowance(self._worker)

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        secede()  # or two fits could each hold the one thread that the other needs
        _mailboxes[self._token, self.rank] = self._mailbox
        try:
            with self._turn():
                yield
        finally:
            del _mailboxes[self._token, self.rank]
            self._worker.io_loop.add_callback(self._release_links)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """A worker runs one fit at a time, as each uses all its threads, its memory limit and its GPU's NCCL group.

        Every fit takes its workers in the order of their addresses, so no two can wait for each other. To queue is no
        fault, so there is no deadline yet. The client watches for lost workers.
        """
        order = sorted(range(self.size), key=self._addresses.__getitem__)
        place, what = order.index(self.rank), "its turn"
        lock = _turns.setdefault(self._worker.id, threading.Lock())
        timeout, self.timeout = self.timeout, math.inf
        if place:
            self._receive(order[place - 1], Tag.EXCHANGE, what)
        self._wait(lambda: [None] if lock.acquire(timeout=_LOOK_SECONDS) else [], what)
        try:
            self._start_sending(dict.fromkeys(order[place + 1 : place + 2]), Tag.EXCHANGE, what)()
            self.gather(None, what)
            self.timeout = timeout
            yield
        finally:
            lock.release()

    def give_up(self) -> None:
        self.broken = True

    def require_wanted(self) -> None:
        """Dask cannot stop a task's thread. It only marks the task, when the client cancels it or goes away."""
        task = self._worker.state.tasks.get(self._task)
        if self.broken or task is None or task.state == "cancelled":
            self.give_up()
            raise CancelledError("The fit was cancelled.")

    def _wait(self, look: Callable[[], list[T]], what: str) -> T:
        """`look` blocks for a moment, and gives a list that holds the result if there is one."""
        deadline = time.monotonic() + self.timeout
        while not (found := look()):
            self.require_wanted()
            if time.monotonic() > deadline:
                self.give_up()
                raise TimeoutError(
                    f"The Dask worker {self._addresses[self.rank]} waited {self.timeout:g} s for {what}. That worker "
                    "has died, frozen or lost its link; if it is only slow, raise timeout=."
                )
        return found[0]

    async def _post(self, receiver: int, tag: Tag, letter: bytes) -> None:
        """Only the first message on a link waits for an answer, which says that the rank there has started."""
        envelope: dict[str, Any] = {
            "op": _DELIVER,
            "token": self._token,
            "receiver": receiver,
            "sender": self.rank,
            "tag": int(tag),
        }
        envelope["letter"] = letter if len(letter) < _LARGE_LETTER else to_serialize(letter)
        if link := self._links.get(receiver):
            await link.write(envelope | {"reply": False})
            return
        self._links[receiver] = link = await self._worker.rpc.connect(self._addresses[receiver])
        while not await send_recv(link, **envelope):
            await asyncio.sleep(_RETRY_SECONDS)

    def _release_links(self) -> None:
        """On the event loop. One that may be in the middle of a message is not used again."""
        for receiver, link in self._links.items():
            if self.broken:
                link.abort()
            self._worker.rpc.reuse(self._addresses[receiver], link)

    def _wait_until_taken(self, address: str, posted: Future[None], what: str) -> None:
        def look() -> list[BaseException | None]:
            with contextlib.suppress(TimeoutError):
                return [posted.exception(_LOOK_SECONDS)]
            return []

        if error := self._wait(look, f"{address} to take {what}"):
            self.give_up()
            raise lost(address, f"could not be reached ({first_line(error)})")

    def _start_sending(self, parcels: Mapping[int, Message], tag: Tag, what: str) -> WaitUntilTaken:
        self.require_wanted()  # a lone worker never waits, and comes here at every step
        loop = self._worker.io_loop.asyncio_loop  # type: ignore[attr-defined]
        posts = {
            rank: asyncio.run_coroutine_threadsafe(self._post(rank, tag, pickle.dumps(parcel, -1)), loop)
            for rank, parcel in parcels.items()
        }

        def wait_until_taken() -> None:
            for rank, posted in posts.items():
                self._wait_until_taken(self._addresses[rank], posted, what)

        return wait_until_taken

    def _receive(self, rank: int, tag: Tag, what: str) -> Message:
        def look() -> list[bytes]:
            with contextlib.suppress(queue.Empty):
                return [self._mailbox.slot(rank, tag).get(timeout=_LOOK_SECONDS)]
            return []

        return pickle.loads(self._wait(look, f"{what} from {self._addresses[rank]}"))
