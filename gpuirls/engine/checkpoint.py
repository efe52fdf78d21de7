"""Checkpoints: the latest coefficients, with enough about the data and the options to refuse any others."""

import contextlib
import json
import os
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuirls import archive
from gpuirls.backends.basis import Basis
from gpuirls.design.fingerprint import same_rows
from gpuirls.engine.engine import Engine, Stage
from gpuirls.errors import DataError


def _resumed(path: str, identity: dict[str, Any], fingerprint: np.ndarray, basis: Basis) -> np.ndarray | None:
    with archive.reading(path, "checkpoint") as saved:
        advice = "Delete it to start afresh, or name another."
        for name in (name for name in identity | saved["options"] if identity.get(name) != saved["options"].get(name)):
            then, now = (f"{side.get(name)!r:.80}" for side in (saved["options"], identity))
            raise DataError(
                f"The checkpoint {path} is from other options: {name} was {then} and is now {now}. {advice}"
            )
        if saved["names"] != list(basis.layout.names) or not same_rows(saved["fingerprint"], fingerprint):
            raise DataError(f"The checkpoint {path} is from other data. {advice}")
        if (beta := saved["beta"]) is None:
            return None
        # Another number of ranks samples other rows for its shift and scale.
        earlier = Basis(basis.layout, saved["shift"], saved["scale"])
        for start in range(0, len(beta) - basis.size + 1, basis.size):
            beta[start : start + basis.size] = basis.from_user(earlier.to_user(beta[start : start + basis.size]))
        return beta


@contextlib.contextmanager
def checkpointing(engine: Engine, identity: dict[str, Any], fingerprint: np.ndarray) -> Iterator[None]:
    """Runs on the rank that solves. It writes after each stage, as long as that takes under a tenth of the time."""
    path, basis, options = engine.options.checkpoint, engine.basis, engine.options
    assert path is not None
    own = {name: value for name, value in identity.items() if name != "the kind of data"}
    identity = json.loads(
        json.dumps(own | {"tol": options.tol, "start": None if options.start is None else str(options.start.tolist())})
    )
    if os.path.exists(path):
        engine.resume = _resumed(path, identity, fingerprint, basis)
        engine.log("resume")
    content = {
        "options": identity,
        "fingerprint": fingerprint,
        "names": basis.layout.names,
        "shift": basis.shift,
        "scale": basis.scale,
        "beta": engine.resume,
    }
    due = 0.0

    def write() -> None:
        nonlocal due
        began = time.monotonic()
        archive.write(path, "checkpoint", content)
        due = time.monotonic() + 10 * (time.monotonic() - began)

    def write_or_warn() -> None:
        """A disk that fills must not cost the fit itself. The last whole checkpoint is still there."""
        nonlocal due
        try:
            write()
        except OSError as error:
            if due != np.inf:
                engine.warn(UserWarning(f"Checkpoints stopped: {error.strerror}"))
            due = np.inf

    def observe(stage: Stage, beta: np.ndarray | None) -> None:
        if beta is not None:
            content["beta"] = beta
            if time.monotonic() >= due:
                write_or_warn()

    def on_terminate(number: int, frame: Any) -> None:
        write_or_warn()
        signal.signal(signal.SIGTERM, before)
        signal.raise_signal(signal.SIGTERM)

    write()  # a path that cannot be written should fail now, not hours in
    due, before = 0.0, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL
    catching = threading.current_thread() is threading.main_thread()
    engine.record.observers.append(observe)
    if catching:
        signal.signal(signal.SIGTERM, on_terminate)
    try:
        yield
    finally:
        write_or_warn()
        if catching:
            signal.signal(signal.SIGTERM, before)
