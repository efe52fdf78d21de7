"""The errors and warnings that users meet."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

Warn = Callable[[Warning], None]


class DataError(ValueError):
    """The data or an option cannot be used. The message names the cause."""


class DeviceError(RuntimeError):
    """A GPU was asked for and cannot be used."""


class ConvergenceWarning(UserWarning):
    """The fit stopped before it reached a verified solution."""


class SeparationWarning(ConvergenceWarning):
    """The likelihood rises without limit as some coefficients go to infinity."""


class RankWarning(UserWarning):
    """Some columns are combinations of earlier ones."""


def caller() -> Any:
    """The frame of the code that called gpuirls."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gpuirls":
        frame = frame.f_back
    return frame


def warn(warning: Warning) -> None:
    """At the caller's line, and every time: in a loop of fits, the second failure matters as much as the first."""
    frame = caller()
    warnings.warn_explicit(
        warning, type(warning), frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
    )


def warn_once() -> Warn:
    """`warn`, for one call of the user's, in which every chunk or rank may meet the same thing."""
    said: set[str] = set()

    def warn_if_new(warning: Warning) -> None:
        if str(warning) not in said:
            said.add(str(warning))
            warn(warning)

    return warn_if_new


def first_line(error: BaseException) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip(" =")), type(error).__name__)


def printable(text: str) -> str:
    """A user's text must not move a terminal's cursor."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def suggestion(word: str, known: Iterable[str]) -> str:
    lowered = {str(name).lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def listing(items: Iterable[Any], most: int = 8) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def choice(option: str, value: Any, known: Iterable[str]) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise DataError(f"{option}={value!r} is not one of {', '.join(known)}.{suggestion(value, known)}")
    return value


def number(option: str, value: Any, above: float = 0.0, below: float = float("inf"), closed: bool = False) -> float:
    """`value` as a finite float strictly between the bounds or, if `closed`, also on them."""
    try:
        result = float("nan") if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        result = float("nan")
    if above < result < below or (closed and result in (above, below) and abs(result) != float("inf")):
        return result
    low, high = ("at least", "at most") if closed else ("above", "below")
    limit = f" and {high} {below:g}" if below != float("inf") else ""
    raise DataError(f"{option} must be a number {low} {above:g}{limit}, not {value!r}.")


def whole(option: str, value: Any, least: int = 1) -> int:
    if not number(option, value, least, closed=True).is_integer():
        raise DataError(f"{option} must be a whole number, not {value!r}.")
    return int(value)
