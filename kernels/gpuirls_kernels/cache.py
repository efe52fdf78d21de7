"""A disk cache of machine code, addressed by content.

Numba's own cache misses on closures, does not notice a change in a called module, and lets ranks that compile at
once overwrite each other's index. A hit here also spares the import of Numba.
"""

import contextlib
import functools
import gc
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path

import platformdirs

_DIGEST = hashlib.sha256().digest_size
_PATIENCE = 60.0  # seconds. No kernel takes nearly that long to compile.
_compiling = threading.RLock()
before_compiling: ContextVar[Callable[[], None]] = ContextVar("before_compiling", default=lambda: None)


@functools.cache
def _sources() -> bytes:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


@functools.cache
def folder() -> Path | None:
    """The first cache folder that this user can write to."""
    for name in (os.environ.get("GPUIRLS_CACHE"), platformdirs.user_cache_dir("gpuirls")):
        if name and _writable(Path(name)):
            return Path(name)
    with contextlib.suppress(OSError):
        shared = Path(tempfile.gettempdir(), f"gpuirls-{os.getuid()}")
        # The files are executed, so a folder in a shared place must be ours alone.
        if _writable(shared) and shared.lstat().st_uid == os.getuid() and not shared.lstat().st_mode & 0o022:
            return shared
    return None


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Numba makes many objects that last, and Python's search for garbage among them is a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _writable(path: Path) -> bool:
    with contextlib.suppress(OSError):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path.is_dir() and os.access(path, os.W_OK)


def _path(root: Path, key: object) -> Path:
    return root / hashlib.sha256(_sources() + repr(key).encode()).hexdigest()[:40]


def holds(key: object) -> bool:
    return (root := folder()) is not None and _path(root, key).exists()


def fetch(key: object, make: Callable[[], bytes]) -> bytes:
    """The bytes stored under `key`, made and stored first if they are missing or damaged."""
    root = folder()
    with _compiling:
        path = root and _path(root, key)
        if path and (content := _read(path)) is not None:
            return content
        before_compiling.get()()
        if path is None:
            return make()
        with _alone(path):
            if (content := _read(path)) is None:
                _write(path, content := make())
            return content


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    return None


def _write(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    except OSError:  # a full disk costs the next process time, not this one its answer
        _remove(draft)


@contextlib.contextmanager
def _alone(path: Path) -> Iterator[None]:
    """Ranks that need the same entry wait for the first to make it. Where locks fail or linger, each makes its own."""
    from filelock import FileLock  # slow to load, and a warm cache never needs it

    lock = path.with_suffix(".lock")
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # its Timeout is an OSError too
            stack.enter_context(FileLock(lock, timeout=_PATIENCE))
            stack.callback(_remove, lock)
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
