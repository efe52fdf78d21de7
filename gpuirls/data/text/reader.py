"""Reading a text file in chunks, with Arrow's parser. Cells that it cannot convert get a second, more patient look."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from ...errors import DataError
from ...options import Reading
from ..block import Origin
from ..chunk import Chunk, from_arrow, relabelled
from ..sources import Wanted
from . import cells
from .dialect import HEAD_BYTES, PADDING, decode, sniff, tidy
from .stream import Stream

_SPLIT_FROM = 2**24  # bytes; each rank scans all of a smaller file, and parses its own chunks
_WORDS = pa.dictionary(pa.int32(), pa.binary())
_TYPES = {"integer": pa.int64(), "number": pa.float64()}
_TOTAL = re.compile(rb'(?i)[\s",;]*(grand |sub)?(totals?|sum|average|mean)\W*?[,;\t|]')


class TextFile:
    def __init__(
        self, path: Path, reading: Reading, hints: Sequence[str], kinds: dict[str, str], warn: Callable[[Warning], None]
    ) -> None:
        """`kinds` is shared by all the files of a data set."""
        self.path, self.reading, self.warn, self.place = path, reading, warn, f" of {path}"
        self.stream = Stream(path, reading.encoding)
        with self.stream.open() as (file, _):
            head = file.read(HEAD_BYTES)
            while head.count(b"\n") + head.count(b"\r") < 8 and (more := file.read(len(head))):
                head += more
        self.dialect = sniff(head, hints, reading.delimiter, f" {path}")
        self.names, self.kinds, self.warned = self.dialect.names, kinds, False
        self.newline = b"\n" if b"\n" in head or b"\r" not in head else b"\r"
        self.gaps, self.number_gaps = ((*words, *reading.na_values) for words in (cells.GAPS, cells.NUMBER_GAPS))

    def _sample(self, name: str) -> list[str]:
        index = self.names.index(name)
        return [row[index] for row in self.dialect.sample[:2000] if len(row) == len(self.names)]

    def _settle(self, name: str, sample: list[str], wanted: Wanted) -> None:
        if name in wanted.texts or name in self.reading.text_columns:
            self.kinds[name] = "text"
        elif name not in self.kinds and (found := cells.kind(sample, self.number_gaps, name in wanted.labels)):
            self.kinds[name] = found

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        for name in wanted.columns:
            self._settle(name, self._sample(name), wanted)
        numeric = (cell for name in wanted.columns if self.kinds.get(name) == "number" for cell in self._sample(name))
        everything = (cell for row in self.dialect.sample[:200] for cell in row)
        self.decimal = self.reading.decimal or cells.decimal_mark(
            numeric, everything, self.dialect.delimiter, f" in {self.path}"
        )
        for text, offset, last in self._pieces(wanted):
            origin = Origin(
                self.place, lines_before=functools.partial(self.stream.count, self.newline, self.dialect.start, offset)
            )
            chunk = self._parse(text, origin, wanted)
            if last and chunk.rows > 2:
                self._refuse_totals(text, chunk)
            yield chunk

    def _pieces(self, wanted: Wanted) -> Iterator[tuple[bytes, int, bool]]:
        """This rank's runs of whole lines, each with its offset and whether it ends the file."""
        size, at, stop = self.path.stat().st_size, self.dialect.start, float("inf")
        split = wanted.size > 1 and self.stream.seekable and size >= _SPLIT_FROM and not self.dialect.multiline
        length = (
            wanted.chunk_bytes // 2
            if split or wanted.size == 1
            else min(wanted.chunk_bytes // 2, size // wanted.size + 1)
        )
        with self.stream.open() as (file, raw):
            if split:
                at, stop = (
                    self._line_start(file, at + (size - at) * r // wanted.size) for r in (wanted.rank, wanted.rank + 1)
                )
                file.seek(at)
            else:
                file.read(at)
            rest, reported, more = b"", raw.tell(), file.read(min(length, stop - at))
            for index in itertools.count():
                text = rest + more
                more = file.read(min(length, stop - at - len(text)))
                cut = self._last_break(text) if more else len(text)
                if not more and split and text.count(b'"') % 2:
                    raise DataError(
                        f"{self.path} has line breaks inside quotes, so ranks cannot share it. Use Parquet."
                    )
                if cut and (split or index % wanted.size == wanted.rank):
                    yield text[:cut], at, not more and at + cut >= (size if split else 0)
                rest, at = text[cut:], at + cut
                wanted.advance((raw.tell() - reported) / size * (wanted.size if split else 1))
                reported = raw.tell()
                if not more:
                    return

    def _line_start(self, file: Any, offset: int) -> int:
        file.seek(offset - 1)
        while (text := file.read(2**16)) and self.newline not in text:
            pass
        return file.tell() - len(text) + text.find(self.newline) + 1

    def _last_break(self, text: bytes) -> int:
        """Just past the last line end that is not inside quotes."""
        last = cut = text.rfind(self.newline) + 1
        quotes = text.count(b'"', 0, cut)
        for _ in range(1000):
            if not quotes % 2:
                return cut
            earlier = text.rfind(self.newline, 0, cut - 1) + 1
            quotes, cut = quotes - text.count(b'"', earlier, cut), earlier
        return last  # no cell is that long: the quote was an inch mark

    def _table(self, text: bytes, types: dict[str, Any], origin: Origin) -> Any:
        keys, ragged = [str(index) for index in range(len(self.names))], []

        def on_ragged(row: Any) -> str:
            if row.text.strip(PADDING + self.dialect.delimiter) and not row.text.startswith("#"):
                ragged.append(row)
            return "skip"

        own = {keys[self.names.index(name)]: kind for name, kind in types.items()}
        table = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(column_names=keys, block_size=max(2**21, 64 * len(keys) * 32)),
            csv.ParseOptions(
                delimiter=self.dialect.delimiter, newlines_in_values=b'"' in text, invalid_row_handler=on_ragged
            ),
            csv.ConvertOptions(
                column_types=own,
                include_columns=list(own) or keys[:1],
                null_values=self.number_gaps,
                decimal_point=self.decimal,
            ),
        )
        for row in ragged[:1]:
            where = origin.name(text.count(self.newline, 0, max(text.find(row.text.encode()), 0)))
            raise DataError(
                f"There are {row.actual_columns} cells in {where}, but the header has {row.expected_columns}: "
                f"{row.text[:60]!r}. Mend or remove the line, or set the delimiter with delimiter= (--delimiter)."
            )
        return table.rename_columns(list(types) or keys[:1])

    def _parse(self, text: bytes, origin: Origin, wanted: Wanted) -> Chunk:
        delimiter = re.escape(self.dialect.delimiter.encode())
        if not text.isascii():
            text = self._as_utf8(text)
        if self.dialect.delimiter == " ":
            text = re.sub(rb"(?m)^ +| +(?= |\r?$)", b"", text)
        doubled = self.dialect.delimiter.encode() * 2
        if len(self.names) > 1 and (text.startswith(doubled[:1]) or self.newline + doubled[:1] in text):
            text = re.sub(rb"(?m)^(?:" + delimiter + rb"| )+\r?$", b"", text)  # a spreadsheet's empty rows
        if not text.strip():
            return Chunk({name: np.zeros(0) for name in wanted.columns}, 0, origin)
        try:
            table = self._table(
                text, {name: _TYPES.get(self.kinds.get(name, ""), _WORDS) for name in wanted.columns}, origin
            )
        except pa.ArrowInvalid:
            table = self._table(text, dict.fromkeys(wanted.columns, _WORDS), origin)
        columns = {name: self._column(name, table[name], origin, wanted) for name in wanted.columns}
        return Chunk(columns, table.num_rows, replace(origin, rows=range(table.num_rows)))

    def _as_utf8(self, text: bytes) -> bytes:
        try:
            text.decode()
        except UnicodeDecodeError:
            if self.stream.declared:
                raise DataError(f"{self.path} is not UTF-8. Name its encoding with encoding= (--encoding).") from None
            if not self.warned:
                note = "is not UTF-8, and was read as Windows-1252. If it is in another code page, set encoding= (--encoding)."
                self.warn(UserWarning(f"{self.path} {note}"))
            self.warned = True
            return decode(text).encode()
        return text

    def _column(self, name: str, column: Any, origin: Origin, wanted: Wanted) -> Any:
        if column.type != _WORDS:
            return from_arrow(column, name)
        array = column.combine_chunks()
        codes, words = array.indices.to_numpy(), [tidy(word.decode()) for word in array.dictionary.to_pylist()]
        self._settle(
            name,
            [words[code] for code in codes[:2000]] if name in self.kinds else [words[code] for code in codes],
            wanted,
        )
        kind = self.kinds.get(name, "number")
        if kind == "text":
            return relabelled(codes, [None if word in self.gaps else word for word in words])
        parse = (
            (lambda word: cells.TRUTHS.get(word.lower()))
            if kind == "truth"
            else (lambda word: cells.number(word, self.decimal))
        )
        parsed = [np.nan if word in self.number_gaps else parse(word) for word in words]
        if None in parsed:
            row = int(np.isin(codes, [code for code, value in enumerate(parsed) if value is None]).argmax())
            raise DataError(
                cells.stray(
                    name, words[codes[row]], origin.name(row), "true and false" if kind == "truth" else "numbers"
                )
            )
        if kind == "integer" and all(
            word in self.number_gaps or re.fullmatch(r"[+-]?\d{1,18}", word, re.ASCII) for word in words
        ):
            return pd.array([None if word in self.number_gaps else int(word) for word in words], "Int64").take(codes)
        return np.array(parsed, float).take(codes)

    def _refuse_totals(self, text: bytes, chunk: Chunk) -> None:
        """A spreadsheet's row of totals would be fitted as one more, very large, observation."""
        line = text.rstrip(b" \t\r\n,;").rpartition(self.newline)[2]
        if _TOTAL.match(line) and not _TOTAL.search(text, 0, len(text.rstrip(b" \t\r\n,;")) - len(line)):
            raise DataError(f"The last line{self.place} looks like a row of totals: {decode(line)[:60]!r}. Remove it.")
