"""Reading a text file in chunks, with Arrow's parser. Cells that it cannot convert get a second, more patient look."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
from pyarrow import csv

from gpuirls.errors import QUOTED_LENGTH, DataError, Warn
from gpuirls.options import Reading
from gpuirls.sources.chunk import Chunk, from_arrow
from gpuirls.sources.labels import relabelled
from gpuirls.sources.origin import Origin
from gpuirls.sources.shelf import Column
from gpuirls.sources.source import Wanted
from gpuirls.sources.storage import Location
from gpuirls.sources.text import cells
from gpuirls.sources.text.cells import Kind
from gpuirls.sources.text.dialect import PADDING, decode, sniff, tidy
from gpuirls.sources.text.lines import Lines, find_open_quote, read_head
from gpuirls.sources.text.stream import Stream

_WORDS = pa.dictionary(pa.int32(), pa.binary())  # a column that Arrow leaves as it is spelt
_NUMBER_TYPES = {Kind.INTEGER: pa.int64(), Kind.NUMBER: pa.float64()}
_KIND_SAMPLE = 2000  # rows that settle whether a column holds numbers
_MARK_SAMPLE = 200  # rows whose other cells may show the decimal mark
_TOTALS = re.compile(rb'(?i)[\s",;]*(grand |sub)?(totals?|sum|average|mean)\W*?[,;\t|]')
# Arrow parses blocks in parallel, and each must hold a whole line.
_LEAST_BLOCK = 2**21
_BLOCK_FOR_EACH_COLUMN = 2**11


class TextFile:
    def __init__(
        self, location: Location, reading: Reading, hints: Sequence[str], kinds: dict[str, Kind], warn: Warn
    ) -> None:
        """`kinds` is shared by all the files of a data set."""
        self.location, self.reading, self.kinds, self.warn = location, reading, kinds, warn
        self.stream = Stream(location, reading.encoding)
        head = read_head(self.stream)
        self.dialect = sniff(head, hints, reading.delimiter, f" {location}")
        self.names = self.dialect.names
        self.lines = Lines(self.stream, self.dialect)
        if not set(hints) & set(self.names) or any("\n" in name for name in self.names):
            self._refuse_open_quote_in_header(head)
        self.text_gaps = {*(cells.GAPS if reading.keep_default_na else ()), *reading.na_values}
        self.number_gaps = {*cells.NUMBER_GAPS, *reading.na_values}
        self.decimal = reading.decimal or "."

    def _refuse_open_quote_in_header(self, head: bytes) -> None:
        at = find_open_quote(head, self.reading.delimiter or ",;\t|")
        if at is not None and self.dialect.newline not in head[:at]:
            raise DataError(f"The header of {self.location} opens a quote that is never closed.")

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        for name in wanted.columns:
            self._settle_kind(name, self._sample(name), wanted)
        if not self.reading.decimal:
            numbers = [name for name in wanted.columns if self.kinds.get(name) == Kind.NUMBER]
            in_use = (cell for name in numbers for cell in self._sample(name))
            others = (cell for row in self.dialect.sample[:_MARK_SAMPLE] for cell in row)
            self.decimal = cells.decimal_mark(in_use, others, self.dialect.delimiter, f" in {self.location}")
        for run in self.lines.runs(wanted):
            chunk = self._parse(run.text, run.origin, wanted)
            if run.ends_file and chunk.rows > 2:
                self._refuse_totals(run.text)
            yield chunk

    def _sample(self, name: str) -> list[str]:
        index = self.names.index(name)
        return [row[index] for row in self.dialect.sample[:_KIND_SAMPLE] if len(row) == len(self.names)]

    def _settle_kind(self, name: str, sample: list[str], wanted: Wanted) -> None:
        """A column whose sample is all gaps stays unsettled until a later chunk shows a value."""
        if name in wanted.texts or name in self.reading.text_columns:
            self.kinds[name] = Kind.TEXT
        if name in self.kinds:
            return
        is_label, gaps = name in wanted.labels, self.number_gaps
        if not self.reading.keep_default_na and (is_label or gaps.issuperset(sample)):
            gaps = {"", *self.text_gaps}  # "NA" may be a level here
        if kind := cells.kind_of(sample, gaps, is_label):
            self.kinds[name] = kind

    def _parse(self, text: bytes, origin: Origin, wanted: Wanted) -> Chunk:
        text = self._tidied(text)
        if not text.strip():
            return Chunk({name: np.zeros(0) for name in wanted.columns}, 0, origin)
        types = {name: self._arrow_type(name, wanted) for name in wanted.columns}
        block_bytes = max(_LEAST_BLOCK, _BLOCK_FOR_EACH_COLUMN * len(self.names))
        try:
            table = self._table(text, types, origin, block_bytes)
        except pa.ArrowInvalid:  # a cell is no plain number, or a line is longer than a block
            table = self._table(text, dict.fromkeys(types, _WORDS), origin, max(block_bytes, len(text) + 1))
        columns = {name: self._column(name, table[name], origin, wanted) for name in wanted.columns}
        return Chunk(columns, table.num_rows, replace(origin, rows=range(table.num_rows)))

    def _arrow_type(self, name: str, wanted: Wanted) -> pa.DataType:
        kind = self.kinds.get(name)
        return _NUMBER_TYPES[kind] if kind in _NUMBER_TYPES and not wanted.spellings.watches(name) else _WORDS

    def _tidied(self, text: bytes) -> bytes:
        """As UTF-8, without padding between columns that spaces separate, and without a spreadsheet's empty rows."""
        delimiter = self.dialect.delimiter.encode()
        if not text.isascii():
            text = self._as_utf8(text)
        if delimiter == b" ":
            text = re.sub(rb"(?m)^ +| +(?= |\r?$)", b"", text)
        if len(self.names) > 1 and (text.startswith(delimiter) or self.dialect.newline + delimiter in text):
            text = re.sub(rb"(?m)^(?:" + re.escape(delimiter) + rb"| )+\r?$", b"", text)
        return text

    def _as_utf8(self, text: bytes) -> bytes:
        try:
            text.decode()
        except UnicodeDecodeError:
            if self.stream.declared:
                raise DataError(
                    f"{self.location} is not UTF-8. Name its encoding with encoding= (--encoding)."
                ) from None
            self.warn(
                UserWarning(
                    f"{self.location} is not UTF-8, and was read as Windows-1252. If it is in another code page, set "
                    "encoding= (--encoding)."
                )
            )
            return decode(text).encode()
        return text

    def _table(self, text: bytes, types: dict[str, pa.DataType], origin: Origin, block_bytes: int) -> pa.Table:
        keys = [str(index) for index in range(len(self.names))]  # the header's own names may repeat
        types_by_key = {keys[self.names.index(name)]: kind for name, kind in types.items()}
        newline, quoted = self.dialect.newline, b'"' in text
        ragged: list[csv.InvalidRow] = []

        def on_ragged(row: csv.InvalidRow) -> str:
            if row.text.strip(PADDING + self.dialect.delimiter) and not row.text.startswith("#"):
                ragged.append(row)
            return "skip"

        table = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(column_names=keys, block_size=block_bytes),
            csv.ParseOptions(
                delimiter=self.dialect.delimiter, newlines_in_values=quoted, invalid_row_handler=on_ragged
            ),
            csv.ConvertOptions(
                column_types=types_by_key,
                include_columns=list(types_by_key) or keys[:1],
                null_values=sorted(self.number_gaps),
                decimal_point=self.decimal,
            ),
        )
        lost_lines = quoted and table.num_rows < text.count(newline) + (not text.endswith(newline))
        last_line = text[text.rfind(newline, 0, -1) + 1 :]  # a quote that opens there has no later line to swallow
        if lost_lines or find_open_quote(last_line, self.dialect.delimiter) is not None:
            self.lines.refuse_open_quote(text, origin)
        for row in ragged[:1]:
            where = origin.name(text.count(newline, 0, max(text.find(row.text.encode()), 0)))
            raise DataError(
                f"There are {row.actual_columns} cells in {where}, but the header has {row.expected_columns}: "
                f"{row.text[:QUOTED_LENGTH]!r}. Mend or remove the line, or set the delimiter with delimiter= (--delimiter)."
            )
        return table.rename_columns(list(types) or keys[:1])

    def _column(self, name: str, column: pa.ChunkedArray, origin: Origin, wanted: Wanted) -> Column:
        if column.type != _WORDS:
            return from_arrow(column, name)
        array = column.combine_chunks()
        if (keys := self._plain_integer_keys(name, array, wanted)) is not None:
            return keys
        codes = array.indices.to_numpy()
        words = [tidy(word.decode()) for word in array.dictionary.to_pylist()]
        self._settle_kind(name, [] if name in self.kinds else [words[code] for code in codes], wanted)
        kind = self.kinds.get(name, Kind.NUMBER)
        if kind == Kind.TEXT:
            gaps = {gap for gap in self.text_gaps if gap not in wanted.levels.get(name, ())}
            return relabelled(codes, [None if word in gaps else word for word in words])
        numbers = self._numbers(name, kind, words, codes, origin)
        if kind != Kind.TRUTH:
            wanted.spellings.note(name, words, numbers)
        return numbers.take(codes)

    def _plain_integer_keys(self, name: str, array: pa.DictionaryArray, wanted: Wanted) -> Column | None:
        """Groups may number millions, so Arrow converts their words where it can."""
        if self.kinds.get(name) != Kind.INTEGER:
            return None
        words = array.dictionary.cast(pa.string())
        words = pa.compute.if_else(pa.compute.is_in(words, pa.array(sorted(self.number_gaps))), None, words)
        try:
            numbers = words.cast(pa.int64())
        except pa.ArrowInvalid:
            return None
        wanted.spellings.note(name, words, numbers)
        return from_arrow(numbers.take(array.indices), name)

    def _numbers(self, name: str, kind: Kind, words: list[str], codes: np.ndarray, origin: Origin) -> Column:
        """The value of each of a column's distinct `words`."""
        filled = [None if word in self.number_gaps else word for word in words]
        if kind == Kind.INTEGER and all(word is None or cells.INT64.fullmatch(word) for word in filled):
            return pd.array([None if word is None else int(word) for word in filled], "Int64")

        def value(word: str) -> float | None:
            return cells.TRUTHS.get(word.lower()) if kind == Kind.TRUTH else cells.number(word, self.decimal)

        values = [np.nan if word is None else value(word) for word in filled]
        if strays := [code for code, found in enumerate(values) if found is None]:
            row = int(np.isin(codes, strays).argmax())
            usual = "true and false" if kind == Kind.TRUTH else "numbers"
            raise DataError(cells.stray_word(name, words[codes[row]], origin.name(row), usual))
        return np.array(values, float)

    def _refuse_totals(self, text: bytes) -> None:
        """A spreadsheet's row of totals would be fitted as one more, very large, observation."""
        above, _, line = text.rstrip(b" \t\r\n,;").rpartition(self.dialect.newline)
        if _TOTALS.match(line) and not _TOTALS.search(above):
            raise DataError(
                f"The last line of {self.location} looks like a row of totals: {decode(line)[:QUOTED_LENGTH]!r}. Remove it."
            )
