"""What the common options mean, written once, and put into each model's docstring and signature."""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeVar, overload

from gpuirls.options import COMMON_NAMES, Options, Reading

ModelFunction = TypeVar("ModelFunction", bound=Callable[..., object])


class _Description(NamedTuple):
    accepts: str
    default: object
    meaning: str


_DESCRIPTIONS = {
    "formula": _Description("str", None, "The formula, by name, in place of the first argument."),
    "data": _Description(
        "table, path or list of paths",
        None,
        "The formula's data, by name, in place of the second argument: a pandas, Polars, Arrow or Dask\n"
        "table, a lazy frame, a dict of columns, or files, folders, globs or URIs such as s3://bucket/sales.",
    ),
    "intercept": _Description("bool", Options.intercept, "Whether to fit an intercept."),
    "weights": _Description(
        "array_like or str",
        None,
        "Prior (inverse variance) weights: an array, a column, or an expression of columns. A row of weight zero\n"
        "is not an observation.",
    ),
    "freq_weights": _Description("array_like or str", None, "How often each row is repeated."),
    "offset": _Description(
        "array_like or str", None, 'A known part of the linear predictor, such as "np.log(exposure)".'
    ),
    "missing": _Description(
        '{"drop", "raise"}',
        None,
        "What to do with incomplete rows. By default a table drops them, with a warning, and arrays refuse them.",
    ),
    "device": _Description(
        "str",
        Options.device,
        '"cpu", "cuda" for every visible GPU, or a list such as "cuda:0,1". "auto" takes GPUs if X is on one\n'
        "already, or if the fit is long enough to repay their start and the upload. It falls back to the CPU.",
    ),
    "comm": _Description(
        "mpi4py communicator",
        None,
        "The ranks that fit together, such as MPI.COMM_WORLD. Each gives its own rows, or all give the same paths.\n"
        "Every rank gets the same result.",
    ),
    "reduce": _Description(
        '{"tree", "native"}',
        Options.reduce,
        "How ranks merge their sums: pairwise in a fixed order, or by the library's own allreduce.",
    ),
    "timeout": _Description("float", Options.timeout, "The seconds that a rank waits for another before it gives up."),
    "tol": _Description(
        "float",
        Options.tol,
        "The fit has converged when the last step is under this share of each coefficient, or of its standard\n"
        "error if that is larger.",
    ),
    # Its default is None, as even the usual number changes a fit when it is given: it then bounds every method.
    "max_iter": _Description(
        "int",
        None,
        f"The most iterations: by default {Options.max_iter}, and more for methods whose iterations are cheap.",
    ),
    "start": _Description("array_like", None, "Starting coefficients."),
    "progress": _Description("bool", Options.progress, "Whether to show a progress bar. It shows on terminals only."),
    "memory_limit": _Description(
        "int or str",
        None,
        'Bytes, or text such as "8GB", for each rank. What exceeds a quarter of it streams from a scratch file in\n'
        "TMPDIR. By default it is three quarters of this rank's share of the memory.",
    ),
    "checkpoint": _Description(
        "path", None, "A file in which the coefficients are kept as the fit goes. The same call resumes from it."
    ),
    "encoding": _Description("str", None, "The encoding of text files, where it is not UTF-8 or UTF-16."),
    "delimiter": _Description(
        "str", None, 'The character between the cells of text files, or "tab". By default it is detected.'
    ),
    "decimal": _Description('{".", ","}', None, "The decimal mark of text files. By default it is detected."),
    "na_values": _Description(
        "sequence", Reading.na_values, "Words or numbers that mark a gap in a formula's table, beside the usual ones."
    ),
    "keep_default_na": _Description(
        "bool", Reading.keep_default_na, "Whether NA, NULL and the like are gaps in a text file's columns of labels."
    ),
    "text_columns": _Description(
        "sequence of str", Reading.text_columns, "Columns to read as labels, even if they hold numbers."
    ),
}

# The sections that NumPy's style puts after the parameters.
_LATER_SECTION = re.compile(r"^(Returns|Raises|Warns|See Also|Notes|References|Examples)\n-+$", re.MULTILINE)
_DESCRIBED_NAMES = re.compile(r"^(\w[\w, ]*) : ", re.MULTILINE)


def _entry(option: inspect.Parameter) -> str:
    description = _DESCRIPTIONS[option.name]
    usual = "optional" if option.default in (None, ()) else f"default {option.default!r}"
    return f"{option.name} : {description.accepts}, {usual}\n{textwrap.indent(description.meaning, '    ')}"


def _docstring_with(options: list[inspect.Parameter], docstring: str) -> str:
    docstring = inspect.cleandoc(docstring)
    later = _LATER_SECTION.search(docstring)
    cut = later.start() if later else len(docstring)
    opening, ending = docstring[:cut].rstrip(), docstring[cut:]
    described = {name for names in _DESCRIBED_NAMES.findall(opening) for name in names.split(", ")}
    entries = "\n".join(_entry(option) for option in options if option.name not in described)
    return f"{opening}\n\nOther Parameters\n----------------\n{entries}\n\n{ending}".rstrip()


@overload
def with_common_options(model: ModelFunction, /) -> ModelFunction: ...
@overload
def with_common_options(
    *, without: Collection[str] = (), defaults: Mapping[str, object] | None = None
) -> Callable[[ModelFunction], ModelFunction]: ...
def with_common_options(
    model: ModelFunction | None = None,
    /,
    *,
    without: Collection[str] = (),
    defaults: Mapping[str, object] | None = None,
) -> ModelFunction | Callable[[ModelFunction], ModelFunction]:
    """A decorator that lists a model's `**options` one by one in its docstring and signature.

    That serves `help()`, IPython and notebooks. Editors that read the source follow `**options: Unpack[Common]`.

    Use it bare, or with `without`, the options that the model refuses, and `defaults`, those for which it has a default
    of its own. An option that the model's docstring describes, under its Parameters, is not described again. The
    function is changed in place and not wrapped, so its calls and its tracebacks are as they were.
    """
    own_defaults = defaults or {}
    unknown = {*without, *own_defaults} - set(COMMON_NAMES)
    if unknown:
        raise ValueError(f"These are not common options: {sorted(unknown)}.")

    def option(name: str) -> inspect.Parameter:
        default = own_defaults.get(name, _DESCRIPTIONS[name].default)
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)

    def document(model: ModelFunction) -> ModelFunction:
        signature = inspect.signature(model)
        own = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        common = [option(name) for name in COMMON_NAMES if name not in without and name not in signature.parameters]
        vars(model)["__signature__"] = signature.replace(parameters=[*own, *common])
        if model.__doc__:  # python -OO drops docstrings
            model.__doc__ = _docstring_with(common, model.__doc__)
        return model

    return document if model is None else document(model)
