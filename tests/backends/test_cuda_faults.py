"""GPUs that are taken, full, old or failing, and where device="auto" goes."""

import re
import sys

import numpy as np
import pytest
import scipy.stats

import gpuirls
from gpuirls.backends import choice
from gpuirls.backends.basis import Basis
from gpuirls.backends.choice import Workload
from gpuirls.backends.cuda import opening
from gpuirls.backends.cuda.placement import place
from gpuirls.design.block import Block
from gpuirls.design.local_rows import LocalRows
from gpuirls.ranks import Comm
from tests.backends.test_cuda_fits import logistic
from tests.support import MODELS, on_ranks, same_fit, table


@pytest.fixture
def worth_gpus(monkeypatch):
    """Any fit seems long enough for "auto" to want every GPU, and NCCL."""
    monkeypatch.setattr(choice, "_ROW_RATE", 1e-3)
    monkeypatch.setattr(opening, "_SMALL_SUMS", 0)


@pytest.mark.parametrize("device, own", [("cuda:1", {1}), ("cuda:2,1", {1, 2})])
@pytest.mark.parametrize("name", ["poisson-factors", "rlm", "gee-ar1", "mle"])
def test_a_fit_opens_only_its_own_gpus(name, device, own, emulate):
    machine = emulate(3, taken=(0,))
    same_fit(MODELS[name](table(), device=device), MODELS[name](table(), device="cpu"), 1e-6)
    assert machine.contexts == own


def test_an_input_on_one_gpu_opens_no_other(emulate):
    machine, cupy = emulate(2, taken=(0,)), sys.modules["cupy"]
    data = table()
    cupy.cuda.runtime.setDevice(1)
    x, y, weights = (cupy.asarray(data[names].to_numpy(np.float32)) for names in (["a", "b"], "y", "w"))
    del machine.thread.device  # as in a new thread
    assert gpuirls.glm(x, y, weights=weights).device == "cuda:1" and machine.contexts == {1}


def test_the_users_own_device_is_current_again_afterwards(emulate):
    machine = emulate(3)
    sys.modules["cupy"].cuda.runtime.setDevice(2)
    logistic(device="cuda:0,1")
    assert machine.current == 2


UNUSABLE = {
    "taken": ({"taken": (0,)}, "GPU 0 could not be opened.*DevicesUnavailable"),
    "full": ({"memory": 200}, "too little free memory"),
    "too old": ({"capability": (3, 7)}, "could not be given a kernel for sm_37"),
    "no NCCL start": ({"devices": 2, "nccl_fault": "start"}, "NCCL did not start.*SYSTEM_ERROR"),
}


@pytest.mark.parametrize("state", UNUSABLE)
def test_an_unusable_gpu_raises_under_cuda_and_is_passed_over_under_auto(state, emulate, worth_gpus):
    settings, reason = UNUSABLE[state]
    emulate(**settings)
    with pytest.raises(gpuirls.DeviceError, match=reason):
        logistic(device="cuda")
    fit = logistic()
    same_fit(fit, logistic(device="cpu"))
    assert fit.device == ("cuda:0,1" if "NCCL" in state else "cpu")
    assert re.search(reason, fit.topology)


def test_memory_that_is_only_reported_free_is_noticed_at_the_start(emulate, worth_gpus):
    emulate(hidden=2**32 - 1000)
    assert "too little free memory" in logistic().topology


def test_auto_hands_a_users_function_only_the_kind_of_array_that_it_was_given(emulate, worth_gpus):
    emulate()
    data, knots = table(), np.array([1.0, 2.0])
    x, y = data.a.to_numpy(), data.cost.to_numpy()

    def curve(x, b):
        return b[0] + b[1] * np.interp(x, knots - 1, knots)

    def reweight(eta, y):
        return y, scipy.stats.norm.pdf(eta)

    assert logistic().device == "cuda:0"
    assert gpuirls.nls(curve, x, y, start=[0, 1]).device == gpuirls.irls(x, y, reweight).device == "cpu"
    on_gpu = sys.modules["cupy"].asarray(x)
    assert gpuirls.nls(lambda x, b: b[0] + b[1] * x, on_gpu, y, start=[0, 1]).device == "cuda:0"


def workload(rows, columns, threads):
    basis = Basis.plain(columns)
    return Workload.of(LocalRows([Block(np.broadcast_to(0.0, (rows, columns)))], basis.layout, {}), basis, threads)


def test_auto_takes_gpus_only_for_a_fit_that_repays_them():
    assert not workload(2_000_000, 10, threads=2).is_worth_a_gpu
    assert not workload(200_000_000, 10, threads=32).is_worth_a_gpu  # its start and the upload take as long
    assert not workload(2_000_000, 300, threads=16).is_worth_a_gpu  # which took 0.9 s on such a host
    assert workload(1_000_000, 1000, threads=16).is_worth_a_gpu  # and this 3.3 s
    assert workload(200_000_000, 10, threads=2).is_worth_a_gpu
    assert workload(1_000_000, 2000, threads=16).is_worth_a_gpu
    assert [workload(rows, 1000, threads=2).useful_gpus for rows in (400_000, 4_000_000)] == [1, 8]


def test_auto_streams_a_wide_x_and_never_a_narrow_one():
    narrow, wide = workload(10**9, 10, threads=2), workload(10**7, 5000, threads=16)
    assert not narrow.is_worth_streaming(narrow.nbytes) and wide.is_worth_streaming(wide.nbytes)


def test_auto_takes_few_gpus_and_merges_small_sums_without_nccl(emulate, monkeypatch):
    machine = emulate(4)
    monkeypatch.setattr(choice, "_GPU_START", 0)
    assert logistic().device == "cuda:0" and machine.contexts == {0}
    monkeypatch.setattr(choice, "_BYTES_A_GPU", 15_000)
    assert logistic().topology == "2 GPUs, merged on the host (the sums are small)" and not machine.communicators


def test_a_cuda_fault_on_any_gpu_ends_an_allreduce_at_once(emulate):
    emulate(3, nccl_fault="cuda", healthy_allreduces=1)
    with pytest.raises(gpuirls.DeviceError, match="CUDA failed.*IllegalAddress"):
        logistic(device="cuda", timeout=600)


def test_a_cuda_fault_on_one_gpu_is_a_device_error(emulate):
    machine, launches = emulate(), []
    machine.watch = lambda launch: launches.append(1) or (len(launches) > 3 and machine.faulted.add(0))
    with pytest.raises(gpuirls.DeviceError, match="CUDA failed on cuda:0.*IllegalAddress"):
        logistic(device="cuda")


def test_the_timeout_covers_nccls_first_allreduce(emulate, worth_gpus):
    machine = emulate(2, nccl_fault="connect")
    with pytest.raises(gpuirls.DeviceError, match="waited 0.2 s.*NCCL_SOCKET_IFNAME"):
        logistic(device="cuda", timeout=0.2)
    assert "NCCL did not start" in logistic(timeout=0.2).topology and not machine.unblock.is_set()


def test_slices_of_one_card_each_keep_their_own_memory(emulate):
    emulate(2, slices=True)
    placement = place(Comm(), "cuda")
    assert placement.tenants == 1 and not placement.uses_nccl


def test_ranks_compile_a_kernel_once_between_them(tmp_path):
    on_ranks(
        3,
        f"""
        import time
        from gpuirls_kernels import cache

        def make():
            open(f"{tmp_path}/made-{{comm.rank}}", "w").close()
            time.sleep(0.5)
            return b"code"

        comm.barrier()
        assert cache.fetch("kernel", make) == b"code"
        """,
        env={"GPUIRLS_CACHE": str(tmp_path / "cache")},
    )
    assert len(list(tmp_path.glob("made-*"))) == 1
