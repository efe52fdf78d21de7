"""Codes such as 250.1 and 250.10, or 07 and 007, are one number. As levels or groups they may be meant as two."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike


class Spellings:
    """The words that were read as numbers in some columns, over every chunk and, when added up, every rank."""

    def __init__(self, watched: Iterable[str] = ()) -> None:
        self._seen: dict[str, list[pa.Table]] = {name: [] for name in watched}

    def watches(self, column: str) -> bool:
        return column in self._seen

    def note(self, column: str, words: "pa.Array | list[str]", numbers: "pa.Array | ArrayLike") -> None:
        if self.watches(column):
            table = pa.table({"word": pa.array(words, pa.string()), "number": pa.array(numbers, from_pandas=True)})
            self._seen[column].append(table.drop_null())

    def adopt(self, column: str, earlier: "Spellings") -> None:
        """Takes over what an earlier reading saw of a column."""
        if self.watches(column):
            self._seen[column] = earlier._seen.get(column, [])

    def __add__(self, other: "Spellings") -> "Spellings":
        both = Spellings()
        both._seen = {name: tables + other._seen[name] for name, tables in self._seen.items()}
        return both

    def warnings(self) -> list[Warning]:
        found: list[Warning] = []
        for column, tables in self._seen.items():
            tables = [table for table in tables if table.num_rows]
            if not tables:
                continue
            numbers = np.concatenate([table["number"].to_numpy() for table in tables])
            words = pa.chunked_array([part for table in tables for part in table["word"].chunks])
            encoded = words.combine_chunks().dictionary_encode()
            number_of_word = np.empty(len(encoded.dictionary), numbers.dtype)
            number_of_word[encoded.indices.to_numpy()] = numbers
            for repeat in np.flatnonzero(pd.Index(number_of_word).duplicated())[:1]:
                first, second = encoded.dictionary.take(np.flatnonzero(number_of_word == number_of_word[repeat])[:2])
                found.append(
                    UserWarning(
                        f"Column {column!r} has both {first.as_py()!r} and {second.as_py()!r}, which are read as one "
                        "number. If they are different codes, name the column in text_columns= (--text-columns)."
                    )
                )
        return found
