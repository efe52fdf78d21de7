"""Progress bars: on terminals only, and only once the work has taken a second."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from typing import Protocol, Self

from gpuirls_kernels import cache

_DELAY = 1.0  # seconds before a bar appears, so that a quick fit prints nothing
_COMPILING = (
    "gpuirls is compiling this model for this machine, which takes some seconds, once. "
    "`gpuirls doctor --precompile` does it ahead."
)


class Bar(Protocol):
    """The part of tqdm's interface that is used."""

    def update(self, amount: float = 1, /) -> None: ...
    def set_postfix_str(self, text: str, /, refresh: bool = ...) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *details: object) -> None: ...


class _Silent:
    """A `Bar` that shows nothing."""

    def update(self, amount: float = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = False) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        pass


def _is_seen(wanted: bool) -> bool:
    return wanted and sys.stderr is not None and sys.stderr.isatty()


@functools.cache
def _explain_compiling() -> None:
    """Once for each process."""
    print(_COMPILING, file=sys.stderr, flush=True)


@contextlib.contextmanager
def compiling_explained(wanted: bool) -> Iterator[None]:
    if not _is_seen(wanted):
        yield
        return
    token = cache.before_compiling.set(_explain_compiling)
    try:
        yield
    finally:
        cache.before_compiling.reset(token)


def bar(wanted: bool, label: str, **style: object) -> Bar:
    """`style` holds tqdm's options."""
    if not _is_seen(wanted):
        return _Silent()
    from tqdm import tqdm  # spares its import where nothing is shown

    # miniters=0 redraws by the clock alone. Otherwise tqdm learns from quick passes to skip the slow ones too.
    return tqdm(desc=label, delay=_DELAY, leave=False, dynamic_ncols=True, miniters=0, **style)


def percent(wanted: bool, label: str) -> Bar:
    """A bar whose updates add up to 100."""
    return bar(wanted, label, total=100, bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}")
