import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torch_riukf.tables.times import times_from_array


@pytest.mark.parametrize("dtype", ["M8[D]", "M8[s]", "M8[10ms]", "M8[us]", "M8[ns]", str])
def test_dates_give_the_same_seconds_in_any_dtype(dtype):
    stamps = np.array(["", "1970-01-02", "1970-01-04"], dtype)
    times = times_from_array(stamps, notes=[]).in_seconds()
    assert times.are_dates
    assert times.origin == 86_400
    assert_array_equal(times.offsets, [np.nan, 0, 172_800])


def test_dates_beyond_the_range_of_nanoseconds():
    times = times_from_array(np.array(["1000-01-01", "1400-01-01"], "M8[D]"), notes=[])
    assert times.in_seconds().offsets.tolist() == [0, 146_097 * 86_400]
