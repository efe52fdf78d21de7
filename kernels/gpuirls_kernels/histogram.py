"""The histogram that selects a median.

Doubles that are not negative order as their bits do. So a value's key is its bits, read as an integer, and a bin is a
range of integers. A histogram is three lines: each bin's count, its smallest key and its largest.
"""

from typing import NamedTuple

BINS = 1024  # the first and the last take what falls outside the bracket
COUNTS, SMALLEST, LARGEST = 0, BINS, 2 * BINS  # where the lines start
HISTOGRAM_SIZE = 3 * BINS
NO_KEY = 2**63 - 1  # the smallest key of an empty bin


class Binning(NamedTuple):
    low: int  # the first key of the second bin
    width_bits: int  # a bin holds 2^width_bits keys


def bin_of(key: int, binning: Binning) -> int:
    if key < binning.low:
        return 0
    return min(((key - binning.low) >> binning.width_bits) + 1, BINS - 1)
