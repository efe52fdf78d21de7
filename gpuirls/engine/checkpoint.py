"""Checkpoints: the latest coefficients, with enough about the data and the options to refuse any others."""

import contextlib
import json
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from gpuirls import archive
from gpuirls.backends.basis import Basis
from gpuirls.design.fingerprint import same_rows
from gpuirls.engine.engine import Engine, Stage
from gpuirls.errors import DataError

_REST = 10  # times a write's own duration, before the next one. Checkpoints then take under a tenth of the time.
_ADVICE = "Delete it to start afresh, or name another."


@contextlib.contextmanager
def checkpointing(engine: Engine, is_tied: bool, identity: dict[str, Any], fingerprint: np.ndarray) -> Iterator[None]:
    """Runs on the rank that solves. It resumes from the checkpoint if there is one, and keeps it up to date.

    It holds a block of coefficients for each predictor, in the solver's basis, or else a tied model's parameters, in the user's.
    """
    path, basis, options = engine.options.checkpoint, engine.basis, engine.options
    assert path is not None
    own = {name: value for name, value in identity.items() if name != "the kind of data"}  # the fingerprint decides
    start = None if options.start is None else str(options.start.tolist())
    identity = json.loads(json.dumps({**own, "tol": options.tol, "start": start}))  # as it will be read back
    if os.path.exists(path):
        engine.resume = _resumed(path, identity, fingerprint, basis, is_tied)
        engine.log("resume")

    content = {
        "options": identity,
        "fingerprint": fingerprint,
        "names": basis.layout.names,
        "shift": basis.shift,
        "scale": basis.scale,
        "beta": engine.resume,
    }
    archive.write(path, "checkpoint", content)  # a path that cannot be written should fail now, not hours in
    writer = _Writer(engine, path, content)
    engine.record.observers.append(writer.observe)
    with _before_termination(writer.write):
        try:
            yield
        finally:
            writer.write()


def _resumed(
    path: str, identity: dict[str, Any], fingerprint: np.ndarray, basis: Basis, is_tied: bool
) -> np.ndarray | None:
    with archive.reading(path, "checkpoint") as saved:
        for name in (name for name in identity | saved["options"] if identity.get(name) != saved["options"].get(name)):
            then, now = (f"{side.get(name)!r:.80}" for side in (saved["options"], identity))
            raise DataError(
                f"The checkpoint {path} is from other options: {name} was {then} and is now {now}. {_ADVICE}"
            )
        if saved["names"] != list(basis.layout.names) or not same_rows(saved["fingerprint"], fingerprint):
            raise DataError(f"The checkpoint {path} is from other data. {_ADVICE}")
        if (beta := saved["beta"]) is None or is_tied:
            return beta
        # Another number of ranks samples other rows for its shift and scale.
        earlier = Basis(basis.layout, saved["shift"], saved["scale"])
        for block in (slice(start, start + basis.size) for start in range(0, len(beta) - basis.size + 1, basis.size)):
            beta[block] = basis.from_user(earlier.to_user(beta[block]))
        return beta


class _Writer:
    def __init__(self, engine: Engine, path: str, content: dict[str, Any]) -> None:
        self._engine, self._path, self._content = engine, path, content
        self._due = 0.0  # on the monotonic clock. It is infinite once a write has failed.

    def observe(self, stage: Stage, beta: np.ndarray | None) -> None:
        if beta is not None:
            self._content["beta"] = beta
            if time.monotonic() >= self._due:
                self.write()

    def write(self) -> None:
        """A disk that fills must not cost the fit itself. The last whole checkpoint is still there."""
        began = time.monotonic()
        try:
            archive.write(self._path, "checkpoint", self._content)
            self._due = time.monotonic() + _REST * (time.monotonic() - began)
        except OSError as error:
            if self._due != np.inf:
                self._engine.warn(UserWarning(f"Checkpoints stopped: {error.strerror}"))
            self._due = np.inf


@contextlib.contextmanager
def _before_termination(last_act: Callable[[], None]) -> Iterator[None]:
    """Schedulers end a job with SIGTERM. Only the main thread may catch it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.getsignal(signal.SIGTERM) or signal.SIG_DFL

    def on_terminate(number: int, frame: FrameType | None) -> None:
        last_act()
        signal.signal(signal.SIGTERM, before)
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, on_terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
