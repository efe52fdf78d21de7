"""Where files are kept: what every kind of storage offers, and this machine's own disks."""

import contextlib
import functools
import glob
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import BinaryIO, NamedTuple, Protocol

from gpuirls.errors import DataError, suggestion
from gpuirls.sources.paths import with_secrets_hidden, without_secrets

_MAGIC_BYTES = 6


class Status(NamedTuple):
    size: int  # bytes
    modified: int | None  # in the storage's own units


class Storage(Protocol):
    given: str  # the path or URI that led here. It may hold secrets.
    is_remote: bool

    def matches(self) -> "list[Location]":
        """What `given` names, as it is or as a glob, in sorted order. There is at least one."""

    def walk(self, folder: str) -> "list[Location]":
        """Every file below a folder, in sorted order."""

    def holds(self, folder: str, pattern: str) -> bool:
        """Whether a glob matches anything, from this folder."""

    def folders_above(self, path: str) -> list[str]: ...

    def identity(self, path: str) -> Hashable:
        """The same for every way of naming one file. It may hold secrets."""

    def shown(self, path: str) -> str: ...

    def status(self, path: str, anew: bool) -> Status:
        """Unless it is asked for `anew`, it may be as the file was when it was listed."""

    def open(self, path: str) -> BinaryIO: ...


@dataclass(frozen=True, repr=False)
class Location:
    """A file or a folder. It prints as messages should name it."""

    storage: Storage
    path: str
    is_folder: bool = False

    def __str__(self) -> str:
        return self.storage.shown(self.path)

    @property
    def suffixes(self) -> list[str]:
        return PurePosixPath(str(self).lower()).suffixes or [""]

    @property
    def suffix(self) -> str:
        return self.suffixes[-1]

    @property
    def size(self) -> int:
        return self.storage.status(self.path, anew=False).size

    @functools.cached_property
    def magic(self) -> bytes:
        """Its first bytes, which show its format. They are kept, as over a network each look is a request."""
        with self.open() as file:
            return file.read(_MAGIC_BYTES)

    def open(self) -> BinaryIO:
        return self.storage.open(self.path)

    def reading(self) -> contextlib.AbstractContextManager[None]:
        return errors_reported(str(self), self.storage.given)


@contextlib.contextmanager
def errors_reported(name: str, given: str) -> Iterator[None]:
    """Each reader, decompressor and file system has its own errors. `given` is the path that the user wrote."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split()) or type(error).__name__
        # A traceback prints the cause too, secrets and all.
        cause = error if without_secrets(given) == given else None
        raise DataError(f"{name} could not be read: {with_secrets_hidden(reason, given)}") from cause


class Disk:
    """Arrow's local file system is not used: it follows links in circles, and fails on names that are not UTF-8."""

    is_remote = False

    def __init__(self, given: str) -> None:
        self.given = os.path.expanduser(given)

    def matches(self) -> list[Location]:
        pattern = self.given
        paths = [Path(pattern)] if os.path.exists(pattern) else sorted(map(Path, glob.glob(pattern, recursive=True)))
        if not paths:
            folder = Path(pattern).parent
            near = suggestion(Path(pattern).name, os.listdir(folder)) if folder.is_dir() else ""
            raise DataError(f"There is no file {without_secrets(pattern)}.{near}")
        return [Location(self, str(path), path.is_dir()) for path in paths]

    def walk(self, folder: str) -> list[Location]:
        files: list[Path] = []
        walked: list[Path] = []  # a link into any of these leads only to files that are listed already
        waiting = [Path(folder)]
        for top in waiting:
            if not any(top.resolve().is_relative_to(other) or other.is_relative_to(top.resolve()) for other in walked):
                walked.append(top.resolve())
                below = sorted(top.rglob("*"))
                files += [path for path in below if path.is_file()]
                waiting += [path for path in below if path.is_symlink() and path.is_dir()]
        return [Location(self, str(path)) for path in sorted(files)]

    def holds(self, folder: str, pattern: str) -> bool:
        return any(Path(folder).glob(pattern))

    def folders_above(self, path: str) -> list[str]:
        return [str(folder) for folder in Path(os.path.abspath(path)).parents]

    def identity(self, path: str) -> str:
        return os.path.realpath(path)

    def shown(self, path: str) -> str:
        return path

    def status(self, path: str, anew: bool) -> Status:
        status = os.stat(path)
        return Status(status.st_size, status.st_mtime_ns)

    def open(self, path: str) -> BinaryIO:
        if not os.path.isfile(path):
            raise DataError(f"{path} is not a regular file. Save the stream to a file first.")
        return open(path, "rb")
