"""A text file's bytes: decompressed, and in an encoding whose line ends and delimiters are single bytes."""

import codecs
import contextlib
import lzma
import re
import zipfile
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, cast

import pyarrow as pa

from gpuirls.errors import DataError, listing
from gpuirls.sources.storage import Location
from gpuirls.sources.text.encodings import wide_encoding

# The first bytes of compressed files.
_ZIP, _XZ = "zip", "xz"  # Python's own library opens these two, and Arrow's streams the others
_SIGNATURES = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),  # pzstd starts with a frame to skip
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),  # the first three could start a header
    "lz4": re.compile(rb"\x04\x22\x4d\x18"),
    _XZ: re.compile(rb"\xfd7zXZ\x00"),
    _ZIP: re.compile(rb"PK\x03\x04"),
}
_SIGNATURE_BYTES = 10
_WORKBOOK_MEMBERS = ("[Content_Types].xml", "mimetype")  # Excel's and OpenDocument's workbooks are zips too

_ENCODING_SAMPLE = 512  # bytes that show whether a file is UTF-16, or is not text at all
_COUNTING_BYTES = 2**24  # read at a time


def _table_member(archive: zipfile.ZipFile, path: Location) -> str:
    """The name of the one table in a zip. Folders and hidden files do not count."""
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith(("__MACOSX", "."))]
    if any(member in names for member in _WORKBOOK_MEMBERS):
        raise DataError(f"{path} is a spreadsheet workbook. Give it its own suffix, such as .xlsx.")
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))] or names
    if len(tables) != 1:
        raise DataError(f"{path} must hold one table, but it holds {listing(tables) or 'nothing'}. Unzip it first.")
    return tables[0]


def _codec_name(encoding: str | None) -> str | None:
    try:
        return encoding and codecs.lookup(encoding).name
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Examples: utf-8, utf-16, cp1252, shift_jis.") from None


class Opened(NamedTuple):
    text: BinaryIO
    raw: BinaryIO  # the file under it, whose position shows the progress


class Stream:
    encoding: str | None  # from which the text is turned into UTF-8; None if its bytes are passed on as they are
    declared: bool  # the user or the first bytes gave the encoding, so it must not be guessed
    seekable: bool  # a place in the text is the same place in the file

    def __init__(self, location: Location, encoding: str | None) -> None:
        self.location = location
        with location.open() as file:
            start = file.read(_SIGNATURE_BYTES)
        self._compression = next((name for name, signature in _SIGNATURES.items() if signature.match(start)), None)

        self.encoding = None
        with self.open() as opened:
            start = opened.text.read(_ENCODING_SAMPLE)
        known = _codec_name(encoding)
        if b"\0" in start and known in (None, "utf-16"):  # that name leaves the order of the bytes open
            known = wide_encoding(start) or known
        self.declared = known is not None
        self.encoding = None if known in ("utf-8", "utf-8-sig") else known
        if b"\0" in start and not self.encoding:
            cause = f"is not in encoding={encoding!r}" if encoding else "is not a CSV, Parquet, Arrow or .npy file"
            raise DataError(f"{location} holds NUL bytes, so it is damaged or {cause}.")
        self.seekable = not (self.encoding or self._compression)

    @contextlib.contextmanager
    def open(self) -> Iterator[Opened]:
        with contextlib.ExitStack() as stack:
            raw = stack.enter_context(self.location.open())
            text: BinaryIO = raw
            if self._compression == _XZ:
                text = cast(BinaryIO, stack.enter_context(lzma.open(raw)))
            elif self._compression == _ZIP:
                archive = stack.enter_context(zipfile.ZipFile(raw))
                text = cast(BinaryIO, stack.enter_context(archive.open(_table_member(archive, self.location))))
            elif self._compression:
                text = stack.enter_context(pa.CompressedInputStream(raw, self._compression))
            if self.encoding:
                text = pa.transcoding_input_stream(pa.PythonFile(text, "r"), self.encoding, "utf-8")
            yield Opened(text, raw)

    def count(self, byte: bytes, start: int, stop: int) -> int:
        """How often the byte occurs between two places in the text."""
        with self.open() as (text, _):
            text.read(start)  # not every stream can seek
            places = range(start, stop, _COUNTING_BYTES)
            return sum(text.read(min(_COUNTING_BYTES, stop - place)).count(byte) for place in places)
