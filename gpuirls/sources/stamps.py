"""Cheap marks of the data as a fit saw it. A fit keeps the caller's data, not a copy, and reads it again later."""

import zlib
from collections.abc import Hashable, Mapping

import numpy as np

from gpuirls.arrays import Array, current_gpu, on_host
from gpuirls.errors import Warn, listing

Stamps = dict[str, Hashable]  # a column, an array or a file, by the name that messages give it -> its stamp

# Reading all of a larger array would add a sixth to its fit, so evenly spaced rows stand for it. They do for any on a GPU.
CHECKED_WHOLE = 2**20  # values
SAMPLED_ROWS = 1024
_LANES = 1021  # a prime, so that no regular reordering of the rows leaves every lane's sum as it was


def _checksum(array: np.ndarray) -> int:
    """A CRC is several times slower than memory, so it is taken of the words' sums by lane."""
    raw = array.ravel(order="K").view(np.uint8)
    whole = len(raw) - len(raw) % (8 * _LANES)
    if not whole:
        return zlib.crc32(raw.data)
    lanes = raw[:whole].view(np.uint64).reshape(-1, _LANES).sum(axis=0)
    return zlib.crc32(raw[whole:].data, zlib.crc32(lanes.data))


def of_array(array: Array, sampled: bool = False) -> Hashable:
    on_gpu = not isinstance(array, np.ndarray)
    rows = array[:: len(array) // SAMPLED_ROWS + 1] if sampled or on_gpu or array.size > CHECKED_WHOLE else array
    if on_gpu and rows.ndim == 2:  # only each row's sum leaves the device
        with current_gpu(rows.device.id):
            rows = rows.view(f"u{rows.itemsize}").sum(axis=1)
    return array.shape, _checksum(on_host(rows))


def warn_of_changes(then: Mapping[str, Hashable], now: Mapping[str, Hashable], warn: Warn) -> None:
    """Only what was read both times is compared."""
    if changed := [name for name in now if name in then and then[name] != now[name]]:
        warn(
            UserWarning(
                f"The data has changed since the fit ({listing(changed)}), and these values are for the data as it is "
                "now. Fit again, or pass the data that you mean."
            )
        )
