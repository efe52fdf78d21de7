"""A text file's bytes: decompressed, and in an encoding whose line ends and delimiters are single bytes."""

import codecs
import contextlib
import gzip
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from gpuirls.errors import DataError, listing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith(("__MACOSX", "."))]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DataError(f"{path} is a spreadsheet workbook. Save it as CSV or Parquet.")
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))] or names
    if len(tables) != 1:
        raise DataError(f"{path} must hold one table, but it holds {listing(tables) or 'nothing'}. Unzip it first.")
    return tables[0]


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None


class Stream:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.encoding = path, None
        with open(path, "rb") as file:
            self.magic = file.read(4)
        with self.open() as (file, _):
            start = file.read(512)
        try:
            self.encoding = encoding and codecs.lookup(encoding).name
        except LookupError:
            raise DataError(
                f"encoding={encoding!r} is not known. Examples: utf-8, utf-16, cp1252, shift_jis."
            ) from None
        self.encoding = _wide_encoding(start) or self.encoding
        self.declared = self.encoding is not None
        if self.encoding in ("utf-8", "utf-8-sig"):
            self.encoding = None
        if b"\0" in start and not self.encoding:
            raise DataError(f"{path} holds NUL bytes, so it is damaged or is not a CSV, Parquet, Arrow or .npy file.")
        self.seekable = not self.encoding and self.magic[:2] != b"\x1f\x8b" and self.magic != b"PK\x03\x04"

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[Any, Any]]:
        """The text, and the file under it, whose position shows the progress."""
        with contextlib.ExitStack() as stack:
            file: Any
            file = raw = stack.enter_context(open(self.path, "rb"))
            if self.magic[:2] == b"\x1f\x8b":
                file = stack.enter_context(gzip.open(raw))
            elif self.magic == b"PK\x03\x04":
                archive = stack.enter_context(zipfile.ZipFile(raw))
                file = stack.enter_context(archive.open(_member(archive, self.path)))
            if self.encoding:
                file = pa.transcoding_input_stream(pa.PythonFile(file, "r"), self.encoding, "utf-8")
            yield file, raw

    def count(self, byte: bytes, start: int, stop: int) -> int:
        with self.open() as (file, _):
            file.read(start)
            return sum(file.read(min(2**24, stop - at)).count(byte) for at in range(start, stop, 2**24))
