"""Progress bars: on terminals only, and only once the work has taken a second."""

import sys
from typing import Any


class _Silent:
    def update(self, amount: float = 1) -> None: ...
    def set_postfix_str(self, text: str, refresh: bool = False) -> None: ...
    def __exit__(self, *details: object) -> None: ...
    def __enter__(self) -> "_Silent":
        return self


def bar(wanted: bool, label: str, **style: Any) -> Any:
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        return _Silent()
    from tqdm import tqdm

    return tqdm(desc=label, delay=1.0, leave=False, dynamic_ncols=True, miniters=0, **style)


def percent(wanted: bool, label: str) -> Any:
    return bar(wanted, label, total=100, bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}")
