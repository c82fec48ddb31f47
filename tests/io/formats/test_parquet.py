"""Parquet files with plain columns, structs or lists."""

import pandas as pd
import pytest

from tests.io.helpers import STAMPS, START, assert_sensors_match
from torch_riukf.io import read_imu


@pytest.mark.parametrize("layout", ["flat", "structs", "lists"])
def test_parquet(layout, recording, sensors, tmp_path):
    pytest.importorskip("pyarrow")
    columns = {
        "flat": {f"{n}_{a}": x[:, k] for n, x in sensors.items() for k, a in enumerate("xyz")},
        "structs": {n: [dict(zip("xyz", v, strict=True)) for v in x] for n, x in sensors.items()},
        "lists": {name: list(values) for name, values in sensors.items()},
    }[layout]
    index = pd.to_datetime(STAMPS + 1, utc=True).tz_convert("Asia/Tokyo")
    pd.DataFrame(columns, index).to_parquet(tmp_path / "log.parquet", row_group_size=250)
    assert_sensors_match(read := read_imu(tmp_path / "log.parquet"), recording)
    assert read.time[0] == START / 1e9
