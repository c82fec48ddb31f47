"""Chooses which parts of a recording (files, sheets, topics) give each sensor, and loads them."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np

from torch_riukf.io.cleaning import clock
from torch_riukf.io.headers.columns import MARK_SUFFIX, REQUIRED_SENSORS, ColumnMap
from torch_riukf.io.headers.names import SENSORS, find_sensor
from torch_riukf.io.recording import RawLog
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.files import prefix_errors


@dataclass(eq=False)
class LogPart:
    """One table of a recording, whose header has been parsed but whose rows are not yet read.

    Attributes:
        ranks: By the quantities that it holds, how well they fit; the lowest is best.
        load: Reads it, as one log for each of its time columns.
        notes: For the user, if it is used. Loading adds to them.
        missing_reason: Why it is not a complete log. It is empty if it is one.
        name: Empty if it is the whole file.
    """

    ranks: dict[str, tuple[int, int]]
    load: Callable[[], list[RawLog]]
    notes: list[str] = field(default_factory=list)
    missing_reason: str = ""
    name: str = ""

    @classmethod
    def from_columns(
        cls, columns: ColumnMap, load: Callable[[ColumnMap], RawLog], notes: list[str]
    ) -> "LogPart":
        """Make a part from a table's columns. `load` reads those that share one time column."""
        return cls(
            dict(columns.ranks),
            lambda: list(map(load, columns.split_by_clock())),
            notes,
            columns.missing_reason,
        )

    @classmethod
    def unreadable(cls, error: FileError) -> "LogPart":
        """Make a part for an unreadable file. Its error is shown only if a sensor is missing."""
        return cls({}, list, missing_reason=str(error))

    @property
    def is_complete(self) -> bool:
        """Whether it holds both the gyro and the accelerometer."""
        return self.ranks.keys() >= set(REQUIRED_SENSORS)


def load_parts(parts: list[LogPart], wanted: Sequence[str], notes: list[str]) -> list[RawLog]:
    """Read the parts that give the sensors, keeping in each log only what is taken from it."""
    parts = _select_by_name(parts, wanted) if wanted else parts
    chosen = _choose_sources(parts)
    used = list(dict.fromkeys(chosen.values()))
    logs = []
    for part in used:
        with prefix_errors(part.name) if part.name else nullcontext():
            for log in part.load():
                clock.merge_nanoseconds(log)
                _apply_invalid_marks(log)
                unused = {name for name in part.ranks if chosen.get(name) is not part}
                log.values = {name: x for name, x in log.values.items() if name not in unused}
                log.name = part.name if len(used) > 1 else ""
                logs += [log] if log.values.keys() - {"time"} else []
        notes += [f"{part.name}: {note}" if len(used) > 1 else note for note in part.notes]
    for part in parts:
        sensor = find_sensor(PurePosixPath(part.name).stem)
        if sensor and sensor.quantity not in chosen and not part.ranks:
            notes.append(f"warning: left out {part.name}: {part.missing_reason}")
    if len([part for part in parts if part.ranks]) > 1:
        sources = (f"the {name} from {chosen[name].name}" for name in SENSORS if name in chosen)
        notes.insert(0, f"took {', '.join(sources)}")
    return logs


def _apply_invalid_marks(log: RawLog) -> None:
    """Empty the readings that the device has marked as not valid, and drop the marks."""
    for sensor in SENSORS:
        if (marks := log.values.pop(f"{sensor}{MARK_SUFFIX}", None)) is not None:
            _, invalid = log.devices[sensor].invalid_marks[sensor]
            log.values[sensor][marks[:, 0] == invalid] = np.nan


def _select_by_name(parts: list[LogPart], wanted: Sequence[str]) -> list[LogPart]:
    """Select the parts that --part names: by whole name, by a piece of its path, or by stem."""
    found: list[LogPart] = []
    for name in wanted:
        key = name.strip("/ ").casefold()
        folded_names = {part: part.name.strip("/").casefold() for part in parts}
        matches = [part for part in parts if folded_names[part] == key] or [
            part
            for part in parts
            if folded_names[part]
            and (
                f"/{key}/" in f"/{folded_names[part]}/"
                or key == PurePosixPath(folded_names[part]).stem
            )
        ]
        if not matches:
            among = f"among {_list_names(parts)}" if parts[0].name else "since it is a single table"
            raise FileError(f"--part {quote(name)} names nothing in it, {among}")
        found += matches
    return list(dict.fromkeys(found))


def _choose_sources(parts: list[LogPart]) -> dict[str, LogPart]:
    """Choose the part that gives each quantity. Sensors of two devices are never mixed."""
    candidates = {name: [part for part in parts if name in part.ranks] for name in SENSORS}
    for name in REQUIRED_SENSORS:
        if not candidates[name]:
            raise FileError(_describe_missing(name, parts))
    complete = [part for part in parts if part.is_complete]
    if complete and len(candidates["gyro"]) > 1:
        raise FileError(
            f"holds several logs ({_list_names(candidates['gyro'])}); choose one with --part NAME"
        )
    chosen = dict.fromkeys(complete[0].ranks, complete[0]) if complete else {}
    for name, with_sensor in candidates.items():
        if name in chosen or not with_sensor or (name == "gravity" and complete):
            continue
        best = min(part.ranks[name] for part in with_sensor)
        tied = [part for part in with_sensor if part.ranks[name] == best]
        if len(tied) > 1:
            raise FileError(
                f"the {name} could come from any of {_list_names(tied)}; list all that belong to "
                "the recording with --part NAME,NAME"
            )
        chosen[name] = tied[0]
    beside_gyro = [name for name in chosen["gyro"].ranks if name not in SENSORS]
    return chosen | dict.fromkeys(beside_gyro, chosen["gyro"])


def _describe_missing(name: str, parts: list[LogPart]) -> str:
    """Say that no part holds the sensor `name`, and give the likely cause."""
    if len(parts) == 1 and parts[0].missing_reason:
        [part] = parts
        others = part.ranks.keys() & SENSORS.keys()
        advice = "; if that sensor has a file of its own, name a folder that holds both"
        return f"{part.name}: " * bool(part.name) + part.missing_reason + advice * bool(others)
    unreadable = next((part for part in parts if not part.ranks and part.missing_reason), None)
    cause = f"; for one, {unreadable.name}: {unreadable.missing_reason}" if unreadable else ""
    return f"found no {name} in {_list_names(parts)}{cause}"


def _list_names(parts: list[LogPart]) -> str:
    return ", ".join(quote(part.name) for part in parts[:8]) + (", ..." if len(parts) > 8 else "")
