"""The histogram that selects a median. Non-negative doubles order as their bits do, so bins are ranges of integers."""

BINS = 1024  # the first and last take what falls outside the bracket
EMPTY = 2**63 - 1


def bin_of(key: int, low: int, shift: int) -> int:
    return 0 if key < low else min(((key - low) >> shift) + 1, BINS - 1)
