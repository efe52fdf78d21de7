"""Arrow's CSV parser, on a run of whole lines.

Its threads may let go of their inputs after the call has returned. To let go of a Python object they need the
interpreter, and if that is shutting down they abort the process. So no thread of Arrow's is given one.
"""

import contextlib
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import pyarrow as pa
from pyarrow import csv

from gpuirls.sources.text.dialect import PADDING, Dialect

WORDS = pa.dictionary(pa.int32(), pa.binary())  # a column that Arrow leaves as it is spelt

# Arrow parses blocks in parallel, and each must hold a whole line.
_LEAST_BLOCK = 2**21
_BLOCK_FOR_EACH_COLUMN = 2**11


class Parsed(NamedTuple):
    columns: list[pa.ChunkedArray]
    rows: int
    ragged: list[csv.InvalidRow]  # the lines of another width than the header's, but for blank ones and comments


def _in_arrows_memory(text: bytes) -> pa.Buffer:
    buffer = pa.allocate_buffer(len(text))
    pa.FixedSizeBufferWriter(buffer).write(text)
    return buffer


def parse(
    text: bytes,
    dialect: Dialect,
    types: Mapping[int, pa.DataType],
    gaps: Collection[str],
    decimal: str,
    as_utf8: Callable[[bytes], bytes],
) -> Parsed:
    """`types` has the columns by their places, as the header's names may repeat.

    If any cell is no plain number, every column comes as `WORDS`.
    """
    keys, ragged = [str(index) for index in range(len(dialect.names))], []

    def on_ragged(row: csv.InvalidRow) -> str:
        if row.text.strip(PADDING + dialect.delimiter) and not row.text.startswith("#"):
            ragged.append(row)
        return "skip"

    def read(text: bytes, types: Mapping[int, pa.DataType], block_bytes: int, skips_ragged: bool = False) -> Parsed:
        table = csv.read_csv(
            _in_arrows_memory(text),
            csv.ReadOptions(column_names=keys, block_size=block_bytes, use_threads=not skips_ragged),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=b'"' in text,
                invalid_row_handler=on_ragged if skips_ragged else None,
            ),
            csv.ConvertOptions(
                column_types={keys[index]: kind for index, kind in types.items()} or {keys[0]: WORDS},
                include_columns=[keys[index] for index in types] or keys[:1],
                null_values=sorted(gaps),
                decimal_point=decimal,
            ),
        )
        return Parsed(table.columns[: len(types)], table.num_rows, ragged)

    block_bytes = max(_LEAST_BLOCK, _BLOCK_FOR_EACH_COLUMN * len(keys))
    words = dict.fromkeys(types, WORDS)
    for attempt in (types, words):
        with contextlib.suppress(pa.ArrowInvalid):
            return read(text, attempt, block_bytes)
    # Some line is ragged, or is longer than a block. Arrow hands the ragged ones over as UTF-8.
    text = as_utf8(text)
    with contextlib.suppress(pa.ArrowInvalid):
        return read(text, types, block_bytes, skips_ragged=True)
    ragged.clear()
    return read(text, words, max(block_bytes, len(text) + 1), skips_ragged=True)
