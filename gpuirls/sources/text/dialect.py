"""Working out a text file's layout from its first lines."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gpuirls.errors import DataError
from gpuirls.sources.text.encodings import decode

HEAD_BYTES = 2**18
PADDING = " \t\xa0\u2007\u202f\ufeff\u200b\r\x1a"
_DELIMITERS = "\t;,| "
_PREAMBLE = 40  # the most lines above a header
_LINE = re.compile(rb"[^\r\n]*(?:\r+\n|\r|\n)|[^\r\n]+")
_EXCEL_HINT = re.compile(rb'"?sep=(.)"?\s*$')


def tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell.strip(PADDING))  # an accent can be spelt in two ways
    # A space after the delimiter hides the quotes from the parser.
    return cell[1:-1].replace('""', '"').strip(PADDING) if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    newline: bytes
    names: list[str]
    start: int  # the byte at which the data begins
    sample: list[list[str]]  # the first rows' cells
    multiline: bool  # some quoted cell holds a line break


class _Record(NamedTuple):
    cells: list[str]
    lines_to_end: int


class _Candidate(NamedTuple):
    """A delimiter and the header that it gives. Candidates compare by these fields, in this order."""

    hints_found: int
    not_spaces: bool  # spaces also split titles and labels, so they need the hints' support
    header_is_full: bool
    several_columns: bool
    rows_of_usual_width: int


def _records(lines: list[bytes], delimiter: str, most: int | None = None) -> list[_Record]:
    """The rows that are not blank."""
    reader = csv.reader(map(decode, lines), delimiter=delimiter, skipinitialspace=True)
    found = []
    try:
        for row in reader:
            if any(cells := [cell.strip(PADDING) for cell in row]):
                found.append(_Record(cells, reader.line_num))
            if len(found) == most:
                break
    except csv.Error:  # the parser proper will name the fault
        pass
    return found


def _find_header(records: list[_Record], delimiter: str, hints: Sequence[str]) -> tuple[_Candidate, int]:
    """The header is the first row with the most of the hinted names and, failing those, the first full one."""
    below_titles = records[len(records) // 3 :]
    width, agreeing = Counter(len(record.cells) for record in below_titles).most_common(1)[0]
    lowered = {hint.lower() for hint in hints}

    def merit(index: int) -> tuple[int, bool]:
        cells = records[index].cells
        full = abs(len(cells) - width) <= 1 and 2 * sum(map(bool, cells)) > width
        return len(lowered & {cell.lower() for cell in cells}), full

    best = max(range(min(len(records), _PREAMBLE)), key=merit)
    hints_found, full = merit(best)
    return _Candidate(hints_found, delimiter != " ", full, width > 1, agreeing), best


def _column_names(header: list[str], sample: list[list[str]], hints: Sequence[str]) -> list[str]:
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(header)
    names = header
    if width == len(header) + 1:  # R leaves its row names unnamed; other programs end each row with the delimiter
        last_is_empty = not any(row[-1] for row in sample if len(row) == width)
        names = [*header, ""] if last_is_empty else ["", *header]
    elif width == len(header) - 1 and not header[-1]:
        names = header[:-1]
    # A header in another case still names a column, unless that leaves a doubt.
    spellings, counts = {hint.lower(): hint for hint in hints}, Counter(name.lower() for name in names)
    return [name if name in hints or counts[name.lower()] > 1 else spellings.get(name.lower(), name) for name in names]


def sniff(head: bytes, hints: Sequence[str], delimiter: str | None, place: str) -> Dialect:
    skipped = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    lines = _LINE.findall(head, skipped)
    if len(head) >= HEAD_BYTES and len(lines) > 2:  # the last one is cut short
        lines.pop()
    if lines and (stated := _EXCEL_HINT.match(lines[0])):
        delimiter = delimiter or stated[1].decode("latin-1")
        skipped += len(lines.pop(0))

    trials = {choice: _records(lines, choice, 3 * _PREAMBLE) for choice in delimiter or _DELIMITERS}
    headers = {choice: _find_header(records, choice, hints) for choice, records in trials.items() if records}
    if not headers:
        raise DataError(f"The file{place} is empty.")
    chosen = max(headers, key=lambda choice: headers[choice][0])
    header, *rest = _records(lines, chosen)[headers[chosen][1] :]
    sample = [record.cells for record in rest]
    return Dialect(
        delimiter=chosen,
        newline=b"\n" if b"\n" in head or b"\r" not in head else b"\r",
        names=_column_names(header.cells, sample, hints),
        start=skipped + sum(map(len, lines[: header.lines_to_end])),
        sample=sample,
        multiline=any("\n" in cell or "\r" in cell for row in sample for cell in row),
    )
