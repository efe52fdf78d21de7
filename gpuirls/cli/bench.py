"""gpuirls bench"""

import importlib
from pathlib import Path

import click

from gpuirls.cli import flags

SUITES = ("race", "unkind", "scaling", "roofline", "paper", "gpu", "sketch", "rcm")


@click.command("bench")
@click.argument("suite", type=click.Choice(SUITES))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
@click.option(
    "--plot", type=click.Path(file_okay=False, path_type=Path), metavar="FOLDER", help="Also draw each table, as PNG."
)
@click.option("--full", is_flag=True, help="paper, rcm: the papers' real sizes. race: also scikit-learn's L-BFGS.")
@click.option(
    "--only", multiple=True, metavar="WORD", help="Only the cases or tables whose names hold this. Repeatable."
)
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True, help="Timed runs of each contender.")
@click.option("--shrink", type=click.FloatRange(1), default=1.0, help="Divide the sizes by this, for a trial run.")
@click.option(
    "--fremtpl",
    type=click.Path(exists=True, dir_okay=False),
    metavar="FILE",
    help="race: freMTPL2freq as CSV. Simulated if absent.",
)
def command(suite: str, as_json: bool, plot: Path | None, **settings: object) -> int:
    """Run a benchmark SUITE. Run nothing else meanwhile."""
    from gpuirls_bench import report

    own, machine, tables = report.Settings(**settings), report.environment(), []  # type: ignore[arg-type]
    if not as_json:
        click.echo(report.describe(machine, own))
    for table in importlib.import_module(f"gpuirls_bench.{suite}").run(own):
        tables.append(table)
        click.echo(f"Done: {table.title}" if as_json else f"\n{table}", err=as_json)
        if plot and table.draw:
            report.save_plot(table, plot / f"{suite}-{len(tables)}.png")
    if not tables:
        raise click.UsageError(f"Nothing in the {suite} suite matches --only {', '.join(own.only)}.")
    if as_json:
        flags.print_json(
            {
                "suite": suite,
                "shrink": own.shrink,
                "environment": machine,
                "tables": [table.plain() for table in tables],
            }
        )
    return 0
