"""Sweeps with K predictors, against dense NumPy algebra."""

import numpy as np
import pytest
import scipy.sparse
from scipy.special import log_softmax

from gpuirls.backends import Node, open_backend
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.request import Gram, Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.sparse import Sparse
from gpuirls.options import Options
from gpuirls.ranks import Comm
from gpuirls_kernels.rows import generic, multinomial
from tests.backends.test_sweeps import matrix
from tests.support import close


def multinomial_terms(eta, y):
    """Each row's loss, scores and full curvature."""
    logs = log_softmax(np.column_stack([np.zeros(len(y)), eta]), axis=1)
    chance, (a, b) = np.exp(logs[:, 1:]), np.tril_indices(eta.shape[1])
    score = (y[:, None] == np.arange(1, logs.shape[1])) - chance
    return -logs[np.arange(len(y)), y.astype(int)], score, chance[:, a] * ((a == b) - chance[:, b])


def check(device, x, predictors, sparse_columns=0, weighted=True):
    rng, (rows, dense) = np.random.default_rng(1), x.shape
    size = 1 + dense + sparse_columns
    sparse = scipy.sparse.random_array((rows, sparse_columns), density=0.4, rng=rng, format="csr")
    y, offset = 1.0 * rng.integers(0, predictors + 1, rows), rng.random(rows)
    weights, freq = rng.random(rows) * (rng.random(rows) > 0.1), 1.0 + rng.integers(0, 3, rows)
    layout = Layout(("",) * size, True, dense, np.r_[1 : dense + 1, 0, dense + 1 : size].astype(np.int32))
    shift = np.r_[0, rng.random(dense), np.zeros(sparse_columns)]
    basis = Basis(layout, shift, np.r_[1, 2.0 ** rng.integers(-2, 2, dense), np.ones(sparse_columns)])
    vectors = (weights, freq) if weighted else (None, None)
    block = Block(x, y, *vectors, offset, sparse=Sparse.from_scipy(sparse) if sparse_columns else None)
    data = LocalRows([block] if rows else [], layout, {})
    backend, _ = open_backend(data, basis, Options(device=device), Comm(), Node(3, 2**32))

    beta = rng.standard_normal((predictors, size)) / np.sqrt(size)
    design = (np.column_stack([np.ones(rows), x, sparse.toarray()]) - basis.shift) * basis.scale
    loss, score, curvature = multinomial_terms(design @ beta.T, y)
    total = weights * freq if weighted else np.ones(rows)
    for gram in (Gram.NONE, Gram.EXACT):
        request = Request(multinomial.fit(), beta, generic.Fold(0, 0, 0), gram)
        found = request.unpack(backend.sweep(request), basis)
        assert found.count == (freq[weights > 0].sum() if weighted else rows) and found.probe == 0
        close([found.loss], [total @ loss], 1e-12)
        close(found.score, (score.T * total) @ design, 1e-12)
        if gram:
            close(found.gram, np.einsum("ie,ia,ib->eab", curvature * total[:, None], design, design), 1e-12)


@pytest.mark.parametrize("predictors", [1, 3, 9, 26])
def test_the_cpu_sweep(predictors):
    for rows, columns, layout, dtype in (
        (0, 3, "C", "f8"),
        (1, 0, "C", "f8"),
        (3, 7, "C", "f8"),
        (389, 21, "C", "f8"),
        (389, 12, "F", "f4"),
        (130, 33, "strided", "f8"),
    ):
        check("cpu", matrix(rows, columns, layout, dtype), predictors, weighted=columns != 21)


def test_threads_share_the_rows():
    check("cpu", matrix(20_011, 9), 3)


@pytest.mark.parametrize("predictors", [1, 3, 18])
def test_the_cuda_sweep(predictors, cuda):
    device = cuda()
    for rows, columns, layout in ((1, 0, "C"), (139, 5, "F"), (70, 17, "C")):
        check(device, matrix(rows, columns, layout), predictors, weighted=columns != 5)


def test_cuda_takes_the_rows_in_pieces_that_fit_its_scratch(cuda, monkeypatch):
    monkeypatch.setattr(Sweeper, "scratch_bytes", 2**13)
    check(cuda(2), matrix(300, 4, "C", "f4"), 3)


def test_sparse_columns_on_both_backends(cuda):
    for device in ("cpu", cuda(2)):
        check(device, matrix(300, 3), 3, sparse_columns=5)
