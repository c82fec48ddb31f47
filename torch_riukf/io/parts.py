"""The parts of a recording (files, sheets, topics), and which of them give each sensor."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from torch_riukf.io.cleaning import clock
from torch_riukf.io.columns import NEEDED, Columns
from torch_riukf.io.names import SENSORS, sensor_in
from torch_riukf.io.recording import RawLog
from torch_riukf.tables.errors import FileError, quote
from torch_riukf.tables.files import naming


@dataclass(eq=False)
class Part:
    """A table that has been looked at, but not yet read.

    Attributes:
        ranks: By the quantities that it holds, how well they fit; the lowest is best.
        load: Reads it, as one log for each of its time columns.
        notes: For the user, if it is used. Loading adds to them.
        missing: Why it is no whole log, if it is none.
        name: Empty if it is the whole file.
    """

    ranks: dict[str, tuple[int, int]]
    load: Callable[[], list[RawLog]]
    notes: list[str] = field(default_factory=list)
    missing: str = ""
    name: str = ""

    @classmethod
    def of_columns(
        cls, columns: Columns, load: Callable[[Columns], RawLog], notes: list[str]
    ) -> "Part":
        return cls(
            dict(columns.ranks), lambda: list(map(load, columns.by_clock())), notes, columns.missing
        )

    @classmethod
    def unreadable(cls, error: FileError) -> "Part":
        """A file among others, which matters only if the others lack a sensor."""
        return cls({}, list, missing=str(error))

    @property
    def is_whole(self) -> bool:
        return self.ranks.keys() >= set(NEEDED)


def load(parts: list[Part], wanted: Sequence[str], notes: list[str]) -> list[RawLog]:
    """Read the parts that give the sensors, keeping in each log only what is taken from it."""
    parts = _named(parts, wanted) if wanted else parts
    chosen = _choose(parts)
    used = list(dict.fromkeys(chosen.values()))
    logs = []
    for part in used:
        with naming(part.name) if part.name else nullcontext():
            for log in part.load():
                clock.complete(log)
                unused = {name for name in part.ranks if chosen.get(name) is not part}
                log.values = {name: x for name, x in log.values.items() if name not in unused}
                log.name = part.name if len(used) > 1 else ""
                logs += [log] if log.values.keys() - {"time"} else []
        notes += [f"{part.name}: {note}" if len(used) > 1 else note for note in part.notes]
    for part in parts:
        sensor = sensor_in(PurePosixPath(part.name).stem)
        if sensor and sensor.quantity not in chosen and not part.ranks:
            notes.append(f"warning: left out {part.name}: {part.missing}")
    if len([part for part in parts if part.ranks]) > 1:
        sources = (f"the {name} from {chosen[name].name}" for name in SENSORS if name in chosen)
        notes.insert(0, f"took {', '.join(sources)}")
    return logs


def _named(parts: list[Part], wanted: Sequence[str]) -> list[Part]:
    found: list[Part] = []
    for name in wanted:
        key = name.strip("/ ").casefold()
        own = {part: part.name.strip("/").casefold() for part in parts}
        matches = [part for part in parts if own[part] == key] or [
            part
            for part in parts
            if own[part]
            and (f"/{key}/" in f"/{own[part]}/" or key == PurePosixPath(own[part]).stem)
        ]
        if not matches:
            among = f"among {_list(parts)}" if parts[0].name else "since it is a single table"
            raise FileError(f"--part {quote(name)} names nothing in it, {among}")
        found += matches
    return list(dict.fromkeys(found))


def _choose(parts: list[Part]) -> dict[str, Part]:
    """By quantity, the part that gives it. Sensors of two devices are never mixed."""
    offers = {name: [part for part in parts if name in part.ranks] for name in SENSORS}
    for name in NEEDED:
        if not offers[name]:
            raise FileError(_describe_missing(name, parts))
    whole = [part for part in parts if part.is_whole]
    if whole and len(offers["gyro"]) > 1:
        raise FileError(
            f"holds several logs ({_list(offers['gyro'])}); choose one with --part NAME"
        )
    chosen = dict.fromkeys(whole[0].ranks, whole[0]) if whole else {}
    for name, offered in offers.items():
        if name in chosen or not offered or (name == "gravity" and whole):
            continue
        best = min(part.ranks[name] for part in offered)
        tied = [part for part in offered if part.ranks[name] == best]
        if len(tied) > 1:
            raise FileError(
                f"the {name} could come from any of {_list(tied)}; list all that belong to the "
                "recording with --part NAME,NAME"
            )
        chosen[name] = tied[0]
    beside_gyro = [name for name in chosen["gyro"].ranks if name not in SENSORS]
    return chosen | dict.fromkeys(beside_gyro, chosen["gyro"])


def _describe_missing(name: str, parts: list[Part]) -> str:
    if len(parts) == 1 and parts[0].missing:
        [part] = parts
        others = part.ranks.keys() & SENSORS.keys()
        advice = "; if that sensor has a file of its own, name a folder that holds both"
        return f"{part.name}: " * bool(part.name) + part.missing + advice * bool(others)
    culprit = next((part for part in parts if not part.ranks and part.missing), None)
    cause = f"; for one, {culprit.name}: {culprit.missing}" if culprit else ""
    return f"found no {name} in {_list(parts)}{cause}"


def _list(parts: list[Part]) -> str:
    return ", ".join(quote(part.name) for part in parts[:8]) + (", ..." if len(parts) > 8 else "")
