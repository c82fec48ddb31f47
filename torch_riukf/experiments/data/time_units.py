"""Converts a time column to seconds, by the user's unit, the header's, or the calendar."""

import re

import numpy as np
import pandas as pd

from torch_riukf.io.headers.names import find_name_unit
from torch_riukf.io.units import find_unit, unit_size
from torch_riukf.tables.times import TimeColumn, times_from_array

SECONDS_PER_UNIT = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
# No IMU counts in these, so its reader does not know them.
_LONG_UNITS = {"h": r"h|hrs?|hours?", "d": r"d|days?"}
_CALENDAR_FORMATS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by number of digits


def stated_seconds(heading: str) -> float | None:
    """Find the unit in the heading of a time column, as in "t [ms]" or "time_ns", in seconds."""
    for name, spelling in _LONG_UNITS.items():
        if re.search(rf"[(\[]\s*(?:{spelling})\s*[)\]]|\w[_ /]+(?:{spelling})$", heading, re.I):
            # "Time of day" names a clock, and no unit.
            return None if re.search(r"of.days?$", heading, re.I) else SECONDS_PER_UNIT[name]
    unit = find_name_unit("time", heading) or find_unit("time", heading)
    return None if unit is None else unit_size("time", unit)


def as_calendar_dates(times: TimeColumn) -> TimeColumn | None:
    """Read numbers such as 20240301 or 20240301125930 as dates, if every one of them is a date."""
    if times.are_dates or not np.isfinite(times.offsets).all() or times.origin % 1:
        return None
    digits = str(int(times.origin) + int(times.offsets[0]))
    if len(digits) not in _CALENDAR_FORMATS or not "1800" <= digits < "2200":
        return None
    distinct, inverse = np.unique(times.offsets, return_inverse=True)
    if (distinct % 1).any() or np.abs(distinct).max() > 1e15:
        return None
    text = (distinct.astype(np.int64) + int(times.origin)).astype(str)
    dates = pd.to_datetime(text, format=_CALENDAR_FORMATS[len(digits)], errors="coerce")
    if dates.hasnans or not (np.char.str_len(text) == len(digits)).all():
        return None
    return times_from_array(dates.to_numpy()[inverse], []).in_seconds()
