"""A fit's view of the columns that a source gives. It is taken after a `Dataset` has kept them, so no fit affects another."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import pandas as pd

from gpuirls.errors import Warn, listing
from gpuirls.options import Reading
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.codebooks import Codebook, ValueLabels
from gpuirls.sources.column_cache import Column, Keep
from gpuirls.sources.gaps import with_gaps
from gpuirls.sources.labels import categorical, relabelled, spelt
from gpuirls.sources.waves import Waves

_LABELS_SHOWN = 3


def _as_text(column: Column) -> pd.Categorical:
    values = categorical(column)
    return relabelled(values.codes, [spelt(label) for label in values.categories.tolist()])


@dataclass(frozen=True)
class View:
    reading: Reading
    warn: Warn
    numbers: Collection[str] = ()  # columns whose codes are meant, though they have value labels
    factors: Collection[str] = ()  # columns whose value labels are meant, though some values may have none
    levels: Mapping[str, Collection[object]] = field(default_factory=dict)  # a fit's, none of which is a gap
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)  # a fit's, in whose terms new rows are put

    def of(self, chunk: Chunk) -> Chunk:
        for name in self.value_labels.keys() & chunk.columns.keys():
            chunk = self._in_the_fits_codes(name, chunk)
        if not (chunk.codebooks or self.reading.na_values or self.reading.text_columns):
            return chunk
        return replace(chunk, columns={name: self._column(name, chunk) for name in chunk.columns})

    def _in_the_fits_codes(self, name: str, chunk: Chunk) -> Chunk:
        """New rows are a further wave, which may have the codes, the labels, or value labels of its own."""
        column, own = chunk.columns[name], chunk.codebooks.get(name)
        is_factor = name in self.factors or bool(own and own.covers_all)
        waves = Waves(name, [self.value_labels[name], own.labels if own else {}], is_factor)
        waves.see(1, column)
        codebook = waves.codebook(chunk.origin.place)
        columns = chunk.columns | {name: waves.in_common_codes(1, column)}
        return replace(chunk, columns=columns, codebooks={**chunk.codebooks, name: codebook})

    def _column(self, name: str, chunk: Chunk) -> Column:
        column, codebook = chunk.columns[name], chunk.codebooks.get(name)
        as_levels = codebook is not None and self._takes_labels(name, codebook)
        as_text = name in self.reading.text_columns and not codebook and column.dtype.kind in "iuf"

        def viewed(keep: Keep) -> Column:
            values = with_gaps(column, self.reading, codebook.labels if codebook else {}, self.levels.get(name, ()))
            return keep(
                codebook.as_levels(values) if codebook and as_levels else _as_text(values) if as_text else values
            )

        if self.levels:  # these differ from fit to fit, so the result is not kept
            return viewed(lambda values: values)
        return chunk.cache.once((View, self.reading.na_values, as_levels, as_text), [column], viewed)

    def _takes_labels(self, name: str, codebook: Codebook) -> bool:
        """A number such as an age may have labels for a few codes only."""
        if codebook.doubt:
            self.warn(UserWarning(codebook.doubt))
        if name in self.numbers:
            return False
        if codebook.covers_all or name in self.factors:
            return True
        labels = listing((f"{spelt(code)} is {label!r}" for code, label in codebook.labels.items()), _LABELS_SHOWN)
        text = f"Column {name!r}{codebook.place} is read without its labels ({labels}), as some values have none."
        self.warn(UserWarning(f"{text} To make it a factor, name it in text_columns= (--text-columns)."))
        return False
