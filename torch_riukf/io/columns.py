"""Which column holds what, from the names in a header and from --columns."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from torch_riukf.io.errors import FileError, quote
from torch_riukf.io.units import UNITS, find_unit, words

# The plain name of each column, by quantity. "date" and "nanoseconds" complete a "time".
ROLES = {
    "time": ("time",),
    "date": ("date",),
    "nanoseconds": ("nanoseconds",),
    "gyro": ("gx", "gy", "gz"),
    "accelerometer": ("ax", "ay", "az"),
    "magnetometer": ("mx", "my", "mz"),
    "truth": ("true_qw", "true_qx", "true_qy", "true_qz"),
    "movement": ("movement",),
}
_QUANTITY = {role: quantity for quantity, roles in ROLES.items() for role in roles}

# Patterns over a name's letters and digits. Where two columns fit, the earlier pattern wins.
_SENSORS = {
    "gyro": (
        "gyroscope|gyrometer|gyros?|gyr|gyrorotation|gyrorate|wrss|omega"
        "|ang(?:ular)?(?:vel(?:ocity)?|rate|speed)",
        "(?:motion)?rot(?:ation)?rate|rateofturn|turnrate",
        "w|ω|as",
        "g",  # Gravity, in a file that also has wx.
    ),
    "accelerometer": (
        "accelerometer(?:acceleration)?|(?:total)?acceleration|accel|accl?|arss|gforce|gf",
        "a",
        "lin(?:ear)?acc(?:el(?:eration)?)?",  # With gravity in ROS, without it on Android.
    ),
    "magnetometer": ("magnetometer|mag(?:netic)?(?:field)?|magn|magnet|magneto|compass", "m|h|b"),
}
_OTHERS = {
    "nanoseconds": ("(?:(?:header)?stamp)?n(?:ano)?sec(?:ond)?s?",),
    "time": (
        "headerstamp(?:secs?)?",  # When ROS's sensor measured; its %time is when that arrived.
        "t|times?|time?stamps?|stamp|ts|datetime|zeit|temps|tiempo|tempo",
        "(?:unix|epoch|utc|sample|sensor|system|host|logging|elapsed|rel|relative|chip|up)"
        "(?:time(?:stamp)?)|time(?:stamp)?(?:sincestart|elapsed|utc|unix|epoch)"
        "|(?:seconds)?elapsed|epoch|unix|utc",
    ),
    "date": ("date|datum",),
    "movement": ("movement",),
}
_TRUTH = re.compile("(?:true|truth|groundtruth|gt|ref|reference|opt)q(?:uat(?:ernion)?)?([wxyz])")
_DEVICE = re.compile(r"(?:imu|mpu|icm|bmi|bno|lsm|adis)\w*|sensor\d*|field|raw|body|data|msg")
_DERIVED = re.compile(
    "b|bias|offset|cov|covariance|std|sigma|var|err|error|user|free|gravity|world|earth|global"
    "|ang|angular|true|truth|gt|ref|delta|min|max|mean|est|cmd"
)
_FILLER = {"axis", "in", "raw", "cal", "calibrated", "meas", "measured", "value", "vector"}
_BRACKETS = re.compile(r"\((?![xyz\d]\))[^)]*\)|\[(?![xyz\d]\])[^]]*\]", re.IGNORECASE)


@dataclass(frozen=True)
class Meaning:
    """What a name says. `axis` is a letter, a digit or empty; the lowest `rank` fits best."""

    quantity: str
    axis: str = ""
    unit: str | None = None
    rank: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Columns:
    """By quantity: the positions of its columns, and its unit where the header states one."""

    positions: dict[str, list[int]]
    units: dict[str, str]


@lru_cache(maxsize=1024)
def interpret(name: str) -> Meaning | None:
    """The meaning of a column's name, or None if it is none that an IMU filter needs."""
    if len(name) > 120:
        return None
    # Brackets may hold a remark instead of a unit.
    for text in (name, _BRACKETS.sub(" ", name)):
        parts = [word for word in words(text) if word not in _FILLER]
        for start in range(len(parts)):
            if meaning := _match(parts[:start], "".join(parts[start:])):
                return meaning
    return None


def _match(prefix: list[str], name: str) -> Meaning | None:
    if truth := _TRUTH.fullmatch(name):
        return Meaning("truth", truth[1])
    if any(_DERIVED.fullmatch(word) for word in prefix):
        return None
    # After an unknown word, a letter or two could stand for anything.
    foreign = sum(not _DEVICE.fullmatch(word) for word in prefix)
    for quantity, stems in (_SENSORS | _OTHERS).items():
        unit = "|".join(pattern for _, pattern in UNITS.get(quantity, {}).values()) or "$^"
        for rank, stem in enumerate(stems):
            forms = [f"(?P<stem>{stem})(?P<unit>{unit})?"]
            if quantity in _SENSORS:
                forms = [
                    rf"(?P<stem>{stem})\d?(?P<axis>[xyz])(?P<unit>{unit})?",
                    rf"(?=\D{{3}})(?P<stem>{stem})(?P<unit>{unit})?(?P<axis>[xyz0-3])",
                    rf"(?P<axis>[xyz])(?=acc|gyr|mag|ang)(?P<stem>{stem})(?P<unit>{unit})?",
                ]
            for form in forms:
                found = re.fullmatch(form, name)
                if found and not (foreign and len(found["stem"]) < 3):
                    axis = found.groupdict().get("axis", "")
                    stated = find_unit(quantity, found["unit"] or "")
                    late = rank + (len(stems) if foreign and quantity == "time" and rank else 0)
                    return Meaning(quantity, axis, stated, (late, foreign))
    if not prefix and len(name) > 1 and (bare := find_unit("time", name)) and bare != "min":
        return Meaning("time", "", bare, (9, 0))  # "millis", "seconds"
    return None


def find_columns(names: list[str], flag: str | None, notes: list[str]) -> Columns:
    """Assign the columns of a table. `names` are empty strings if it has no header."""
    meanings = [interpret(name) for name in names]
    if flag is None:
        chosen = _by_name(names, meanings, {}, notes)
    elif "=" in flag:
        chosen = _by_name(names, meanings, _parse_pairs(flag, names), notes)
    else:
        listed = _parse_list(flag, names)
        chosen = _by_name(flag.split(","), listed, {}, notes)
        for i, meaning in enumerate(listed):
            if meaning and meaning.unit:
                meanings[i] = meaning
    for part in ("date", "nanoseconds"):
        if part in chosen and "time" not in chosen:
            chosen["time"] = chosen.pop(part)

    positions, units = {}, {}
    for quantity, roles in ROLES.items():
        missing = [role for role in roles if role not in chosen]
        if not missing:
            positions[quantity] = [chosen[role] for role in roles]
        elif len(missing) < len(roles) or quantity in ("gyro", "accelerometer"):
            raise FileError(_describe_missing(quantity, missing, names, flag))
    for quantity in positions.keys() & UNITS.keys():
        stated = {_unit(quantity, names[i], meanings[i]) for i in positions[quantity]} - {""}
        if len(stated) > 1:
            raise FileError(
                f"the header gives the {quantity}'s axes different units "
                f"({', '.join(sorted(stated))}); save all three in one"
            )
        if stated:
            units[quantity] = stated.pop()
    return Columns(positions, units)


def _unit(quantity: str, name: str, meaning: Meaning | None) -> str:
    if meaning and meaning.quantity == quantity and meaning.unit:
        return meaning.unit
    bracketed = (find_unit(quantity, text) for text in _BRACKETS.findall(name))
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
        if others:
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


def _parse_list(flag: str, names: list[str]) -> list[Meaning | None]:
    """--columns time,gx,gy,gz,-,ax,ay,az"""
    items = [item.strip() for item in flag.split(",")]
    if len(items) > len(names):
        raise FileError(f"--columns names {len(items)} columns, but the file has {len(names)}")
    return [None if item in ("", "-", "_", "skip") else _known(item) for item in items]


def _parse_pairs(flag: str, names: list[str]) -> dict[str, int]:
    """--columns gx=Roll rate,gy=3"""
    folded = [name.casefold() for name in names]
    bare = [_BRACKETS.sub("", name).strip() for name in folded]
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
