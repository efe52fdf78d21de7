"""The files of Stata, SAS and SPSS, as sources."""

import codecs
import io
import itertools
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gpuirls.errors import optional_library
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.codebooks import Code, distinct
from gpuirls.sources.columns import from_pandas
from gpuirls.sources.origin import Origin
from gpuirls.sources.source import Wanted
from gpuirls.sources.storage import Location

# A suffix -> pyreadstat's function, and the file's first bytes. A text file may bear such a suffix too.
_FORMATS = {
    ".dta": ("read_dta", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
    ".sas7bdat": ("read_sas7bdat", rb"\0{12}"),
    ".xpt": ("read_xport", rb"HEADER RECORD"),
    ".sav": ("read_sav", rb"\$FL[23]"),
    ".zsav": ("read_sav", rb"\$FL[23]"),
    ".por": ("read_por", rb"(?s).*SPSS"),
}
_SIGNATURE_BYTES = 512
_SEEKABLE = ".dta"  # its rows are of one length, and the reader goes straight to any of them
_WINDOWS_A_DOUBLING = 4  # about, for each rank. A window then holds at most a fifth of a rank's rows.
_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8", "shift-jis": "shift_jis"}  # where Python's are not
_DOWNLOAD_BYTES = 2**24  # in each request
_CATALOG_SUFFIX, _USUAL_CATALOG = ".sas7bcat", "formats"  # SAS keeps value labels in a file of their own


def is_package_file(location: Location) -> bool:
    if location.suffix not in _FORMATS:
        return False
    with location.open() as file:
        return re.match(_FORMATS[location.suffix][1], file.read(_SIGNATURE_BYTES)) is not None


def _iconv_name(encoding: str) -> str:
    """pyreadstat takes iconv's names. One that Python does not know may be one of those already."""
    try:
        name = codecs.lookup(encoding).name.replace("_", "-")
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859"))


class PackageFile:
    """Ranks take its chunks in turn."""

    def __init__(self, location: Location, encoding: str | None) -> None:
        self.location = location
        self._library: ModuleType = optional_library("pyreadstat", "formats", str(location))
        self._options = {"encoding": _iconv_name(encoding)} if encoding and location.suffix != ".por" else {}
        self._path = location.path
        if location.storage.is_remote:  # the reader asks for one cell at a time, and goes over the file many times
            self._copy = tempfile.NamedTemporaryFile(prefix="gpuirls-")  # noqa: SIM115
            with location.open() as file:
                shutil.copyfileobj(file, self._copy, _DOWNLOAD_BYTES)
            self._copy.flush()
            self._path = self._copy.name
        _, metadata = self._read(metadataonly=True)
        self.names: list[str] = metadata.column_names
        self._rows: int | None = metadata.number_rows  # not every format says
        labels = metadata.variable_value_labels or self._labels_in_catalog(metadata.variable_to_label)
        self.labels = {name: distinct(own) for name, own in labels.items() if own}

    def _read(self, **options: object) -> tuple[pd.DataFrame, Any]:
        read = getattr(self._library, _FORMATS[self.location.suffix][0])
        return read(self._path, dates_as_pandas_datetime=True, **self._options, **options)

    def _labels_in_catalog(self, formats: Mapping[str, str]) -> dict[str, Mapping[Code, str]]:
        """From the catalog beside the file. `formats` gives the name of each column's set of labels."""
        storage, path = self.location.storage, PurePosixPath(self.location.path)
        for name in (path.stem + _CATALOG_SUFFIX, _USUAL_CATALOG + _CATALOG_SUFFIX) if formats else ():
            if storage.holds(str(path.parent), name):
                with storage.open(str(path.with_name(name))) as file:
                    sets = self._library.read_sas7bcat(io.BytesIO(file.read()), **self._options)[1].value_labels
                return {column: sets.get(own, {}) for column, own in formats.items()}
        return {}

    def _windows(self, wanted: Wanted) -> Iterator[tuple[int, int]]:
        """This rank's turns: the first row and the number of rows of each.

        In most formats the reader goes over every row before a window. Windows that grow keep that work linear.
        """
        first_row = 0
        for turn in itertools.count():
            growing = 0 if self.location.suffix == _SEEKABLE else first_row // (_WINDOWS_A_DOUBLING * wanted.size)
            rows = max(wanted.chunk_rows, growing)
            if self._rows is not None and first_row >= self._rows:
                return
            if turn % wanted.size == wanted.rank:
                yield first_row, rows
            first_row += rows

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        for first_row, rows in self._windows(wanted):
            frame, _ = self._read(usecols=list(wanted.columns) or self.names[:1], row_offset=first_row, row_limit=rows)
            frame = frame.replace("", np.nan)  # these packages know no empty text but the missing one
            origin = Origin(f" of {self.location}", range(first_row, first_row + len(frame)))
            columns = {name: from_pandas(frame[name]) for name in wanted.columns}
            yield from Chunk(columns, len(frame), origin).pieces(wanted.chunk_rows)
            wanted.advance(len(frame) * wanted.size / self._rows if self._rows else 0.0)
            if len(frame) < rows:
                return
