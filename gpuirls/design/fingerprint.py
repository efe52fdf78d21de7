"""A summary of the rows that ignores their order and their split over ranks. A checkpoint knows its data by it.

It is not a hash, because `center` and `poly` round differently on another number of ranks. With z a row's values (its
columns, its response, its weights and so on), it is one vector of:

    n                    the number of rows
    sum of exp(i t'z)    n times the empirical characteristic function at one point t, as two real numbers
    sum of |z_j|         for each j

The last would miss values that change places within a column. The second sees which values share a row.
Checkpoints store the vector, so a change to any of its numbers would stop them from resuming.
"""

import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuirls.design.block import VECTORS, Block
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_PIECE_BYTES = 2**22  # each piece is copied a few times
_STAND_IN_FOR_INFINITY = np.pi  # a censored time's bound may be infinite; data is unlikely to hold this number

# What rounding may change. The characteristic function's sum may be near zero, so its tolerance is absolute.
_CHARACTERISTIC_TOLERANCE = 1e-9
_CHARACTERISTIC_TOLERANCE_PER_ROW = 1e-11
_SIZE_TOLERANCE = 1e-10  # relative


class _Values(NamedTuple):
    """The z of some rows."""

    dense: np.ndarray  # the dense columns, each of `VECTORS`, and a number for the groups
    sparse: "csr_array | None"


class _Fingerprint(NamedTuple):
    rows: float
    characteristic: np.ndarray  # the real and the imaginary part
    sizes: np.ndarray

    @classmethod
    def unpack(cls, vector: np.ndarray) -> "_Fingerprint":
        return cls(vector[0], vector[1:3], vector[3:])

    def pack(self) -> np.ndarray:
        return np.array([self.rows, *self.characteristic, *self.sizes])


def _group_numbers(data: LocalRows) -> dict[str, np.ndarray]:
    """A number in [0, 1) for each level of each key, from its label, as its code depends on the order of the rows."""
    return {
        name: np.array([zlib.crc32(str(label).encode()) / 2**32 for label in labels])
        for name, labels in data.keys.items()
        if ":" not in name  # a crossing follows from its columns
    }


def _values(piece: Block, group_numbers: dict[str, np.ndarray]) -> _Values:
    vectors = [getattr(piece, name) for name in VECTORS]
    vectors.append(sum((numbers[piece.keys[name]] for name, numbers in group_numbers.items()), np.zeros(piece.rows)))
    filled = np.array([np.zeros(piece.rows) if vector is None else vector for vector in vectors])
    finite = np.nan_to_num(filled, posinf=_STAND_IN_FOR_INFINITY, neginf=-_STAND_IN_FOR_INFINITY)
    return _Values(np.hstack([piece.x, finite.T]), piece.sparse.matrix() if piece.sparse else None)


def fingerprint(data: LocalRows, comm: Comm) -> np.ndarray:
    layout = data.layout
    dense_count = layout.columns + len(VECTORS) + 1
    sparse_count = len(layout.names) - layout.columns - layout.intercept
    group_numbers = _group_numbers(data)

    def pieces() -> Iterator[_Values]:
        for block in data.blocks():
            for piece in block.host_pieces(_PIECE_BYTES):
                yield _values(piece, group_numbers)

    def own_sizes() -> np.ndarray:
        total = np.zeros(dense_count + sparse_count)
        for dense, sparse in pieces():
            total[:dense_count] += np.abs(dense).sum(axis=0)
            if sparse is not None:
                total[dense_count:] += abs(sparse).sum(axis=0)
        return total

    rows, sizes = comm.share(lambda: (data.rows, own_sizes()), "the data's fingerprint")

    # sin(j^2) looks random, and is the same in every version of NumPy. Each dense value is divided by its column's mean
    # size, so that the phase t'z is moderate whatever the units. A column of zeros drops out.
    t = np.sin(np.arange(1.0, len(sizes) + 1) ** 2)
    t[:dense_count] *= rows / np.where(sizes > 0, sizes, np.inf)[:dense_count]

    def own_characteristic() -> complex:
        total = 0j
        for dense, sparse in pieces():
            phase = dense @ t[:dense_count]
            if sparse is not None:
                phase += sparse @ t[dense_count:]
            total += np.exp(1j * phase).sum()
        return total

    with np.errstate(all="ignore"):  # a value that is not finite is refused later, with its place
        characteristic = comm.share(own_characteristic, "the data's fingerprint")
    return _Fingerprint(rows, np.array([characteristic.real, characteristic.imag]), sizes).pack()


def same_rows(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    if first.shape != second.shape:
        return False
    one, other = _Fingerprint.unpack(first), _Fingerprint.unpack(second)
    tolerance = _CHARACTERISTIC_TOLERANCE + _CHARACTERISTIC_TOLERANCE_PER_ROW * one.rows
    return bool(
        one.rows == other.rows
        and np.allclose(one.characteristic, other.characteristic, rtol=0, atol=tolerance)
        and np.allclose(one.sizes, other.sizes, rtol=_SIZE_TOLERANCE, atol=0)
    )
