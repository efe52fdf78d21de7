"""Bytes become text by charset-normalizer, which is held to the encodings that the manual lists."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatches

UTF8 = "utf_8"
_NARROW = (UTF8, "cp1252", "latin_1")  # in order of preference. The last serves for the five bytes that cp1252 lacks.
_WIDE = ("utf_16", "utf_16_le", "utf_16_be", "utf_32")
_BETWEEN_CELLS = re.compile(r"[\r\n\t,;|]")


def _readings(raw: bytes, encodings: Sequence[str]) -> "CharsetMatches":
    """Cells are no prose, so no reading is refused for its looks."""
    from charset_normalizer import from_bytes  # spares ASCII files its import

    return from_bytes(raw, cp_isolation=list(encodings), threshold=math.inf, preemptive_behaviour=False)


def wide_encoding(start: bytes) -> str | None:
    """Of a file that has NUL bytes. None if it is no table in UTF-16 or UTF-32."""
    return next((own.encoding for own in _readings(start, _WIDE) if _BETWEEN_CELLS.search(str(own))), None)


def narrow_encoding(cell: bytes) -> str:
    """Each cell is judged alone, as files are pasted together, and a column that is not in use may hold anything."""
    if cell.isascii():
        return UTF8
    return min((own.encoding for own in _readings(cell, _NARROW)), key=_NARROW.index)


def decode(cell: bytes) -> str:
    return cell.decode(narrow_encoding(cell))
