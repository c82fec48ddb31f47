import math

import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.references import close
from torch_riukf.manifolds import Euclidean

UNIX = 1.7e9


def test_merging_holds_inputs_and_keeps_repeated_and_huge_stamps():
    base = 1_700_000_000_000_000_000
    sensors = {
        "a": (base + np.array([1, 3, 3]), [[1.0], [2.0], [3.0]]),
        "b": (base + np.array([3, 7]), [[4.0], [5.0]]),
    }
    time, ys, us = rk.merge_streams(sensors, {"speed": (base + np.array([2, 4]), [[10.0], [20.0]])})
    assert (time - base).tolist() == [1, 2, 3, 3, 4, 7]
    assert us["dt"].flatten().tolist() == [0, 1, 1, 0, 1, 3]
    assert us["speed"].flatten().tolist() == [10, 10, 10, 10, 10, 20]
    assert ys["a"].nan_to_num(-1).flatten().tolist() == [1, -1, 2, 3, -1, -1]
    assert ys["b"].nan_to_num(-1).flatten().tolist() == [-1, -1, 4, -1, -1, 5]


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (([2, 1], [0, 0]), "never decrease"),
        (([math.nan], [0]), "finite"),
        (([1, 2], [0]), r"values \(n, \.\.\.\)"),
    ],
)
def test_bad_streams(stream, message):
    with pytest.raises(ValueError, match=message):
        rk.merge_streams({"a": stream})


@pytest.mark.parametrize(
    "times",
    [
        UNIX + 0.01 * np.arange(100),  # all become one
        UNIX + np.arange(1000),
        UNIX + 600 * np.arange(10),  # all stay apart, but the steps become 512 and 640
        UNIX + np.zeros(1),
        1e3 * UNIX + 10 * np.arange(100),  # milliseconds
        5e5 + 0.01 * np.arange(100),  # seconds of a GPS week
    ],
)
def test_times_that_float32_has_destroyed_are_refused(times):
    values = np.zeros((len(times), 1))
    rounded, exact = (times.astype(np.float32), values), (times, values)
    for streams in ([{"a": rounded}], [{"b": exact}, {"a": rounded}]):
        with pytest.raises(ValueError, match=r"'a' are torch.float32.*float64"):
            rk.merge_streams(*streams)
    close(rk.merge_streams({"a": exact}).us["dt"][1:, 0], np.diff(times), 0)


def test_times_that_float32_has_moved_get_a_warning():
    times = torch.tensor(5e5 + 0.2 * np.arange(100)).float()
    with pytest.warns(RuntimeWarning, match="steps of 0.0312"):
        rk.merge_streams({"a": (times, torch.zeros(100, 1))})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "times", [0.01 * np.arange(60_000), 86_400.0 * np.arange(1000), [5.0, 5.0, 5.0], [0.0]]
)
def test_float32_times_with_digits_to_spare_are_taken(times):
    merged = rk.merge_streams({"a": (np.float32(times), np.zeros((len(times), 1)))})
    close(merged.time, np.float32(times).astype(float), 0)


def test_a_start_between_whole_stamps_is_not_rounded():
    merged = rk.merge_streams({"a": ([2, 3], [[0.0], [0.0]])}, start=0.5)
    assert merged.us["dt"].flatten().tolist() == [1.5, 1]


def test_unsigned_stamps_that_decrease_are_seen():
    with pytest.raises(ValueError, match="never decrease"):
        rk.merge_streams({"a": (np.uint8([2, 1]), [0, 0])})


def test_inputs_of_a_measurement_are_at_its_own_step_and_finite_elsewhere():
    nan = math.nan
    ranges = [[1.0, 1.0], [2.0, nan], [nan, nan], [4.0, 4.0]]
    own = {"anchor": [7, 8, 9, 6], "variance": [[1.0, 10.0], [2.0, nan], [nan, nan], [4.0, 40.0]]}
    _, _, us = rk.merge_streams(
        {"uwb": ([1, 1, 3, 4], ranges, own), "other": ([0, 2, 5], [[0.0]] * 3)}
    )
    assert us["anchor"].dtype == torch.int64
    assert us["anchor"].tolist() == [7, 7, 8, 8, 8, 6, 6]
    expected = [[1, 10], [1, 10], [2, -1], [2, 10], [2, 10], [4, 40], [4, 40]]
    assert us["variance"].nan_to_num(-1).tolist() == expected


def test_a_stream_with_no_samples_still_gives_its_inputs():
    empty = np.zeros(0), np.zeros((0, 2)), {"variance": np.zeros((0, 2))}
    _, ys, us = rk.merge_streams({"gps": empty, "other": ([0, 1], [[0.0]] * 2)})
    assert ys["gps"].isnan().all()
    assert us["variance"].tolist() == [[1, 1]] * 2


def test_fixes_are_weighed_by_their_own_variances():
    fixes, variances = torch.randn(6, 1).double(), torch.rand(6, 1).double() + 0.01
    merged = rk.merge_streams(
        {"gps": ([0.1, 0.4, 0.4, 0.5, 0.7, 0.9], fixes, {"variance": variances})},
        {"speed": (0.25 * np.arange(5), np.zeros((5, 1)))},
    )
    sensor = rk.Sensor(Euclidean(1), None, lambda x, u: torch.diag_embed(u["variance"]))
    cell = rk.RiUKFCell(rk.Process(Euclidean(1), None, None), {"gps": sensor})
    track = rk.RiUKF(cell, "eager")(rk.Belief([0.0], [[1.0]]), merged.ys, merged.us)
    close(track.mean[-1], (fixes / variances).sum(0) / (1 + (1 / variances).sum()), 1e-12)


@pytest.mark.parametrize(
    ("third", "inputs", "message"),
    [
        ([1.0], None, "by name"),
        ({"variance": [1.0, 2.0]}, None, "a row for each"),
        ({"dt": [1.0]}, None, "named 'dt'"),
        ({"v": [1.0]}, {"v": ([0], [1.0])}, "two inputs are named 'v'"),
        ({}, {"v": ([0], [1.0], {})}, "must be a pair"),
    ],
)
def test_bad_inputs_of_a_measurement(third, inputs, message):
    with pytest.raises(ValueError, match=message):
        rk.merge_streams({"a": ([0], [[0.0]], third)}, inputs)


@pytest.mark.filterwarnings("error")
def test_streams_on_different_clocks_are_warned_of():
    time, values = np.arange(10.0), np.zeros((10, 1))
    with pytest.warns(
        RuntimeWarning, match="'gps' begins at 1.79e.09, long after 'gyro' has ended"
    ):
        rk.merge_streams({"gps": (1.79e9 + time, values)}, {"gyro": (time, values)})
    # Two sensors may be far apart in time if a third stream spans the gap.
    apart = {"indoors": (time, values), "outdoors": (1000 + time, values)}
    rk.merge_streams(apart, {"gyro": (112 * time, values)})
