"""What the host does for the GPUs: how often it launches, and what it copies and holds."""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpuirls
from gpuirls import resources
from gpuirls.backends import Node, open_backend
from gpuirls.backends import cuda as backend
from gpuirls.backends.basis import Basis
from gpuirls.backends.cuda import runtime, shard, shares, staging, tuning
from gpuirls.backends.request import Gram, prior_weights
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.design.local_rows import LocalRows
from gpuirls.design.sparse import Sparse
from gpuirls.options import Options
from gpuirls.ranks import Comm
from gpuirls_kernels.cuda import GramMethod, build, catalog, fused
from tests.backends.test_cuda_fits import logistic
from tests.support import MODELS, close, curve, same_fit, table


@pytest.fixture
def many_parts(monkeypatch):
    """Tables are read 50 rows at a time. The list gets each backend's number of parts."""
    counts, deal = [], backend.deal
    monkeypatch.setattr("gpuirls.design.loading.formula_rows.rows_in", lambda *args: 50)
    monkeypatch.setattr(backend, "deal", lambda parts, gpus: counts.append(len(parts)) or deal(parts, gpus))
    return counts


@pytest.mark.parametrize("columns", [10, 100])
@pytest.mark.parametrize("gpus", [1, 8])
def test_a_score_sweep_of_a_resident_frame_takes_three_launches_a_gpu(gpus, columns, emulate, many_parts, monkeypatch):
    machine, rng, sweep, counts = emulate(gpus), np.random.default_rng(0), backend.CudaBackend.sweep, []
    frame = pd.DataFrame(rng.standard_normal((1000, columns))).add_prefix("x").assign(y=rng.random(1000) < 0.5)

    def counted(self, request):
        before = len(machine.events)
        packed = sweep(self, request)
        if request.repeated and not request.gram:
            counts.append(Counter(gpu for what, gpu in machine.events[before:] if what in ("launch", "fill")))
        return packed

    monkeypatch.setattr(backend.CudaBackend, "sweep", counted)
    formula = f"y ~ {' + '.join(frame.columns[:-1])}"
    gpuirls.glm(formula, frame, family="binomial", alpha=1.0, solver="lbfgs", tol=1e-3, device="cuda")
    assert many_parts == [20] and len(counts) > 1
    assert all(len(count) == gpus and max(count.values()) <= 3 for count in counts)


@pytest.mark.parametrize("name", ["poisson-factors", "cluster", "multinomial", "quantile", "cross-validated", "sketch"])
def test_joined_parts_give_the_cpus_answer(name, cuda, many_parts):
    same_fit(MODELS[name](table(), device=cuda(3)), MODELS[name](table(), device="cpu"))
    assert many_parts[0] == 8


def test_a_joined_block_still_names_its_rows(cuda, many_parts):
    data = table().assign(a=lambda rows: rows.a.where(rows.index != 7))  # its part is one row short

    def reweight(eta, y):
        return y, 1.0 - 2.0 * (y == data.y[333])

    with pytest.raises(gpuirls.DataError, match="row 333"):
        gpuirls.irls("y ~ a", data, reweight, device=cuda())


def opened(parts, layout, device="cuda"):
    basis = Basis.centred_at(layout)
    return open_backend(LocalRows(parts, layout, {}), basis, Options(device=device), Comm(), Node(2, 2**32))[0]


def test_a_small_sample_goes_to_one_gpu(emulate):
    machine, block = emulate(4), Block(np.ones((100, 2)))
    sample = opened([block], Basis.plain(2).layout).on([block] * 5)
    machine.events.clear()
    assert sample.sweep(prior_weights(2))[0] == 500
    assert {gpu for _, gpu in machine.events} == {0}


@pytest.mark.parametrize("window_bytes", [24, 100, 1000, 10**6])
@pytest.mark.parametrize("order", ["C", "F", "vector"])
def test_arrays_are_joined_on_the_device_as_they_lie(order, window_bytes, cuda, monkeypatch):
    monkeypatch.setattr(staging, "WINDOW_BYTES", window_bytes)
    cuda()
    whole = np.arange(300.0) if order == "vector" else np.asarray(np.arange(300.0).reshape(60, 5), order=order)
    stack = staging.Stack([whole[3:20], whole[20:21], whole[21:50]])
    with runtime.gpu(0) as gpu:
        sent = staging.Uploader(gpu, threads=3).send(stack, gpu.xp.empty(stack.nbytes, np.uint8))
        gpu.copy_stream.synchronize()
        assert (sent.get() == whole[3:50]).all() and sent.flags.c_contiguous == (order != "F")


def sparse_block(kind, rows=20_000):
    rng = np.random.default_rng(0)
    if kind == "factors":
        sparse = Sparse(30, (rng.integers(0, 10, (rows, 3)) + [0, 10, 20]).astype(np.int32).ravel(), slots=3)
    else:
        sparse = Sparse.from_scipy(scipy.sparse.random_array((rows, 30), density=0.2, rng=rng, format="csr"))
    return Block(np.empty((rows, 0)), rng.random(rows), sparse=sparse), Layout.plain(("",) * 30, True, sparse=True)


@pytest.mark.parametrize("kind", ["factors", "matrix"])
def test_the_plan_counts_the_sparse_index(kind, emulate):
    machine, (block, layout) = emulate(), sparse_block(kind)
    gpus = opened([block], layout)
    gpus.sweep(prior_weights(31))
    assert 0.8 < machine.used[0] / shares.Share.of(block, slice(0, block.rows)).nbytes <= 1


def test_streaming_builds_the_sparse_index_once_and_sends_no_columns_that_are_not_read(emulate, monkeypatch):
    machine, (block, layout), built = emulate(), sparse_block("matrix", rows=2000), []
    monkeypatch.setattr(runtime.gpu(0), "memory_cap", block.nbytes)
    monkeypatch.setattr(shard, "indexed", lambda blocks: built.append(1) or shares.indexed(blocks))
    gpus, request = opened([block], layout), prior_weights(31, Gram.EXACT)
    first, once = gpus.sweep(request), len(built)
    assert gpus.streamed_bytes and (gpus.sweep(request) == first).all() and len(built) == once
    close(first, opened([block], layout, "cpu").sweep(request), 1e-13)
    machine.moved.clear()
    gpus.sweep(replace(prior_weights(1), columns=False))
    assert machine.moved["to device"] <= block.y.nbytes


def test_a_weak_gpus_large_system_is_factored_on_all_the_hosts_threads(emulate, monkeypatch):
    emulate(capability=(7, 5))
    lifts, lifted = [], resources.serial_blas.lifted
    monkeypatch.setattr(resources.serial_blas, "lifted", lambda count: lifts.append(count) or lifted(count))
    assert (
        opened([], Basis.plain(2).layout).inverse_root(4 * np.eye(400)).matrix == np.eye(400) / 2
    ).all() and lifts == [2]


def test_the_grid_is_as_large_as_the_gpu_can_hold(emulate):
    emulate(processors=108)
    gpu, kernel = runtime.gpu(0), fused.sweep(catalog.LOGIT, 48, GramMethod.NONE)
    assert gpu.blocks(kernel, 10**9) == 108 * catalog.usage(build(kernel, (8, 0)), (8, 0)).blocks > 2 * 108


def test_a_few_large_clusters_are_shared_among_many_warps(cuda, monkeypatch):
    device, items, run = cuda(), [], backend.shard.Sweeper.map
    monkeypatch.setattr(shard.Sweeper, "longest_run", 8)
    monkeypatch.setattr(shard.Sweeper, "map", lambda self, *args: items.append(args[2] - args[1]) or run(self, *args))
    options = {"cov": "cluster", "groups": np.arange(600) % 7}
    same_fit(logistic(device=device, **options), logistic(device="cpu", **options))
    assert max(items) > 600 / 8


def test_a_gram_method_must_win_clearly_and_over_several_runs(emulate, monkeypatch):
    emulate()
    seconds, time = iter([1.0, 0.95, 0.97, 1.0, 0.95, 0.5]), tuning.seconds
    monkeypatch.setattr(tuning, "TRIAL_BYTES", 2**13)
    monkeypatch.setattr(tuning, "seconds", lambda gpu, work: time(gpu, work) * 0 + next(seconds))
    with runtime.gpu(0) as gpu:
        assert [tuning._fastest(gpu, 130) for _ in range(2)] == [GramMethod.DOUBLE, GramMethod.SYRK]


class Tensor:
    """As PyTorch's and JAX's are on a GPU."""

    def __init__(self, values):
        self.exported = sys.modules["cupy"].asarray(np.asarray(values))
        self.__cuda_array_interface__ = self.exported.__cuda_array_interface__

    def __dlpack_device__(self):
        return self.exported.__dlpack_device__()

    def __array__(self, *args, **kwargs):
        raise TypeError("can't convert a cuda tensor to numpy")


class GpuFrame:
    """As cuDF's frames and columns are."""

    def __init__(self, frame):
        self._frame, self.columns = frame, getattr(frame, "columns", None)

    def to_cupy(self, dtype=None, na_value=None):
        return sys.modules["cupy"].asarray(self._frame.to_numpy(dtype, na_value=na_value))

    def to_pandas(self):
        return self._frame

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed")


def test_gpu_tensors_serve_wherever_arrays_do(emulate):
    emulate()
    data = table()
    x, classes = data[["a", "b"]].to_numpy(), data.kind.factorize()[0]
    found = gpuirls.glm(Tensor(x), Tensor(data.y), cov="cluster", groups=Tensor(data.cluster), start=Tensor([0.0] * 3))
    same_fit(found, gpuirls.glm(x, data.y, cov="cluster", groups=data.cluster))
    same_fit(*(gpuirls.glm(x, y, family="multinomial") for y in (Tensor(classes), classes)))
    same_fit(*(gpuirls.glm("y ~ a", data, weights=weights) for weights in (Tensor(data.w), "w")))
    same_fit(*(gpuirls.nls(curve, a, data.cost, start=[1, 0]) for a in (Tensor(data.a), data.a)))
    close(gpuirls.mle(lambda b: Tensor(-((b - 1) ** 2)), [0.0], device="cpu").params, [1], 1e-6)


def test_gpu_frames_serve_wherever_frames_do(emulate):
    emulate()
    data = table()
    found = gpuirls.glm(GpuFrame(data[["a", "b"]]), GpuFrame(data.y), cov="cluster", groups=GpuFrame(data.shop))
    assert found.device == "cuda:0"
    same_fit(found, gpuirls.glm(data[["a", "b"]], data.y, cov="cluster", groups=data.shop))
    same_fit(gpuirls.glm("y ~ a + shop", GpuFrame(data)), gpuirls.glm("y ~ a + shop", data))


def test_the_estimators_take_gpu_arrays(emulate):
    from gpuirls.sklearn import GLMClassifier

    emulate()
    data, cupy = table(), sys.modules["cupy"]
    host = data[["a", "b"]].to_numpy(), data.hit.to_numpy(), data.f.to_numpy()
    x, y, weights = map(cupy.asarray, host)
    found, expected = GLMClassifier().fit(x, y, weights), GLMClassifier().fit(*host)
    assert found.fit_.device == "cuda:0" and found.n_features_in_ == 2
    close(found.predict_proba(x), expected.predict_proba(host[0]))


def test_a_vector_on_another_gpu_is_read_behind_its_own_kernels(emulate):
    emulate(2)
    data, cupy = table(), sys.modules["cupy"]
    with cupy.cuda.Device(1):
        y = cupy.asarray(data.y.to_numpy())
    same_fit(gpuirls.glm(data[["a"]], y, device="cuda:0"), gpuirls.glm(data[["a"]], data.y))
