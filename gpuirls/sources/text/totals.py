"""A spreadsheet's rows of totals and subtotals, each of which would be fitted as one more, very large, observation.

"Total" may also be a firm or a brand, so a row counts only if its numbers do add up.
"""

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
_ROUNDING = 2e-3  # of the largest sum that the rows could have. A sheet saves its cells as it shows them.
_LEAST_SUMMANDS = 2  # that are not zero
_LEAST_UNLABELLED_SUMMANDS = 5


def has_label(text: bytes) -> bool:
    ends = (text[:_SEARCHED_BYTES] + text[_SEARCHED_BYTES:][-_SEARCHED_BYTES:]).lower()
    return any(word.encode() in ends for word in _WORDS) and bool(re.search(LABEL.encode(), ends))


def last_line_of_totals(text: bytes, newline: bytes, is_complete: np.ndarray) -> bytes | None:
    """A file's last line, or its last complete one, if that alone starts with a word for a total."""
    footnotes = int(np.argmax(is_complete[::-1]))
    lines = [line for line in text.rstrip(b" \t\r\n,;").rsplit(newline, 2 * footnotes + 1)[1:] if line.strip()]
    for line in {*lines[-1:], *lines[-1 - footnotes :][:1]}:
        if _LAST_LINE.match(line) and not _LAST_LINE.search(text, 0, text.rfind(line)):
            return line
    return None


def _adds_up(total: float, parts: np.ndarray) -> bool:
    """Whether it is their sum or their mean."""
    allowed = _ROUNDING * np.abs(parts).sum()
    return len(parts) > 0 and min(abs(total - parts.sum()), abs(total * len(parts) - parts.sum())) <= allowed


def _are_totals(values: np.ndarray, labelled: np.ndarray) -> bool:
    """Each of the `labelled` rows sums the run above it, the run below it, or all the others."""
    plain = np.delete(values, labelled)
    edges = [0, *(labelled - np.arange(len(labelled))), len(plain)]
    most_summands = 0
    for place, row in enumerate(labelled):
        runs = plain[edges[place] : edges[place + 1]], plain[edges[place + 1] : edges[place + 2]], plain
        fitting = [run for run in runs if _adds_up(values[row], run)]
        if not fitting:
            return False
        most_summands = max([most_summands, *(int(np.count_nonzero(run != values[row])) for run in fitting)])
    return most_summands >= _LEAST_SUMMANDS and bool(values[labelled].any())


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
            is_outsized = np.count_nonzero(above) >= _LEAST_UNLABELLED_SUMMANDS and abs(total) > 2 * np.abs(above).max()
            if is_outsized and abs(total - above.sum()) <= _ROUNDING * abs(total):
                return int(last)
    return None
