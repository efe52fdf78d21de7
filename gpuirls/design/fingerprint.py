"""A summary of the rows that ignores their order and their split over ranks.

It is not a hash, because `center` and `poly` round differently on another number of ranks.
"""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.design.block import VECTORS
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm


def fingerprint(data: LocalRows, comm: Comm) -> np.ndarray:
    """The count, two sums of waves over random mixes of each row, and each column's absolute sum."""
    layout = data.layout
    labels = np.array(
        [zlib.crc32(str(label).encode()) / 2**32 for label in (() if data.groups is None else data.groups)]
    )
    dense, sparse = layout.columns + len(VECTORS) + 1, len(layout.names) - layout.columns - layout.intercept

    def pieces() -> Iterator[tuple[np.ndarray, Any]]:
        for block in (part.load() for part in data.parts):
            for piece in (block.take(rows).convert(on_host) for rows in block.cuts(1 + block.nbytes // 2**22)):
                vectors = [getattr(piece, name) for name in VECTORS] + [
                    None if piece.groups is None else labels[piece.groups]
                ]
                own = np.nan_to_num(
                    np.array([np.zeros(piece.rows) if v is None else v for v in vectors]), posinf=np.pi, neginf=-np.pi
                )
                yield np.hstack([piece.x, own.T]), piece.sparse and piece.sparse.matrix()

    def sizes() -> np.ndarray:
        total = np.zeros(dense + sparse)
        for matrix, entries in pieces():
            total += np.append(np.abs(matrix).sum(axis=0), abs(entries).sum(axis=0) if sparse else ())
        return total

    rows, sums = comm.share(lambda: (data.rows, sizes()), "the data's fingerprint")
    mix = np.sin(np.arange(1.0, len(sums) + 1) ** 2) * np.append(
        rows / np.where(sums > 0, sums, np.inf)[:dense], np.ones(sparse)
    )

    def waves() -> complex:
        return sum(
            np.exp(1j * (matrix @ mix[:dense] + (entries @ mix[dense:] if sparse else 0))).sum()
            for matrix, entries in pieces()
        )

    with np.errstate(all="ignore"):
        wave = complex(comm.share(waves, "the data's fingerprint"))
    return np.array([rows, wave.real, wave.imag, *sums])


def same_rows(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or first[0] != second[0]:
        return False
    return bool(
        np.allclose(first[1:3], second[1:3], 0, 1e-9 + 1e-11 * first[0])
        and np.allclose(first[3:], second[3:], 1e-10, 0)
    )
