"""Arrays that may be in the host's memory or in a GPU's."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from functools import cache as cached
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpuirls.columns import Columns
from gpuirls.errors import DeviceError, first_line
from gpuirls_kernels import cache

Array: TypeAlias = Any  # NumPy's or CuPy's; CuPy publishes no types
Numbers: TypeAlias = Any  # one number for a lone fit, or an array with one for each member of a batch
Given: TypeAlias = Any  # whatever a user passed for some numbers

INSTALL_CUDA = 'Install the extra for your driver\'s CUDA version: pip install ".[cuda12]" or ".[cuda13]".'
_CUDA_MEMORY = (2, 13)  # DLPack's codes for device and managed memory


@cached
def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="gpuirls-")


def load_cupy() -> ModuleType:
    """Every use of CuPy starts here."""
    # CuPy makes its cache folder as it is imported, and fails if the home is read-only, as in a container.
    if "cupy" not in sys.modules and not os.access(os.path.expanduser("~"), os.W_OK):
        os.environ.setdefault("CUPY_CACHE_DIR", str(Path(cache.folder() or scratch_folder().name, "cupy")))
    try:
        import cupy
    except (ImportError, OSError) as error:
        reason = first_line(error)
        raise DeviceError(f"The CUDA backend needs CuPy, which did not load ({reason}). {INSTALL_CUDA}") from None
    return cupy


@contextlib.contextmanager
def current_gpu(index: int) -> Iterator[None]:
    """Use this, and never CuPy's `with device:`, which always goes back to the device before.

    In a new thread that is GPU 0, and going there opens it: that takes half a gigabyte, or fails if another process has
    it. So this goes back only to a device that the thread had already opened.
    """
    cuda = load_cupy().cuda
    before = cuda.runtime.getDevice()
    had_context = bool(cuda.driver.ctxGetCurrent())
    if before != index or not had_context:
        cuda.runtime.setDevice(index)
    try:
        yield
    finally:
        if before != index and had_context:
            cuda.runtime.setDevice(before)


def from_gpu_memory(value: Given) -> Given:
    """A CuPy view of what any library holds on a GPU. Anything else stays as it is."""
    if isinstance(value, np.ndarray) or is_on_gpu(value):  # CuPy takes over a millisecond to name its DLPack device
        return value
    if hasattr(value, "to_cupy"):  # cuDF, whose gaps need a type that has NaN
        return value.to_cupy(dtype=float, na_value=np.nan)
    kind, index = value.__dlpack_device__() if hasattr(value, "__dlpack_device__") else (None, 0)
    if kind in _CUDA_MEMORY:
        with current_gpu(index):
            return load_cupy().from_dlpack(value)
    return load_cupy().asarray(value) if hasattr(value, "__cuda_array_interface__") else value


def is_on_gpu(value: Given) -> bool:
    """Whether it is a CuPy array. If CuPy has not been imported, there are none."""
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def from_any_memory(value: Given) -> Given:
    """What is on a GPU, as a NumPy array or, from cuDF, as its pandas twin. Anything else stays as it is."""
    if hasattr(value, "to_cupy"):
        return value.to_pandas()
    value = from_gpu_memory(value)
    return on_host(value) if is_on_gpu(value) else value


def on_host(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    if isinstance(array, Columns):
        return array.gathered()
    with current_gpu(array.device.id):  # the copy is queued on the current device's stream, behind its kernels
        return array.get()


def converted(array: Array, dtype: DTypeLike, order: Literal["C", "K"]) -> Array:
    """In this type and order ("K" for any), on the same device. It is a copy only if it must be."""
    if isinstance(array, np.ndarray):
        return np.require(array, dtype, ["A", "C"] if order == "C" else ["A"])
    with current_gpu(array.device.id):
        return array.astype(dtype, order=order, copy=False)


def take_rows(array: Array, rows: slice | np.ndarray) -> Array:
    if isinstance(rows, slice) or isinstance(array, Columns):
        return array[rows]
    if isinstance(array, np.ndarray):  # `take` is the quicker, but would first copy an array that has gaps
        if array.flags.c_contiguous:
            return array.take(rows, axis=0)
        return array.T.take(rows, axis=1).T if array.flags.f_contiguous else array[rows]
    with current_gpu(array.device.id):
        return array[load_cupy().asarray(rows)]


def dot(first: Array, second: Array) -> float:
    """Of two vectors. On a GPU it avoids cuBLAS, which may not be installed."""
    return float(first @ second if isinstance(first, np.ndarray) else (first * second).sum())
