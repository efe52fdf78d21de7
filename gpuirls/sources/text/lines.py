"""Cutting a text file into runs of whole lines, and sharing them between ranks."""

import functools
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from gpuirls.errors import DataError
from gpuirls.sources.origin import Origin
from gpuirls.sources.source import Wanted
from gpuirls.sources.text.dialect import HEAD_BYTES, Dialect
from gpuirls.sources.text.stream import Stream

LONGEST_LINE = 2**26  # bytes: room for millions of columns, and little enough to refuse a damaged file at once
SPLIT_FROM = 2**24  # bytes; each rank scans all of a smaller file, and parses only its own runs
_HEAD_LINE_ENDS = 8  # the dialect is told from at least these
_LONGEST_CELL = 1000  # lines; an odd quote further back is an inch mark, or is never closed
_SEARCH_BYTES = 2**16
_QUOTED_CELL_BYTES = 40  # that a message repeats


class Run(NamedTuple):
    text: bytes
    origin: Origin
    starts_file: bool
    ends_file: bool


def _too_long(where: str) -> DataError:
    return DataError(
        f"A line is longer than {LONGEST_LINE // 2**20} MiB, at {where}. The file is damaged, or is not a table of "
        "delimited text."
    )


def read_head(stream: Stream) -> bytes:
    """Enough of the start to tell the dialect, however wide the table."""
    with stream.open() as (file, _):
        head = file.read(HEAD_BYTES)
        while (ends := head.count(b"\n") + head.count(b"\r")) < _HEAD_LINE_ENDS:
            if len(head) - max(head.rfind(b"\n"), head.rfind(b"\r")) > LONGEST_LINE:
                line = max(head.count(b"\n"), ends - head.count(b"\n")) + 1
                raise _too_long(f"line {line} of {stream.location}")
            if not (more := file.read(min(len(head), LONGEST_LINE // 2))):
                break
            head += more
    return head


@functools.cache
def _well_quoted(delimiters: str) -> re.Pattern[bytes]:
    marks = re.escape(delimiters.encode()) + rb"\r\n"
    at_cell_start, at_cell_end = rb"(?<![^" + marks + rb"])", rb"(?= *(?:[" + marks + rb"]|\Z))"
    pieces = [
        rb'[^"]++',
        at_cell_start + rb'"(?:[^"\r\n]++|"")*+"',  # a quoted cell on one line
        at_cell_start + rb'"(?:[^"]++|"")*+"' + at_cell_end,  # on several; else the closing quote opens a later cell
        rb"(?<=[^" + marks + rb'])"',  # a quote inside a cell is an ordinary character
    ]
    return re.compile(rb"(?:" + b"|".join(pieces) + rb")*+")


def find_open_quote(text: bytes, delimiters: str) -> int | None:
    """Where a cell opens with a quote that nothing closes. A parser takes all later rows for that cell's text."""
    match = _well_quoted(delimiters).match(text)
    return match.end() if match and match.end() < len(text) else None


class Lines:
    def __init__(self, stream: Stream, dialect: Dialect) -> None:
        self.stream, self.dialect, self.newline = stream, dialect, dialect.newline

    def _origin(self, offset: int) -> Origin:
        count = functools.partial(self.stream.count, self.newline, self.dialect.start, offset)
        return Origin(f" of {self.stream.location}", lines_before=count)

    def runs(self, wanted: Wanted) -> Iterator[Run]:
        """This rank's runs: its own range of a large plain file's bytes, and otherwise its turns among all the runs."""
        size, start = self.stream.location.size, self.dialect.start
        by_range = wanted.size > 1 and self.stream.seekable and size >= SPLIT_FROM and not self.dialect.multiline
        length = wanted.chunk_bytes // 2
        if wanted.size > 1 and not by_range:
            length = min(length, size // wanted.size + 1)

        with self.stream.open() as (file, raw):
            stop = None
            if by_range:
                edges = (start + (size - start) * rank // wanted.size for rank in (wanted.rank, wanted.rank + 1))
                start, stop = (self._line_start(file, edge) for edge in edges)
                file.seek(start)
            else:
                file.read(start)
            reported = raw.tell()
            for turn, (text, offset, last) in enumerate(self._cut(file, start, stop, length)):
                if last and by_range and text.count(b'"') % 2:
                    self.refuse_open_quote(
                        text, self._origin(offset), "Ranks cannot share a file with line breaks in cells."
                    )
                if text and (by_range or turn % wanted.size == wanted.rank):
                    yield Run(text, self._origin(offset), offset == self.dialect.start, last and stop in (None, size))
                wanted.advance((raw.tell() - reported) / size * (wanted.size if by_range else 1))
                reported = raw.tell()

    def _cut(self, file: BinaryIO, offset: int, stop: int | None, length: int) -> Iterator[tuple[bytes, int, bool]]:
        """Whole lines, about `length` bytes at a time, each with its offset and whether it is the last."""

        def read_from(position: int) -> bytes:
            return file.read(length if stop is None else min(length, stop - position))

        rest, more = b"", read_from(offset)
        while True:
            text = rest + more
            more = read_from(offset + len(text))
            cut = self.last_break(text) if more else len(text)
            yield text[:cut], offset, not more
            if not more:
                return
            rest, offset = text[cut:], offset + cut
            if len(rest) > LONGEST_LINE:
                if self.newline in rest:
                    self.refuse_open_quote(rest, self._origin(offset))
                raise _too_long(self._origin(offset).name(0))
            length = max(length, min(len(rest), LONGEST_LINE // 2))  # a long line is not copied over and over

    def _line_start(self, file: BinaryIO, offset: int) -> int:
        """The first line's start at or after `offset`."""
        file.seek(offset - 1)
        while (text := file.read(_SEARCH_BYTES)) and self.newline not in text:
            pass
        return file.tell() - len(text) + text.find(self.newline) + 1

    def last_break(self, text: bytes) -> int:
        """Just past the last line end that is not inside quotes."""
        last = cut = text.rfind(self.newline) + 1
        quotes = text.count(b'"', 0, cut)
        for _ in range(_LONGEST_CELL):
            if not quotes % 2:
                return cut
            earlier = text.rfind(self.newline, 0, cut - 1) + 1
            quotes, cut = quotes - text.count(b'"', earlier, cut), earlier
        return last

    def refuse_open_quote(self, text: bytes, origin: Origin, advice: str = "") -> None:
        if (at := find_open_quote(text, self.dialect.delimiter)) is not None:
            cell = text[at : at + _QUOTED_CELL_BYTES].splitlines()[0].decode(errors="replace")
            raise DataError(
                f"A cell in {origin.name(text.count(self.newline, 0, at))} opens with a quote that is never closed: "
                f'{cell!r}. Close the quote, or write one that is part of the text as "" inside quotes. {advice}'.strip()
            )
