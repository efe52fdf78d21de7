import contextlib
import functools
import os

import pytest

from .emulator import emulated

os.environ.setdefault("MPLBACKEND", "Agg")


@functools.cache
def real_gpus():
    try:
        import cupy

        return cupy.cuda.runtime.getDeviceCount()
    except Exception:
        return 0


def pytest_report_header():
    return f"cuda tests: on {real_gpus()} GPU(s)" if real_gpus() else "cuda tests: emulated, as there is no GPU"


def pytest_collection_modifyitems(items):
    real_gpus()  # before any stand-in takes CuPy's name
    for item in items:
        if "cuda" in item.fixturenames or "emulate" in item.fixturenames:
            item.add_marker(pytest.mark.cuda)


@pytest.fixture
def emulate():
    """Starts an emulated node, whether or not this one has GPUs."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **settings: stack.enter_context(emulated(*args, **settings))


@pytest.fixture
def cuda(emulate):
    """The `device` for some GPUs: real ones if there are enough, and emulated ones if not."""

    def devices(count=1):
        if real_gpus() < count:
            emulate(count)
        return "cuda:" + ",".join(map(str, range(count)))

    return devices
