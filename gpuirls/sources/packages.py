"""The files of Stata, SAS and SPSS, as sources. Their value labels become levels, in the order of their codes."""

import io
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gpuirls.errors import Warn, listing, optional_library
from gpuirls.sources.chunk import Chunk, from_pandas
from gpuirls.sources.labels import relabelled
from gpuirls.sources.origin import Origin
from gpuirls.sources.shelf import Column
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
_DOWNLOAD_BYTES = 2**24  # in each request
_CATALOG_SUFFIX, _USUAL_CATALOG = ".sas7bcat", "formats"  # SAS keeps value labels in a file of their own

Code = float | str


def is_package_file(location: Location) -> bool:
    if location.suffix not in _FORMATS:
        return False
    with location.open() as file:
        return re.match(_FORMATS[location.suffix][1], file.read(_SIGNATURE_BYTES)) is not None


def _spelt(code: Code) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def _distinct(labels: Mapping[Code, str]) -> dict[Code, str]:
    """In the order of the codes. Codes that share a label stay apart, and labelled gaps such as Stata's .a go."""
    numbers = [code for code in labels if not isinstance(code, str) and not np.isnan(code)]
    kept: dict[Code, str] = {code: labels[code] for code in numbers or labels}
    uses = Counter(kept.values())
    return {code: kept[code] + (f" ({_spelt(code)})" if uses[kept[code]] > 1 else "") for code in sorted(kept)}


def _as_levels(values: pd.Series, labels: Mapping[Code, str]) -> pd.Categorical:
    """A code without a label stands for itself."""
    codes = pd.Index([*labels, *(code for code in values.dropna().unique() if code not in labels)])
    return relabelled(codes.get_indexer(values), [labels.get(code) or _spelt(code) for code in codes], ordered=True)


class PackageFile:
    """Ranks take its chunks in turn."""

    def __init__(self, location: Location, encoding: str | None, warn: Warn) -> None:
        self.location, self._warn = location, warn
        self._library: ModuleType = optional_library("pyreadstat", "formats", str(location))
        self._options = {"encoding": encoding} if encoding and location.suffix != ".por" else {}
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
        self._labels = {name: _distinct(own) for name, own in labels.items() if own}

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

    def _frames(self, columns: list[str], chunk_rows: int, rank: int = 0, size: int = 1) -> Iterator[pd.DataFrame]:
        """Each is indexed by its rows' numbers in the file."""
        first_row, rows = rank * chunk_rows, chunk_rows
        while rows == chunk_rows and (self._rows is None or first_row < self._rows):
            frame, _ = self._read(usecols=columns or self.names[:1], row_offset=first_row, row_limit=chunk_rows)
            rows = len(frame)
            # These packages know no empty text but the missing one.
            yield frame.replace("", np.nan).set_axis(range(first_row, first_row + rows))
            first_row += size * chunk_rows

    def _factors(self, wanted: Wanted) -> set[str]:
        """The columns in which every value has a label. A number such as an age may have labels for a few codes only."""
        labelled = [name for name in wanted.columns if name in self._labels and name not in wanted.numbers]
        doubtful = [name for name in labelled if name not in wanted.texts]
        has_others: set[str] = set()
        for frame in self._frames(doubtful, wanted.chunk_rows) if doubtful else ():
            has_others |= {name for name in doubtful if not frame[name].dropna().isin(self._labels[name]).all()}
        for name in sorted(has_others):
            labels = listing((f"{_spelt(code)} is {label!r}" for code, label in self._labels[name].items()), 3)
            text = (
                f"Column {name!r} of {self.location} is read without its labels ({labels}), as some values have none."
            )
            self._warn(UserWarning(f"{text} To make it a factor, name it in text_columns= (--text-columns)."))
        return set(labelled) - has_others

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        factors = self._factors(wanted)

        def column(values: pd.Series) -> Column:
            return _as_levels(values, self._labels[values.name]) if values.name in factors else from_pandas(values)

        for frame in self._frames(list(wanted.columns), wanted.chunk_rows, wanted.rank, wanted.size):
            origin = Origin(f" of {self.location}", range(frame.index.start, frame.index.stop))
            yield Chunk({name: column(frame[name]) for name in wanted.columns}, len(frame), origin)
            wanted.advance(len(frame) * wanted.size / self._rows if self._rows else 0.0)
