"""`gpuirls predict`. Rows are read, predicted and written a chunk at a time, so files may exceed the memory.

Whatever is slow to import waits inside a function, as `gpuirls --help` loads every command.
"""

import contextlib
import gzip
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO, Protocol, cast

import click

from gpuirls.cli import flags, launcher
from gpuirls.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa

_STANDARD_OUTPUT = "-"


@click.command("predict")
@click.argument("fit_file", metavar="FIT")
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--output", "-o", required=True, metavar="FILE", help="A .csv, .tsv, .csv.gz, .parquet or .arrow; - prints CSV."
)
@click.option("--kind", default="mean", help="mean or link; for aft also quantile or survival.")
@click.option("--q", type=float, help="With --kind quantile: the probability.")
@click.option("--time", type=float, help="With --kind survival: the time.")
@click.option(
    "--interval",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Add limits for the mean, as at 0.95.",
)
@click.option("--offset", metavar="COLUMN", help="In place of the fit's offset.")
@flags.reading
def command(
    fit_file: str,
    files: tuple[str, ...],
    output: str,
    kind: str,
    interval: float | None,
    offset: str | None,
    **options: object,
) -> int:
    """Predict every row of FILES from a saved FIT, in order. An incomplete row gets a gap."""
    import pyarrow as pa

    from gpuirls.models.saved import load
    from gpuirls.results import prediction

    if not launcher.is_first():  # one process keeps the rows in order
        return 0
    if output != _STANDARD_OUTPUT:
        flags.check_output(output, (fit_file, *files))
    fit = load(fit_file)
    options = flags.given(options)
    if interval and kind != "mean":
        raise DataError("--interval goes with --kind mean.")
    if interval:
        names = ["prediction", "lower", "upper"]
        chunks = prediction.intervals(fit, list(files), 1 - interval, offset, options)
    else:
        chunks = prediction.predictions(fit, list(files), kind, offset, options)
        names = prediction.prediction_names(fit)
    schema = pa.schema([(name, pa.float64()) for name in names])
    with _open_output(output) as file, _table_writer(file, output.lower(), schema) as writer:
        for chunk in chunks:
            # from_pandas makes each NaN a null.
            columns = [pa.array(column, from_pandas=True) for column in chunk.reshape(-1, len(names)).T]
            writer.write_table(pa.table(columns, schema=schema))
    return 0


class _TableWriter(Protocol):
    def write_table(self, table: "pa.Table") -> None: ...


@contextlib.contextmanager
def _open_output(output: str) -> Iterator[BinaryIO]:
    from gpuirls.archive import replacing

    if output == _STANDARD_OUTPUT:
        yield sys.stdout.buffer
        return
    with replacing(output) as file:
        if output.lower().endswith(".gz"):
            with gzip.GzipFile(fileobj=file, mode="wb") as compressed:
                yield cast(BinaryIO, compressed)
        else:
            yield file


def _table_writer(file: BinaryIO, name: str, schema: "pa.Schema") -> contextlib.AbstractContextManager[_TableWriter]:
    """For the format that the file's name implies."""
    from pyarrow import csv, ipc, parquet

    if name.endswith((".parquet", ".pq")):
        return parquet.ParquetWriter(file, schema)
    if name.endswith((".arrow", ".feather")):
        return ipc.new_file(file, schema)
    options = csv.WriteOptions(delimiter="\t" if ".tsv" in name else ",", null_string="NA")
    return csv.CSVWriter(file, schema, write_options=options)
