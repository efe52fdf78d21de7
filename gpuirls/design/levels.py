"""Labels, as codes that mean the same on every rank and in every chunk."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpuirls.errors import UNSEEN_ADVICE, DataError, Warn, listing, suggestion
from gpuirls.sources.columns import BEYOND_INT64, EXACT_IN_FLOATS
from gpuirls.sources.labels import spelt
from gpuirls.sources.origin import Origin

TIME_TYPES = ("date", "datetime", "datetime64")  # as pandas infers an index's type
_LEVELS_TO_SUGGEST_FROM = 5000
_LEVELS_IN_AN_EXAMPLE = 3
_NO, _YES = ("no", "n", "false", "f", "0"), ("yes", "y", "true", "t", "1")
_TRUTHS = dict.fromkeys(_NO, 0.0) | dict.fromkeys(_YES, 1.0)


def present(values: pd.Categorical) -> pd.Index:
    """The levels that some row has."""
    counts = np.bincount(values.codes.astype(np.intp) + 1, minlength=len(values.categories) + 1)  # a gap's code is -1
    return values.categories[counts[1:] > 0]


def _has_long_integers(index: pd.Index) -> bool:
    return (
        index.inferred_type == "integer"
        and len(index) > 0
        and max(-int(index.min()), int(index.max())) >= EXACT_IN_FLOATS
    )


def _is_whole(index: pd.Index) -> bool:
    return index.dtype.kind == "f" and bool(((index % 1 == 0) & (np.abs(index) < BEYOND_INT64)).all())


def alike(indexes: Sequence[pd.Index]) -> list[pd.Index]:
    """In types that can be joined without loss. Beside floats, long integers would be rounded."""
    if any(own.dtype.kind == "f" for own in indexes) and any(map(_has_long_integers, indexes)):
        return [own.astype(np.int64) if _is_whole(own) else own for own in indexes]
    return list(indexes)


def union(indexes: Sequence[pd.Index]) -> pd.Index:
    filled = alike([index for index in indexes if len(index)])
    return filled[0].append(filled[1:]).unique().rename(None) if filled else pd.Index([])


def in_one_spelling(labels: pd.Index) -> pd.Index:
    """Without any number that is there as text too. Joined tables often have 2 in some rows and "2" in others."""
    if not labels.inferred_type.startswith("mixed"):
        return labels
    texts = {label for label in labels if isinstance(label, str)}
    return labels[[isinstance(label, str) or texts.isdisjoint((str(label), spelt(label))) for label in labels]]


def _instants(labels: pd.Index) -> pd.Index:
    """Dates and times in any of their types, or saved as text. Anything else stays as it is."""
    parsed = pd.to_datetime(labels.map(str), format="ISO8601", utc=True, errors="coerce")
    return labels if parsed.hasnans or parsed.has_duplicates else parsed


def _to_fifteen_digits(numbers: pd.Index) -> pd.Index:
    return pd.Index([f"{number:.15g}" for number in numbers.tolist()], object)


def _places(own: pd.Index, levels: pd.Index) -> np.ndarray:
    """A label that is not among the levels may be there in another type, as sources and saved fits differ in those."""
    own, levels = alike([own, levels])
    places = levels.get_indexer(own)
    if places.min(initial=0) >= 0 or own.inferred_type == levels.inferred_type == "string":
        return places
    kinds = {own.inferred_type, levels.inferred_type}
    others = []
    if any(kind == "string" or kind.startswith("mixed") for kind in kinds):
        others += [(pd.Index([spell(label) for label in own.tolist()], object), levels) for spell in (str, spelt)]
    if kinds & set(TIME_TYPES):
        others.append((_instants(own), _instants(levels)))
    if "boolean" in kinds and kinds <= {"boolean", "integer", "floating"}:
        others.append((own.astype(float), levels.astype(float)))
    if kinds == {"floating"} and (rounded := _to_fifteen_digits(levels)).is_unique:
        others.append((_to_fifteen_digits(own), rounded))  # a saved fit's decimals may be off in their last bit
    for labels, among in others:
        places = np.where(places < 0, among.get_indexer(labels), places)
    return places


def recode(values: pd.Categorical, levels: "pd.Index | list", numbers: np.ndarray | None = None) -> np.ndarray:
    """Each value's place among `levels`, or the one of `numbers` in that place; -1 if it has none."""
    places = np.append(_places(values.categories, pd.Index(levels)), -1)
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
    if labels.inferred_type != "string":
        labels = labels[[isinstance(label, str) for label in labels]] if labels.dtype == object else labels[:0]
    if not len(labels):
        return
    words = pa.array(labels.astype(object), pa.large_string())
    plain = pc.utf8_trim(pc.utf8_lower(pc.utf8_upper(pc.utf8_normalize(words, "NFKC"))), " .,;").dictionary_encode()
    codes = plain.indices.to_numpy()
    if len(plain.dictionary) < len(labels):
        first, second = labels[codes == codes[pd.Index(codes).duplicated().argmax()]][:2]
        yield UserWarning(f"{text} has both {first!r} and {second!r}, which are fitted as two {fitted_as}.")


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


def require_order(text: str, levels: pd.Index, declared: list[list], is_ranked: bool, warn: Warn) -> None:
    """Of an ordinal response. Words would be taken in the order of the alphabet, which is seldom theirs."""
    found = levels.tolist()
    is_declared = any(set(found) <= set(order) for order in declared)
    if (is_declared and is_ranked) or all(isinstance(level, int | float) for level in found):
        return
    words = sorted(map(str, found))
    holds = f"{text} holds {listing(map(repr, words))}, which have no order"
    advice = (
        f"List them from lowest to highest in the formula, as in C({text}, levels={words[:_LEVELS_IN_AN_EXAMPLE]}) ~ ..., "
        f"or in pd.Categorical({text}, categories, ordered=True)."
    )
    if not is_declared:
        raise DataError(f"{holds}. {advice}")
    warn(UserWarning(f"{holds} in their categorical type, and are ranked by the alphabet. {advice}"))
