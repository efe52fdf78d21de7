"""`gpuirls fit`. A flag that is not given is not passed on, so every default is the model function's own."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

import gpuirls
from gpuirls.cli import NOT_CONVERGED, flags, launcher
from gpuirls.cli.output import FORMATS, STANDARD_OUTPUT, check_format, write_frame
from gpuirls.cli.reports import REPORTS, bootstrap_table, printed
from gpuirls.comm import connect
from gpuirls.design.key_terms import split_responses
from gpuirls.errors import DataError
from gpuirls.options import COMMON_NAMES

if TYPE_CHECKING:
    import pandas as pd

MODELS = ("glm", "rlm", "wls", "lp", "quantile", "gee", "aft", "rcm")
_EVERY_COLUMN_A_COUNT = ". ~ 1"  # rcm's formula, if none is given

option = click.option


@click.command("fit")
@click.argument("files", nargs=-1, required=True)
@option(
    "--formula",
    help='Such as "y ~ x + C(group)". A glm fits each of "y1 + y2 ~ x". For rcm, "a + b + c ~ x" are the counts, and every column is one if absent.',
)
@option("--model", type=click.Choice(MODELS), default="glm", show_default=True)
@option("--by", multiple=True, metavar="COLUMN", help="glm: a fit for each group, all in one table. Repeatable.")
@option("--family", help="gaussian, binomial, poisson, gamma, inverse_gaussian, tweedie, ordinal, ...")
@option("--link", help="identity, log, logit, probit, cloglog, cauchit, inverse, inverse_squared or sqrt.")
@option("--power", type=float, help="Of the Tweedie family.")
@option("--theta", type=float, help="Of the negative binomial; estimated if absent.")
@option("--firth", is_flag=True, default=None, help="glm: Jeffreys' penalty, which is finite under separation.")
@option("--inflation", metavar="TERMS", help='glm: zero inflation on these terms, such as "z1 + z2", or 1.')
@option(
    "--bounds",
    type=flags.bound,
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="glm: a coefficient's or a term's limits, as in price=:0. Repeatable.",
)
@option("--cov", help="model, HC0, HC1, HC2, HC3 or cluster.")
@option("--groups", multiple=True, metavar="COLUMN", help="The clusters. Repeat it for multiway clusters.")
@option("--small-sample/--no-small-sample", default=None, help="fixest's rule for clusters. [default: if absorbing]")
@option(
    "--absorb", multiple=True, metavar="FACTOR", help="glm, wls: a column or a:b, as after a formula's |. Repeatable."
)
@option("--drop-singletons", is_flag=True, default=None, help="Leave out rows that are alone in an absorbed level.")
@option("--norm", help="rlm: huber, bisquare, hampel, andrews, cauchy, fair, logistic, talwar or welsch.")
@option("--tuning", type=flags.numbers, metavar="C[,C,C]", help="rlm: the norm's constants.")
@option("--scale", type=flags.number_or_word, metavar="TEXT", help="rlm: mad, huber or a number.")
@option("--p", type=float, help="lp: the power.")
@option("--tau", type=flags.numbers, metavar="T[,T,...]", help="quantile: the quantile. Several give one table.")
@option("--corr", help="gee: independence, exchangeable, ar1 or unstructured.")
@option("--corr-param", type=float, help="gee: fixes the correlation.")
@option("--time", metavar="COLUMN", help="gee: the visit times.")
@option("--dist", help="aft: weibull, exponential, lognormal, loglogistic, gamma, gaussian or logistic.")
@option("--event", metavar="COLUMN", help="aft: 1 if observed, 0 if right-censored.")
@option("--upper", metavar="COLUMN", help="aft: the upper bound, the response being the lower.")
@option("--decomposition", metavar="[rows|columns]", help="wls: how ranks divide the Gram.")
@option("--alpha", type=flags.numbers_or_word, metavar="A[,A,...]", help="The penalty; several, or auto, for a path.")
@option("--l1-ratio", type=float, help="0 for ridge, 1 for the lasso. [default: 0]")
@option("--standardize/--no-standardize", default=None, help="Penalize columns by their deviation. [default: yes]")
@option("--penalty-factors", type=flags.numbers, metavar="F,F,...", help="One for each column but the intercept.")
@option("--folds", type=flags.count_or_column, metavar="N|COLUMN", help="Choose alpha by cross-validation.")
@option("--sampling", help="sketch: uniform, leverage, weighted or working.")
@option("--sample-size", type=int, help="sketch: the rows to begin with.")
@option("--refine/--no-refine", default=None, help="sketch: go on to the exact answer. [default: yes]")
@option("--seed", type=int, help="Of the sample, the folds or the bootstrap. [default: 0]")
@option("--solver", help="auto, cholesky, qr, lbfgs or sketch.")
@option("--weights", metavar="COLUMN", help="Prior weights; the trials, for binomial.")
@option("--freq-weights", metavar="COLUMN", help="How often each row is repeated.")
@option("--offset", metavar="COLUMN", help='A column, or an expression such as "np.log(exposure)".')
@option("--intercept/--no-intercept", default=None)
@option("--missing", metavar="[drop|raise]", help="What to do with incomplete rows. [default: drop]")
@option("--start", type=flags.numbers, metavar="B,B,...", help="Starting coefficients.")
@option("--tol", type=float, help="[default: 1e-8]")
@option("--max-iter", type=int, help="[default: 200]")
@option("--device", help="auto, cpu, cuda or cuda:0,1.")
@option("--reduce", metavar="[tree|native]", help="How ranks merge their sums.")
@option("--timeout", type=float, help="Seconds that a rank waits for another. [default: 1800]")
@option("--memory-limit", metavar="SIZE", help="Such as 8GB, for each rank. Larger data streams from a scratch file.")
@option("--checkpoint", metavar="FILE", help="Record progress here, and resume from it.")
@flags.reading
@option("--progress/--no-progress", default=None, help="A progress bar, on terminals.")
@option("--json", "as_json", is_flag=True, help="Print one JSON object instead of the summary.")
@option("--report", "reports", multiple=True, type=click.Choice(list(REPORTS)), help="Add this table. Repeatable.")
@option("--bootstrap", type=int, metavar="N", help="Add errors and limits from N replicates, of any --groups.")
@option("--output", "-o", metavar="FILE", help=f"For the table of coefficients, in place of the summary. {FORMATS}")
@option("--save", metavar="FILE", help="Save the fit, for gpuirls predict and gpuirls.load.")
def command(
    files: tuple[str, ...],
    formula: str | None,
    model: str,
    as_json: bool,
    reports: tuple[str, ...],
    bootstrap: int | None,
    output: str | None,
    save: str | None,
    **given: Any,
) -> int:
    """Fit a model to FILES, folders, globs or URIs: CSV, Parquet, Arrow, Delta, Stata, SAS, SPSS, Excel or .npy."""
    options: dict[str, Any] = flags.given(given)
    for name in ("groups", "tau"):
        if len(set(options.get(name, ()))) == 1:
            options[name] = options[name][0]
    if "bounds" in options:
        options["bounds"] = flags.by_name(options["bounds"], "--bounds")
    seed = 0 if bootstrap is None else options.pop("seed", 0)  # no fit that has a bootstrap is random itself
    world = launcher.world()
    comm = connect(world, timeout=options.get("timeout"))

    def check() -> str:
        name = _function_name(model, formula, options)
        is_many = name == "glm_many" or isinstance(options.get("tau"), list)
        for flag, value in {"--save": save, "--report": reports, "--bootstrap": bootstrap}.items() if is_many else ():
            if value:
                raise DataError(f"{flag} goes with one fit, and this is many. They give one table, for --output.")
        if output == STANDARD_OUTPUT and (as_json or reports or bootstrap):
            raise DataError(
                "--output - prints the table alone, so it does not go with --json, --report or --bootstrap."
            )
        if output:
            check_format(output)
        for path in (save, output) if comm.rank == 0 else ():
            if path not in (None, STANDARD_OUTPUT):
                flags.check_output(path, files)
        return name

    function = getattr(gpuirls, comm.together(check, "the flags to be checked"))
    fit = function(formula or _EVERY_COLUMN_A_COUNT, list(files), comm=world, **options)
    if save:  # before the reports, so that the fit is not lost if one is refused
        comm.together(lambda: fit.save(save) if comm.rank == 0 else None, "the fit to be saved")
    tables = {name: REPORTS[name](fit) for name in reports}
    if bootstrap is not None:
        tables["bootstrap"] = bootstrap_table(fit, bootstrap, seed)

    comm.together(lambda: _deliver(fit, tables, as_json, output) if comm.rank == 0 else None, "the fit to be written")
    return 0 if (fit.converged.all() if isinstance(fit, gpuirls.Fits) else fit.converged) else NOT_CONVERGED


def _function_name(model: str, formula: str | None, options: Mapping[str, object]) -> str:
    """Of the model function, which must take all the options."""
    if formula is None and model != "rcm":
        raise DataError('--formula is needed, as in --formula "y ~ x".')
    is_many = model == "glm" and ("by" in options or len(split_responses(formula or "")[0]) > 1)
    name, what = ("glm_many", "many fits") if is_many else (model, f"--model {model}")
    accepted = {*inspect.signature(getattr(gpuirls, name)).parameters, *COMMON_NAMES}
    for flag in (flag for flag in options if flag not in accepted):
        raise DataError(f"--{flag.replace('_', '-')} does not apply to {what}.")
    return name


def _deliver(
    fit: "gpuirls.Fit | gpuirls.Fits", tables: "dict[str, pd.DataFrame]", as_json: bool, output: str | None
) -> None:
    if isinstance(fit, gpuirls.Fits):
        if output or not as_json:
            write_frame(fit.to_frame(), output or STANDARD_OUTPUT)
        if as_json:
            document = {name: getattr(fit, name) for name in ("keys", "names", "params", "bse", "converged")}
            flags.print_json(document | {"problems": [fit.problems.get(key) for key in fit.keys]})
        return
    if output:
        write_frame(fit.to_frame(), output)
    if as_json:
        flags.print_json(_as_dict(fit) | {name: table.reset_index().to_dict("list") for name, table in tables.items()})
    else:
        for text in [*([] if output else [fit.summary()]), *(printed(*item) for item in tables.items())]:
            click.echo(text)


def _as_dict(fit: "gpuirls.Fit") -> dict[str, object]:
    """The table of coefficients first, and then every public field."""
    coefficients = {
        "names": fit.names,
        "params": fit.params,
        "bse": fit.bse,
        "tvalues": fit.tvalues,
        "pvalues": fit.pvalues,
        "conf_int": fit.conf_int(),
    }
    public = [field.name for field in dataclasses.fields(fit) if not field.name.startswith("_")]
    return coefficients | {name: getattr(fit, name) for name in public}
