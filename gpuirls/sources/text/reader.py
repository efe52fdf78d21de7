"""Reading a text file in chunks, with Arrow's parser. Cells that it cannot convert get a second, more patient look."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from gpuirls.errors import QUOTED_LENGTH, DataError, Warn
from gpuirls.options import Reading
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.column_cache import Column
from gpuirls.sources.columns import from_arrow
from gpuirls.sources.labels import relabelled
from gpuirls.sources.origin import Origin
from gpuirls.sources.source import Wanted
from gpuirls.sources.storage import Location
from gpuirls.sources.text import cells, encodings, totals
from gpuirls.sources.text.cells import Kind
from gpuirls.sources.text.dialect import sniff, tidy
from gpuirls.sources.text.lines import Lines, Run, find_open_quote, read_head
from gpuirls.sources.text.parsing import WORDS, Parsed, parse
from gpuirls.sources.text.stream import Stream

_NUMBER_TYPES = {Kind.INTEGER: pa.int64(), Kind.NUMBER: pa.float64()}
_KIND_SAMPLE = 2000  # rows that settle whether a column holds numbers
_MARK_SAMPLE = 200  # rows whose other cells may show the decimal mark
_BETWEEN_WORDS = b"\x1f"  # ASCII's unit separator, which hardly any cell holds
_PADDED_NUMBER = re.compile(r"\+.*|0\d.*|.*[.,]\d*0")  # such as 07 or 250.10, which may be a code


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
        self._sampled_kinds: dict[tuple[str, bool, bool], Kind | None] = {}
        self._padded: dict[str, bool] = {}
        self._has_incomplete_totals = False  # if so, whether they would be fitted depends on the columns in use

    def _refuse_open_quote_in_header(self, head: bytes) -> None:
        at = find_open_quote(head, self.reading.delimiter or ",;\t|")
        if at is not None and self.dialect.newline not in head[:at]:
            raise DataError(f"The header of {self.location} opens a quote that is never closed.")

    def chunks(self, wanted: Wanted) -> Iterator[Chunk]:
        for name in wanted.columns:
            if name not in self.kinds and (kind := self._kind_in_sample(name, wanted)):
                self.kinds[name] = kind
        if not self.reading.decimal:
            numbers = [name for name in wanted.columns if self.kinds.get(name) == Kind.NUMBER]
            in_use = (cell for name in numbers for cell in self._sample(name))
            others = (cell for row in self.dialect.sample[:_MARK_SAMPLE] for cell in row)
            self.decimal = cells.decimal_mark(in_use, others, self.dialect.delimiter, f" in {self.location}")
        for run in self.lines.runs(wanted):
            text = self._tidied(run.text)
            chunk = self._chunk(text, run.origin, wanted)
            if chunk.rows > 2 and (run.starts_file or run.ends_file):
                self._refuse_totals(run._replace(text=text), chunk)
            yield chunk

    def way_of_reading(self, name: str, wanted: Wanted) -> Hashable:
        """Text has no types, so a column's use can decide its form. Two fits with the same way can share a reading."""
        kind = self._kind_in_sample(name, wanted)
        together = frozenset(wanted.columns) if self._has_incomplete_totals else None
        if kind == Kind.TEXT:
            return kind, frozenset(self.text_gaps - self._gaps_in_text(name, wanted)), together
        may_merge_codes = wanted.spellings.watches(name) and self._has_padded_numbers(name)
        return kind or name in wanted.labels, may_merge_codes, together

    def _kind_in_sample(self, name: str, wanted: Wanted) -> Kind | None:
        """Judges the first rows once for each use of a column, as a `Dataset` asks again in every fit."""
        use = name, name in wanted.texts, name in wanted.labels
        if use not in self._sampled_kinds:
            self._sampled_kinds[use] = self._kind(name, self._sample(name), wanted)
        return self._sampled_kinds[use]

    def _has_padded_numbers(self, name: str) -> bool:
        if name not in self._padded:
            self._padded[name] = any(map(_PADDED_NUMBER.fullmatch, self._sample(name)))
        return self._padded[name]

    def _sample(self, name: str) -> list[str]:
        index = self.names.index(name)
        return [row[index] for row in self.dialect.sample[:_KIND_SAMPLE] if len(row) == len(self.names)]

    def _kind(self, name: str, sample: list[str], wanted: Wanted) -> Kind | None:
        if name in wanted.texts or name in self.reading.text_columns:
            return Kind.TEXT
        is_label, gaps = name in wanted.labels, self.number_gaps
        if not self.reading.keep_default_na and (is_label or gaps.issuperset(sample)):
            gaps = {"", *self.text_gaps}  # "NA" may be a level here
        return cells.kind_of(sample, gaps, is_label)

    def _settle_kind(self, name: str, sample: list[str], wanted: Wanted) -> None:
        """A column whose sample is all gaps stays unsettled until a later chunk shows a value."""
        if name not in self.kinds and (kind := self._kind(name, sample, wanted)):
            self.kinds[name] = kind

    def _gaps_in_text(self, name: str, wanted: Wanted) -> set[str]:
        return {gap for gap in self.text_gaps if gap not in wanted.levels.get(name, ())}

    def _chunk(self, text: bytes, origin: Origin, wanted: Wanted) -> Chunk:
        if not text.strip():
            return Chunk({name: np.zeros(0) for name in wanted.columns}, 0, origin)
        types = {self.names.index(name): self._arrow_type(name, wanted) for name in wanted.columns}
        parsed = parse(text, self.dialect, types, self.number_gaps, self.decimal, self._as_utf8)
        self._refuse_lost_lines(text, parsed, origin)
        named = zip(wanted.columns, parsed.columns, strict=True)
        columns = {name: self._column(name, column, origin, wanted) for name, column in named}
        return Chunk(columns, parsed.rows, replace(origin, rows=range(parsed.rows)))

    def _arrow_type(self, name: str, wanted: Wanted) -> pa.DataType:
        kind = self.kinds.get(name)
        return _NUMBER_TYPES[kind] if kind in _NUMBER_TYPES and not wanted.spellings.watches(name) else WORDS

    def _tidied(self, text: bytes) -> bytes:
        """Without padding between columns that spaces separate, and without a spreadsheet's empty rows."""
        delimiter = self.dialect.delimiter.encode()
        if delimiter == b" ":
            text = re.sub(rb"(?m)^ +| +(?= |\r?$)", b"", text)
        if len(self.names) > 1 and (text.startswith(delimiter) or self.dialect.newline + delimiter in text):
            text = re.sub(rb"(?m)^(?:" + re.escape(delimiter) + rb"| )+\r?$", b"", text)
        return text

    def _refuse_lost_lines(self, text: bytes, parsed: Parsed, origin: Origin) -> None:
        newline = self.dialect.newline
        lost_lines = b'"' in text and parsed.rows < text.count(newline) + (not text.endswith(newline))
        last_line = text[text.rfind(newline, 0, -1) + 1 :]  # a quote that opens there has no later line to swallow
        if lost_lines or find_open_quote(last_line, self.dialect.delimiter) is not None:
            self.lines.refuse_open_quote(text, origin)
        for row in parsed.ragged[:1]:
            raise DataError(
                f"There are {row.actual_columns} cells in {origin.name(row.number - 1)}, but the header has "
                f"{row.expected_columns}: {row.text[:QUOTED_LENGTH]!r}. Mend or remove the line, or set the delimiter "
                "with delimiter= (--delimiter)."
            )

    def _as_utf8(self, text: bytes) -> bytes:
        converted = encodings.as_utf8(text)
        if converted != text:
            advice = "name its encoding with encoding= (--encoding)."
            if self.stream.declared:
                raise DataError(f"{self.location} is not UTF-8, so {advice}")
            self.warn(
                UserWarning(f"{self.location} is not UTF-8, and was read as Windows-1252. If it is not, {advice}")
            )
        return converted

    def _column(self, name: str, column: pa.ChunkedArray, origin: Origin, wanted: Wanted) -> Column:
        if column.type != WORDS:
            return from_arrow(column, name)
        array = column.combine_chunks()
        if (keys := self._plain_integer_keys(name, array, wanted)) is not None:
            return keys
        codes = array.indices.to_numpy()
        raw = array.dictionary.to_pylist()
        in_one = self._as_utf8(_BETWEEN_WORDS.join(raw)).decode().split(_BETWEEN_WORDS.decode())  # one call is quicker
        words = list(map(tidy, in_one if len(in_one) == len(raw) else map(encodings.decode, raw)))
        self._settle_kind(name, [] if name in self.kinds else [words[code] for code in codes], wanted)
        kind = self.kinds.get(name, Kind.NUMBER)
        if kind == Kind.TEXT:
            gaps = self._gaps_in_text(name, wanted)
            return relabelled(codes, [None if word in gaps else word for word in words])
        numbers = self._numbers(name, kind, words, codes, origin)
        if kind != Kind.TRUTH:
            wanted.spellings.note(name, words, numbers)
        return numbers.take(codes)

    def _plain_integer_keys(self, name: str, array: pa.DictionaryArray, wanted: Wanted) -> Column | None:
        """Groups may number millions, so Arrow converts their words where it can."""
        if self.kinds.get(name) != Kind.INTEGER:
            return None
        try:
            words = array.dictionary.cast(pa.string())
            words = pa.compute.if_else(pa.compute.is_in(words, pa.array(sorted(self.number_gaps))), None, words)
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
        return pd.array(values, "boolean") if kind == Kind.TRUTH else np.array(values, float)

    def _labelled_as_totals(self, text: bytes, rows: int) -> np.ndarray:
        """A mask of the rows. The label is often in a column that is not in use."""
        mask = np.zeros(rows, bool)
        searched = totals.bytes_to_search(text)
        if text := text if searched >= len(text) else text[: self.lines.last_break(text[:searched])]:
            first_columns = dict.fromkeys(range(min(len(self.names), totals.LABELLED_COLUMNS)), WORDS)
            for column in parse(text, self.dialect, first_columns, (), self.decimal, encodings.as_utf8).columns:
                array = column.combine_chunks()
                is_label = pa.compute.match_substring_regex(array.dictionary, totals.LABEL)
                mask[: len(array)] |= is_label.to_numpy(zero_copy_only=False).take(array.indices.to_numpy())
        return mask

    def _refuse_totals(self, run: Run, chunk: Chunk) -> None:
        is_complete = ~np.logical_or.reduce([np.zeros(chunk.rows, bool), *map(pd.isna, chunk.columns.values())])
        numeric = (own for own in chunk.columns.values() if own.dtype.kind in "iuf")
        floats = (own if isinstance(own, np.ndarray) else own.to_numpy(float, na_value=0) for own in numeric)
        numbers = [np.where(np.isfinite(own), own, 0.0) for own in floats]
        is_labelled = self._labelled_as_totals(run.text, chunk.rows)
        self._has_incomplete_totals |= bool((is_labelled & ~is_complete).any())
        if (row := totals.labelled_total(numbers, is_labelled, is_complete)) is not None:
            raise DataError(
                f"There is a row of totals in {chunk.origin.name(row)}. Remove it, and any subtotals. If it is an "
                "observation, read the file with pandas, and pass that table."
            )
        if run.ends_file and (line := totals.last_line_of_totals(run.text, self.dialect.newline, is_complete)):
            shown = encodings.decode(line)[:QUOTED_LENGTH]
            raise DataError(f"The last line of {self.location} looks like a row of totals: {shown!r}. Remove it.")
        if run.starts_file and run.ends_file and (row := totals.unlabelled_total(numbers, is_complete)) is not None:
            text = (
                f"The numbers in {chunk.origin.name(row)} are the sums of those above. If they are totals, remove them."
            )
            self.warn(UserWarning(text))
