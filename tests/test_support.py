"""The comparison that most tests rest on does not go blind."""

import numpy as np
import pytest

from tests.support import close


@pytest.mark.parametrize(
    "found, expected",
    [
        ([5, np.inf], [1, np.inf]),
        ([1, -np.inf], [1, np.inf]),
        ([1, 2], [1, np.nan]),
        ([1, np.nan], [1, 2]),
        ([np.nan], [np.nan]),
        ([1e6, 2e-3], [1e6, 1e-3]),
        ([1], [1, 1]),
        ([], []),
    ],
)
def test_close_refuses(found, expected):
    with pytest.raises(AssertionError):
        close(found, expected)


def test_close_allows_rounding_in_a_value_that_should_be_zero():
    close([3, 2, 1e-12, np.nan, -np.inf], [3, 2, 0, np.nan, -np.inf])
