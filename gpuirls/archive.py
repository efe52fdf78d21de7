"""The file format of fits and checkpoints: a zip of one JSON document and its arrays. Reading it runs no code.

In the document, `{"$array": 3}` stands for the array in the member `3.npy`.
"""

import contextlib
import functools
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from gpuirls.errors import DataError

Content: TypeAlias = dict[str, Any]  # whatever JSON can hold, and NumPy's arrays and scalars at any depth

VERSION = 6  # of the format; any change to what is saved raises it
_DOCUMENT = "document.json"
_ARRAY_KEY = "$array"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the name only when it is whole and on the disk."""
    target = Path(os.path.realpath(path))  # so that a symbolic link stays one
    if target.exists() and not target.is_file():
        raise DataError(f"{path} is not a regular file.")
    # Beside the target, as a rename is atomic only within one file system. The random part keeps two writers apart.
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


def write(path: str | os.PathLike[str], kind: str, content: Content) -> None:
    """`kind` is "fit" or "checkpoint"."""
    arrays: list[np.ndarray] = []

    def to_json(value: object) -> object:
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {_ARRAY_KEY: len(arrays) - 1}
        if isinstance(value, np.generic):
            return value.item()
        raise DataError(f"A {type(value).__name__} cannot be saved.")

    document = json.dumps({"format": f"gpuirls {kind}", "version": VERSION, **content}, default=to_json)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(_DOCUMENT, document)
        for index, array in enumerate(arrays):
            # A member whose size is not stated in advance can pass 2 GiB only as ZIP64.
            with bundle.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _check_format(document: Content, path: str | os.PathLike[str], kind: str) -> None:
    if document["format"] != f"gpuirls {kind}":
        raise DataError(f"{path} is a {document['format']}, not a gpuirls {kind}.")
    if document["version"] > VERSION:
        raise DataError(
            f"{path} has format version {document['version']}, from a newer gpuirls; this one reads up to "
            f"version {VERSION}. Upgrade gpuirls."
        )


def _from_json(bundle: zipfile.ZipFile, item: Content) -> Content | np.ndarray:
    """The array that a JSON object stands for, or else the object itself."""
    if set(item) != {_ARRAY_KEY}:
        return item
    with bundle.open(f"{item[_ARRAY_KEY]}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested at the end
    return array


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], kind: str) -> Iterator[Content]:
    """The content. Whatever goes wrong while the caller takes it apart is reported as damage to the file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as bundle:
                text = bundle.read(_DOCUMENT)
                _check_format(json.loads(text), path, kind)  # first, as a newer format may store its arrays otherwise
                content = json.loads(text, object_hook=functools.partial(_from_json, bundle))
            yield content
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"{path} is not a gpuirls {kind}, or is truncated or damaged ({error}).") from None
