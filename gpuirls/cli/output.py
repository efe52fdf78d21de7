"""Writing a table, in the format that its file's name implies. What is slow to import waits inside a function."""

import contextlib
import gzip
import sys
from collections.abc import Iterator
from pathlib import PurePath
from typing import TYPE_CHECKING, BinaryIO, Protocol, cast

from gpuirls.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

STANDARD_OUTPUT = "-"
FORMATS = "A .csv, .tsv, .csv.gz, .parquet or .arrow; - prints CSV."

_PARQUET = (".parquet", ".pq", ".parq")
_ARROW = (".arrow", ".feather", ".ipc")
_TABBED = (".tsv", ".tab")
# Each of these promises a format that is not written. Any other name, such as fit.txt or fit.out, gets CSV.
_OTHER_FORMATS = (
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"),
    *(".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".fst", ".mat"),
    *(".npy", ".npz", ".pkl", ".pickle", ".h5", ".hdf", ".hdf5", ".nc", ".orc", ".avro", ".arrows", ".psv"),
    *(".db", ".sqlite", ".sqlite3", ".duckdb", ".dbf", ".sql"),
    *(".json", ".jsonl", ".ndjson", ".xml", ".yaml", ".yml", ".toml"),
    *(".html", ".htm", ".md", ".tex", ".rtf", ".doc", ".docx", ".odt", ".pdf", ".png", ".jpg", ".jpeg", ".svg"),
    *(".zip", ".bz2", ".xz", ".lzma", ".zst", ".zstd", ".lz4", ".br", ".gzip", ".7z", ".rar", ".tar", ".tgz"),
)
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # in a spreadsheet's cell


class _TableWriter(Protocol):
    def write_table(self, table: "pa.Table") -> None: ...


def check_format(output: str) -> None:
    """Refuses a name that promises a format which is not written. Call it before the work, so that none is lost."""
    name = PurePath(output).name.lower()
    inner = name.removesuffix(".gz")
    is_gzipped_binary = inner != name and inner.endswith(_PARQUET + _ARROW)
    if inner.endswith(_OTHER_FORMATS) or is_gzipped_binary:
        suffix = name[inner.rindex(".") :]
        raise DataError(
            f"--output does not write {suffix} files. Name a .csv, which a spreadsheet opens, or a .tsv, .csv.gz, "
            ".parquet or .arrow."
        )


@contextlib.contextmanager
def _open_output(output: str) -> Iterator[BinaryIO]:
    from gpuirls.archive import replacing

    if output == STANDARD_OUTPUT:
        yield sys.stdout.buffer
        return
    with replacing(output) as file:
        if output.lower().endswith(".gz"):
            with gzip.GzipFile(fileobj=file, mode="wb") as compressed:
                yield cast(BinaryIO, compressed)
        else:
            yield file


def _table_writer(file: BinaryIO, name: str, schema: "pa.Schema") -> contextlib.AbstractContextManager[_TableWriter]:
    from pyarrow import csv, ipc, parquet

    if name.endswith(_PARQUET):
        return parquet.ParquetWriter(file, schema)
    if name.endswith(_ARROW):
        return ipc.new_file(file, schema)
    suffixes = PurePath(name).suffixes
    is_tabbed = ".csv" not in suffixes and any(suffix in _TABBED for suffix in suffixes)
    options = csv.WriteOptions(delimiter="\t" if is_tabbed else ",", null_string="NA")
    return csv.CSVWriter(file, schema, write_options=options)


@contextlib.contextmanager
def table_writer(output: str, schema: "pa.Schema") -> Iterator[_TableWriter]:
    with _open_output(output) as file, _table_writer(file, output.lower(), schema) as writer:
        yield writer


def write_frame(frame: "pd.DataFrame", output: str) -> None:
    """Its index comes first. In a text file, an apostrophe keeps a spreadsheet from running a label as a formula."""
    import pyarrow as pa

    def label(value: object) -> str:
        text = str(value)
        return (
            f"'{text}"
            if text.startswith(_STARTS_A_FORMULA) and not output.lower().endswith(_PARQUET + _ARROW)
            else text
        )

    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    columns = [
        *(own.map(label) if own.dtype.kind == "O" else own for own in levels),
        *(own for _, own in frame.items()),
    ]
    names = [label(name) for name in (*frame.index.names, *frame.columns)]
    table = pa.table([pa.array(column, from_pandas=True) for column in columns], names=names)  # NaN becomes a null
    with table_writer(output, table.schema) as writer:
        writer.write_table(table)
