"""Each backend's sums, against dense NumPy algebra."""

import mmap

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

from gpuirls import resources
from gpuirls.backends import Node, open_backend
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.cpu.lengths import suits_a_triangle
from gpuirls.backends.request import Gram, Request
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.sparse import Sparse
from gpuirls.options import Options
from gpuirls.ranks import Comm
from gpuirls_kernels.cuda.catalog import LOGIT
from gpuirls_kernels.rows.glm import Shape
from tests.emulator import arrays
from tests.support import close, ones

WIDTHS = [1, 7, 33, 128, 129, 300]


def sweep(device, x, gram=Gram.EXACT, sparse=None, place=lambda x: x):
    """The backend's sums, and NumPy's."""
    rng, (n, d) = np.random.default_rng(1), x.shape
    q = 0 if sparse is None else sparse.shape[1]
    y, w, f, offset = (
        1.0 * (rng.random(n) < 0.4),
        rng.random(n) * (rng.random(n) > 0.1),
        1.0 + rng.integers(0, 3, n),
        rng.random(n),
    )
    layout = Layout(("",) * (1 + d + q), True, d, np.r_[1 : d + 1, 0, d + 1 : d + q + 1].astype(np.int32))
    basis = Basis(layout, np.r_[0, rng.random(d), np.zeros(q)], np.r_[1, 2.0 ** rng.integers(-2, 2, d), np.ones(q)])
    block = Block(place(x), y, w, f, offset, sparse=Sparse.from_scipy(sparse) if q else None)
    backend, _ = open_backend(
        LocalRows([block] if n else [], layout, {}), basis, Options(device=device), Comm(), Node(3, 2**32)
    )
    beta = rng.standard_normal(basis.size) / np.sqrt(basis.size)
    request = Request(LOGIT, beta, Shape(0.0), gram, repeated=True)
    found = request.unpack(backend.sweep(request), basis)
    design = (np.column_stack([np.ones(n), x, *([sparse.toarray()] if q else [])]) - basis.shift) * basis.scale
    eta = design @ beta + offset
    return (
        found,
        (w * f) @ (np.logaddexp(0, eta) - y * eta),
        (w * f * (y - expit(eta))) @ design,
        (design.T * (w * f * expit(eta) * expit(-eta))) @ design,
    )


def check(device, x, gram=Gram.EXACT, tolerance=1e-12, **options):
    found, loss, score, square = sweep(device, x, gram, **options)
    close([found.loss], [loss], 1e-12)
    close(found.score, score, 1e-12)
    if gram:
        close(found.gram, square, tolerance)


def matrix(rows, columns, layout="C", dtype="f8"):
    x = np.random.default_rng(0).standard_normal((rows, 2 * columns)).astype(dtype)
    return x[::-1, ::2] if layout == "strided" else np.asarray(x[:, :columns], order=layout)


@pytest.mark.parametrize("columns", [*WIDTHS, 8, 11, 14, 16, 330])
@pytest.mark.parametrize("layout, dtype", [("C", "f8"), ("F", "f8"), ("C", "f4"), ("F", "f4"), ("strided", "f8")])
def test_the_cpu_sweep(columns, layout, dtype):
    for rows in (0, 1, 3, 6, 1003):
        for gram in Gram:
            check("cpu", matrix(rows, columns, layout, dtype), gram, 1e-5 if gram == Gram.ROUGH else 1e-12)


@pytest.mark.parametrize("columns", WIDTHS)
def test_the_cuda_sweep_matches_the_cpus(columns, cuda):
    device = cuda()
    for rows, layout in ((0, "C"), (1, "C"), (277, "C"), (277, "F"), (19, "strided")):
        for gram in (Gram.NONE, Gram.EXACT):
            x = matrix(rows, columns, layout)
            check(device, x, gram)
            (found, *_), (expected, *_) = sweep(device, x, gram), sweep("cpu", x, gram)
            close(found.score, expected.score, 1e-12)
            if gram:
                close(found.gram, expected.gram, 1e-12)


@pytest.mark.parametrize("columns", [7, 140])
def test_cuda_reads_float32_rows_and_sums_in_float64(columns, cuda):
    check(cuda(), matrix(100, columns, "F", "f4"))


@pytest.mark.parametrize("columns", [0, 5, 140])
def test_sparse_columns_on_both_backends(columns, cuda):
    sparse = scipy.sparse.random_array((700, 9), density=0.45, rng=np.random.default_rng(0), format="csr")
    for device in ("cpu", cuda(2)):
        for gram in (Gram.NONE, Gram.EXACT):
            check(device, matrix(700, columns), gram, sparse=sparse)


@pytest.mark.parametrize("columns, across", [(7, False), (7, True), (140, False), (140, True)])
def test_offsets_past_two_to_the_31_elements(columns, across, emulate):
    """The array spans 10 GB of address space, of which only its own few pages exist."""
    emulate()
    x = matrix(40, columns, "C", "f4")
    gap = int(2.5e9 / (columns if across else 40))
    memory = mmap.mmap(-1, 10**10, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | 0x4000)  # MAP_NORESERVE
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    spread = np.ndarray(x.shape, "f4", memory, strides=(4, 4 * gap) if across else (4 * gap, 4))
    spread[...] = x
    check("cuda", x, place=lambda _: arrays.ndarray(spread, 0))
    check("cpu", x, place=lambda _: spread)


def test_ranks_on_a_node_share_its_cores(monkeypatch):
    monkeypatch.delenv("GPUIRLS_THREADS", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(resources, "cores", lambda: frozenset(range(8)))
    monkeypatch.setattr(resources, "core_quota", lambda: float("inf"))
    everything, others = frozenset(range(8)), frozenset(range(8, 16))
    assert [
        resources.threads(ranks) for ranks in ([everything], [everything] * 4, [everything, others], [everything] * 20)
    ] == [8, 2, 8, 1]
    monkeypatch.setattr(resources, "core_quota", lambda: 3.0)
    assert resources.threads([everything]) == 3


@pytest.mark.parametrize(
    "columns, layout, dtype", [(3, "C", "f8"), (12, "F", "f8"), (37, "C", "f4"), (49, "strided", "f8")]
)
def test_squared_lengths_by_a_triangle(columns, layout, dtype):
    x, rng = matrix(10_007, columns, layout, dtype), np.random.default_rng(2)
    basis = Basis(Layout.plain(("",) * columns, True), np.r_[0, rng.random(columns)], np.r_[1, np.full(columns, 0.5)])
    root = rng.standard_normal((columns + 1, columns))  # as if one column were aliased
    assert suits_a_triangle(basis, len(x))
    expected = np.square((ones(x) - basis.shift) * basis.scale @ root).sum(axis=1)
    close(Cpu(basis, threads=3).squared_lengths(Block(x), root), expected, 1e-12)
