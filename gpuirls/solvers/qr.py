"""The R of the weighted rows' QR factorization, which keeps the digits that forming their Gram loses."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.linalg import lapack

from gpuirls.arrays import Array, on_host
from gpuirls.backends.dense import gram_by_lines, lines
from gpuirls.backends.protocol import Device, TermsFunction
from gpuirls.backends.request import Request
from gpuirls.design.block import Block
from gpuirls.engine.engine import Engine
from gpuirls_kernels.code import Code

_PIECE_HEIGHT = 4  # times its width, at least, since each piece is stacked on a whole triangle
_RIDGE = 1e-12  # of the diagonal. It lets a Gram that rounding has made indefinite be factored.
_WELL_WHITENED = 1e4  # the largest variance that whitened columns may have, for the second Cholesky to be trusted


@dataclass(frozen=True)
class RowTerms:
    """A row function as a `TermsFunction`."""

    request: Request[Any]

    @property
    def row(self) -> Code[Any]:
        return self.request.row

    def __call__(self, context: object, device: Device, block: Block) -> tuple[Array, Array]:
        return device.terms(block, self.request)


def weighted_triangle(engine: Engine, terms: TermsFunction, gram: np.ndarray | None = None) -> np.ndarray:
    """The rows are weighted by their curvature.

    Up to a condition number of about 1e8, their `gram` whitens them well enough for a second Cholesky to be as
    accurate as Householder's QR (this is CholeskyQR2), and matrix products are many times faster.
    """
    if gram is not None and engine.is_large():
        first, failed = lapack.dpotrf(gram + np.diag(_RIDGE * gram.diagonal()), clean=True)
        if not failed:
            second, failed = lapack.dpotrf(engine.each(whitened_gram, terms, lapack.dtrtri(first)[0]), clean=True)
            if not failed and np.square(lapack.dtrtri(second)[0]).sum(axis=1).max() < _WELL_WHITENED:
                return second @ first
    return engine.each(_block_triangle, terms, combine=merge_triangles)


def stack_triangle(xp: ModuleType, triangle: Array | None, piece: Array) -> Array:
    """The R of a triangle's rows and some more."""
    return xp.linalg.qr(piece if triangle is None else xp.concatenate([triangle, piece]), mode="r")


def merge_triangles(first: np.ndarray | None, second: np.ndarray) -> np.ndarray:
    """R factors merge up the same tree as sums do, which makes a tall-skinny QR."""
    return stack_triangle(np, first, second)


def _block_triangle(context: object, device: Device, block: Block, terms: TermsFunction) -> np.ndarray:
    (_, weight), triangle = terms(context, device, block), None
    for _, piece in lines(device, block, weight=weight, least=_PIECE_HEIGHT * device.basis.size):
        triangle = stack_triangle(device.xp, triangle, piece)
    return on_host(triangle)


def whitened_gram(
    context: object, device: Device, block: Block, terms: TermsFunction, whitener: np.ndarray
) -> np.ndarray:
    """`gram_by_lines`, weighted by the curvature."""
    return gram_by_lines(device, block, terms(context, device, block)[1], whitener)
