"""Finds the time column where the names alone do not say, and a sample rate stated in words."""

import re
from dataclasses import replace

import numpy as np

from torch_riukf.io.headers.names import LOOSE_RANK, SENSORS, NameMeaning, find_sensor, is_counter
from torch_riukf.io.recording import Array
from torch_riukf.io.units import find_unit, split_words, unit_size
from torch_riukf.tables.errors import quote

_SampleCells = list[list[str]]

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_KEY_TO_VALUE = r"""\s*(?:[(\[]\s*(\w+)\s*[)\]])?[\s:=,;"]*(?:of |is )?"""
_SAMPLING = r"(?:sampl(?:e|ing)|update|output(?:[ _]?data)?|data|log(?:ging)?|record(?:ing)?)[ _]?"
_RATE = re.compile(
    rf"(?:{_SAMPLING}(?:rate|freq\w*)(?:_hz)?|\bfs|\bodr|(?:sampled|recorded|logged) at"
    rf"|^\W*(?:rate|freq\w*)){_KEY_TO_VALUE}{_NUMBER}\s*([a-z/]*)",
    re.IGNORECASE | re.MULTILINE,
)
_PERIOD = re.compile(
    rf"(?:{_SAMPLING}(?:period|interval|time)|\bdt){_KEY_TO_VALUE}{_NUMBER}\s*(\w*)", re.IGNORECASE
)
_HERTZ = {"": 1.0, "hz": 1.0, "sps": 1.0, "samples/s": 1.0, "khz": 1e3}
_CALENDAR_WORDS = {"year", "month", "day", "hour", "minute", "second", "nano", "millisecond"}


def find_stated_rate(preamble: str) -> float | None:
    """Find the sample rate in Hz that the text above a table states, unless it states several."""
    rates = set()
    for before, number, after in _RATE.findall(preamble):
        if (unit := (before or after).casefold()) in _HERTZ:
            rates.add(float(number.replace(",", ".")) * _HERTZ[unit])
    for before, number, after in _PERIOD.findall(preamble) if not rates else ():
        if (unit := find_unit("time", before or after)) and (
            period := float(number.replace(",", "."))
        ):
            rates.add(1 / (period * unit_size("time", unit)))
    rates = {rate for rate in rates if 0.01 <= rate <= 1e6}
    return rates.pop() if len(rates) == 1 else None


def drop_unusable(
    meanings: list[NameMeaning | None], names: list[str], rows: _SampleCells
) -> list[NameMeaning | None]:
    """Remove from `meanings` the time columns that are empty or do not advance.

    A field of a calendar date, such as "UTC Minute", stays but gets a worse rank.
    """
    header_words = {word for name in names for word in split_words(name)}
    calendar = _CALENDAR_WORDS if {"hour", "minute"} <= header_words else set()
    time_positions = [
        i for i, meaning in enumerate(meanings) if meaning and meaning.quantity == "time"
    ]
    cells = {i: set(_filled_cells(rows, i)) for i in time_positions}
    result = list(meanings)
    for i, meaning in enumerate(meanings):
        if meaning and meaning.quantity == "nanoseconds" and not _filled_cells(rows, i):
            result[i] = None
        if not meaning or i not in cells:
            continue
        if meaning.rank[0] >= LOOSE_RANK or (meaning.rank[1] and len(cells[i]) > 1):
            is_useless = not _rises(rows, i, share=0.01)
        else:
            is_useless = (
                len(cells[i]) < 2
                and len(rows) > 1
                and (not cells[i] or any(_rises(rows, k, share=0.01) for k in time_positions))
            )
        if is_useless:
            result[i] = None
        elif calendar & set(split_words(names[i])):
            result[i] = replace(
                meaning, rank=(2 * LOOSE_RANK, "second" not in split_words(names[i]))
            )
    return result


def find_by_values(
    names: list[str], rows: _SampleCells, unused: list[int], rate: float | None, notes: list[str]
) -> tuple[int | None, bool]:
    """Choose a time column among the `unused` ones, from its values.

    Return its position or None, and whether it only counts the samples.
    """
    counters = [
        i
        for i in unused
        if len(steps := np.diff(_column_values(rows, i))) and np.median(steps) == 1
    ]
    if rate is not None:
        # A counter shows where samples were lost.
        rising_counters = [
            i for i in counters if is_counter(names[i]) and _rises(rows, i, share=0.9)
        ]
        return (rising_counters[0], True) if rising_counters else (None, False)
    for i in unused:
        if (
            i not in counters
            and not (names[i] and is_counter(names[i]))
            and _rises(rows, i, share=0.9)
        ):
            steps = np.diff(_column_values(rows, i))
            if not len(steps) or np.mean(np.abs(steps / np.median(steps) - 1) < 0.5) > 0.8:
                name = quote(names[i]) if names[i] else f"column {i + 1}"
                notes.append(
                    f"took time from {name}, which rises evenly (--columns time=NAME chooses)"
                )
                return i, False
    return None, False


def find_sensor_clocks(
    names: list[str], meanings: list[NameMeaning | None], positions: dict[str, list[int]]
) -> dict[str, int]:
    """Find the position of each sensor's own time column. Return {} unless every one has one."""
    ranks = {i: m.rank[0] for i, m in enumerate(meanings) if m and m.quantity == "time"}
    time_positions = [i for i in ranks if ranks[i] == min(ranks.values())]
    sensors = [name for name in SENSORS if name in positions]
    if len(time_positions) < 2 or len(sensors) < 2:
        return {}
    by_name = {found.quantity: i for i in time_positions[::-1] if (found := find_sensor(names[i]))}
    if by_name.keys() >= set(sensors):
        return {name: by_name[name] for name in sensors}
    # Otherwise each block of columns starts with its time, or else ends with it.
    if time_positions[0] < min(positions[name][0] for name in sensors):
        by_block = {
            name: max(i for i in time_positions if i < positions[name][0]) for name in sensors
        }
    else:
        by_block = {
            name: min(
                (i for i in time_positions if i > positions[name][0]), default=time_positions[-1]
            )
            for name in sensors
        }
    return by_block if len(set(by_block.values())) > 1 else {}


def _filled_cells(rows: _SampleCells, column: int) -> list[str]:
    cells = (row[column] for row in rows if len(row) > column)
    return [cell for cell in cells if cell.casefold() not in ("", "nan", "nat")]


def _column_values(rows: _SampleCells, column: int) -> Array:
    """Parse the filled cells of a column. Return an empty array if one is not a number."""
    try:
        return np.array([float(cell.replace(",", ".")) for cell in _filled_cells(rows, column)])
    except ValueError:
        return np.empty(0)


def _rises(rows: _SampleCells, column: int, share: float) -> bool:
    """Tell whether a column advances on this `share` of the rows, and goes back on hardly any."""
    cells = _filled_cells(rows, column)
    if len(cells) < max(2, len(rows) / 100):
        return False
    if all(re.search(r"\d:\d\d", cell) for cell in cells):
        return len(set(cells)) > max(1, share * len(cells))
    steps = np.diff(_column_values(rows, column))
    forward, back = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(forward >= max(1, share * len(steps)) and back <= 1 + len(steps) // 100)
