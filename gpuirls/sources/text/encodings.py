"""Bytes become text by charset-normalizer, which is held to the encodings that the manual lists."""

import functools
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from charset_normalizer import CharsetMatches

# In order of preference. The last serves for the five bytes that cp1252 lacks.
_NARROW = ("utf_8", "cp1252", "latin_1")
_WIDE = ("utf_16", "utf_16_le", "utf_16_be", "utf_32")
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]+")
_REMEMBERED = 2**16  # runs of such bytes
_BETWEEN_CELLS = re.compile(r"[\r\n\t,;|]")


def _readings(raw: bytes, encodings: Sequence[str]) -> "CharsetMatches":
    """Cells are no prose, so no reading is refused for its looks."""
    from charset_normalizer import from_bytes  # spares ASCII files its import

    return from_bytes(raw, cp_isolation=list(encodings), threshold=math.inf, preemptive_behaviour=False)


def wide_encoding(start: bytes) -> str | None:
    """Of a file that has NUL bytes. None if it is no table in UTF-16 or UTF-32."""
    return next((own.encoding for own in _readings(start, _WIDE) if _BETWEEN_CELLS.search(str(own))), None)


@functools.lru_cache(_REMEMBERED)
def _as_utf8(letters: bytes) -> bytes:
    encoding = min((own.encoding for own in _readings(letters, _NARROW)), key=_NARROW.index)
    return letters.decode(encoding).encode()


def as_utf8(text: bytes) -> bytes:
    """Each run of bytes beyond ASCII is judged alone, as files are pasted together, and a note may be cut short."""
    if text.isascii() or all(_as_utf8(letters) == letters for letters in set(_BEYOND_ASCII.findall(text))):
        return text
    return _BEYOND_ASCII.sub(lambda found: _as_utf8(found[0]), text)


def decode(text: bytes) -> str:
    return as_utf8(text).decode()
