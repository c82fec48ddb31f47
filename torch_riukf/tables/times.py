"""Converts time stamps (numbers, dates or clock times) to offsets from an exact origin."""

import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.numbers import EMPTY_CELLS, LineNumbers, normalize_number

_CLOCK = re.compile(
    r"^(?P<date>.*?)[\sT_,]*(?<![\d:])(?:(?P<h>\d+):(?=\d+:)|(?=\d+:\d+[.,]))(?P<m>\d\d?):"
    r"(?P<s>\d\d?)(?:[.,:](?P<fraction>\d+))?\s*(?P<am_pm>[AaPp][Mm])?"
    r"\s*(?:Z|UTC|GMT)?\s*(?P<zone>[-+]\d\d(?::?\d\d)?)?$"
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d\d?(?:\d\d)?|\d{{4}}-\d\d|.*\b{_MONTH}\b.*\d\d", re.IGNORECASE
)
_COMPACT_DAY = r"([12]\d{3})(0\d|1[012])([0-3]\d)"
# ISO 8601 without some or all of its separators, as in 20240301T125930.
_COMPACT = re.compile(
    rf"^(?:{_COMPACT_DAY}|(\d{{4}})-(\d\d)-(\d\d))[T _-]([012]\d):?([0-5]\d):?([0-6]\d)?(?!\d)"
)
_ISO = r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d|$)|$)"
_MIDNIGHT = r"[T ]00:00(?::00(?:\.0+)?)?$"
_DATE_NAME = re.compile(
    r"(?:^|[\W_])(?:date|datum|day|fecha|jour)(?:$|[\W_])|^(?:utc|gps|local)date", re.I
)
_NUMERIC_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d{2,4}")
_NS_PER_SECOND = 10**9
_NS_PER_DAY = 86_400 * _NS_PER_SECOND
_DEFAULT_ADVICE = "mend it"


@dataclass(frozen=True)
class TimeColumn:
    """A column of time stamps, as offsets from an origin so that long stamps keep every digit.

    Attributes:
        offsets: (rows,) ticks since `origin`, NaN where a cell is empty.
        origin: In ticks. For dates it counts from 1970.
        ticks_per_second: For dates and clock times. It is None for plain numbers, whose tick is
            the column's own unit.
    """

    offsets: NDArray[np.float64]
    origin: Decimal = Decimal(0)
    ticks_per_second: int | None = None

    @property
    def are_dates(self) -> bool:
        return self.ticks_per_second is not None

    def in_seconds(self) -> "TimeColumn":
        """Convert dates and clock times to seconds. Plain numbers keep their own unit."""
        if self.ticks_per_second is None:
            return self
        return TimeColumn(
            self.offsets / self.ticks_per_second, self.origin / self.ticks_per_second, 1
        )


def check_date_order(date_order: str | None) -> None:
    if date_order not in (None, "dmy", "mdy"):
        raise FileError(f"--date-order must be dmy or mdy, not {quote(date_order)}")


def first_nonempty(cells: Iterable[str]) -> str:
    """Return the first cell that is not empty, or an empty string if there is none."""
    return next((cell.strip() for cell in cells if cell.strip().casefold() not in EMPTY_CELLS), "")


def is_date_or_clock(cell: str) -> bool:
    """Tell whether a cell holds a date, a clock time or both."""
    return len(cell) < 60 and bool(
        re.search(r"\d:\d\d", cell) or _DATE.fullmatch(cell) or _COMPACT.match(cell)
    )


def is_clock(cell: str) -> bool:
    """Tell whether a cell holds a clock time with no date."""
    return 0 <= cell.find(":") <= 2


def is_date_name(name: str) -> bool:
    return bool(_DATE_NAME.search(name))


def find_date_column(names: Sequence[str], first_cells: Sequence[str], clock: int) -> int | None:
    """Find the column with the dates for column `clock`, if that holds a clock and no date.

    It must hold dates, and be named so or stand beside the clock. Of several, the nearest wins.
    """
    if not is_clock(first_cells[clock]):
        return None
    candidates = []
    for i, (name, cell) in enumerate(zip(names, first_cells, strict=False)):
        day, is_named = re.sub(_MIDNIGHT, "", cell), is_date_name(name)
        is_date = _DATE.fullmatch(day) or (is_named and re.fullmatch(_COMPACT_DAY, day))
        if is_date and ":" not in day and (is_named or abs(i - clock) == 1):
            candidates.append((not is_named, abs(i - clock), i))
    return min(candidates)[2] if candidates else None


def join_dates(dates: pd.Series, clocks: pd.Series) -> pd.Series:
    """Join the text of a column of dates and a column of clocks. Either one empty gives ""."""
    days = dates.str.strip().str.replace(_MIDNIGHT, "", regex=True)
    is_empty = [each.str.strip().str.casefold().isin(EMPTY_CELLS) for each in (days, clocks)]
    return (days + " " + clocks.str.strip()).mask(is_empty[0] | is_empty[1], "")


def as_text(cells: np.ndarray) -> pd.Series:
    """Write the values of an array `(rows,)` as text. A missing one gives an empty string."""
    return pd.Series(np.where(pd.isna(cells), "", cells.astype(str)), dtype=object)


def times_from_array(
    stamps: np.ndarray,
    notes: list[str],
    date_order: str | None = None,
    advice: str = _DEFAULT_ADVICE,
    *,
    dates: np.ndarray | None = None,
    rows: LineNumbers | None = None,
) -> TimeColumn:
    """Convert an array `(rows,)` of numbers, NumPy times or text, without losing a digit.

    NumPy times keep their own tick, or get one of a second if theirs is longer. Text goes through
    `TimeParser`, which takes `date_order` and `advice`. `dates` belong to a clock in `stamps`, and
    `rows` number the stamps for a message.
    """
    if stamps.dtype.kind == "f":
        return TimeColumn(stamps.astype(np.float64))
    if stamps.dtype.kind not in "mMiu":
        cells = as_text(stamps) if dates is None else join_dates(as_text(dates), as_text(stamps))
        parser = TimeParser(".", date_order, advice, place="row {} (counted from 0)")
        rows = np.arange(len(cells)) if rows is None else rows
        return parser.finish(parser.parse(cells, rows), notes)
    is_known = ~pd.isna(stamps)
    ticks_per_second = None
    if stamps.dtype.kind in "mM":
        stamps = stamps.astype(np.promote_types(stamps.dtype, f"{stamps.dtype.kind}8[s]"))
        tick = np.ones((), stamps.dtype.str.replace("M", "m"))
        ticks_per_second = round(float(np.timedelta64(1, "s") / tick))
    ticks = stamps[is_known].astype(np.int64)
    offsets = np.full(len(stamps), np.nan)
    offsets[is_known] = ticks - ticks[:1]
    return TimeColumn(offsets, Decimal(int(ticks[0]) if len(ticks) else 0), ticks_per_second)


def stamps_with_decimal_point(cells: np.ndarray, times: TimeColumn) -> np.ndarray:
    """Return the text of a time column as it is written, but with a decimal point in numbers."""

    def respell(cell: str, offset: float) -> str:
        exact = times.origin + Decimal(repr(offset))
        for spelling in (cell, cell.replace(",", ".")):
            try:
                if abs(Decimal(spelling) - exact) <= Decimal(repr(abs(offset))) / 10**12:
                    return spelling
            except InvalidOperation:
                continue
        return str(exact)

    if times.are_dates:
        return cells
    return np.array(list(map(respell, cells, times.offsets.tolist())), dtype=object)


class TimeParser:
    """Parses the text of a time column block by block, as offsets from its first stamp.

    The subtraction is exact, so a 19-digit stamp loses nothing to float64. Call `parse` on each
    block, and then `finish` on the joined offsets.

    Args:
        decimal: The file's decimal mark.
        date_order: "dmy" or "mdy", or None to infer it from the dates.
        advice: The end of the message about a stamp that cannot be read.
        first_stamp: It decides whether the column holds numbers or dates. By default it is the
            first cell that `parse` finds not empty.
        place: How a message names a row, given its number.

    Attributes:
        needs_text: Whether `parse` must get the cells as text. It is false once the stamps are
            known to be numbers that are short enough for float64.
    """

    def __init__(
        self,
        decimal: str,
        date_order: str | None,
        advice: str = _DEFAULT_ADVICE,
        first_stamp: str | None = None,
        place: str = "line {}",
    ) -> None:
        self.place = place
        self.decimal, self.date_order, self.advice = decimal, date_order, advice
        self.origin = Decimal(0)
        self.needs_text = True
        self.has_first_stamp = self.are_dates = self.has_days = self.has_zone = False
        self.first_date: int | None = None
        if first_stamp is not None:
            self._set_first_stamp(first_stamp)

    def parse(self, column: pd.Series, lines: LineNumbers) -> NDArray[np.float64]:
        """Parse one block to offsets in the column's own unit, or in nanoseconds for dates."""
        if not self.has_first_stamp:
            if not (stamp := first_nonempty(column)):
                return np.full(len(column), np.nan)
            self._set_first_stamp(stamp)
        if column.dtype.kind in "fiu":
            return column.to_numpy(np.float64) - float(self.origin)
        if not self.are_dates:
            if not self.origin and self.decimal == ".":
                with suppress(ValueError):
                    return column.to_numpy(np.float64)
            pairs = zip(column.tolist(), lines.tolist(), strict=True)
            return np.array([self._parse_number(cell, line) for cell, line in pairs])
        offsets = np.full(len(column), np.nan)
        present = ~column.fillna("").str.strip().str.casefold().isin(EMPTY_CELLS).to_numpy()
        if present.any():
            instants = self._parse_dates(column[present].str.strip(), lines[present])
            if self.first_date is None:
                self.first_date = int(instants[0])
                self.origin = Decimal(self.first_date)
            offsets[present] = instants - self.first_date
        return offsets

    def finish(self, offsets: NDArray[np.float64], notes: list[str]) -> TimeColumn:
        """Make the column from the offsets of all blocks, and note how dates were read.

        A clock with no date gains a day each time that it passes midnight. This changes `offsets`.
        """
        if not self.are_dates:
            return TimeColumn(offsets, self.origin)
        if self.has_days:
            zone = "" if self.has_zone else ", taking them as UTC since they name no zone"
            notes.append(f"turned dates into Unix seconds{zone}")
        else:
            notes.append("the stamps have no date, so time counts from midnight")
            known = np.flatnonzero(np.isfinite(offsets))
            passes_midnight = np.diff(offsets[known]) < -0.95 * _NS_PER_DAY
            offsets[known[1:]] += _NS_PER_DAY * np.cumsum(passes_midnight)
        return TimeColumn(offsets, self.origin, _NS_PER_SECOND)

    def _set_first_stamp(self, stamp: str) -> None:
        """Decide whether the column holds dates, and take a long number as the origin."""
        self.has_first_stamp = True
        self.are_dates = ":" in stamp or is_date_or_clock(stamp)
        with suppress(ArithmeticError):
            start = Decimal(normalize_number(stamp, self.decimal, is_stamp=True))
            self.needs_text = not start.is_finite() or abs(start) > 1e5
            if self.needs_text and start.is_finite():
                self.origin = start

    def _parse_number(self, cell: object, line: int) -> float:
        """Parse one numeric stamp, and subtract the origin before rounding to float64."""
        try:
            if self.decimal == "." and isinstance(cell, str) and cell[-1:].isdigit():
                try:
                    return float(Decimal(cell) - self.origin)
                except InvalidOperation:
                    pass
            return float(Decimal(normalize_number(cell, self.decimal, is_stamp=True)) - self.origin)
        except ArithmeticError:
            raise self._stamp_error(cell, line) from None

    def _parse_dates(self, cells: pd.Series, lines: LineNumbers) -> NDArray[np.int64]:
        """Parse dates to nanoseconds since 1970, or since midnight for a clock with no date."""
        if _COMPACT.match(cells.iloc[0]) and not re.match(_ISO, cells.iloc[0]):
            cells = cells.str.replace(_COMPACT, _add_separators, regex=True)
        if re.match(_ISO, cells.iloc[0]):
            iso = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            if iso.dt.year.between(1900, 2200).all():
                self.has_days = True
                self.has_zone = bool(re.search(r"Z$|:.*[-+]\d", cells.iloc[0]))
                return np.array(iso.dt.as_unit("ns").astype("int64"), dtype=np.int64)

        fields = cells.str.extract(_CLOCK)
        if (lacks_seconds := fields["s"].isna()).any():
            fields[lacks_seconds] = cells[lacks_seconds].map(_add_seconds).str.extract(_CLOCK)
        hours, minutes, seconds = (fields[key].fillna("0").astype(float) for key in "hms")
        is_bad = fields["s"].isna() | (hours > 9999) | (minutes > 59) | (seconds > 60)
        if is_bad.any():
            raise self._stamp_error(cells[is_bad].iloc[0], lines[is_bad.to_numpy()][0])
        am_pm = fields["am_pm"].fillna("").str.lower()
        hours = hours.where(am_pm == "", hours % 12 + 12 * (am_pm == "pm"))
        clock = ((hours * 60 + minutes) * 60 + seconds).astype("int64") * _NS_PER_SECOND
        clock += fields["fraction"].fillna("").str.ljust(9, "0").str[:9].astype("int64")
        instants = np.array(clock, dtype=np.int64)
        days = fields[["date", "zone"]].fillna("").reset_index(drop=True)
        for date in days["date"].unique():
            self._infer_date_order(date)
        for rows in days.groupby(["date", "zone"], sort=False).indices.values():
            date, zone = days.iloc[rows[0]]
            instants[rows] += self._parse_day(date, zone, lines[rows[0]])
        return instants

    def _infer_date_order(self, date: str) -> None:
        """Set the order of day and month, if it is not yet known and this date shows it."""
        if self.date_order is None and (numeric := _NUMERIC_DATE.fullmatch(date)):
            first, second = int(numeric[1]), int(numeric[3])
            if numeric[2] == "." or first > 12 or second > 12:
                self.date_order = "mdy" if second > 12 else "dmy"

    def _parse_day(self, date: str, zone: str, line: int) -> int:
        """Return the midnight that starts `date`, in nanoseconds since 1970, or 0 for no date."""
        if not date:
            return 0
        self.has_days, self.has_zone = True, bool(zone)
        numeric = _NUMERIC_DATE.fullmatch(date)
        if numeric and self.date_order is None and int(numeric[1]) != int(numeric[3]):
            raise FileError(
                f"{self.place.format(line)}: the date {quote(date)} could have the day or the "
                "month first; give --date-order dmy or --date-order mdy"
            )
        if numeric and int(numeric[3 if self.date_order == "dmy" else 1]) > 12:
            raise FileError(
                f"{self.place.format(line)}: the date {quote(date)} is not in the order "
                f"{self.date_order}"
            )
        try:
            with warnings.catch_warnings(action="ignore"):  # pandas warns when it guesses a format.
                day_first = bool(numeric) and self.date_order == "dmy"
                return pd.to_datetime(f"{date} 00:00{zone}", dayfirst=day_first, utc=True).value
        except (ValueError, OverflowError):
            raise self._stamp_error(date, line) from None

    def _stamp_error(self, cell: object, line: int) -> FileError:
        place = self.place.format(line)
        return FileError(f"{place}: cannot read {quote(cell)} as a time; {self.advice}")


def _add_separators(compact: re.Match[str]) -> str:
    year, month, day, hours, minutes, *seconds = filter(None, compact.groups())
    return f"{year}-{month}-{day}T{hours}:{minutes}:{seconds[0] if seconds else '00'}"


def _add_seconds(cell: str) -> str:
    """Complete a date alone, or a date with hours and minutes, to the second."""
    if ":" not in cell:
        return f"{cell} 00:00:00" if _DATE.fullmatch(cell) else cell
    return re.sub(r"(?<=[\sT])(\d\d?:\d\d)(?![:\d])", r"\1:00", cell, count=1)
