"""The errors and warnings that users meet, and the means to word them alike."""

import contextlib
import difflib
import importlib
import math
import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any, TypeAlias

QUOTED_LENGTH = 60  # characters of a user's text, such as a line of a file, that a message repeats
UNSEEN_ADVICE = "In predict, unseen='missing' (--unseen missing) gives such rows NaN."

Warn: TypeAlias = Callable[[Warning], None]  # gives a warning now, or keeps it until every rank can


class DataError(ValueError):
    """The data or an option cannot be used. The message names the cause.

    Examples
    --------
    >>> import gpuirls
    >>> try:
    ...     gpuirls.glm("y ~ x", {"x": [1, 2, 3], "y": [2, 4, 5]}, family="poison")
    ... except gpuirls.DataError as error:
    ...     print(error)
    family='poison' is not one of gaussian, ... Did you mean 'poisson'?
    """


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used. The message says why.

    `device="cuda"` raises this, where `device="auto"` would take the CPU.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"x": [1, 2, 3, 4], "y": [2, 4, 5, 9]}
    >>> try:
    ...     fit = gpuirls.glm("y ~ x", data, device="cuda:99")
    ... except gpuirls.DeviceError:
    ...     fit = gpuirls.glm("y ~ x", data, device="cpu")
    >>> fit.device
    'cpu'
    """


class ConvergenceWarning(UserWarning):
    """The fit stopped before it reached a verified solution, and its `converged` is False.

    Examples
    --------
    >>> import warnings
    >>> import gpuirls
    >>> data = {"x": [1, 2, 3, 4, 5], "y": [0, 3, 2, 9, 40]}
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = gpuirls.glm("y ~ x", data, family="poisson", max_iter=1)
    >>> caught[0].category.__name__, fit.converged
    ('ConvergenceWarning', False)
    """


class SeparationWarning(ConvergenceWarning):
    """The likelihood rises without limit as some coefficients go to infinity. The message names them.

    Examples
    --------
    Every failure has a smaller x than every success, so no slope is steep enough.

    >>> import warnings
    >>> import gpuirls
    >>> data = {"x": [1, 2, 3, 4, 5, 6], "y": [0, 0, 0, 1, 1, 1]}
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = gpuirls.glm("y ~ x", data, family="binomial")
    >>> caught[0].category.__name__, fit.converged
    ('SeparationWarning', False)
    """


class RankWarning(UserWarning):
    """Some columns are combinations of earlier ones. Their coefficients are NaN, as in R.

    Examples
    --------
    >>> import warnings
    >>> import gpuirls
    >>> data = {"metres": [1, 2, 3, 4], "centimetres": [100, 200, 300, 400], "y": [2, 4, 5, 9]}
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = gpuirls.glm("y ~ metres + centimetres", data)
    >>> caught[0].category.__name__, fit.params.round(3).tolist()
    ('RankWarning', [-0.5, 2.2, nan])
    """


def _module_name(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def caller() -> FrameType:
    """The frame of the code that called gpuirls."""
    frame = sys._getframe()
    while frame.f_back and _module_name(frame).partition(".")[0] == "gpuirls":
        frame = frame.f_back
    return frame


# On a Dask worker the caller is in another process. These are its variables, and the way to warn it.
_distant_caller = ContextVar[tuple[Mapping[str, object], Warn] | None]("distant caller", default=None)


@contextlib.contextmanager
def called_from_afar(variables: Mapping[str, object], warn: Warn) -> Iterator[None]:
    token = _distant_caller.set((variables, warn))
    try:
        yield
    finally:
        _distant_caller.reset(token)


def callers_variables() -> Mapping[str, object]:
    """Which a formula may mention."""
    if distant := _distant_caller.get():
        return distant[0]
    frame = caller()
    return ChainMap(frame.f_locals, frame.f_globals)


def warn(warning: Warning) -> None:
    """At the caller's line, and every time: in a loop of fits, the second failure matters as much as the first."""
    if distant := _distant_caller.get():
        return distant[1](warning)
    frame = caller()
    warnings.warn_explicit(warning, type(warning), frame.f_code.co_filename, frame.f_lineno, _module_name(frame))


def warn_once() -> Warn:
    """`warn`, for one call of the user's, in which every chunk or rank may meet the same thing."""
    said: set[str] = set()

    def warn_if_new(warning: Warning) -> None:
        if str(warning) not in said:
            said.add(str(warning))
            warn(warning)

    return warn_if_new


def first_line(error: BaseException) -> str:
    """The first line of a library's message that is not blank or a rule of equals signs."""
    for line in str(error).splitlines():
        if line.strip(" ="):
            return line.strip()
    return type(error).__name__


def optional_library(name: str, extra: str, purpose: str) -> ModuleType:
    """A library that only an extra installs. `purpose` names what cannot be read without it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(f'{purpose} needs {name}. Install it with pip install ".[{extra}]".') from None


def printable(text: str) -> str:
    """The text with control characters escaped: a user's text must not move a terminal's cursor."""
    return "".join(char if char.isprintable() else repr(char).strip("'") for char in text)


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence to end a message with, if some known word is close, and otherwise nothing."""
    by_lower_case = {str(name).lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    return f"{shown} and {len(words) - most:,} more" if len(words) > most else shown


def choice(option: str, value: object, known: Iterable[str]) -> str:
    """`value`, which must be one of the known words."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise DataError(f"{option}={value!r} is not one of {', '.join(known)}.{suggestion(value, known)}")
    return value


def _float_or_nan(value: Any) -> float:
    if isinstance(value, str | bool):  # float() would take "3" and True
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def number(option: str, value: object, above: float = 0.0, below: float = math.inf, closed: bool = False) -> float:
    """`value` as a finite float strictly between the bounds or, if `closed`, also on them."""
    result = _float_or_nan(value)
    within_bounds = above <= result <= below if closed else above < result < below
    if within_bounds and math.isfinite(result):
        return result
    lower_words, upper_words = ("at least", "at most") if closed else ("above", "below")
    bounds = f"{lower_words} {above:g}"
    if below != math.inf:
        bounds += f" and {upper_words} {below:g}"
    raise DataError(f"{option} must be a number {bounds}, not {value!r}.")


def whole(option: str, value: Any, least: int = 1) -> int:
    """`value` as an integer of at least `least`. A float such as 1e6 will do."""
    if not number(option, value, least, closed=True).is_integer():
        raise DataError(f"{option} must be a whole number, not {value!r}.")
    return int(value)
