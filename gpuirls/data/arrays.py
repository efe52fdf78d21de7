"""Matrices and vectors as a block. X is not copied if it is float32 or float64."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..comm import Comm
from ..errors import DataError
from .block import VECTORS, Array, Block, Dataset, Layout, Origin, Sparse, converted, on_host

_CUDA_MEMORY = (2, 13)  # DLPack's codes for device and managed memory


def as_array(value: Any, label: str) -> Array:
    """A real NumPy array or, for GPU memory, a CuPy one."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    elif hasattr(value, "to_numpy") or hasattr(value, "to_pandas"):  # frames and their columns
        value = _from_frame(value, label)
    elif not isinstance(value, np.ndarray) and hasattr(value, "__dlpack_device__"):
        if value.__dlpack_device__()[0] in _CUDA_MEMORY:
            from ..backends.cuda.runtime import library

            array = value if isinstance(value, library().ndarray) else library().from_dlpack(value)
            if array.dtype.kind not in "biuf":
                raise DataError(f"{label} must hold real numbers, not {array.dtype}.")
            return array
        value = np.from_dlpack(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{label} must hold numbers: {error}. For text columns, use a formula.") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{label} must hold real numbers, not {array.dtype}. For text columns, use a formula.")
    return array


def _from_frame(frame: Any, label: str) -> Any:
    if type(frame).__module__.startswith("pandas") and np.asarray(frame[:0]).dtype.kind == "O":
        try:
            return frame.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"{label} must hold numbers: {error}. For text columns, use a formula.") from None
    return np.asarray(frame)


def as_vector(value: Any, label: str, rows: int) -> Array:
    if isinstance(value, str):
        raise DataError(f"{label} names the column {value!r}, but there is no table: pass an array, or use a formula.")
    array = as_array(value, label)
    if array.shape not in ((rows,), (rows, 1)):
        raise DataError(f"{label} has shape {array.shape}, but there are {rows:,} rows.")
    return converted(array.reshape(rows), np.float64, "C")


def as_matrix(value: Any) -> tuple[Array, Sparse | None]:
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse and scipy_sparse.issparse(value):
        if value.ndim != 2 or value.dtype.kind not in "biuf":
            raise DataError(f"A sparse X must be a matrix of real numbers, not {value.shape} of {value.dtype}.")
        matrix = value.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return np.empty((matrix.shape[0], 0)), Sparse.from_scipy(matrix)
    array = as_array(value, "X")
    if array.ndim not in (1, 2):
        raise DataError(f"X must be a matrix, but its shape is {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    return converted(array, np.float32 if array.dtype == np.float32 else np.float64, "K"), None


def column_names(value: Any) -> tuple[str, ...] | None:
    names = getattr(value, "column_names", getattr(value, "columns", None))
    return tuple(names) if names is not None and all(isinstance(name, str) for name in names) else None


def names_of(value: Any, width: int) -> tuple[str, ...]:
    return column_names(value) or tuple(f"x{j + 1}" for j in range(width))


def as_block(x: Any, vectors: dict[str, Any], labels: dict[str, str], place: str = "") -> Block:
    dense, sparse = as_matrix(x)
    own: dict[str, Any] = {
        name: as_vector(value, labels[name], len(dense)) for name, value in vectors.items() if name in VECTORS
    }
    return Block(dense, **own, sparse=sparse, origin=Origin(place))


def _complete(block: Block) -> np.ndarray:
    keep = np.ones(block.rows, bool)
    for rows in block.cuts(1 + block.nbytes // 2**24):
        piece = block.take(rows).convert(on_host)
        keep[rows] &= ~np.isnan(piece.x).any(axis=1)
        for vector in (getattr(piece, name) for name in VECTORS):
            keep[rows] &= vector is None or ~np.isnan(vector)
        if piece.sparse:
            entries = piece.sparse.to_scipy().tocoo()
            keep[rows][entries.row[np.isnan(entries.data)]] = False
    return keep


def load_arrays(
    x: Any, vectors: dict[str, Any], labels: dict[str, str], intercept: bool, missing: str, comm: Comm, classes: bool
) -> Dataset:
    """The "groups" among `vectors` may be labels of any kind, and so may "y" if it holds `classes`."""
    coded = [name for name in vectors if name == "groups" or (name == "y" and classes)]
    if coded:
        from . import levels

    def read() -> tuple[Block, dict[str, Any], int]:
        numeric = {name: value for name, value in vectors.items() if name not in coded}
        block = as_block(x, numeric, labels, f" on rank {comm.rank}" if comm.size > 1 else "")
        keep = _complete(block) if missing == "drop" else np.ones(0, bool)
        own = {name: levels.as_labels(vectors[name], labels[name], block.rows) for name in coded}
        for name, values in own.items():
            if missing == "drop":
                keep &= values.codes >= 0
            for row in np.flatnonzero(values.codes < 0)[: missing != "drop"]:
                raise DataError(f"{labels[name]} is missing in {block.origin.name(row)}.")
        if keep.all():
            return block, own, 0
        kept = np.flatnonzero(keep)
        return (
            block.convert(on_host).take(kept),
            {name: values[kept] for name, values in own.items()},
            len(keep) - len(kept),
        )

    block, labelled, dropped = comm.together(read, "the arrays to be checked")
    width = block.sparse.columns if block.sparse else block.x.shape[1]
    own = (names_of(x, width), block.sparse is not None)
    shapes = comm.gather((own, block.rows, dropped), "the arrays' shapes")
    holders = [(rank, shape) for rank, (shape, rows, _) in enumerate(shapes) if rows] or [(0, shapes[0][0])]
    for rank, shape in holders:
        if shape != holders[0][1]:
            first, (names, _) = holders[0]
            counts = f"{len(shape[0])} against {len(names)}" if len(shape[0]) != len(names) else "in name or sparsity"
            raise DataError(f"X's columns on rank {rank} differ from those on rank {first}: {counts}.")
    found = {name: levels.merge_labels(comm, [levels.present(values)]) for name, values in labelled.items()}
    if "groups" in found:
        block = replace(block, groups=levels.recode(labelled["groups"], found["groups"]))
    if "y" in found:
        found["y"] = levels.plain_levels(levels.in_order(found["y"], []))
        block = replace(block, y=levels.recode(labelled["y"], found["y"]).astype(float))
    layout, dropped = Layout.plain(holders[0][1][0], intercept, holders[0][1][1]), sum(shape[2] for shape in shapes)
    return Dataset([block] if block.rows else [], layout, labels, None, dropped, found.get("groups"), found.get("y"))
