"""Spreadsheets with a sheet for each sensor, or with merged header cells."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.io.helpers import assert_sensors_match, sensor_frame
from torch_riukf.io import read_imu


def test_spreadsheets(recording, sensors, tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "sheets.xlsx") as book:
        pd.DataFrame({"property": ["model"]}).to_excel(book, sheet_name="Metadata")
        for name, values in sensors.items():
            sensor_frame(recording.time, values).to_excel(book, sheet_name=name, index=False)
    assert_sensors_match(read_imu(tmp_path / "sheets.xlsx"), recording)

    dates = [datetime(1970, 1, 2) + timedelta(milliseconds=10 * k) for k in range(300)]
    columns = pd.MultiIndex.from_product([list(sensors), list("xyz")])
    table = pd.DataFrame(np.hstack(list(sensors.values())), dates, columns)
    table.to_excel(tmp_path / "merged.xlsx", startrow=2, startcol=1)
    assert_sensors_match(read := read_imu(tmp_path / "merged.xlsx"), recording)
    assert read.time[0] == 86_400
