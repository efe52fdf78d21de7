"""What a column of text cells means: numbers in either convention, truths, labels or gaps."""

import enum
import re
from collections.abc import Collection, Iterable

from gpuirls.errors import DataError
from gpuirls.sources.columns import BEYOND_INT64

GAPS = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")
# Among numbers these can only be gaps. Among words, "None" or "-" may well be a level.
NUMBER_GAPS = (
    *GAPS,
    *("na", "Na", "n.a.", "N.A.", "NAN", "None", "none", "Null", "nil", "missing", "#NA"),
    *(".", "-", "--", "?", "—", "–"),
)
TRUTHS = {"true": True, "false": False}
INT64 = re.compile(r"[+-]?\d{1,18}", re.ASCII)  # any 18 digits fit


class Kind(enum.Enum):
    INTEGER = enum.auto()
    NUMBER = enum.auto()
    TRUTH = enum.auto()
    TEXT = enum.auto()


_OTHER_MARK = {".": ",", ",": "."}
_SPACES_AND_APOSTROPHES = " \xa0\u202f'’"


def _thousands_separator(decimal: str) -> str:
    return f"[{_SPACES_AND_APOSTROPHES}{_OTHER_MARK[decimal]}]"


def _number_pattern(decimal: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{_thousands_separator(decimal)}\d{{3}})+"
    mantissa = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{mantissa})(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII)


_NUMBERS = {decimal: _number_pattern(decimal) for decimal in _OTHER_MARK}
_WITH_UNITS = re.compile(r"[(+-]*\s*[$€£¥]?\s*[+-]?\d[\d.,' \xa0]*\s*[%$€£¥)-]?")

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",  # 2024-01-31
        r"\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d\d)",  # 31/01/2024
        r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])",  # 2024-01
        rf"(?:\d{{1,2}}[-/. ]*)?{_MONTH}[-/ ]*(?:\d{{1,2}},? +)?(?:\d{{4}}|\d\d)",  # 31 Jan 2024, Jan 31, 2024
    ]
)
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:Z|UTC|[+-]\d\d:?\d\d)?"
_DURATION = r"(?:-?\d+ days?,? \+?)?\d+:\d\d(?::\d\d(?:\.\d+)?)?|-?\d+ days?"  # 1 day, 6:00:00 or 30:00:00
_DATE = re.compile(rf"(?:{_DAY})(?:,?[T ]{_TIME})?|{_TIME}|{_DURATION}", re.IGNORECASE | re.ASCII)


def number(cell: str, decimal: str) -> float | None:
    cell = cell.replace("\u2212", "-")  # the typographer's minus
    if not _NUMBERS[decimal].fullmatch(cell):
        return None
    return float(re.sub(_thousands_separator(decimal), "", cell).replace(",", "."))


def looks_numeric(cell: str) -> bool:
    """Also with a currency or percent sign, which must not turn a column into a factor unnoticed."""
    return any(number(cell, decimal) is not None for decimal in _NUMBERS) or bool(_WITH_UNITS.fullmatch(cell))


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def kind_of(cells: Iterable[str], gaps: Collection[str], is_label: bool) -> Kind | None:
    """None if all are gaps. One word makes a label text, but other columns are numbers if most of their cells are."""
    filled = [cell for cell in cells if cell not in gaps]
    if not filled:
        return None
    if all(cell.lower() in TRUTHS for cell in filled):
        return Kind.TRUTH
    # 31.01.2024 has only digits and marks, but is a number in no convention.
    numeric = [cell for cell in filled if looks_numeric(cell) and not looks_like_date(cell)]
    if len(numeric) < len(filled) if is_label else 2 * len(numeric) <= len(filled):
        return Kind.TEXT
    if not all(cell.lstrip("+-").isdigit() for cell in numeric):
        return Kind.NUMBER
    too_long = is_label and any(not INT64.fullmatch(cell) and abs(float(cell)) >= BEYOND_INT64 for cell in numeric)
    return Kind.TEXT if too_long else Kind.INTEGER


def marks_that_fit(cell: str) -> list[str]:
    return [decimal for decimal in _NUMBERS if number(cell, decimal) is not None] if "." in cell or "," in cell else []


def decimal_mark(own: Iterable[str], others: Iterable[str], delimiter: str, place: str) -> str:
    """The mark that the cells in use show, or failing that the other cells. "1,234" alone shows nothing."""
    unclear = None
    for cells in (own, others):
        votes = {".": 0, ",": 0}
        for cell in cells:
            fits = marks_that_fit(cell)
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


def stray_word(name: str, word: str, where: str, usual: str = "numbers") -> str:
    return (
        f"Column {name!r} holds {usual}, but it is {word!r} in {where}. If that marks a gap, give it to na_values= "
        f"(--na-values). If the column is a factor, name it in text_columns= (--text-columns). For another decimal "
        "mark, set decimal= (--decimal). Remove units and currency signs."
    )
