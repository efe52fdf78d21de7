"""Matrices and vectors as a block. X is not copied if it is float32 or float64."""

import functools
import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.arrays import Array, converted, current_gpu, from_any_memory, from_gpu_memory, is_on_gpu, on_host
from gpuirls.design.block import VECTORS, Block
from gpuirls.design.dataset.cache import DatasetCache
from gpuirls.design.dataset.resident import as_given, holding_of
from gpuirls.design.key_terms import is_key
from gpuirls.design.layout import Layout
from gpuirls.design.loading.inputs import Input, Vector
from gpuirls.design.local_rows import Dropped, LocalRows, Response
from gpuirls.design.second_predictor import PREFIX, SecondPredictor
from gpuirls.design.sparse import Sparse
from gpuirls.design.trials import as_proportions, refuse_columns
from gpuirls.errors import DataError, Warn
from gpuirls.options import PerRow, TableLike
from gpuirls.pieces import Pieces, count_rows, cut_rows, joined_rows
from gpuirls.ranks import Comm, add
from gpuirls.sources import stamps
from gpuirls.sources.lazy import known_columns
from gpuirls.sources.origin import Origin

if TYPE_CHECKING:
    import pandas as pd

    from gpuirls.design.keys.codes import KeyValues


def as_array(value: TableLike, label: str) -> Array:
    """A real NumPy array or, for GPU memory, a CuPy one."""
    try:
        array = _as_any_array(value)
    except (TypeError, ValueError) as error:
        raise DataError(f"{label} must hold numbers: {error}. For text columns, use a formula.") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{label} must hold real numbers, not {array.dtype}. For text columns, use a formula.")
    return array


def _as_any_array(value: TableLike) -> Array:
    if holding_of(value) and not (matrix := as_matrix(value))[1]:
        return matrix[0]
    if is_on_gpu(value := from_gpu_memory(value)):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if hasattr(value, "to_numpy") or hasattr(value, "to_pandas"):  # frames and their columns
        if type(value).__module__.startswith("pandas") and np.asarray(value[:0]).dtype.kind == "O":
            return value.to_numpy(dtype=float, na_value=np.nan)
    elif not isinstance(value, np.ndarray) and hasattr(value, "__dlpack_device__"):
        return np.from_dlpack(value)
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind == "O" else array


def _refuse_column_name(value: PerRow, label: str) -> None:
    if isinstance(value, str):
        raise DataError(f"{label} names the column {value!r}, but there is no table: pass an array, or use a formula.")


def _one_for_each_row(array: Array, label: str, rows: int) -> Array:
    if array.shape not in ((rows,), (rows, 1)):
        raise DataError(f"{label} has shape {array.shape}, but there are {rows:,} rows.")
    return array.reshape(rows)


def as_vector(value: PerRow, label: str, rows: int) -> Array:
    _refuse_column_name(value, label)
    return converted(_one_for_each_row(as_array(value, label), label, rows), np.float64, "C")


def as_matrix(value: TableLike, label: str = "X") -> tuple[Array, Sparse | None]:
    """The dense columns and the sparse ones. A matrix has only one of the two kinds."""
    if holding := holding_of(value):
        with holding.lock:
            holding.matrix = holding.matrix or _kept(holding.dataset_cache, *as_matrix(holding.data))
            return holding.matrix
    value = joined_rows(value.pieces) if isinstance(value, Pieces) else value
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse and scipy_sparse.issparse(value):
        if value.ndim != 2 or value.dtype.kind not in "biuf":
            raise DataError(f"A sparse {label} must be a matrix of real numbers, not {value.shape} of {value.dtype}.")
        matrix = value.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return np.empty((matrix.shape[0], 0)), Sparse.from_scipy(matrix)
    array = as_array(value, label)
    if array.ndim not in (1, 2):
        raise DataError(f"{label} must be a matrix, but its shape is {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    return converted(array, np.float32 if array.dtype == np.float32 else np.float64, "K"), None


def _kept(dataset_cache: DatasetCache, dense: Array, sparse: Sparse | None) -> tuple[Array, Sparse | None]:
    if is_on_gpu(dense):
        with current_gpu(dense.device.id):
            return dense.copy(), None
    return dataset_cache.keep(dense), sparse and sparse.convert(dataset_cache.keep)


def column_names(value: TableLike) -> tuple[str, ...] | None:
    value = as_given(value)
    names = known_columns(value)
    return tuple(map(str, names)) if names is not None and all(isinstance(name, str) for name in names) else None


def numbered_names(width: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(width))


def names_of(value: TableLike, width: int) -> tuple[str, ...]:
    return column_names(value) or numbered_names(width)


def side_by_side(x: TableLike, second: TableLike) -> TableLike:
    """A copy of X and of a second predictor's array, whose names tell them apart."""
    import pandas as pd  # slow to import, and only this form needs it

    (left, left_sparse), (right, right_sparse) = as_matrix(x), as_matrix(second, "inflation")
    if left_sparse or right_sparse:
        raise DataError('With sparse columns, inflation must name columns of X, as in "x1 + x3".')
    if len(left) != len(right):
        raise DataError(f"inflation has {len(right):,} rows, but X has {len(left):,}.")
    names = [*names_of(x, left.shape[1]), *(PREFIX + name for name in names_of(second, right.shape[1]))]
    return pd.DataFrame(np.hstack([on_host(left), on_host(right)]), columns=names, copy=False)


def with_second_predictor(given: Input, second: SecondPredictor) -> Input:
    if second.columns is None:
        return replace(given, second=second)
    if given.formula is not None:
        raise DataError('Beside a formula, inflation must be terms of the same table, as in "z1 + z2".')
    return replace(given, data=side_by_side(given.data, second.columns), second=second._replace(columns=None))


def width_of(block: Block) -> int:
    """Of a block that was made from one matrix."""
    return block.sparse.columns if block.sparse else block.x.shape[1]


def as_block(
    x: TableLike, vectors: Mapping[str, Vector], response: Response, place: str = ""
) -> tuple[Block, stamps.Stamps]:
    """The block, and the stamps of the caller's arrays."""
    dense, sparse = as_matrix(x)
    rows, own, counts = len(dense), {}, None
    for name, (option, value) in vectors.items():
        _refuse_column_name(value, option)
        array = as_array(value, option)
        if name == "responses":
            if array.ndim not in (1, 2) or len(array) != rows or (rows and not array.size):
                raise DataError(
                    f"{option} needs {rows:,} rows and a column for each response, not the shape {array.shape}."
                )
            own[name] = converted(array[:, None] if array.ndim == 1 else array, np.float64, "C")
        elif name == "y" and array.ndim == 2 and array.shape[0] == rows and array.shape[1] > 1:
            if array.shape[1] > 2 or response != Response.BINARY:
                raise refuse_columns(f"y, of shape {array.shape},", array.shape[1])
            counts = on_host(array).astype(float)
        else:
            own[name] = converted(_one_for_each_row(array, option, rows), np.float64, "C")
    block = Block(dense, **own, sparse=sparse, origin=Origin(place))

    marks = {vectors[name].option: stamps.of_array(vector) for name, vector in own.items()}
    marks["X"] = tuple(map(stamps.of_array, (sparse.indices, sparse.values, sparse.indptr) if sparse else [dense]))
    if counts is None:
        return block, marks
    return as_proportions(block, counts, "y"), marks | {"y": stamps.of_array(counts)}


def as_labels(vector: Vector, rows: int) -> "KeyValues":
    """Integers stay as they are."""
    from gpuirls.sources.labels import categorical  # spares fits on numbers the import of pandas

    option, value = vector
    _refuse_column_name(value, option)
    value = from_any_memory(value)
    if option != "y" and str(getattr(value, "dtype", "")) == "category" and len(value) == rows:
        return categorical(value)
    array = np.asarray(value)
    if option == "y" and array.ndim == 2 and array.shape[0] == rows and array.shape[1] > 1:
        raise refuse_columns(f"y, of shape {array.shape},", array.shape[1])
    array = _one_for_each_row(array, option, rows)
    return array if array.dtype.kind in "iu" else categorical(array)


def gaps_among(labels: "KeyValues") -> np.ndarray:
    return np.zeros(len(labels), bool) if isinstance(labels, np.ndarray) else labels.codes < 0


def _find_gaps(block: Block, names: tuple[str, ...], labels: Mapping[str, str]) -> tuple[np.ndarray, Counter[str]]:
    """A mask of the rows that hold a NaN, and how many each column has."""
    masks, by_column, counts = [np.zeros(0, bool)], np.zeros(len(names), int), Counter[str]()
    for piece in block.host_pieces():
        if piece.sparse:
            entries, mask = piece.sparse.to_scipy().tocoo(), np.zeros(piece.rows, bool)
            mask[entries.row[np.isnan(entries.data)]] = True
            by_column += np.bincount(entries.col[np.isnan(entries.data)], minlength=len(names))
        else:
            gaps = np.isnan(piece.x)
            mask = gaps.any(axis=1)
            by_column += gaps[mask].sum(axis=0)
        for name in (name for name in VECTORS if getattr(piece, name) is not None):
            gaps = np.isnan(getattr(piece, name))
            mask |= gaps
            counts[labels.get(name, name)] += int(gaps.sum())
        masks.append(mask)
    return np.concatenate(masks), counts + Counter(dict(zip(names, by_column.tolist(), strict=True)))


class _Read(NamedTuple):
    block: Block
    names: tuple[str, ...]
    labelled: "dict[str, KeyValues]"  # the vectors that hold labels, not yet coded
    dropped: Dropped
    stamps: stamps.Stamps


def _read(given: Input, labels: Mapping[str, str], place: str) -> _Read:
    of_labels = {name for name in given.vectors if is_key(name) or (name == "y" and given.response.has_classes)}
    numeric = {name: vector for name, vector in given.vectors.items() if name not in of_labels}
    block, marks = as_block(given.data, numeric, given.response, place)
    names = names_of(given.data, width_of(block))
    labelled = {name: as_labels(vector, block.rows) for name, vector in given.vectors.items() if name in of_labels}
    if given.missing != "drop":  # the first sweep will meet any NaN among the numbers
        for name, values in labelled.items():
            for row in np.flatnonzero(gaps_among(values))[:1]:
                raise DataError(f"{labels[name]} is missing in {block.origin.name(row)}.")
        return _Read(block, names, labelled, Dropped(), marks)

    incomplete, gaps = _find_gaps(block, names, labels)
    for name, values in labelled.items():
        incomplete |= gaps_among(values)
        gaps += Counter({labels[name]: int(gaps_among(values).sum())})
    if incomplete.any():
        kept = np.flatnonzero(~incomplete)
        block, labelled = block.convert(on_host).take(kept), {name: values[kept] for name, values in labelled.items()}
    return _Read(block, names, labelled, Dropped(int(incomplete.sum()), gaps), marks)


def _read_all(given: Input, labels: Mapping[str, str], place: str) -> list[_Read]:
    """A Dask worker's partitions each become a block, as to join them would copy X. A GPU needs its rows in one."""
    data = given.data
    if not isinstance(data, Pieces):
        return [_read(given, labels, place)]
    if is_on_gpu(from_gpu_memory(cut_rows(data.pieces[0], slice(0, 0)))):
        return [_read(replace(given, data=joined_rows(data.pieces)), labels, place)]
    reads, stop = [], 0
    for number, piece in zip(data.numbers, data.pieces, strict=True):
        rows = slice(stop, stop := stop + count_rows(piece))
        vectors = {
            name: Vector(option, value if isinstance(value, str) else cut_rows(value, rows))
            for name, (option, value) in given.vectors.items()
        }
        reads.append(_read(replace(given, data=piece, vectors=vectors), labels, f" of partition {number}"))
    return reads


class _Columns(NamedTuple):
    names: tuple[str, ...]
    sparse: bool


def _agreed_columns(ranks: list[tuple[_Columns, int]]) -> _Columns:
    """From each rank's columns and number of rows. A rank with no rows has no say."""
    holders = [(rank, columns) for rank, (columns, rows) in enumerate(ranks) if rows] or [(0, ranks[0][0])]
    first_rank, first = holders[0]
    for rank, columns in holders:
        if columns != first:
            same_number = len(columns.names) == len(first.names)
            how = "in name or sparsity" if same_number else f"{len(columns.names)} against {len(first.names)}"
            raise DataError(f"X's columns on rank {rank} differ from those on rank {first_rank}: {how}.")
    return first


def _classes_in_order(given: Input, levels: "pd.Index", comm: Comm, warn: Warn) -> list:
    """A multinomial's are sorted. An ordinal model's follow their categorical type."""
    # These spare fits on numbers the import of pandas.
    from gpuirls.design.levels import in_order, require_order
    from gpuirls.sources.columns import from_pandas
    from gpuirls.sources.frames import as_series
    from gpuirls.sources.labels import is_ranked

    if given.response != Response.ORDERED:
        return in_order(levels, [])

    def own_order() -> list[tuple[list, bool]]:
        y = given.vectors["y"].value
        first = from_pandas(as_series(cut_rows(y, slice(0, min(1, count_rows(y)))), "y"))
        return [(first.categories.tolist(), is_ranked(first))] if getattr(first, "ordered", False) else []

    orders = comm.share(own_order, "the classes' order")
    declared = [order for order, _ in orders]
    require_order("y", levels, declared, any(ranked for _, ranked in orders), warn)
    return in_order(levels, declared)


def load_arrays(given: Input, comm: Comm, warn: Warn) -> LocalRows:
    labels = {name: vector.option for name, vector in given.vectors.items()}
    place = f" on rank {comm.rank}" if comm.size > 1 else ""
    reads = comm.together(lambda: _read_all(given, labels, place), "the arrays to be checked")
    blocks, keys, classes = [read.block for read in reads], {}, None
    own = (_Columns(reads[0].names, blocks[0].sparse is not None), sum(block.rows for block in blocks))
    own_dropped = functools.reduce(add, (read.dropped for read in reads))
    ranks, dropped = comm.share(lambda: ([own], own_dropped), "the arrays' shapes")
    columns = _agreed_columns(ranks)
    for name in reads[0].labelled:
        # These spare fits on numbers the import of pandas.
        from gpuirls.design.keys.codes import Coder, Labels
        from gpuirls.design.levels import plain_levels, recode
        from gpuirls.sources.labels import categorical

        found = Labels()
        for read in reads:
            found.add(read.labelled[name])
        pairs = [(block, read.labelled[name]) for block, read in zip(blocks, reads, strict=True)]
        if is_key(name):
            keys[name] = found.agreed(comm)
            coder = Coder(keys[name])
            blocks = [replace(block, keys=block.keys | {name: coder(values)}) for block, values in pairs]
        else:
            classes = plain_levels(_classes_in_order(given, found.agreed(comm), comm, warn))
            blocks = [replace(block, y=recode(categorical(values), classes).astype(float)) for block, values in pairs]
    layout = Layout.plain(columns.names, given.intercept or bool(given.second), columns.sparse)
    return LocalRows(
        [block for block in blocks if block.rows],
        layout,
        labels,
        given.response,
        dropped=dropped,
        keys=keys,
        classes=classes,
        predictor_columns=given.second and given.second.among(layout, given.intercept),
        stamps=reads[0].stamps if len(reads) == 1 else {},
    )
