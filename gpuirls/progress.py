"""Progress bars: on terminals only, and only once the work has taken a second."""

import sys
from typing import Protocol, Self

_DELAY = 1.0  # seconds before a bar appears, so that a quick fit prints nothing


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


def bar(wanted: bool, label: str, **style: object) -> Bar:
    """`style` holds tqdm's options."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        return _Silent()
    from tqdm import tqdm  # spares its import where nothing is shown

    # miniters=0 redraws by the clock alone. Otherwise tqdm learns from quick passes to skip the slow ones too.
    return tqdm(desc=label, delay=_DELAY, leave=False, dynamic_ncols=True, miniters=0, **style)


def percent(wanted: bool, label: str) -> Bar:
    """A bar whose updates add up to 100."""
    return bar(wanted, label, total=100, bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}")
