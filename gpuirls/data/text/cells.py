"""What a column of text cells means: numbers in either convention, truths, labels or gaps."""

import re
from collections.abc import Iterable

from ...errors import DataError

GAPS = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")
# Among numbers these can only be gaps. Among words, "None" or "-" may well be a level.
NUMBER_GAPS = (*GAPS, "na", "Na", "n.a.", "N.A.", "NAN", "None", "none", "Null", "nil", "missing", "#NA", ".", "-", "--", "?", "—", "–")  # fmt: skip
TRUTHS = {"true": 1.0, "false": 0.0}

_GROUPS = "[ \xa0\u202f'’]"
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:{_GROUPS}|[{other}])\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, other in (".,", ",.")
}
_DRESSED = re.compile(r"[(+-]*\s*[$€£¥]?\s*[+-]?\d[\d.,' \xa0]*\s*[%$€£¥)-]?")


def number(cell: str, decimal: str) -> float | None:
    cell = cell.replace("\u2212", "-")
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    return float(re.sub(f"{_GROUPS}|[{',.'[decimal == ',']}]", "", cell).replace(",", "."))


def looks_numeric(cell: str) -> bool:
    """Also with a currency or percent sign, which must not turn a column into a factor unnoticed."""
    return any(number(cell, decimal) is not None for decimal in ".,") or bool(_DRESSED.fullmatch(cell))


def kind(cells: Iterable[str], gaps: Iterable[str], label: bool) -> str | None:
    """ "integer", "number", "truth" or "text"; None if all are gaps. A `label` may mix words and numbers."""
    absent = set(gaps)
    filled = [cell for cell in cells if cell not in absent]
    if not filled:
        return None
    if all(cell.lower() in TRUTHS for cell in filled):
        return "truth"
    numeric = [cell for cell in filled if looks_numeric(cell)]
    if len(numeric) < len(filled) if label else 2 * len(numeric) <= len(filled):
        return "text"
    return "integer" if all(cell.lstrip("+-").isdigit() for cell in numeric) else "number"


def decimal_mark(own: Iterable[str], others: Iterable[str], delimiter: str, place: str) -> str:
    """The mark that the cells in use show, or failing that the other cells. "1,234" alone shows nothing."""
    unclear = None
    for cells in (own, others):
        votes = {".": 0, ",": 0}
        for cell in (cell for cell in cells if "." in cell or "," in cell):
            fits = [decimal for decimal in votes if number(cell, decimal) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
            elif fits and cells is own:
                unclear = cell
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
    usual = "," if delimiter == ";" else "."
    if unclear and usual not in unclear:
        raise DataError(
            f"{unclear!r}{place} could have a decimal mark or a thousands separator. Say which character is the "
            "decimal mark with decimal= (--decimal)."
        )
    return usual if unclear else "."


def stray(name: str, word: str, where: str, usual: str = "numbers") -> str:
    return (
        f"Column {name!r} holds {usual}, but it is {word!r} in {where}. If that marks a gap, give it to na_values= "
        f"(--na-values). If the column is a factor, name it in text_columns= (--text-columns). For another decimal "
        "mark, set decimal= (--decimal). Remove units and currency signs."
    )
