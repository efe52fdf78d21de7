"""`gpuirls fit`. A flag that is not given is not passed on, so every default is the model function's own."""

import dataclasses
import inspect

import click

import gpuirls
from gpuirls.cli import NOT_CONVERGED, flags, launcher
from gpuirls.comm import connect
from gpuirls.errors import DataError
from gpuirls.options import COMMON_NAMES

MODELS = ("glm", "rlm", "wls", "lp", "quantile", "gee", "aft", "rcm")
_EVERY_COLUMN_A_COUNT = ". ~ 1"  # rcm's formula, if none is given

option = click.option


@click.command("fit")
@click.argument("files", nargs=-1, required=True)
@option("--formula", help='Such as "y ~ x + C(group)". For rcm, "a + b + c ~ x"; every column is a count if absent.')
@option("--model", type=click.Choice(MODELS), default="glm", show_default=True)
@option("--family", help="gaussian, binomial, poisson, gamma, inverse_gaussian, tweedie, negative_binomial, ...")
@option("--link", help="identity, log, logit, probit, cloglog, cauchit, inverse, inverse_squared or sqrt.")
@option("--power", type=float, help="Of the Tweedie family.")
@option("--theta", type=float, help="Of the negative binomial; estimated if absent.")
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
@option("--tau", type=float, help="quantile: the quantile.")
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
@option("--folds", type=int, help="Choose alpha by cross-validation.")
@option("--sampling", help="sketch: uniform, leverage, weighted or working.")
@option("--sample-size", type=int, help="sketch: the rows to begin with.")
@option("--refine/--no-refine", default=None, help="sketch: go on to the exact answer. [default: yes]")
@option("--seed", type=int, help="Of the sample, or of the folds. [default: 0]")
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
@option("--save", metavar="FILE", help="Save the fit, for gpuirls predict and gpuirls.load.")
def command(
    files: tuple[str, ...], formula: str | None, model: str, as_json: bool, save: str | None, **options: object
) -> int:
    """Fit a model to CSV, Parquet, Arrow or .npy FILES, folders or globs."""
    function = getattr(gpuirls, model)
    options = flags.given(options)
    if isinstance(groups := options.get("groups"), tuple) and len(set(groups)) == 1:
        options["groups"] = groups[0]
    world = launcher.world()
    comm = connect(world, timeout=options.get("timeout"))

    def check() -> None:
        if formula is None and model != "rcm":
            raise DataError('--formula is needed, as in --formula "y ~ x".')
        accepted = {*inspect.signature(function).parameters, *COMMON_NAMES}
        for name in options:
            if name not in accepted:
                raise DataError(f"--{name.replace('_', '-')} does not apply to --model {model}.")
        if save and comm.rank == 0:
            flags.check_output(save, files)

    comm.together(check, "the flags to be checked")
    fit = function(formula or _EVERY_COLUMN_A_COUNT, list(files), comm=world, **options)

    def deliver() -> None:
        if comm.rank != 0:
            return
        if as_json:
            flags.print_json(_as_dict(fit))
        else:
            click.echo(fit.summary())
        if save:
            fit.save(save)

    comm.together(deliver, "the fit to be written")
    return 0 if fit.converged else NOT_CONVERGED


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
