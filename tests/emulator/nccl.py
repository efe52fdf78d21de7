"""A stand-in for CuPy's NCCL. Where the real one would hang or corrupt memory, this raises."""

import ctypes
import os

import numpy as np

from .machine import State

available = True
NCCL_FLOAT64, NCCL_SUM = 8, 0
_queued = None


class NcclError(RuntimeError):
    pass


def get_version():
    if State.machine.nccl is None:
        raise RuntimeError("libnccl.so.2: cannot open shared object file")
    return State.machine.nccl


def get_unique_id():
    return os.urandom(128)


def groupStart():
    global _queued
    _queued = []


def groupEnd():
    global _queued
    calls, _queued = _queued, None
    State.machine.open(State.machine.current)
    for member, *_ in calls:
        member.in_a_call = True
    try:
        if calls:
            _allreduce(calls)
    finally:
        for member, *_ in calls:
            member.in_a_call = False


def allgather(values):
    """Between processes. A test on Dask's workers puts another in its place."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.allgather(values)


def _everyone(values, size):
    """Every rank's value, from other processes too where the communicator spans them."""
    if len(values) < size:
        values = [value for own in allgather(values) for value in own]
    if sorted(value[0] for value in values) != list(range(size)):
        raise NcclError("NCCL_ERROR_INVALID_USAGE: each rank must call exactly once")
    return sorted(values, key=lambda value: value[0])


def _allreduce(calls):
    machine, first = State.machine, calls[0][0]
    machine.events.append(("allreduce", len(calls)))
    machine.healthy_allreduces -= 1
    if machine.nccl_fault == "connect":
        machine.unblock.wait()
        raise NcclError("NCCL_ERROR_SYSTEM_ERROR: connection timed out")
    if machine.nccl_fault and machine.healthy_allreduces < 0:
        for member, *_ in calls:
            member.stream.stuck = member.failed = True
        if machine.nccl_fault == "cuda":  # the last GPU's fault holds up the others
            machine.faulted.add(calls[-1][0].device)
        return
    ranks = _everyone(
        [(member.rank, member.identity, member.gpu, send.copy()) for member, send, *_ in calls], first.size
    )
    if len({identity for _, identity, _, _ in ranks}) > 1 or len({len(data) for *_, data in ranks}) > 1:
        raise NcclError("NCCL_ERROR_INVALID_USAGE: the ranks differ in id or in count")
    if len({gpu for _, _, gpu, _ in ranks}) < len(ranks):
        raise NcclError("NCCL_ERROR_INVALID_USAGE: Duplicate GPU detected")
    for _, _, receive in calls:
        receive[:] = sum(data for *_, data in ranks)


class NcclCommunicator:
    def __init__(self, ndev, commId, rank):
        machine = State.machine
        if not isinstance(commId, bytes) or len(commId) != 128 or not 0 <= rank < ndev:
            raise NcclError("NCCL_ERROR_INVALID_ARGUMENT: invalid argument")
        if machine.nccl_fault == "start":
            raise NcclError("NCCL_ERROR_SYSTEM_ERROR: unhandled system error")
        self.size, self.identity, self.rank, self.grouped = ndev, commId, rank, _queued is not None
        self.device, self.gpu = machine.current, machine.visible[machine.current]
        self.algorithm, self.failed, self.aborted, self.stream = os.environ.get("NCCL_ALGO"), False, False, None
        self.in_a_call, self.misuses = False, []
        if ":" in (self.algorithm or "") and machine.nccl < 22400:
            raise NcclError("this version does not know NCCL_ALGO for one collective")
        machine.communicators.append(self)
        if len(self._siblings()) > 1 and not all(member.grouped for member in self._siblings()):
            raise NcclError("one thread made several ranks outside a group, which would deadlock")

    def _siblings(self):
        return [member for member in State.machine.communicators if member.identity == self.identity]

    def allReduce(self, sendbuf, recvbuf, count, datatype, op, stream):
        machine = State.machine
        if self.aborted or (datatype, op) != (NCCL_FLOAT64, NCCL_SUM):
            raise NcclError("NCCL_ERROR_INVALID_ARGUMENT: invalid argument")
        if machine.current != self.device:
            raise NcclError("the current device is not the communicator's")
        if any(machine.holder(address, 8 * count) != self.device for address in (sendbuf, recvbuf)):
            raise NcclError("NCCL_ERROR_INVALID_ARGUMENT: a buffer is not memory of this device")
        self.stream = machine.all_streams.get(stream)
        if stream and getattr(self.stream, "device_id", None) != self.device:
            raise NcclError("NCCL_ERROR_INVALID_ARGUMENT: the stream is not one of this device")
        if _queued is None and len(self._siblings()) > 1:
            raise NcclError("one thread drives several ranks outside a group, which would deadlock")
        call = self, *(np.ctypeslib.as_array((ctypes.c_double * count).from_address(at)) for at in (sendbuf, recvbuf))
        _allreduce([call]) if _queued is None else _queued.append(call)

    def check_async_error(self):
        if self.failed and State.machine.nccl_fault == "error":
            raise NcclError("NCCL_ERROR_REMOTE_ERROR: remote process exited or there was a network error")

    def abort(self):
        """Its caller ignores errors, so what would corrupt memory is recorded."""
        if self.in_a_call:
            self.misuses.append("aborted while another thread was using it")
        if self.aborted:
            self.misuses.append("freed twice")
        self.aborted = True
        if self.stream:
            self.stream.stuck = False
