"""Labels, as codes that mean the same on every rank and in every chunk."""

import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gpuirls.errors import UNSEEN_ADVICE, DataError, listing, suggestion
from gpuirls.sources.origin import Origin

_LEVELS_TO_SUGGEST_FROM = 5000
_LEVELS_IN_AN_EXAMPLE = 3
_NO, _YES = ("no", "n", "false", "f", "0"), ("yes", "y", "true", "t", "1")
_TRUTHS = dict.fromkeys(_NO, 0.0) | dict.fromkeys(_YES, 1.0)


def present(values: pd.Categorical) -> pd.Index:
    """The levels that some row has."""
    counts = np.bincount(values.codes.astype(np.intp) + 1, minlength=len(values.categories) + 1)  # a gap's code is -1
    return values.categories[counts[1:] > 0]


def union(indexes: Sequence[pd.Index]) -> pd.Index:
    filled = [index for index in indexes if len(index)]
    return filled[0].append(filled[1:]).unique() if filled else pd.Index([])


def recode(values: pd.Categorical, levels: "pd.Index | list", numbers: np.ndarray | None = None) -> np.ndarray:
    """Each value's place among `levels`, or the one of `numbers` in that place; -1 if it has none."""
    own, levels = values.categories, pd.Index(levels)
    if levels.inferred_type == "string" and own.inferred_type != "string":  # see `plain_levels`
        own = pd.Index([str(level) for level in own.tolist()])
    places = np.append(levels.get_indexer(own), -1)
    return (places if numbers is None else np.append(numbers, -1)[places]).astype(np.int32).take(values.codes)


def unseen_level(text: str, values: pd.Categorical, row: int, origin: Origin, levels: pd.Index) -> DataError:
    level = np.asarray(values[row : row + 1]).tolist()[0]
    hint = suggestion(level, levels[:_LEVELS_TO_SUGGEST_FROM]) if isinstance(level, str) else ""
    return DataError(
        f"{text} is {level!r} in {origin.name(row)}, which is not one of the fit's levels: {listing(levels)}.{hint} "
        + UNSEEN_ADVICE
    )


def lookalikes(text: str, labels: pd.Index, fitted_as: str) -> Iterator[Warning]:
    """Labels that differ only in case, width or a closing mark are often one label typed in two ways."""
    seen: dict[str, str] = {}
    for label in (label for label in labels.tolist() if isinstance(label, str)):
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().strip(" .,;"), label)
        if other != label:
            yield UserWarning(f"{text} has both {other!r} and {label!r}, which are fitted as two {fitted_as}.")
            return


def plain_levels(levels: list) -> list:
    """Dates, intervals and the like become text, which can be saved."""
    return levels if all(isinstance(level, str | int | float) for level in levels) else [str(level) for level in levels]


def in_order(levels: pd.Index, declared: list[list]) -> list:
    """In the declared order, if one declaration covers them all, and otherwise sorted."""
    found, order = levels.tolist(), max(declared, key=len, default=[])
    if order and set(found) <= set(order):
        return [level for level, used in zip(order, pd.Index(order).isin(levels), strict=True) if used]
    try:
        return sorted(found)
    except TypeError:
        return sorted(found, key=str)


def as_truths(levels: Sequence[object]) -> list[float] | None:
    """0 or 1 for each level, if all are words for yes and no."""
    words = [str(level).strip().lower() for level in levels]
    return [_TRUTHS[word] for word in words] if all(word in _TRUTHS for word in words) else None


def mixed_kinds(text: str) -> DataError:
    return DataError(f"{text} holds numbers in some files or ranks and text in others.")


def require_order(text: str, levels: pd.Index, declared: list[list]) -> None:
    """Of an ordinal response. Words would be taken in the order of the alphabet, which is seldom theirs."""
    found = levels.tolist()
    if any(set(found) <= set(order) for order in declared) or all(isinstance(level, int | float) for level in found):
        return
    example = sorted(map(str, found))[:_LEVELS_IN_AN_EXAMPLE]
    raise DataError(
        f"{text} holds {listing(map(repr, sorted(map(str, found))))}, which have no order. List them from lowest to highest "
        f"in the formula, as in C({text}, levels={example}) ~ ..., or in pd.Categorical({text}, categories, ordered=True)."
    )
