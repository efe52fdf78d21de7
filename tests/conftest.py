import collections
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
    return f"GPUs found: {real_gpus()}"


def pytest_terminal_summary(terminalreporter):
    reports = [report for outcome in ("passed", "failed") for report in terminalreporter.stats.get(outcome, [])]
    places = collections.Counter(dict(report.user_properties).get("gpus") for report in reports)
    if places["real"] or places["emulated"]:
        terminalreporter.write_line(f"CUDA tests: {places['real']} on real GPUs, {places['emulated']} emulated")


def pytest_collection_modifyitems(items):
    real_gpus()  # before any stand-in takes CuPy's name
    for item in items:
        if "cuda" in item.fixturenames or "emulate" in item.fixturenames:
            item.add_marker(pytest.mark.cuda)


@pytest.fixture
def emulate(request):
    """Starts an emulated node, whether or not this one has GPUs."""

    def start(*args, **settings):
        request.node.user_properties.append(("gpus", "emulated"))
        return stack.enter_context(emulated(*args, **settings))

    with contextlib.ExitStack() as stack:
        yield start


@pytest.fixture
def cuda(request, emulate):
    """The `device` for up to `count` GPUs: real ones if there are at least `least`, and emulated ones if not."""

    def devices(count=1, least=1):
        if real_gpus() >= least:
            request.node.user_properties.append(("gpus", "real"))
            count = min(count, real_gpus())
        else:
            emulate(count)
        return "cuda:" + ",".join(map(str, range(count)))

    return devices
