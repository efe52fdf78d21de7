"""The file format of fits and checkpoints: a zip of one JSON document and its arrays. Reading it runs no code."""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpuirls.errors import DataError

VERSION = 3
_DOCUMENT = "document.json"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the name only when it is whole and on the disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise DataError(f"{path} is not a regular file.")
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"{path} could not be written: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"$array": len(arrays) - 1}
        if isinstance(value, np.generic):
            return value.item()
        raise DataError(f"A {type(value).__name__} cannot be saved.")

    document = json.dumps({"format": f"gpuirls {kind}", "version": VERSION, **content}, default=plain)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(_DOCUMENT, document)
        for index, array in enumerate(arrays):
            with bundle.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], kind: str) -> Iterator[dict[str, Any]]:
    """The content. Whatever goes wrong while the caller takes it apart is reported as damage to the file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as bundle:

                def revive(item: dict[str, Any]) -> Any:
                    if set(item) != {"$array"}:
                        return item
                    with bundle.open(f"{item['$array']}.npy") as member:
                        array = np.lib.format.read_array(member, allow_pickle=False)
                        member.read()  # the checksum is tested at the end
                        return array

                text = bundle.read(_DOCUMENT)
                header = json.loads(text)
                if header["format"] != f"gpuirls {kind}":
                    raise DataError(f"{path} is a {header['format']}, not a gpuirls {kind}.")
                if header["version"] > VERSION:
                    raise DataError(
                        f"{path} has format version {header['version']}, from a newer gpuirls; this one reads up to "
                        f"version {VERSION}. Upgrade gpuirls."
                    )
                content = json.loads(text, object_hook=revive)
            yield content
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"{path} is not a gpuirls {kind}, or is truncated or damaged ({error}).") from None
