"""A spreadsheet's rows of totals and subtotals, each of which would be fitted as one more, very large, observation.

"Total" may also be a firm or a brand, so a row counts only if its numbers do add up.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

_WORDS = ("total", "totaal", "sum", "somm", "gesamt", "ergebnis", "average", "mean")  # what any label below holds
LABEL = (
    r"(?i)\b(?:(?:sub|zwischen|gesamt)-?)?(?:total[es]?|totaal|sum|summe|suma|somm[ae]|gesamt|ergebnis|average|mean)\b"
)
_LAST_LINE = re.compile(rb'(?i)[\s",;]*(grand |sub)?(totals?|sum|average|mean)\W*?[,;\t|]')
LABELLED_COLUMNS = 12  # from the left, among which a label stands
_SEARCHED_BYTES = 2**18  # at each end of a run, for a label
_ROUNDING = 2e-3  # of a total. A sheet saves its cells as it shows them.
_FEW_SUMMANDS, _MANY_SUMMANDS = 2, 5  # that are not zero
_SMALL_COUNT = 20
_ROWS_JUDGED = 100
_SHARE_OF_SUMS = 1 / 3  # of the labelled rows. The others may be averages, or the totals of single rows.


def _labels_in(text: bytes) -> int:
    lowered = text.lower()
    return len(re.findall(LABEL.encode(), lowered)) if any(word.encode() in lowered for word in _WORDS) else 0


def bytes_to_search(text: bytes) -> int:
    """How much of a run must be parsed for its labels: none, enough to judge a frequent one, or all."""
    at_start = _labels_in(text[:_SEARCHED_BYTES])
    if at_start > _ROWS_JUDGED:
        return _SEARCHED_BYTES
    return len(text) if at_start or _labels_in(text[max(_SEARCHED_BYTES, len(text) - _SEARCHED_BYTES) :]) else 0


def last_line_of_totals(text: bytes, newline: bytes, is_complete: np.ndarray) -> bytes | None:
    """A file's last line, or its last complete one, if that alone starts with a word for a total."""
    footnotes = int(np.argmax(is_complete[::-1]))
    lines = [line for line in text.rstrip(b" \t\r\n,;").rsplit(newline, 2 * footnotes + 1)[1:] if line.strip()]
    for line in {*lines[-1:], *lines[-1 - footnotes :][:1]}:
        if _LAST_LINE.match(line) and not _LAST_LINE.search(text, 0, text.rfind(line)):
            return line
    return None


def _is_sum(total: float, parts: np.ndarray) -> bool:
    """Beyond chance, which often makes one small count the sum of a few others."""
    is_small_count = total == round(total) and abs(total) < _SMALL_COUNT
    enough = np.count_nonzero(parts) >= (_MANY_SUMMANDS if is_small_count else _FEW_SUMMANDS)
    return bool(enough and total and abs(total - parts.sum()) <= _ROUNDING * abs(total))


def _are_totals(values: np.ndarray, labelled: np.ndarray) -> bool:
    """Whether enough of the `labelled` rows sum the run above them, the run below them, or all the other rows."""
    plain = np.delete(values, labelled)
    edges = [0, *(labelled[: _ROWS_JUDGED + 1] - np.arange(len(labelled[: _ROWS_JUDGED + 1]))), len(plain)]
    judged = values[labelled[:_ROWS_JUDGED]]
    runs = [plain[start:stop] for start, stop in itertools.pairwise(edges)]
    whole = [plain] if len(labelled) <= _ROWS_JUDGED else []
    # A designed experiment may repeat one coincidence, such as doses of 10, 20 and 30, so equal sums count once.
    sums = {
        total for at, total in enumerate(judged) if any(_is_sum(total, run) for run in (*runs[at : at + 2], *whole))
    }
    return len(sums) >= _SHARE_OF_SUMS * len(judged)


def labelled_total(columns: Sequence[np.ndarray], is_labelled: np.ndarray, is_complete: np.ndarray) -> int | None:
    """The first row of totals that the fit would use. `columns` are its numbers, with zero for a gap."""
    labelled = np.flatnonzero(is_labelled)
    used = labelled[is_complete[labelled]]
    return int(used[0]) if len(used) and any(_are_totals(values, labelled) for values in columns) else None


def unlabelled_total(columns: Sequence[np.ndarray], is_complete: np.ndarray) -> int | None:
    """The last row that the fit would use, if it is the sum of all above it, and far larger than any of them."""
    for last in np.flatnonzero(is_complete)[-1:]:
        for values in columns:
            above, total = values[:last], values[last]
            is_outsized = np.count_nonzero(above) >= _MANY_SUMMANDS and abs(total) > 2 * np.abs(above).max()
            if is_outsized and _is_sum(total, above):
                return int(last)
    return None
