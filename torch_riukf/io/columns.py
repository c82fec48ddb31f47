"""Which column holds what, from the names in a header and from --columns."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from torch_riukf.io import time_columns
from torch_riukf.io.devices import Device, find_device
from torch_riukf.io.names import (
    BRACKETS,
    BY_UNIT,
    LOOSE,
    SENSORS,
    Meaning,
    bare_axis,
    interpret,
    sensor_in,
    unit_in,
)
from torch_riukf.io.recording import RawLog
from torch_riukf.io.units import UNITS, find_unit, per
from torch_riukf.tables.errors import FileError, quote

# The plain name of each column, by quantity. "date" and "nanoseconds" complete a "time".
ROLES = {
    "time": ("time",),
    "date": ("date",),
    "nanoseconds": ("nanoseconds",),
    "gyro": ("gx", "gy", "gz"),
    "accelerometer": ("ax", "ay", "az"),
    "magnetometer": ("mx", "my", "mz"),
    "gravity": ("gravity_x", "gravity_y", "gravity_z"),
    "truth": ("true_qw", "true_qx", "true_qy", "true_qz"),
    "movement": ("movement",),
}
_QUANTITY = {role: quantity for quantity, roles in ROLES.items() for role in roles}
NEEDED = ("gyro", "accelerometer")
STAMP_PARTS = ("time", "date", "nanoseconds")


@dataclass(frozen=True)
class Header:
    """What a table says about itself.

    Attributes:
        names: One for each column; empty strings if it has no header.
        rows: The cells of the first samples.
        title: The name of its file or sheet, which may name the sensor of bare x, y and z.
        remarks: Any text above it or beside it, which may name the device.
        rate: Samples a second, if stated.
    """

    names: list[str]
    rows: list[list[str]]
    title: str = ""
    remarks: str = ""
    rate: float | None = None


@dataclass(frozen=True)
class Columns:
    """
    Attributes:
        positions, units, ranks: By quantity: its columns, their unit where the header states one,
            and how well their names fit.
        clocks: By sensor, its own time column, if the sensors stand side by side.
        counted: Whether "time" is only a count of the samples, at the stated `rate`.
        missing: Why the table is no whole log, if it is none.
    """

    positions: dict[str, list[int]]
    units: dict[str, str]
    ranks: dict[str, tuple[int, int]]
    device: Device
    rate: float | None
    counted: bool
    missing: str
    clocks: dict[str, tuple[int, str]] = field(default_factory=dict)

    def by_clock(self) -> list["Columns"]:
        """The columns of each time column. Truth goes with the gyro's."""
        groups: dict[tuple[int, str], dict[str, list[int]]] = defaultdict(dict)
        for quantity, group in self.positions.items():
            if self.clocks and quantity not in STAMP_PARTS:
                first = next(iter(self.clocks.values()))
                groups[self.clocks.get(quantity, first)][quantity] = group
        sensors = {name: unit for name, unit in self.units.items() if name != "time"}
        return [
            replace(
                self,
                positions=own | {"time": [at]},
                units=sensors | ({"time": unit} if unit else {}),
            )
            for (at, unit), own in groups.items()
        ] or [self]

    def empty_log(self) -> RawLog:
        """A log with all that the header says, for the values to be put in."""
        units = {name: unit for name, unit in self.units.items() if name in self.positions}
        devices = dict.fromkeys(self.positions, self.device)
        return RawLog({}, units, rate=self.rate, devices=devices, counted=self.counted)


def find_columns(header: Header, flag: str | None, with_time: bool, notes: list[str]) -> Columns:
    """Assign the columns of a table, which may hold only some of the sensors."""
    names = header.names
    device = find_device("\n".join([header.remarks, *names]))
    plain = [device.rename(name) or "-" for name in names]
    meanings = _meanings(plain, header.title, notes)
    given: dict[str, int] = {}
    if flag is not None and "=" not in flag:
        listed = _parse_list(flag, names, header.title)
        chosen = _by_name(flag.split(","), listed, {}, notes)
        given = dict(chosen)
        meanings = [
            new if new and (new.unit or not old or old.quantity != new.quantity) else old
            for old, new in zip(meanings, listed + [None] * len(names), strict=False)
        ]
    else:
        given = _parse_pairs(flag, names) if flag else {}
        meanings = time_columns.without_idle(meanings, names, header.rows)
        chosen = _by_name(names, meanings, given, notes)

    positions, missing = {}, ""
    for quantity, roles in ROLES.items():
        absent = [role for role in roles if role not in chosen]
        if not absent:
            positions[quantity] = [chosen[role] for role in roles]
        elif len(absent) < len(roles):
            raise FileError(_describe_missing(quantity, absent, names, flag))
        elif quantity in NEEDED:
            missing = missing or _describe_missing(quantity, absent, names, flag)
    for part in ("date", "nanoseconds"):
        if part in positions and "time" not in positions:
            positions["time"] = positions.pop(part)

    counted, clocks = False, {}
    if not with_time:
        if "time" in positions:
            notes.append("ignored the time column, since --rate is given")
        positions = {name: at for name, at in positions.items() if name not in STAMP_PARTS}
    elif "time" not in positions and (flag is None or "=" in flag):
        free = [
            i
            for i in range(len(names))
            if i not in chosen.values() and (plain[i] != "-" or not names[i])
        ]
        at, counted = time_columns.unnamed(names, header.rows, free, header.rate, notes)
        positions |= {} if at is None else {"time": [at]}
    elif "time" not in given:
        own = time_columns.for_each_sensor(names, meanings, positions)
        clocks = {name: (at, _unit("time", plain[at], meanings[at])) for name, at in own.items()}
        if clocks:
            notes[:] = [note for note in notes if not note.startswith("took time from")]

    units = _units(positions, plain, meanings)
    if counted and header.rate:
        units["time"] = per("s", header.rate)
    ranks = {
        name: meaning.rank if (meaning := meanings[at[0]]) and meaning.quantity == name else (0, 0)
        for name, at in positions.items()
        if name not in STAMP_PARTS
    }
    return Columns(positions, units, ranks, device, header.rate, counted, missing, clocks)


def _meanings(names: list[str], title: str, notes: list[str]) -> list[Meaning | None]:
    meanings = [interpret(name) for name in names]
    named = any(m and m.quantity in SENSORS and m.rank[0] < BY_UNIT for m in meanings)
    axes = [bare_axis(name) for name in names]
    if not named and axes.count("x") == 1 and (sensor := sensor_in(title)):
        for i, axis in enumerate(axes):
            unit, other = unit_in(sensor.quantity, names[i]), meanings[i]
            if axis and (unit or not other):
                meanings[i] = Meaning(sensor.quantity, axis, unit, sensor.rank)
    # A sensor that the filter can do without is taken from a loose name only if that is clear.
    for quantity, surest in (("magnetometer", LOOSE), ("gravity", 0)):
        unsure = [
            i
            for i, m in enumerate(meanings)
            if m and m.quantity == quantity and m.rank[0] >= surest
        ]
        best = min((m.rank for i in unsure if (m := meanings[i])), default=None)
        spelled = "".join(sorted(m.axis for i in unsure if (m := meanings[i]) and m.rank == best))
        if unsure and spelled not in ("xyz", "012", "123"):
            meanings = [None if i in unsure else each for i, each in enumerate(meanings)]
            if not any(each and each.quantity == quantity for each in meanings):
                notes.append(
                    f"left out {quote(names[unsure[0]])} and its like, which are not one x, y and "
                    f"z of the {quantity} (--columns names them)"
                )
    return meanings


def _units(
    positions: dict[str, list[int]], names: list[str], meanings: list[Meaning | None]
) -> dict[str, str]:
    units = {}
    for quantity in positions.keys() & UNITS.keys():
        stated = {_unit(quantity, names[i], meanings[i]) for i in positions[quantity]} - {""}
        if len(stated) > 1:
            raise FileError(
                f"the header gives the {quantity}'s axes different units "
                f"({', '.join(sorted(stated))}); save all three in one"
            )
        if stated:
            units[quantity] = stated.pop()
    return units


def _unit(quantity: str, name: str, meaning: Meaning | None) -> str:
    if meaning and meaning.quantity == quantity and meaning.unit:
        return meaning.unit
    bracketed = (find_unit(quantity, text[1:-1]) for text in BRACKETS.findall(name))
    return next(filter(None, bracketed), "")


def _by_name(
    names: list[str], meanings: list[Meaning | None], given: dict[str, int], notes: list[str]
) -> dict[str, int]:
    """The position of each role: as `given`, or else that of the name that fits it best."""
    from_zero = {m.quantity for m in meanings if m and m.axis == "0"}
    candidates = defaultdict(list)
    for i, meaning in enumerate(meanings):
        if meaning and i not in given.values():
            role = _role(meaning, first_digit=0 if meaning.quantity in from_zero else 1)
            if role and role not in given:
                candidates[role].append((meaning.rank, i))
    chosen = dict(given)
    for role, found in candidates.items():
        (rank, best), *others = sorted(found)
        chosen[role] = best
        if others and others[0][0] == rank and role not in ("time", "date"):
            other = others[0][1]
            raise FileError(
                f"columns {best + 1} ({quote(names[best])}) and {other + 1} "
                f"({quote(names[other])}) could both be {role}; choose with --columns "
                f"{role}={best + 1},..."
            )
        if others and (others[0][0][0] < LOOSE or rank[0] >= LOOSE):
            notes.append(
                f"took {role} from {quote(names[best])}, not {quote(names[others[0][1]])} "
                f"(--columns {role}=NAME chooses)"
            )
    return chosen


def _role(meaning: Meaning, first_digit: int = 1) -> str | None:
    roles = ROLES[meaning.quantity]
    if meaning.axis.isdigit():
        index = int(meaning.axis) - first_digit
        return roles[index] if index < len(roles) else None
    return next(role for role in roles if role.endswith(meaning.axis))


def _parse_list(flag: str, names: list[str], title: str) -> list[Meaning | None]:
    """--columns time,gx,gy,gz,-,ax,ay,az"""
    items = [item.strip() for item in flag.split(",")]
    if len(items) > len(names):
        raise FileError(f"--columns names {len(items)} columns, but the file has {len(names)}")
    meanings = _meanings(items, title, [])
    return [
        None if item in ("", "-", "_", "skip") else meaning or _known(item)
        for item, meaning in zip(items, meanings, strict=True)
    ]


def _parse_pairs(flag: str, names: list[str]) -> dict[str, int]:
    """--columns gx=Roll rate,gy=3"""
    folded = [name.casefold() for name in names]
    bare = [BRACKETS.sub("", name).strip() for name in folded]
    given: dict[str, int] = {}
    for item in flag.split(","):
        key, _, source = (part.strip() for part in item.partition("="))
        role = _role(_known(key)) or key
        spellings = folded if source.casefold() in folded else bare
        if source and spellings.count(source.casefold()) == 1:
            position = spellings.index(source.casefold())
        elif source.isdecimal() and 1 <= int(source) <= len(names):
            position = int(source) - 1
        else:
            raise FileError(
                f"--columns {quote(item)}: no single column has that name; give one from the "
                f"header, or a number from 1 to {len(names)}"
            )
        if role in given or position in given.values():
            raise FileError(f"--columns {quote(item)} repeats a column that is already named")
        given[role] = position
    return given


def _known(name: str) -> Meaning:
    if meaning := interpret(name):
        return meaning
    raise FileError(
        f"--columns does not know {quote(name)}; use {', '.join(_QUANTITY)}, or - to skip a column"
    )


def _describe_missing(quantity: str, roles: list[str], names: list[str], flag: str | None) -> str:
    listed = "--columns time,gx,gy,gz,ax,ay,az (- skips one)"
    if not any(names) and flag is None:
        return f"no header names its {len(names)} columns; list them in order, as in {listed}"
    if flag is not None and "=" not in flag:
        return f"--columns leaves out {', '.join(roles)} of the {quantity}"
    shown = ", ".join(quote(name) for name in names[:12]) + (", ..." if len(names) > 12 else "")
    pairs = ",".join(f"{role}=NAME" for role in roles)
    return (
        f"found no {quantity} column {', '.join(roles)} among {shown}; "
        f"give --columns {pairs}, or list them all in order, as in {listed}"
    )
