"""Whole fits through the CUDA backend."""

import functools
import os
import pickle
import sys
import threading

import numpy as np
import pytest

import gpuirls
from gpuirls.backends import cuda as backend
from gpuirls.backends.cuda import runtime, shard, tuning
from tests.support import MODELS, close, on_ranks, same_fit, table


@functools.cache
def on_cpu(name, rows=400):
    return MODELS[name](table(rows), device="cpu")


def logistic(rows=600, columns=5, **options):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, columns))
    return gpuirls.glm(x, x[:, 0] + rng.logistic(size=rows) > 0, family="binomial", **options)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_gives_the_cpus_answer(name, cuda):
    fit = MODELS[name](table(), device=(device := cuda(2)))
    assert fit.device == device
    same_fit(fit, on_cpu(name), 1e-6 if name in ("mle", "owl-qn") else 1e-8)


@pytest.mark.parametrize("streamed", [False, True], ids=["resident", "streamed"])
@pytest.mark.parametrize(
    "name, devices", [*(("logistic", count) for count in (1, 2, 3, 8)), ("poisson-factors", 2), ("rlm", 1)]
)
def test_any_number_of_devices(name, devices, streamed, cuda, monkeypatch):
    device, sent, send, rows = cuda(devices, least=devices), [], shard.Shard._send_streamed, 400
    monkeypatch.setattr(shard.Shard, "_send_streamed", lambda *args: sent.append(1) or send(*args))
    if streamed:  # most of the rows fit, and the rest stream
        monkeypatch.setattr(runtime.Gpu, "free_bytes", lambda gpu: 60 * rows // devices + 9000 * (name != "logistic"))
    fit = MODELS[name](table(rows), device=device)
    same_fit(fit, on_cpu(name, rows))
    assert ("NCCL tree" in fit.topology) == (devices > 1)
    assert bool(sent) == ("streaming" in fit.topology) == streamed


def test_more_devices_than_rows(cuda):
    same_fit(gpuirls.glm([1.0, 2, 4], [1.0, 3, 4], device=cuda(8)), gpuirls.glm([1.0, 2, 4], [1.0, 3, 4]))


def test_a_repeated_fit_gives_the_same_bits(cuda):
    device = cuda(3)
    assert logistic(device=device).params.tobytes() == logistic(device=device).params.tobytes()


def test_bad_values_on_the_device_are_located(cuda):
    device, x = cuda(), np.ones((50, 2)).cumsum(axis=0)
    x[41, 1] = np.inf
    with pytest.raises(gpuirls.DataError, match="'x2' is inf in row 41"):
        gpuirls.glm(sys.modules["cupy"].asarray(x), np.arange(50.0), device=device)


def test_a_cupy_input_is_used_in_place(emulate):
    machine, rng = emulate(2), np.random.default_rng(0)
    x, y = np.asfortranarray(rng.standard_normal((12000, 20))), rng.standard_normal(12000)
    cupy = sys.modules["cupy"]
    with cupy.cuda.Device(1):
        on_device = cupy.asarray(x), cupy.asarray(y)
    machine.moved.clear()
    machine.allocations.clear()
    fit = gpuirls.glm(*on_device)
    assert fit.device == "cuda:1"
    assert sum(machine.moved.values()) < x.nbytes / 10
    assert not [size for size in machine.allocations if y.nbytes < size < 2**26]  # a larger one probes for free memory
    with cupy.cuda.Device(1):
        assert (on_device[0].get() == x).all()
    same_fit(fit, gpuirls.glm(x, y))
    close(fit.predict(on_device[0]), fit.predict(x), 1e-15)


@pytest.mark.parametrize("model", [functools.partial(gpuirls.glm, family="poisson"), gpuirls.rlm], ids=["glm", "rlm"])
def test_an_iteration_on_resident_data_moves_only_sums(model, emulate):
    def traffic(rows, iterations):
        rng = np.random.default_rng(0)
        x, machine = rng.standard_normal((rows, 6)), emulate(2)
        with pytest.warns(gpuirls.ConvergenceWarning):
            model(x, rng.poisson(np.exp(x[:, 0])), device="cuda", max_iter=iterations, tol=1e-15)
        return sum(machine.moved.values()), sum(size >= 4 * rows for size in machine.allocations)

    (short_moved, short_large), (long_moved, long_large) = traffic(16_000, 1), traffic(16_000, 2)
    histograms = 4 * 2 * 2 * 24 * 1024 * (model is gpuirls.rlm)  # a few passes of a fixed size, each way, on each GPU
    assert 0 < long_moved - short_moved <= 4 * 8 * 7**2 + histograms
    assert long_large == short_large


def test_every_gpu_is_launched_before_any_is_waited_for(emulate):
    machine = emulate(3)
    logistic(device="cuda")
    merges = [at for at, (what, _) in enumerate(machine.events) if what == "allreduce"]
    sweep = machine.events[merges[2] + 2 : merges[3]]  # past the wait for the last answer
    assert {device for what, device in sweep if what == "launch"} == {0, 1, 2}
    assert "wait" not in [what for what, _ in sweep]


def test_running_out_of_memory_means_smaller_chunks(emulate):
    emulate(memory=3_000_000, hidden=2_700_000)
    same_fit(logistic(12_000, device="cuda"), logistic(12_000))


def test_no_memory_at_all_is_a_clear_error(emulate):
    emulate(memory=200)
    with pytest.raises(gpuirls.DeviceError, match="too little free memory"):
        logistic(device="cuda")


def test_weak_fp64_uses_float32_for_curvature_only(emulate, monkeypatch):
    machine, kernels = emulate(capability=(7, 5)), set()
    machine.watch = lambda launch: kernels.add("fma.rn.f32" in launch.ptx and "ld.shared.f32" in launch.ptx)
    monkeypatch.setattr("gpuirls.engine.engine._LARGE_CELLS", 0)
    fit = logistic(20_000, device="cuda")
    assert kernels == {True, False}
    same_fit(fit, logistic(20_000, solver="cholesky"))


def test_the_wide_grams_method_is_measured_once(emulate, monkeypatch):
    emulate()
    same_fit(logistic(500, 131, device="cuda", alpha=0.1), logistic(500, 131, alpha=0.1))
    monkeypatch.setattr(tuning, "_fastest", None)
    assert tuning.wide_method(runtime.gpu(0), 140) in ("f8", "tensor", "syrk")


@pytest.mark.parametrize("cov", ["model", "HC1", "HC3"])
def test_large_systems_are_factored_and_solved_on_the_device(cov, cuda, monkeypatch):
    device, roots, factor = cuda(), [], backend.device_inverse_root
    monkeypatch.setattr(backend, "LARGE_SYSTEM", 4)
    monkeypatch.setattr(backend, "device_inverse_root", lambda *args: roots.append(factor(*args)) or roots[-1])
    same_fit(logistic(device=device, cov=cov), logistic(cov=cov))
    downloaded = [root for root in roots if "matrix" in vars(root)]
    assert roots and len(downloaded) == (cov != "model")  # a sandwich keeps its bread
    close(pickle.loads(pickle.dumps(roots[0].divided_by(2))).matrix, roots[0].matrix / 2, 1e-15)


def test_cuda_never_falls_back(emulate):
    emulate(0)
    with pytest.raises(gpuirls.DeviceError, match="No GPU can be used"):
        logistic(device="cuda")
    emulate(2)
    with pytest.raises(gpuirls.DeviceError, match="GPU 5"):
        logistic(device="cuda:0,5")


@pytest.mark.parametrize(
    "version, own, expected", [(22703, None, "allreduce:tree"), (22203, None, "Tree"), (22703, "Ring", "Ring")]
)
def test_nccl_runs_in_tree_mode_unless_the_user_says_otherwise(version, own, expected, emulate, monkeypatch):
    machine = emulate(2, nccl=version)
    monkeypatch.setenv("NCCL_ALGO", own) if own else monkeypatch.delenv("NCCL_ALGO", raising=False)
    logistic(device="cuda"), logistic(device="cuda")
    assert [member.algorithm for member in machine.communicators] == [expected] * 2  # and so the second fit reused them
    assert os.environ.get("NCCL_ALGO") == own


@pytest.mark.parametrize("fault, message", [("error", "REMOTE_ERROR"), ("hang", "waited 2 s for the allreduce")])
def test_an_nccl_failure_aborts_and_raises(fault, message, emulate):
    machine = emulate(2, nccl_fault=fault, healthy_allreduces=1)
    with pytest.raises(gpuirls.DeviceError, match=message):
        logistic(device="cuda", timeout=2)
    assert all(member.aborted for member in machine.communicators)
    machine.nccl_fault = None
    same_fit(logistic(device="cuda"), logistic())


def test_nccl_that_never_starts_ends_within_the_timeout(emulate, monkeypatch):
    emulate(2)
    never = threading.Event()
    monkeypatch.setattr("gpuirls.comm.nccl.Group.start", lambda *_: never.wait())
    with pytest.raises(gpuirls.DeviceError, match="NCCL did not start.*waited 0.1 s"):
        logistic(device="cuda", timeout=0.1)
    never.set()


def test_without_nccl_the_host_merges_and_the_fit_says_so(emulate):
    emulate(2, nccl=None)
    fit = logistic(device="cuda")
    assert "NCCL is not installed" in fit.summary()
    same_fit(fit, logistic())


@pytest.mark.cuda
def test_two_ranks_with_gpus(record_property):
    record_property("gpus", "emulated")
    on_ranks(
        2,
        """
        from unittest import mock
        from tests.emulator import emulated
        data = table()
        layouts = [
            ({"devices": 4}, "2 ranks on 4 GPUs, NCCL tree", ["cuda:0,1", "cuda:2,3"]),
            ({"devices": 2}, "2 ranks on 2 GPUs, NCCL tree", ["cuda:0", "cuda:1"]),
            ({"visible": (5 - comm.rank,)}, "2 ranks on 2 GPUs, NCCL tree", ["cuda:0", "cuda:0"]),
            ({"devices": 1}, "2 ranks on 1 GPU, MPI tree (ranks share a GPU)", ["cuda:0", "cuda:0"]),
            ({"devices": 4, "nccl": comm.rank and 22703 or None}, "2 ranks on 4 GPUs, MPI tree (NCCL is not installed)", ["cuda:0,1", "cuda:2,3"]),
        ]
        for settings, topology, devices in layouts:
            with emulated(**settings):
                for name in ("logistic", "poisson-factors", "rlm", "gee-ar1"):
                    fit = MODELS[name](share(data, comm), device="cuda", comm=comm)
                    assert (fit.topology, fit.device) == (topology, devices[comm.rank]), (fit.topology, fit.device)
                    same_fit(fit, MODELS[name](data, device="cpu"))
        with emulated(4, memory=2**32 if comm.rank else 200):
            assert "too little free memory" in refusal(lambda: MODELS["logistic"](share(data, comm), device="cuda", comm=comm), gpuirls.DeviceError)
        with emulated(3, taken=(0,)) as machine:
            same_fit(MODELS["rlm"](share(data, comm), device="cuda:1,2", comm=comm), MODELS["rlm"](data, device="cpu"))
            assert machine.contexts == {1 + comm.rank}
        with emulated(2, taken=(1,)), mock.patch("gpuirls.backends.choice._GPU_START", 0), mock.patch("gpuirls.backends.choice._ROW_RATE", 1):
            fit = MODELS["logistic"](share(data, comm), comm=comm)
            assert fit.device == "cpu" and "GPU 1 could not be opened" in fit.topology
        with emulated(2, slices=True):
            fit = MODELS["logistic"](share(data, comm), device="cuda", comm=comm)
            assert fit.topology == "2 ranks on 2 GPUs, MPI tree (NCCL does not join slices of one card)"
        with emulated(comm.rank):
            assert "No GPU" in refusal(lambda: MODELS["logistic"](share(data, comm), device="cuda", comm=comm), gpuirls.DeviceError)
        """,
    )
