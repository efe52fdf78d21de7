"""gpuirls predict"""

import contextlib
import gzip
import sys
from collections.abc import Iterator
from typing import Any

import click

from gpuirls.cli import flags, launcher
from gpuirls.errors import DataError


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
    "--interval", type=click.FloatRange(0, 1, True, True), metavar="LEVEL", help="Add limits for the mean, as at 0.95."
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
    **options: Any,
) -> int:
    """Predict every row of FILES from a saved FIT, in order. An incomplete row gets a gap."""
    import pyarrow as pa

    from gpuirls.results import prediction
    from gpuirls.results.fit import load

    if not launcher.is_first():
        return 0
    if output != "-":
        flags.check_output(output, (fit_file, *files))
    fit, options = load(fit_file), flags.given(options)
    if interval and kind != "mean":
        raise DataError("--interval goes with --kind mean.")
    if interval:
        names, chunks = (
            ["prediction", "lower", "upper"],
            prediction.intervals(fit, list(files), 1 - interval, offset, options),
        )
    else:
        chunks = prediction.predictions(fit, list(files), kind, offset, options)
        names = prediction.prediction_names(fit)
    schema = pa.schema([(name, pa.float64()) for name in names])
    with _writer(output, schema) as writer:
        for chunk in chunks:
            columns = [pa.array(column, from_pandas=True) for column in chunk.reshape(-1, len(names)).T]
            writer.write_table(pa.table(columns, schema=schema))
    return 0


@contextlib.contextmanager
def _writer(output: str, schema: Any) -> Iterator[Any]:
    from pyarrow import csv, ipc, parquet

    from gpuirls.archive import replacing

    name = output.lower()
    with contextlib.ExitStack() as stack:
        file: Any = sys.stdout.buffer if output == "-" else stack.enter_context(replacing(output))
        if name.endswith((".parquet", ".pq")):
            yield stack.enter_context(parquet.ParquetWriter(file, schema))
        elif name.endswith((".arrow", ".feather")):
            yield stack.enter_context(ipc.new_file(file, schema))
        else:
            file = stack.enter_context(gzip.GzipFile(fileobj=file, mode="wb")) if name.endswith(".gz") else file
            options = csv.WriteOptions(delimiter="\t" if ".tsv" in name else ",", null_string="NA")
            yield stack.enter_context(csv.CSVWriter(file, schema, write_options=options))
