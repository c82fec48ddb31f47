"""Cells that pandas leaves as text: numbers in other spellings, long stamps and dates."""

import re
import warnings
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_riukf.io.errors import FileError, quote
from torch_riukf.io.recording import Array

Lines = NDArray[np.int64]

_EMPTY = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
_TRUTH_VALUES = {"true": "1", "false": "0"}
_CLOCK = re.compile(
    r"^(?P<date>.*?)[\sT_,]*(?<![\d:])(?:(?P<h>\d+):(?=\d+:)|(?=\d+:\d+[.,]))(?P<m>\d\d?):"
    r"(?P<s>\d\d?)(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[AaPp][Mm])?"
    r"\s*(?:Z|UTC|GMT)?\s*(?P<zone>[-+]\d\d(?::?\d\d)?)?$"
)
_NANOSECONDS = 10**9
_DAY = 86_400 * _NANOSECONDS


def plain_number(cell: object, decimal: str, is_stamp: bool = False) -> str:
    """`cell` spelled as Python spells numbers, if it is one; "nan" if it is empty."""
    text = str(cell).strip().lstrip("'").replace("−", "-")
    if text.casefold() in _EMPTY:
        return "nan"
    # A lone "1,234" is either a thousand or a slip of the decimal mark, except in a rising stamp.
    group = "[.]" if decimal == "," else ","
    grouped = re.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}((?:(?:{group}|[\s'’])\d{{3}})+)([{decimal}]\d+)?", text
    )
    if grouped and (is_stamp or grouped[2] or not re.fullmatch(r"[.,]\d+", grouped[1])):
        text = re.sub(rf"{group}|[\s'’]", "", text)
    elif grouped:
        return "ambiguous"
    return _TRUTH_VALUES.get(text.casefold(), text.replace(",", ".").replace("_", "?"))


def to_numbers(column: pd.Series, decimal: str, name: str, lines: Lines) -> Array:
    if column.dtype.kind in "fiub":
        return column.to_numpy(np.float64)
    numbers = np.empty(len(column))
    for i, cell in enumerate(column.tolist()):
        try:
            numbers[i] = float(plain_number(cell, decimal))
        except ValueError:
            raise FileError(
                f"line {lines[i]}: {quote(cell)} in {name} is not a number with the file's "
                f"decimal mark, {decimal!r}; mend it, or empty the cell"
            ) from None
    return numbers


class Stamps:
    """Reads a time column block by block, as offsets from its first stamp.

    The subtraction is exact, so a 19-digit stamp loses nothing to float64.
    """

    def __init__(self, first: str, decimal: str, date_order: str | None) -> None:
        self.decimal, self.date_order = decimal, date_order
        self.are_dates = ":" in first
        self.origin = Decimal(0)
        try:
            start = Decimal(plain_number(first, decimal, is_stamp=True))
            self.are_long = not start.is_finite() or abs(start) > 1e5
            self.origin = start if self.are_long and start.is_finite() else self.origin
        except ArithmeticError:
            self.are_long = True
        self.first_date: int | None = None
        self.has_days = self.has_zone = False

    def read(self, column: pd.Series, lines: Lines) -> Array:
        """Offsets in the column's own unit, which for dates is the nanosecond."""
        if column.dtype.kind in "fiu":
            return column.to_numpy(np.float64) - float(self.origin)
        if not self.are_dates:
            pairs = zip(column.tolist(), lines.tolist(), strict=True)
            return np.array([self._offset(cell, line) for cell, line in pairs])
        offsets = np.full(len(column), np.nan)
        present = (column.fillna("").str.strip() != "").to_numpy()
        if present.any():
            instants = self._instants(column[present].str.strip(), lines[present])
            if self.first_date is None:
                self.first_date = int(instants[0])
                self.origin = Decimal(self.first_date)
            offsets[present] = instants - self.first_date
        return offsets

    def _offset(self, cell: object, line: int) -> float:
        try:
            if self.decimal == "." and isinstance(cell, str) and cell[-1:].isdigit():
                try:
                    return float(Decimal(cell) - self.origin)
                except InvalidOperation:
                    pass
            return float(Decimal(plain_number(cell, self.decimal, is_stamp=True)) - self.origin)
        except ArithmeticError:
            raise _bad_stamp(cell, line) from None

    def _instants(self, cells: pd.Series, lines: Lines) -> Lines:
        """Nanoseconds since 1970, or since midnight for a clock with no date."""
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", cells.iloc[0]):
            iso = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            if iso.dt.year.between(1900, 2200).all():
                self.has_days = True
                self.has_zone = bool(re.search(r"Z$|:.*[-+]\d", cells.iloc[0]))
                return np.array(iso.dt.as_unit("ns").astype("int64"), dtype=np.int64)

        parts = cells.str.extract(_CLOCK)
        hours, minutes, seconds = (parts[key].fillna("0").astype(float) for key in "hms")
        bad = parts["s"].isna() | (hours > 9999) | (minutes > 59) | (seconds > 60)
        if bad.any():
            raise _bad_stamp(cells[bad].iloc[0], lines[bad.to_numpy()][0])
        half = parts["half"].fillna("").str.lower()
        hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
        clock = ((hours * 60 + minutes) * 60 + seconds).astype("int64") * _NANOSECONDS
        clock += parts["fraction"].fillna("").str.ljust(9, "0").str[:9].astype("int64")
        instants = np.array(clock, dtype=np.int64)
        days = parts[["date", "zone"]].fillna("").reset_index(drop=True)
        for rows in days.groupby(["date", "zone"], sort=False).indices.values():
            date, zone = days.iloc[rows[0]]
            instants[rows] += self._midnight(date, zone, lines[rows[0]])
        return instants

    def _midnight(self, date: str, zone: str, line: int) -> int:
        if not date:
            return 0
        self.has_days, self.has_zone = True, bool(zone)
        numeric = re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2\d{2,4}", date)
        if numeric and self.date_order is None:
            first, second = int(numeric[1]), int(numeric[3])
            if numeric[2] == "." or first > 12 or second > 12:
                self.date_order = "mdy" if second > 12 else "dmy"
            elif first != second:
                raise FileError(
                    f"line {line}: the date {quote(date)} could have the day or the month first; "
                    "give --date-order dmy or --date-order mdy"
                )
        try:
            with warnings.catch_warnings(action="ignore"):  # of how it guessed the format
                day_first = bool(numeric) and self.date_order == "dmy"
                return pd.to_datetime(f"{date} 00:00{zone}", dayfirst=day_first, utc=True).value
        except (ValueError, OverflowError):
            raise _bad_stamp(date, line) from None

    def finish(self, offsets: Array, notes: list[str]) -> None:
        """Say how dates were read, and carry a clock with no date over midnight, in place."""
        if not self.are_dates:
            return
        if self.has_days:
            zone = "" if self.has_zone else ", taking them as UTC since they name no zone"
            notes.append(f"turned dates into Unix seconds{zone}")
            return
        notes.append("the stamps have no date, so time counts from midnight")
        known = np.flatnonzero(np.isfinite(offsets))
        offsets[known[1:]] += _DAY * np.cumsum(np.diff(offsets[known]) < -0.95 * _DAY)


def _bad_stamp(cell: object, line: int) -> FileError:
    return FileError(
        f"line {line}: cannot read {quote(cell)} as a time; mend it, choose another column with "
        "--columns time=NAME, or give --rate HZ to do without"
    )
