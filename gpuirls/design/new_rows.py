"""A table under the design of an earlier fit, for predictions and residuals."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gpuirls.design.block import Block
from gpuirls.design.coding import Design
from gpuirls.design.expressions import Expression, same_values
from gpuirls.design.inputs import Input
from gpuirls.design.key_terms import is_key
from gpuirls.design.keys import KeyCoder
from gpuirls.design.table import LARGEST_CHUNK, Table
from gpuirls.design.tables import evaluated, narrow_enough
from gpuirls.design.transforms import width_of_states
from gpuirls.errors import DataError, Warn
from gpuirls.ranks import Comm
from gpuirls.sources.chunk import Chunk
from gpuirls.sources.source import Wanted, require_columns, rows_in
from gpuirls.sources.stamps import warn_of_changes

_CHUNK_BYTES = LARGEST_CHUNK // 2


def _expressions(design: Design, table: Table, named: list[str]) -> list[Expression]:
    """The fit's factors, and the table's vectors. Only a vector that the user has just `named` may use new columns."""
    factors = [coding.text for product in design.products for coding in product.codings]
    keys = [text for name, text in table.texts.items() if is_key(name)]
    fitted, everything = [*design.columns, *table.arrays], list(dict.fromkeys(design.columns + table.names))
    expressions = [
        Expression.parse(
            text, everything if text in named else fitted, design.variables, text in keys, design.numpy_arithmetic
        )
        for text in dict.fromkeys([*factors, *table.texts.values()])
    ]
    for expression in expressions:
        if expression.foreign and not design.trusted:
            raise DataError(
                f"{expression.text} uses {expression.foreign[0]}, and a saved fit runs only known formula functions. "
                "Compute it as a column, and fit again."
            )
    return expressions


def _warn_of_numpy_arithmetic(design: Design, expressions: list[Expression], chunk: Chunk, warn: Warn) -> None:
    """Coefficients belong to the columns that they were fitted to, even where those were not what was meant."""
    for saved in (expression for expression in expressions if expression.tree):
        meant = Expression.parse(saved.text, saved.columns, design.variables)
        if not same_values(saved.evaluate(chunk, design.states, warn), meant.evaluate(chunk, design.states, warn)):
            warn(
                UserWarning(
                    f"This fit was saved by a version in which {saved.text} followed NumPy's rules: ^ is XOR, integers "
                    "wrap and booleans add as an OR. These values keep to that. Fit again for the usual arithmetic."
                )
            )


def encode_table(
    design: Design, given: Input, coders: Mapping[str, KeyCoder], warn: Warn
) -> Iterator[tuple[Block | None, np.ndarray]]:
    """Each chunk's complete rows, and a mask of which they are. `coders` has one for each of the keys."""
    named = [text for text in given.texts().values() if text]
    reading = replace(given.reading, na_values=given.reading.na_values or design.na_values)
    table = Table(replace(given, reading=reading), design.columns + named, Comm(), warn)
    expressions = _expressions(design, table, named)
    columns = list(dict.fromkeys(name for expression in expressions for name in expression.columns))
    require_columns(table.names, columns)

    levels = {coding.text: coding.index for product in design.products for coding in product.codings if coding.levels}
    levels |= {table.texts[name]: coder.labels for name, coder in coders.items()}
    numbers = {name: text for name, text in table.texts.items() if name not in coders}
    wanted = Wanted(
        columns,
        _CHUNK_BYTES,
        given.chunk_rows or rows_in(_CHUNK_BYTES, len(columns)),
        labels=frozenset(table.texts[name] for name in coders),
        texts=frozenset(design.text_columns),
        levels={own.key_column or own.text: levels[own.text] for own in expressions if own.text in levels},
    )
    width = design.entries_in_a_row + width_of_states(design.states)
    for raw in narrow_enough(table.chunks(wanted), _CHUNK_BYTES, width):
        chunk, keep = raw.complete(refuse=False)[0], np.zeros(raw.rows, bool)
        if chunk.rows and design.numpy_arithmetic:
            _warn_of_numpy_arithmetic(design, expressions, chunk, warn)
        if chunk.rows:
            chunk = evaluated(chunk, expressions, design.states, warn)[0].complete(refuse=False)[0]
            keep[np.asarray(chunk.origin.rows, np.int64) - raw.origin.rows[0]] = True
        if not chunk.rows:
            yield None, keep
            continue
        keys = {name: coder(chunk.columns[table.texts[name]], chunk.origin) for name, coder in coders.items()}
        yield replace(design.block(chunk, numbers), keys=keys), keep
    warn_of_changes(given.stamps, table.stamps(), warn)
