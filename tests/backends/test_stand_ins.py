"""The stand-ins must be no more forgiving than the installed CuPy, or the emulated tests prove nothing."""

import ast
import importlib
import importlib.util
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.emulator import API, arrays, nccl
from tests.support import ROOT

pytestmark = pytest.mark.cuda
HELPERS = {"Stream.flush", "Event.finish"}  # the stand-ins' own
VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
PROPERTIES = {"cupy.cuda.Device": ["id"], "cupy.cuda.Stream": ["ptr"]}


def real_parameters(thing):
    """From its signature or, for Cython, from the first line of its docstring."""
    name = getattr(thing, "__name__", "")
    for line in (thing.__doc__ or "").splitlines()[:1]:
        if match := re.match(rf"[\w.]*{name}\((.*)\)", line):
            parts = [
                re.sub(r"[:=].*", "", part).split()[-1]
                for part in re.sub(r"\(.*?\)", "", match[1]).split(",")
                if part.strip()
            ]
            return [part for part in parts if part not in ("self", "*", "/")]
    try:
        return [name for name in inspect.signature(thing).parameters if name != "self"]
    except ValueError:
        return []


def from_source(module, name):
    """For a module that cannot be imported without cuBLAS."""
    source = Path(importlib.util.find_spec("cupy").origin).parent.parent / module
    function = next(node for node in ast.parse(source.read_text()).body if getattr(node, "name", "") == name)
    return [argument.arg for argument in function.args.args]


def compare(label, ours, theirs):
    parameters = [p for p in inspect.signature(ours).parameters.values() if p.name != "self" and p.kind not in VARIADIC]
    positional = [p.name for p in parameters if p.kind != p.KEYWORD_ONLY]
    assert positional == theirs[: len(positional)], label
    assert {p.name for p in parameters} <= set(theirs), label


@pytest.mark.parametrize("module", API)
def test_names_and_signatures_are_the_real_ones(module):
    sources = {"cupy.cublas": "cupy/cublas.py", "cupyx.scipy.linalg": "cupyx/scipy/linalg/_solve_triangular.py"}
    for name, ours in API[module].items():
        if module in sources:
            compare(name, ours, from_source(sources[module], name))
            continue
        theirs = getattr(pkgutil.resolve_name(module), name)
        if isinstance(ours, int) and name != "available":
            assert ours == theirs
        elif isinstance(getattr(ours, "__wrapped__", None), np.ufunc):
            assert callable(theirs)
        elif inspect.isclass(ours) and not issubclass(ours, Exception):
            members = {
                member: value for member, value in vars(ours).items() if member[0] != "_" or member == "__call__"
            }
            for member in [
                *members,
                *PROPERTIES.get(f"{module}.{name}", []),
                *(arrays.METHODS if name == "ndarray" else ()),
            ]:
                if f"{name}.{member}" not in HELPERS:
                    assert hasattr(theirs, member) or member in vars(theirs.null), f"{name}.{member}"
                    if inspect.isfunction(members.get(member)):
                        compare(f"{name}.{member}", members[member], real_parameters(getattr(theirs, member)))
            if name in ("Stream", "Event", "RawModule", "NcclCommunicator"):
                compare(name, ours, real_parameters(theirs))
        elif inspect.isfunction(ours):
            compare(name, ours, real_parameters(theirs))


def test_every_nvml_call_exists():
    import pynvml

    calls = {name for path in ROOT.glob("[gb]*/**/*.py") for name in re.findall(r"\.(nvml[A-Z]\w+)", path.read_text())}
    assert len(calls) > 8 and all(callable(getattr(pynvml, name)) for name in calls)


def test_host_arrays_and_the_wrong_device_are_rejected(emulate):
    emulate(2)
    cupy = sys.modules["cupy"]
    array = cupy.zeros(3)
    for mixed in (
        lambda: array + np.ones(3),
        lambda: np.asarray(array),
        lambda: cupy.linalg.qr(np.eye(3)),
        lambda: array[np.arange(2)],
    ):
        with pytest.raises(TypeError):
            mixed()
    stream = cupy.cuda.Stream()
    with cupy.cuda.Device(1):
        with pytest.raises(ValueError, match="device 0"):
            array + 1
        with pytest.raises(RuntimeError, match="InvalidResourceHandle"), stream:
            pass


def test_a_launch_rejects_host_arrays(emulate):
    from gpuirls.backends.cuda import runtime
    from gpuirls_kernels.cuda import sums

    emulate()
    with runtime.gpu(0) as gpu, pytest.raises(TypeError, match="device arrays"):
        gpu.launch(sums.pack(), 1, 1, np.zeros(1), gpu.xp.zeros(1))


def test_nccl_rejects_what_would_hang_or_crash(emulate):
    emulate(2)
    cupy, identity, members, buffers = sys.modules["cupy"], nccl.get_unique_id(), [], []
    nccl.groupStart()
    for rank in range(2):
        with cupy.cuda.Device(rank):
            members.append(nccl.NcclCommunicator(2, identity, rank))
            buffers.append(cupy.zeros(4))
    nccl.groupEnd()
    host = np.zeros(4)
    for member, address, message in (
        (0, buffers[0].data.ptr, "outside a group"),
        (0, host.ctypes.data, "not memory of this device"),
        (1, buffers[1].data.ptr, "current device"),
    ):
        with pytest.raises(nccl.NcclError, match=message):
            members[member].allReduce(address, address, 4, nccl.NCCL_FLOAT64, nccl.NCCL_SUM, 0)


def test_the_real_cupy_loads_with_no_writable_home(tmp_path):
    environment = {"HOME": "/dev/null/home", "GPUIRLS_CACHE": str(tmp_path)}
    program = "from gpuirls.arrays import load_cupy; load_cupy()"
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert (tmp_path / "cupy").is_dir()
