"""Arrays that may be in the host's memory or in a GPU's."""

import os
import sys
import tempfile
from functools import cache as cached
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from gpuirls.errors import DeviceError, first_line
from gpuirls_kernels import cache

Array: TypeAlias = Any  # NumPy's or CuPy's; CuPy publishes no types

INSTALL_CUDA = 'Install the extra for your driver\'s CUDA version: pip install ".[cuda12]" or ".[cuda13]".'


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


def on_host(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.get()


def converted(array: Array, dtype: DTypeLike, order: Literal["C", "K"]) -> Array:
    """In this type and order ("K" for any), on the same device. It is a copy only if it must be."""
    if isinstance(array, np.ndarray):
        return np.require(array, dtype, ["A", "C"] if order == "C" else ["A"])
    with array.device:
        return array.astype(dtype, order=order, copy=False)


def take_rows(array: Array, rows: slice | np.ndarray) -> Array:
    if isinstance(array, np.ndarray) or isinstance(rows, slice):
        return array[rows]
    with array.device:
        return array[load_cupy().asarray(rows)]
