"""Which column holds the time, where the names alone do not say; and a rate given in words."""

import re
from dataclasses import replace

import numpy as np

from torch_riukf.io.names import LOOSE, SENSORS, Meaning, is_counter, sensor_in
from torch_riukf.io.recording import Array
from torch_riukf.io.units import find_unit, size, words
from torch_riukf.tables.errors import quote

Rows = list[list[str]]

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_BETWEEN = r"""\s*(?:[(\[]\s*(\w+)\s*[)\]])?[\s:=,;"]*(?:of |is )?"""
_SAMPLING = r"(?:sampl(?:e|ing)|update|output(?:[ _]?data)?|data|log(?:ging)?|record(?:ing)?)[ _]?"
_RATE = re.compile(
    rf"(?:{_SAMPLING}(?:rate|freq\w*)(?:_hz)?|\bfs|\bodr|(?:sampled|recorded|logged) at"
    rf"|^\W*(?:rate|freq\w*)){_BETWEEN}{_NUMBER}\s*([a-z/]*)",
    re.IGNORECASE | re.MULTILINE,
)
_PERIOD = re.compile(
    rf"(?:{_SAMPLING}(?:period|interval|time)|\bdt){_BETWEEN}{_NUMBER}\s*(\w*)", re.IGNORECASE
)
_HERTZ = {"": 1.0, "hz": 1.0, "sps": 1.0, "samples/s": 1.0, "khz": 1e3}
_CALENDAR = {"year", "month", "day", "hour", "minute", "second", "nano", "millisecond"}


def stated_rate(remarks: str) -> float | None:
    """The samples a second that the text above a table states, unless it states several."""
    rates = set()
    for before, number, after in _RATE.findall(remarks):
        if (unit := (before or after).casefold()) in _HERTZ:
            rates.add(float(number.replace(",", ".")) * _HERTZ[unit])
    for before, number, after in _PERIOD.findall(remarks) if not rates else ():
        if (unit := find_unit("time", before or after)) and (
            period := float(number.replace(",", "."))
        ):
            rates.add(1 / (period * size("time", unit)))
    rates = {rate for rate in rates if 0.01 <= rate <= 1e6}
    return rates.pop() if len(rates) == 1 else None


def without_idle(
    meanings: list[Meaning | None], names: list[str], rows: Rows
) -> list[Meaning | None]:
    """`meanings`, less the time columns that are of no use beside the others, or at all."""
    spelled = {word for name in names for word in words(name)}
    calendar = _CALENDAR if {"hour", "minute"} <= spelled else set()
    times = [i for i, meaning in enumerate(meanings) if meaning and meaning.quantity == "time"]
    cells = {i: set(_cells(rows, i)) for i in times}
    result = list(meanings)
    for i, meaning in enumerate(meanings):
        if meaning and meaning.quantity == "nanoseconds" and not _cells(rows, i):
            result[i] = None
        if not meaning or i not in cells:
            continue
        if meaning.rank[0] >= LOOSE or (meaning.rank[1] and len(cells[i]) > 1):
            useless = not _rises(rows, i, share=0.01)
        else:
            useless = (
                len(cells[i]) < 2
                and len(rows) > 1
                and (not cells[i] or any(_rises(rows, k, share=0.01) for k in times))
            )
        if useless:
            result[i] = None
        elif calendar & set(words(names[i])):
            result[i] = replace(meaning, rank=(2 * LOOSE, "second" not in words(names[i])))
    return result


def unnamed(
    names: list[str], rows: Rows, free: list[int], rate: float | None, notes: list[str]
) -> tuple[int | None, bool]:
    """The one of the `free` columns that serves as time, and whether it only counts samples."""
    counters = [
        i for i in free if len(steps := np.diff(_numbers(rows, i))) and np.median(steps) == 1
    ]
    if rate is not None:
        # A counter shows where samples were lost.
        counting = [i for i in counters if is_counter(names[i]) and _rises(rows, i, share=0.9)]
        return (counting[0], True) if counting else (None, False)
    for i in free:
        if (
            i not in counters
            and not (names[i] and is_counter(names[i]))
            and _rises(rows, i, share=0.9)
        ):
            steps = np.diff(_numbers(rows, i))
            if not len(steps) or np.mean(np.abs(steps / np.median(steps) - 1) < 0.5) > 0.8:
                name = quote(names[i]) if names[i] else f"column {i + 1}"
                notes.append(
                    f"took time from {name}, which rises evenly (--columns time=NAME chooses)"
                )
                return i, False
    return None, False


def for_each_sensor(
    names: list[str], meanings: list[Meaning | None], positions: dict[str, list[int]]
) -> dict[str, int]:
    """Each sensor's own time column if every one has its own, and otherwise nothing."""
    ranks = {i: m.rank[0] for i, m in enumerate(meanings) if m and m.quantity == "time"}
    times = [i for i in ranks if ranks[i] == min(ranks.values())]
    sensors = [name for name in SENSORS if name in positions]
    if len(times) < 2 or len(sensors) < 2:
        return {}
    named = {found.quantity: i for i in times[::-1] if (found := sensor_in(names[i]))}
    if named.keys() >= set(sensors):
        return {name: named[name] for name in sensors}
    # Otherwise each block of columns starts with its time, or else ends with it.
    if times[0] < min(positions[name][0] for name in sensors):
        own = {name: max(i for i in times if i < positions[name][0]) for name in sensors}
    else:
        own = {
            name: min((i for i in times if i > positions[name][0]), default=times[-1])
            for name in sensors
        }
    return own if len(set(own.values())) > 1 else {}


def _cells(rows: Rows, column: int) -> list[str]:
    cells = (row[column] for row in rows if len(row) > column)
    return [cell for cell in cells if cell.casefold() not in ("", "nan", "nat")]


def _numbers(rows: Rows, column: int) -> Array:
    try:
        return np.array([float(cell.replace(",", ".")) for cell in _cells(rows, column)])
    except ValueError:
        return np.empty(0)


def _rises(rows: Rows, column: int, share: float) -> bool:
    """Whether a column advances on this `share` of the rows, and goes back on hardly any."""
    cells = _cells(rows, column)
    if len(cells) < max(2, len(rows) / 100):
        return False
    if all(re.search(r"\d:\d\d", cell) for cell in cells):
        return len(set(cells)) > max(1, share * len(cells))
    steps = np.diff(_numbers(rows, column))
    forward, back = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(forward >= max(1, share * len(steps)) and back <= 1 + len(steps) // 100)
