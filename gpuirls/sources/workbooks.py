"""A spreadsheet's workbook. Its sheet becomes CSV text in memory, since it has the same titles, blank rows and totals."""

import csv
import datetime
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

from gpuirls.errors import DataError, Warn, listing, optional_library
from gpuirls.options import Reading
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.columns import EXACT_IN_FLOATS
from gpuirls.sources.folders import WORKBOOK_SUFFIXES
from gpuirls.sources.source import Wanted
from gpuirls.sources.storage import Location
from gpuirls.sources.text import cells
from gpuirls.sources.text.cells import Kind
from gpuirls.sources.text.reader import TextFile

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip, or Excel 97's container. Some programs name text .xls.


@dataclass(frozen=True, repr=False)
class _InMemory(Location):
    text: bytes = b""

    @property
    def size(self) -> int:
        return len(self.text)

    def open(self) -> BinaryIO:
        return io.BytesIO(self.text)


def is_workbook(location: Location, magic: bytes) -> bool:
    return location.suffix in WORKBOOK_SUFFIXES and magic.startswith(_SIGNATURES)


def _spelt(cell: object, decimal: str) -> object:
    """A sheet holds every number as a float, and a code such as a week's should not become 7.0."""
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < EXACT_IN_FLOATS else repr(cell).replace(".", decimal)
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else cell


def _rows(location: Location, warn: Warn) -> list[list[object]]:
    """The first visible sheet that holds anything."""
    calamine = optional_library("python_calamine", "formats", str(location))
    with location.open() as file:
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
    visible = [own.name for own in workbook.sheets_metadata if own.visible == calamine.SheetVisibleEnum.Visible]
    sheets = [sheet for name in visible if (sheet := workbook.get_sheet_by_name(name, load_merged_cells=False)).height]
    if not sheets:
        raise DataError(f"The workbook {location} is empty.")
    if len(sheets) > 1:
        others = listing(repr(sheet.name) for sheet in sheets[1:])
        text = f"Only the sheet {sheets[0].name!r} of {location} was read, and not {others}."
        warn(UserWarning(f"{text} For another, pass pandas.read_excel(path, sheet_name=...) as the data."))
    return sheets[0].to_python()


def _texts_below(rows: list[list[object]], hints: Sequence[str]) -> dict[str, list[str]]:
    """The text cells that have a point or a comma, in each column that is headed by one of the `hints`."""
    spellings, found = {hint.lower(): hint for hint in hints}, {}
    for column in zip(*rows, strict=True):
        texts = [cell.strip() for cell in column if isinstance(cell, str)]
        if name := next((spellings[text.lower()] for text in texts if text.lower() in spellings), None):
            found[name] = [text for text in texts if "," in text or "." in text]
    return found


class Sheet(TextFile):
    """A cell may hold a number, or text that spells one. Only the text has a decimal mark to be told."""

    def __init__(
        self, location: Location, reading: Reading, hints: Sequence[str], kinds: dict[str, Kind], warn: Warn
    ) -> None:
        rows = _rows(location, warn)
        self._texts = {} if reading.decimal else _texts_below(rows, hints)
        shown = {tuple(cells.marks_that_fit(text)) for texts in self._texts.values() for text in texts}
        decimal = reading.decimal or ("," if (",",) in shown and (".",) not in shown else ".")
        lines = io.StringIO()
        csv.writer(lines).writerows([_spelt(cell, decimal) for cell in row] for row in rows)
        text = _InMemory(location.storage, location.path, text=lines.getvalue().encode())
        super().__init__(text, replace(reading, encoding="utf-8", delimiter=",", decimal=decimal), hints, kinds, warn)

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        yield from super().chunks(wanted)
        for name in (name for name in wanted.columns if self.kinds.get(name) in (Kind.INTEGER, Kind.NUMBER)):
            texts = [text for text in self._texts.get(name, ()) if cells.marks_that_fit(text)]
            separator = "," if self.decimal == "." else "."
            if texts and all(separator in text and len(cells.marks_that_fit(text)) == 2 for text in texts):
                text = f"Column {name!r} of {self.location} has {texts[0]!r}, in which {separator!r} is taken to separate thousands."
                self.warn(UserWarning(f"{text} If it is a decimal mark, set decimal={separator!r} (--decimal)."))
