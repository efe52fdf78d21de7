"""Working out a text file's layout from its first lines."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...errors import DataError

HEAD_BYTES = 2**18
_PREAMBLE = 40  # the most lines above a header
_LINE = re.compile(rb"[^\r\n]*(?:\r+\n|\r|\n)|[^\r\n]+")
PADDING = " \t\xa0\u2007\u202f\ufeff\u200b\r\x1a"


def _western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error("gpuirls-western", _western)


def decode(raw: bytes) -> str:
    """UTF-8, with any other bytes read in Windows' Western code page."""
    return raw.decode(errors="gpuirls-western")


def tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell.strip(PADDING))  # an accent can be spelt in two ways
    # A space after the delimiter hides the quotes from the parser.
    return cell[1:-1].replace('""', '"').strip(PADDING) if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    start: int  # the byte at which the data begins
    sample: list[list[str]]
    multiline: bool  # some quoted cell holds a line break


def _records(lines: list[bytes], delimiter: str, most: int | None = None) -> list[tuple[list[str], int]]:
    """Rows that are not blank, each with the number of lines up to its end."""
    reader, found = csv.reader((decode(line) for line in lines), delimiter=delimiter, skipinitialspace=True), []
    try:
        for row in reader:
            if any(cells := [cell.strip(PADDING) for cell in row]):
                found.append((cells, reader.line_num))
            if len(found) == most:
                break
    except csv.Error:
        pass
    return found


def _header(records: list[tuple[list[str], int]], hints: Sequence[str]) -> tuple[tuple[float, ...], int]:
    """The most likely header row, and a score by which to compare delimiters."""
    width, agreeing = Counter(len(row) for row, _ in records[len(records) // 3 :]).most_common(1)[0]

    def merit(index: int) -> tuple[float, ...]:
        row = records[index][0]
        full = abs(len(row) - width) <= 1 and 2 * sum(map(bool, row)) > width
        return len({hint.lower() for hint in hints} & {cell.lower() for cell in row}), full, -index

    best = max(range(min(len(records), _PREAMBLE)), key=merit)
    return (*merit(best)[:2], width > 1, agreeing), best


def sniff(head: bytes, hints: Sequence[str], delimiter: str | None, place: str) -> Dialect:
    lines = _LINE.findall(head)
    lines = lines[:-1] if len(head) >= HEAD_BYTES and len(lines) > 2 else lines
    mark = 3 if head.startswith(b"\xef\xbb\xbf") else 0
    lines[:1] = [line[mark:] for line in lines[:1]]
    if stated := re.match(rb'"?sep=(.)"?\s*$', b"".join(lines[:1])):  # Excel's hint
        delimiter, mark, lines = delimiter or stated[1].decode("latin-1"), mark + len(lines[0]), lines[1:]
    trials = [(choice, _records(lines, choice, 3 * _PREAMBLE)) for choice in delimiter or "\t;,| "]
    scored = [(*_header(records, hints), choice) for choice, records in trials if records]
    if not scored:
        raise DataError(f"The file{place} is empty.")
    _, index, chosen = max(scored, key=lambda trial: (trial[0][0], trial[2] != " ", trial[0][1:]))
    (names, end), *rest = _records(lines, chosen)[index:]
    sample = [row for row, _ in rest]
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(names)
    if width == len(names) + 1:  # R leaves its row names unnamed; other programs end each row with the delimiter
        names = [*names, ""] if not any(row[-1] for row in sample if len(row) == width) else ["", *names]
    elif width == len(names) - 1 and not names[-1]:
        names = names[:-1]
    # A header in another case still names a column, unless that leaves a doubt.
    spellings, counts = {hint.lower(): hint for hint in hints}, Counter(name.lower() for name in names)
    names = [name if name in hints or counts[name.lower()] > 1 else spellings.get(name.lower(), name) for name in names]
    multiline = any("\n" in cell or "\r" in cell for row in sample for cell in row)
    return Dialect(chosen, names, mark + sum(map(len, lines[:end])), sample, multiline)
