"""Assigns the columns of an IMU log to quantities, from their names and from --columns."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from torch_riukf.io.headers import time_columns
from torch_riukf.io.headers.devices import Device, find_device
from torch_riukf.io.headers.names import (
    BRACKETS,
    LOOSE_RANK,
    SENSORS,
    UNIT_ONLY_RANK,
    NameMeaning,
    bare_axis,
    find_name_unit,
    find_sensor,
    parse_name,
)
from torch_riukf.io.recording import RawLog
from torch_riukf.io.units import UNITS, count_unit, find_unit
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
_QUANTITY_OF_ROLE = {role: quantity for quantity, roles in ROLES.items() for role in roles}
REQUIRED_SENSORS = ("gyro", "accelerometer")
STAMP_QUANTITIES = ("time", "date", "nanoseconds")
MARK_SUFFIX = " mark"  # After a sensor, it names the column that marks its invalid rows.


@dataclass(frozen=True)
class LogHeader:
    """The names and first rows of a table, and the text around it.

    Attributes:
        names: One for each column; empty strings if it has no header.
        rows: The cells of the first samples.
        title: The name of its file or sheet, which may name the sensor of bare x, y and z.
        metadata: Any text above it or beside it, which may name the device.
        rate: Samples a second, if stated.
    """

    names: list[str]
    rows: list[list[str]]
    title: str = ""
    metadata: str = ""
    rate: float | None = None


@dataclass(frozen=True)
class ColumnMap:
    """Which columns of a table hold each quantity, and what the header says of them.

    Attributes:
        positions, units, ranks: By quantity: its columns, their unit where the header states one,
            and how well their names fit.
        clocks: By sensor, the position and unit of its own time column, if the sensors stand side
            by side.
        time_is_counter: Whether "time" is only a count of the samples, at the stated `rate`.
        missing_reason: Why the table is not a complete log. It is empty if the table is one.
    """

    positions: dict[str, list[int]]
    units: dict[str, str]
    ranks: dict[str, tuple[int, int]]
    device: Device
    rate: float | None
    time_is_counter: bool
    missing_reason: str
    clocks: dict[str, tuple[int, str]] = field(default_factory=dict)

    def split_by_clock(self) -> list["ColumnMap"]:
        """Split this map into one for each time column. Truth goes with the gyro's."""
        groups: dict[tuple[int, str], dict[str, list[int]]] = defaultdict(dict)
        for quantity, group in self.positions.items():
            if self.clocks and quantity not in STAMP_QUANTITIES:
                first = next(iter(self.clocks.values()))
                groups[self.clocks.get(quantity, first)][quantity] = group
        sensor_units = {name: unit for name, unit in self.units.items() if name != "time"}
        return [
            replace(
                self,
                positions=positions | {"time": [position]},
                units=sensor_units | ({"time": unit} if unit else {}),
            )
            for (position, unit), positions in groups.items()
        ] or [self]

    def empty_log(self) -> RawLog:
        """Make a log that has the units, rate and device from the header, but no values yet."""
        units = {name: unit for name, unit in self.units.items() if name in self.positions}
        devices = dict.fromkeys(self.positions, self.device)
        return RawLog({}, units, rate=self.rate, devices=devices, counted=self.time_is_counter)


def map_columns(
    header: LogHeader, flag: str | None, with_time: bool, notes: list[str]
) -> ColumnMap:
    """Assign the columns of a table to quantities. The table may hold only some of the sensors.

    `flag` is the value of --columns. `with_time` is false if --rate replaces the time stamps.
    """
    names = header.names
    device = find_device("\n".join([header.metadata, *names]))
    plain_names = [device.rename(name) or "-" for name in names]
    meanings = _parse_names(plain_names, header.title, notes)
    given: dict[str, int] = {}
    if flag is not None and "=" not in flag:
        flag_meanings = _parse_flag_list(flag, names, header.title)
        chosen = _assign_roles(flag.split(","), flag_meanings, {}, notes)
        given = dict(chosen)
        meanings = [
            new if new and (new.unit or not old or old.quantity != new.quantity) else old
            for old, new in zip(meanings, flag_meanings + [None] * len(names), strict=False)
        ]
    else:
        given = _parse_flag_pairs(flag, names) if flag else {}
        meanings = time_columns.drop_unusable(meanings, names, header.rows)
        chosen = _assign_roles(names, meanings, given, notes)

    positions, missing_reason = {}, ""
    for quantity, roles in ROLES.items():
        absent = [role for role in roles if role not in chosen]
        if not absent:
            positions[quantity] = [chosen[role] for role in roles]
        elif len(absent) < len(roles):
            raise FileError(_describe_missing(quantity, absent, names, flag))
        elif quantity in REQUIRED_SENSORS:
            missing_reason = missing_reason or _describe_missing(quantity, absent, names, flag)
    for part in ("date", "nanoseconds"):
        if part in positions and "time" not in positions:
            positions["time"] = positions.pop(part)

    time_is_counter, clocks = False, {}
    if not with_time:
        if "time" in positions:
            notes.append("ignored the time column, since --rate is given")
        positions = {name: at for name, at in positions.items() if name not in STAMP_QUANTITIES}
    elif "time" not in positions and (flag is None or "=" in flag):
        unused = [
            i
            for i in range(len(names))
            if i not in chosen.values() and (plain_names[i] != "-" or not names[i])
        ]
        at, time_is_counter = time_columns.find_by_values(
            names, header.rows, unused, header.rate, notes
        )
        positions |= {} if at is None else {"time": [at]}
    elif "time" not in given:
        sensor_clocks = time_columns.find_sensor_clocks(names, meanings, positions)
        clocks = {
            name: (at, _column_unit("time", plain_names[at], meanings[at]))
            for name, at in sensor_clocks.items()
        }
        if clocks:
            notes[:] = [note for note in notes if not note.startswith("took time from")]

    units = _stated_units(positions, plain_names, meanings)
    if time_is_counter and header.rate:
        units["time"] = count_unit("s", header.rate)
    ranks = {
        name: meaning.rank if (meaning := meanings[at[0]]) and meaning.quantity == name else (0, 0)
        for name, at in positions.items()
        if name not in STAMP_QUANTITIES
    }
    for sensor, (column, _) in device.invalid_marks.items():
        if sensor in positions and column in names:
            positions[f"{sensor}{MARK_SUFFIX}"] = [names.index(column)]
    return ColumnMap(
        positions, units, ranks, device, header.rate, time_is_counter, missing_reason, clocks
    )


def _parse_names(names: list[str], title: str, notes: list[str]) -> list[NameMeaning | None]:
    """Parse each name. Bare x, y and z take their sensor from the `title` of the file or sheet."""
    meanings = [parse_name(name) for name in names]
    names_a_sensor = any(
        m and m.quantity in SENSORS and m.rank[0] < UNIT_ONLY_RANK for m in meanings
    )
    axes = [bare_axis(name) for name in names]
    if not names_a_sensor and axes.count("x") == 1 and (sensor := find_sensor(title)):
        for i, axis in enumerate(axes):
            unit, other = find_name_unit(sensor.quantity, names[i]), meanings[i]
            if axis and (unit or not other):
                meanings[i] = NameMeaning(sensor.quantity, axis, unit, sensor.rank)
    # An optional sensor is taken from loose names only if they give exactly three axes.
    for quantity, first_unsure_rank in (("magnetometer", LOOSE_RANK), ("gravity", 0)):
        unsure = [
            i
            for i, m in enumerate(meanings)
            if m and m.quantity == quantity and m.rank[0] >= first_unsure_rank
        ]
        best = min((m.rank for i in unsure if (m := meanings[i])), default=None)
        axis_names = "".join(
            sorted(m.axis for i in unsure if (m := meanings[i]) and m.rank == best)
        )
        if unsure and axis_names not in ("xyz", "012", "123"):
            meanings = [None if i in unsure else each for i, each in enumerate(meanings)]
            if not any(each and each.quantity == quantity for each in meanings):
                notes.append(
                    f"left out {quote(names[unsure[0]])} and its like, which are not one x, y and "
                    f"z of the {quantity} (--columns names them)"
                )
    return meanings


def _stated_units(
    positions: dict[str, list[int]], names: list[str], meanings: list[NameMeaning | None]
) -> dict[str, str]:
    """Find the unit that the header states for each quantity. Its axes must agree."""
    units = {}
    for quantity in positions.keys() & UNITS.keys():
        stated = {_column_unit(quantity, names[i], meanings[i]) for i in positions[quantity]} - {""}
        if len(stated) > 1:
            raise FileError(
                f"the header gives the {quantity}'s axes different units "
                f"({', '.join(sorted(stated))}); save all three in one"
            )
        if stated:
            units[quantity] = stated.pop()
    return units


def _column_unit(quantity: str, name: str, meaning: NameMeaning | None) -> str:
    """Return the unit of `quantity` in a column's name, or an empty string."""
    if meaning and meaning.quantity == quantity and meaning.unit:
        return meaning.unit
    bracketed = (find_unit(quantity, text[1:-1]) for text in BRACKETS.findall(name))
    return next(filter(None, bracketed), "")


def _assign_roles(
    names: list[str], meanings: list[NameMeaning | None], given: dict[str, int], notes: list[str]
) -> dict[str, int]:
    """Choose the position of each role: as `given`, or else that of the name that fits it best."""
    zero_based = {m.quantity for m in meanings if m and m.axis == "0"}
    candidates = defaultdict(list)
    for i, meaning in enumerate(meanings):
        if meaning and i not in given.values():
            role = _role(meaning, first_digit=0 if meaning.quantity in zero_based else 1)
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
        if others and (others[0][0][0] < LOOSE_RANK or rank[0] >= LOOSE_RANK):
            notes.append(
                f"took {role} from {quote(names[best])}, not {quote(names[others[0][1]])} "
                f"(--columns {role}=NAME chooses)"
            )
    return chosen


def _role(meaning: NameMeaning, first_digit: int = 1) -> str | None:
    """Return the plain name, such as "gx", of a meaning. Numbered axes count from `first_digit`."""
    roles = ROLES[meaning.quantity]
    if meaning.axis.isdigit():
        index = int(meaning.axis) - first_digit
        return roles[index] if index < len(roles) else None
    return next(role for role in roles if role.endswith(meaning.axis))


def _parse_flag_list(flag: str, names: list[str], title: str) -> list[NameMeaning | None]:
    """Parse a list of all columns, as in --columns time,gx,gy,gz,-,ax,ay,az."""
    items = [item.strip() for item in flag.split(",")]
    if len(items) > len(names):
        raise FileError(f"--columns names {len(items)} columns, but the file has {len(names)}")
    meanings = _parse_names(items, title, [])
    return [
        None if item in ("", "-", "_", "skip") else meaning or _parse_flag_name(item)
        for item, meaning in zip(items, meanings, strict=True)
    ]


def _parse_flag_pairs(flag: str, names: list[str]) -> dict[str, int]:
    """Parse pairs, as in --columns "gx=Roll rate,gy=3", to the position of each role."""
    folded = [name.casefold() for name in names]
    without_units = [BRACKETS.sub("", name).strip() for name in folded]
    given: dict[str, int] = {}
    for item in flag.split(","):
        key, _, source = (part.strip() for part in item.partition("="))
        role = _role(_parse_flag_name(key)) or key
        spellings = folded if source.casefold() in folded else without_units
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


def _parse_flag_name(name: str) -> NameMeaning:
    if meaning := parse_name(name):
        return meaning
    raise FileError(
        f"--columns does not know {quote(name)}; use {', '.join(_QUANTITY_OF_ROLE)}, "
        "or - to skip a column"
    )


def _describe_missing(quantity: str, roles: list[str], names: list[str], flag: str | None) -> str:
    """Say which `roles` of a quantity have no column, and how to name them with --columns."""
    example = "--columns time,gx,gy,gz,ax,ay,az (- skips one)"
    if not any(names) and flag is None:
        return f"no header names its {len(names)} columns; list them in order, as in {example}"
    if flag is not None and "=" not in flag:
        return f"--columns leaves out {', '.join(roles)} of the {quantity}"
    shown = ", ".join(quote(name) for name in names[:12]) + (", ..." if len(names) > 12 else "")
    pairs = ",".join(f"{role}=NAME" for role in roles)
    return (
        f"found no {quantity} column {', '.join(roles)} among {shown}; "
        f"give --columns {pairs}, or list them all in order, as in {example}"
    )
