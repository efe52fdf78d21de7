"""A spreadsheet's workbook. Its sheet becomes CSV text in memory, since it has the same titles, blank rows and totals."""

import csv
import datetime
import io
from dataclasses import dataclass, replace
from typing import BinaryIO

from gpuirls.errors import DataError, Warn, listing, optional_library
from gpuirls.options import Reading
from gpuirls.sources.discovery import WORKBOOK_SUFFIXES
from gpuirls.sources.storage import Location

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip, or Excel 97's container. Some programs name text .xls.
_WHOLE_BELOW = 2**53


@dataclass(frozen=True, repr=False)
class _Sheet(Location):
    text: bytes = b""

    @property
    def size(self) -> int:
        return len(self.text)

    def open(self) -> BinaryIO:
        return io.BytesIO(self.text)


def is_workbook(location: Location, magic: bytes) -> bool:
    return location.suffix in WORKBOOK_SUFFIXES and magic.startswith(_SIGNATURES)


def sheet_reading(reading: Reading) -> Reading:
    """What `as_text` has settled."""
    return replace(reading, encoding="utf-8", delimiter=",", decimal=".")


def _spelt(cell: object) -> object:
    """A sheet holds every number as a float, and a code such as a week's should not become 7.0."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < _WHOLE_BELOW:
        return int(cell)
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else cell


def as_text(location: Location, warn: Warn) -> Location:
    """The first visible sheet that holds anything."""
    calamine = optional_library("python_calamine", "formats", str(location))
    with location.open() as file:
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
    visible = [own.name for own in workbook.sheets_metadata if own.visible == calamine.SheetVisibleEnum.Visible]
    sheets = [sheet for sheet in map(workbook.get_sheet_by_name, visible) if sheet.height]
    if not sheets:
        raise DataError(f"The workbook {location} is empty.")
    if len(sheets) > 1:
        others = listing(repr(sheet.name) for sheet in sheets[1:])
        text = f"Only the sheet {sheets[0].name!r} of {location} was read, and not {others}."
        warn(UserWarning(f"{text} For another, pass pandas.read_excel(path, sheet_name=...) as the data."))
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows(map(_spelt, row) for row in sheets[0].to_python())
    return _Sheet(location.storage, location.path, text=lines.getvalue().encode())
