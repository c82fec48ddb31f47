"""Time columns under any name, sample counters and stated rates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.io.helpers import PLAIN_NAMES, assert_read_cleanly, ticks
from torch_riukf.io import FileError, read_imu


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("Horodatage", None),
        ("device_clock", ticks(10)),
        ("rxTimeUs", ticks(10_000)),
        ("Packet,whatever", [f"{k},{k / 100}" for k in range(300)]),
        ("loop_time,Zeitpunkt", [f"{k % 3},{k / 100}" for k in range(300)]),
        ("Week,TOW,UTC Hour,UTC Minute", [f"2000,{k / 100},," for k in range(300)]),
        ("UTC Hour,UTC Minute,UTC Second,TOW", [f"1,2,{k // 100},{k / 100}" for k in range(300)]),
        ("micros", ticks(10_000, 2**32 - 10**6, 2**32)),
        ("// Update Rate: 100.0Hz\nSampleTimeFine", ticks(100, 12345)),
        (
            "// Update Rate: 100.0Hz\nCounter,SampleTimeFine",
            [f"{k}," for k in ticks(1, 65500, 2**16)],
        ),
        ("# baud rate 115200, sampled at 0.1 kHz\nremark", ["ok"] * 300),
        ("Sampling period (ms),10\nindex", ticks(1)),
        ("% fs = 100\nn", ticks(1)),
    ],
)
def test_time_under_any_name_or_a_stated_rate(header, stamps, recording, table, save):
    read = read_imu(save(table(recording, f"{header},{PLAIN_NAMES}", stamps=stamps, field=False)))
    assert_read_cleanly(read, recording)


def test_a_counter_shows_lost_samples(recording, table, save):
    lines = table(
        recording, f"// Sample rate: 100 Hz\nCounter,{PLAIN_NAMES}", stamps=ticks(1, 7), field=False
    )
    read = read_imu(save(lines[:101] + lines[104:]))
    assert_allclose(read.time, np.delete(recording.time, [100, 101, 102]), atol=1e-12)


@pytest.mark.parametrize("remark", ["cutoff frequency: 42 Hz", "fs=100, log rate: 50 Hz"])
def test_a_rate_that_is_not_clear_is_asked_for(remark, recording, table, save):
    with pytest.raises(FileError, match="--rate"):
        read_imu(
            save(table(recording, f"# {remark}\nn,{PLAIN_NAMES}", stamps=ticks(1), field=False))
        )
