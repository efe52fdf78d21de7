"""NCCL's groups are reused, freed and abandoned safely, and a wait in one sees that its fit was cancelled."""

import threading
from concurrent.futures import CancelledError

import pytest

import gpuirls
from gpuirls.backends.cuda import runtime
from gpuirls.backends.cuda.placement import place
from gpuirls.comm import nccl
from gpuirls.ranks import Comm
from tests.backends.test_cuda_fits import logistic
from tests.support import PATIENCE, same_fit, until


class Interrupted(Comm):
    """A lone rank whose waits end in `error` once `condition` holds."""

    def __init__(self, error, condition):
        self._error, self._condition = error, condition

    def require_wanted(self):
        if self._condition():
            raise self._error


def group_for(comm, device, timeout=PATIENCE):
    placement = place(comm, device)
    return nccl.connect(comm, [runtime.gpu(index) for index in placement.indices], placement.layout, True, timeout)


def live_gpus(machine):
    return sorted(member.gpu for member in machine.communicators if not member.aborted)


def is_connecting(machine):
    return any(member.in_a_call for member in machine.communicators)


def require_freed_safely(machine):
    until(lambda: not live_gpus(machine))
    assert not [misuse for member in machine.communicators for misuse in member.misuses]


@pytest.mark.parametrize("error", [gpuirls.DeviceError, CancelledError, KeyboardInterrupt])
def test_an_abandoned_start_is_aborted_only_when_it_has_left_nccl(error, emulate):
    machine, threads = emulate(2, nccl_fault="connect"), set(threading.enumerate())
    times_out = error is gpuirls.DeviceError
    comm = Comm() if times_out else Interrupted(error, lambda: is_connecting(machine))
    with pytest.raises(error):
        group_for(comm, "cuda", timeout=1 if times_out else PATIENCE)
    until(lambda: len(set(threading.enumerate()) - threads) == 1)  # the abort has been asked for, and the start remains
    assert is_connecting(machine) and live_gpus(machine) == [0, 1]
    machine.unblock.set()
    require_freed_safely(machine)


@pytest.mark.parametrize("healthy", [0, 1], ids=["at the start", "in a sweep"])
def test_a_cancellation_ends_a_hung_allreduce(healthy, emulate):
    machine = emulate(2, nccl_fault="hang", healthy_allreduces=healthy)
    comm = Interrupted(CancelledError, lambda: machine.healthy_allreduces < 0)
    with pytest.raises(CancelledError):
        logistic(device="cuda", comm=comm, timeout=PATIENCE)
    require_freed_safely(machine)
    machine.nccl_fault = None
    same_fit(logistic(device="cuda"), logistic(device="cpu"))


def test_a_fit_that_was_cancelled_does_not_stop_the_next_on_its_group(emulate):
    machine, cancelled = emulate(2), threading.Event()
    earlier = Interrupted(CancelledError, cancelled.is_set)
    logistic(device="cuda", comm=earlier)
    cancelled.set()
    logistic(device="cuda")
    assert len(machine.communicators) == 2


def test_a_new_group_frees_the_idle_ones_on_its_gpus(emulate):
    machine = emulate(4)
    for options, expected in [
        ({"device": "cuda:0,1"}, [0, 1]),
        ({"device": "cuda:2,3"}, [0, 1, 2, 3]),
        ({"device": "cuda:1,2"}, [1, 2]),
        ({"device": "cuda:1,2", "reduce": "native"}, [1, 2]),
    ]:
        logistic(**options)
        assert live_gpus(machine) == expected


def test_a_group_is_not_freed_under_a_fit_that_still_runs(emulate):
    machine, running = emulate(3), Comm()
    group = group_for(running, "cuda:0,1")
    logistic(device="cuda:1,2")
    assert group.alive and live_gpus(machine) == [0, 1, 1, 2]
