"""A batch's sweep gives each member the sums of its own lone sweep."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from gpuirls.backends import Node, open_backend
from gpuirls.backends.basis import Basis
from gpuirls.backends.batch import BatchRequest, Members
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.request import Gram
from gpuirls.design.block import Block
from gpuirls.design.keys.draws import resampled, salts
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.sparse import Sparse
from gpuirls.engine.batch import sweep_batch
from gpuirls.engine.engine import Engine, Local, Record
from gpuirls.options import Options
from gpuirls.ranks import Comm
from gpuirls.solvers.batch.factor import factorize
from gpuirls.solvers.factor import cholesky
from gpuirls_kernels.rows import glm
from tests.backends.test_sweeps import matrix
from tests.support import close

KINDS = ["alike", "responses", "bootstrap", "groups"]


def check(device, x, count, kind, sparse_columns=0):
    rng, (rows, dense) = np.random.default_rng(1), x.shape
    size = 1 + dense + sparse_columns
    sparse = scipy.sparse.random_array((rows, sparse_columns), density=0.4, rng=rng, format="csr")
    responses = np.where(rng.random((rows, count + 1)) < 0.1, np.nan, rng.poisson(2, (rows, count + 1)))
    block = Block(
        x,
        y=1.0 * rng.poisson(2, rows),
        weights=rng.random(rows) * (rng.random(rows) > 0.1),
        freq=1.0 + rng.integers(0, 3, rows),
        offset=rng.random(rows),
        sparse=Sparse.from_scipy(sparse) if sparse_columns else None,
        responses=responses,
        units=np.arange(rows),
        keys={"by": np.tile(np.sort(rng.integers(0, count + 1, rows // 2 + 1)), 2)[:rows].astype(np.int32)},
    )
    layout = Layout(("",) * size, True, dense, np.r_[1 : dense + 1, 0, dense + 1 : size].astype(np.int32))
    shift = np.r_[0, rng.random(dense), np.zeros(sparse_columns)]
    basis = Basis(layout, shift, np.r_[1, 2.0 ** rng.integers(-2, 2, dense), np.ones(sparse_columns)])
    data, options = LocalRows([block], layout, {}), Options(device=device)
    backend, _ = open_backend(data, basis, options, Comm(), Node(3, 2**32))
    engine = Engine(Local(Comm(), data, backend), basis, options, rows, 2**32, Record())

    own, streams = 1 + np.arange(count), salts(0, count).view(np.int64)
    y, freq = np.tile(block.y, (count, 1)), np.tile(block.freq, (count, 1))
    members = Members()
    if kind == "responses":
        members, y, freq = Members(responses=own), np.nan_to_num(responses.T[1:]), freq * ~np.isnan(responses.T[1:])
    elif kind == "bootstrap":
        members = Members(salts=streams)
        freq = np.array([resampled(data, int(salt), False).parts[0].freq for salt in streams])
    elif kind == "groups":
        members, freq = Members(groups=own, key="by"), freq * (block.keys["by"] == own[:, None])

    beta = rng.standard_normal((count, size)) / size
    design = (np.column_stack([np.ones(rows), x, sparse.toarray()]) - basis.shift) * basis.scale
    mean, weight = np.exp(beta @ design.T + block.offset), freq * block.weights
    request = BatchRequest(glm.fit("poisson", "log"), beta, glm.Shape(0.0), members=members)
    for gram in (Gram.NONE, Gram.EXACT):
        found = sweep_batch(engine, replace(request, gram=gram))
        assert found.valid.all()
        close(found.count, (freq * (block.weights > 0)).sum(axis=1), 1e-14)
        close(found.loss, (weight * (scipy.special.xlogy(y, y / mean) - y + mean)).sum(axis=1), 1e-12)
        close(found.score, (weight * (y - mean)) @ design, 1e-12)
        if gram:
            close(found.gram, np.einsum("ki,ia,ib->kab", weight * mean, design, design), 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_cpu_sweep(kind):
    for rows, columns, layout, dtype, count, sparse in (
        (2, 0, "C", "f8", 1, 0),
        (389, 21, "C", "f8", 53, 0),
        (301, 11, "C", "f8", 50, 0),  # whose Grams come from the pairs of columns
        (1389, 12, "F", "f4", 3, 0),
        (20_011, 3, "C", "f8", 2, 5),
    ):
        check("cpu", matrix(rows, columns, layout, dtype), count, kind, sparse)


@pytest.mark.parametrize("kind", KINDS)
def test_the_cuda_sweep(kind, cuda, monkeypatch):
    device = cuda(2)
    check(device, matrix(139, 5, "F"), 18, kind)
    monkeypatch.setattr(Sweeper, "scratch_bytes", 2**13)  # which takes the members and the rows in pieces
    monkeypatch.setattr(Sweeper, "longest_run", 16)
    check(device, matrix(300, 3), 3, kind, sparse_columns=5)
    check(device, matrix(800, 2), 2, kind)


def test_bootstrap_weights_are_independent_poisson_counts():
    rows = 200_000
    data = LocalRows([Block(np.empty((rows, 0)), units=np.arange(rows))], Layout.plain((), True), {})
    draws = np.array([resampled(data, int(salt), False).parts[0].freq for salt in salts(0, 3).view(np.int64)])
    expected = draws.size * np.diff([0, *scipy.stats.poisson.cdf(range(6), 1), 1])
    assert scipy.stats.chisquare(np.bincount(np.minimum(draws, 6).astype(int).ravel()), expected).pvalue > 1e-3
    assert np.abs(np.corrcoef([*draws, np.roll(draws[0], 1)]) - np.eye(4)).max() < 4 / np.sqrt(rows)

    repeated = replace(data, parts=[replace(data.parts[0], freq=np.full(rows, 9.0))])
    apart, whole = (resampled(repeated, 1, by_cluster).parts[0].freq for by_cluster in (False, True))
    np.testing.assert_allclose([apart.mean(), apart.var(), whole.mean(), whole.var()], [9, 9, 9, 81], rtol=0.02)


def test_factors_pass_over_the_columns_that_a_lone_one_does():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 30, 6))
    x[1, :, 3], x[2, :, 1] = x[1, :, 0] - x[1, :, 2], 0.0
    grams, allowed = x.transpose(0, 2, 1) @ x, np.arange(24).reshape(4, 6) != 22
    for gram, mask, root in zip(grams, allowed, factorize(grams, allowed, Basis.plain(6)), strict=True):
        close(root @ root.T, cholesky(gram, mask).inverse, 1e-12)
