"""`gpuirls predict`. Rows are read, predicted and written a chunk at a time, so files may exceed the memory.

Whatever is slow to import waits inside a function, as `gpuirls --help` loads every command.
"""

import click

from gpuirls.cli import flags, launcher
from gpuirls.cli.output import FORMATS, STANDARD_OUTPUT, check_format, table_writer
from gpuirls.errors import DataError


@click.command("predict")
@click.argument("fit_file", metavar="FIT")
@click.argument("files", nargs=-1, required=True)
@click.option("--output", "-o", required=True, metavar="FILE", help=FORMATS)
@click.option(
    "--kind", default="mean", help="mean or link; with inflation also count or zero; for aft also quantile or survival."
)
@click.option("--q", type=float, help="With --kind quantile: the probability.")
@click.option("--time", type=float, help="With --kind survival: the time.")
@click.option(
    "--interval",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Add limits for the mean, as at 0.95.",
)
@click.option("--offset", metavar="COLUMN", help="In place of the fit's offset.")
@click.option(
    "--unseen",
    type=click.Choice(["raise", "missing"]),
    default="raise",
    help="Whether a level that the fit has not seen is an error, which is the default, or gets a gap.",
)
@flags.reading
def command(
    fit_file: str,
    files: tuple[str, ...],
    output: str,
    kind: str,
    interval: float | None,
    offset: str | None,
    unseen: str,
    **options: object,
) -> int:
    """Predict every row of FILES from a saved FIT, in order. An incomplete row gets a gap."""
    import pyarrow as pa

    from gpuirls.models.saved import load
    from gpuirls.results import prediction
    from gpuirls.results.query import Query

    check_format(output)
    if not launcher.is_first():  # one process keeps the rows in order
        return 0
    if output != STANDARD_OUTPUT:
        flags.check_output(output, (fit_file, *files))
    fit = load(fit_file)
    query = Query(list(files), {**flags.given(options), "offset": offset})
    if interval and kind != "mean":
        raise DataError("--interval goes with --kind mean.")
    if interval:
        names = ["prediction", "lower", "upper"]
        chunks = prediction.intervals(fit, query, 1 - interval, unseen)
    else:
        chunks = prediction.predictions(fit, query, kind, unseen)
        names = prediction.prediction_names(fit, kind)
    schema = pa.schema([(name, pa.float64()) for name in names])
    with table_writer(output, schema) as writer:
        for chunk in chunks:
            # from_pandas makes each NaN a null.
            columns = [pa.array(column, from_pandas=True) for column in chunk.reshape(-1, len(names)).T]
            writer.write_table(pa.table(columns, schema=schema))
    return 0
