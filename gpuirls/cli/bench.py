"""`gpuirls bench`. Each suite is a module of `gpuirls_bench`, whose `run(settings)` yields tables."""

import importlib
from pathlib import Path

import click

from gpuirls.cli import flags

SUITES = ("race", "panel", "many", "unkind", "scaling", "roofline", "paper", "gpu", "sketch", "rcm")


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
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="race: draws the cases' shapes.")
@click.option(
    "--adelie", type=click.Path(exists=True, dir_okay=False), metavar="PYTHON", help="race: a Python that has adelie."
)
@click.option(
    "--device", type=click.Choice(["cpu", "cuda"]), default="cpu", show_default=True, help="paper: where the fits run."
)
def command(
    suite: str,
    as_json: bool,
    plot: Path | None,
    full: bool,
    only: tuple[str, ...],
    repeats: int,
    shrink: float,
    fremtpl: str | None,
    seed: int,
    adelie: str | None,
    device: str,
) -> int:
    """Run a benchmark SUITE. Run nothing else meanwhile."""
    from gpuirls_bench import report  # spares `gpuirls --help` its import

    if device != "cpu" and suite != "paper":
        raise click.UsageError("--device goes with the paper suite. The gpu suite measures other fits on a GPU.")
    settings = report.Settings(full, only, repeats, shrink, fremtpl, seed, adelie, device)
    machine = report.environment()
    if not as_json:
        click.echo(report.describe(machine, settings))
    tables = []
    for table in importlib.import_module(f"gpuirls_bench.{suite}").run(settings):
        tables.append(table.plain())
        if as_json:
            click.echo(f"Done: {table.title}", err=True)
        else:
            click.echo(f"\n{table}")
        if plot and table.draw:
            report.save_plot(table, plot / f"{suite}-{len(tables)}.png")
    if not tables:
        raise click.UsageError(f"Nothing in the {suite} suite matches --only {', '.join(only)}.")
    if as_json:
        flags.print_json({"suite": suite, "shrink": shrink, "environment": machine, "tables": tables})
    return 0
