"""Parses cells: by pandas, and then numbers in other spellings, long stamps and dates."""

import io
import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_riukf.io.recording import Array
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.layout import SPACES

Lines = NDArray[np.int64]

_EMPTY = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
_EMPTY |= {"<na>", "#na", "#n/a n/a", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"}
_NOT_A_NUMBER = sorted({"NaN", "-NaN", "None", *_EMPTY, *map(str.upper, _EMPTY)})
_TRUTH_VALUES = {"true": "1", "false": "0"}
_CLOCK = re.compile(
    r"^(?P<date>.*?)[\sT_,]*(?<![\d:])(?:(?P<h>\d+):(?=\d+:)|(?=\d+:\d+[.,]))(?P<m>\d\d?):"
    r"(?P<s>\d\d?)(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[AaPp][Mm])?"
    r"\s*(?:Z|UTC|GMT)?\s*(?P<zone>[-+]\d\d(?::?\d\d)?)?$"
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(rf"\d{{1,4}}([-/.])\d\d?\1\d\d?(?:\d\d)?|.*\b{_MONTH}\b.*\d\d", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d{2,4}")
_ADVICE = "mend it, choose another column with --columns time=NAME, or give --rate HZ to do without"
_NANOSECONDS = 10**9
_DAY = 86_400 * _NANOSECONDS


def parse_block(
    text: str,
    lines: Lines,
    separator: str,
    decimal: str,
    width: int,
    used: Collection[int],
    as_text: Collection[int],
) -> pd.DataFrame:
    """The `used` columns of rows that all have `width` cells. Those `as_text` stay as written."""
    try:
        frame = pd.read_csv(  # type: ignore[call-overload]
            io.BytesIO(text.encode()),
            engine="c",
            sep=r"\s+" if separator == SPACES else separator,
            decimal=decimal,
            header=None,
            names=range(width),
            usecols=sorted(set(used)),
            dtype=dict.fromkeys(as_text, object),
            keep_default_na=False,
            na_values={i: _NOT_A_NUMBER for i in used if i not in as_text},
            skipinitialspace=separator != SPACES,
            low_memory=False,
        )
    except (ValueError, OverflowError) as error:
        raise FileError(f"the table is damaged: {error}") from None
    if len(frame) != len(lines):
        raise FileError(f"the table is damaged between lines {lines[0]} and {lines[-1]}")
    return frame


def check_date_order(date_order: str | None) -> None:
    if date_order not in (None, "dmy", "mdy"):
        raise FileError(f"--date-order must be dmy or mdy, not {quote(date_order)}")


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

    def __init__(
        self, first: str, decimal: str, date_order: str | None, advice: str = _ADVICE
    ) -> None:
        self.decimal, self.date_order, self.advice = decimal, date_order, advice
        self.are_dates = ":" in first or bool(_DATE.fullmatch(first))
        self.origin = Decimal(0)
        try:
            start = Decimal(plain_number(first, decimal, is_stamp=True))
            self.are_long = not start.is_finite() or abs(start) > 1e5
            self.origin = start if self.are_long and start.is_finite() else self.origin
        except ArithmeticError:
            self.are_long = True
        self.first_date: int | None = None
        self.has_days = self.has_zone = False

    @staticmethod
    def first_of(cells: Collection[str]) -> str:
        """The first of `cells` that is not empty, or else an empty string."""
        return next((cell.strip() for cell in cells if cell.strip().casefold() not in _EMPTY), "")

    def read(self, column: pd.Series, lines: Lines) -> Array:
        """Offsets in the column's own unit, which for dates is the nanosecond."""
        if column.dtype.kind in "fiu":
            return column.to_numpy(np.float64) - float(self.origin)
        if not self.are_dates:
            if not self.origin and self.decimal == ".":
                with suppress(ValueError):
                    return column.to_numpy(np.float64)
            pairs = zip(column.tolist(), lines.tolist(), strict=True)
            return np.array([self._offset(cell, line) for cell, line in pairs])
        offsets = np.full(len(column), np.nan)
        present = ~column.fillna("").str.strip().str.casefold().isin(_EMPTY).to_numpy()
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
            raise self._bad_stamp(cell, line) from None

    def _instants(self, cells: pd.Series, lines: Lines) -> Lines:
        """Nanoseconds since 1970, or since midnight for a clock with no date."""
        if re.match(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d|$)", cells.iloc[0]):
            iso = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            if iso.dt.year.between(1900, 2200).all():
                self.has_days = True
                self.has_zone = bool(re.search(r"Z$|:.*[-+]\d", cells.iloc[0]))
                return np.array(iso.dt.as_unit("ns").astype("int64"), dtype=np.int64)

        parts = cells.str.extract(_CLOCK)
        if (short := parts["s"].isna()).any():
            parts[short] = cells[short].map(_with_seconds).str.extract(_CLOCK)
        hours, minutes, seconds = (parts[key].fillna("0").astype(float) for key in "hms")
        bad = parts["s"].isna() | (hours > 9999) | (minutes > 59) | (seconds > 60)
        if bad.any():
            raise self._bad_stamp(cells[bad].iloc[0], lines[bad.to_numpy()][0])
        half = parts["half"].fillna("").str.lower()
        hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
        clock = ((hours * 60 + minutes) * 60 + seconds).astype("int64") * _NANOSECONDS
        clock += parts["fraction"].fillna("").str.ljust(9, "0").str[:9].astype("int64")
        instants = np.array(clock, dtype=np.int64)
        days = parts[["date", "zone"]].fillna("").reset_index(drop=True)
        for date in days["date"].unique():
            self._learn_order(date)
        for rows in days.groupby(["date", "zone"], sort=False).indices.values():
            date, zone = days.iloc[rows[0]]
            instants[rows] += self._midnight(date, zone, lines[rows[0]])
        return instants

    def _learn_order(self, date: str) -> None:
        if self.date_order is None and (numeric := _NUMERIC_DATE.fullmatch(date)):
            first, second = int(numeric[1]), int(numeric[3])
            if numeric[2] == "." or first > 12 or second > 12:
                self.date_order = "mdy" if second > 12 else "dmy"

    def _midnight(self, date: str, zone: str, line: int) -> int:
        if not date:
            return 0
        self.has_days, self.has_zone = True, bool(zone)
        numeric = _NUMERIC_DATE.fullmatch(date)
        if numeric and self.date_order is None and int(numeric[1]) != int(numeric[3]):
            raise FileError(
                f"line {line}: the date {quote(date)} could have the day or the month first; "
                "give --date-order dmy or --date-order mdy"
            )
        if numeric and int(numeric[3 if self.date_order == "dmy" else 1]) > 12:
            raise FileError(
                f"line {line}: the date {quote(date)} is not in the order {self.date_order}"
            )
        try:
            with warnings.catch_warnings(action="ignore"):  # of how it guessed the format
                day_first = bool(numeric) and self.date_order == "dmy"
                return pd.to_datetime(f"{date} 00:00{zone}", dayfirst=day_first, utc=True).value
        except (ValueError, OverflowError):
            raise self._bad_stamp(date, line) from None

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

    def _bad_stamp(self, cell: object, line: int) -> FileError:
        return FileError(f"line {line}: cannot read {quote(cell)} as a time; {self.advice}")


def _with_seconds(cell: str) -> str:
    """A date alone, or one with hours and minutes, completed to the second."""
    if ":" not in cell:
        return f"{cell} 00:00:00" if _DATE.fullmatch(cell) else cell
    return re.sub(r"(?<=[\sT])(\d\d?:\d\d)(?![:\d])", r"\1:00", cell, count=1)
