"""Units: their sizes, and the ways that headers and flags spell them."""

import math
import re
import unicodedata

from torch_riukf.io.errors import FileError, quote

GRAVITY = 9.80665

# quantity -> unit -> (size in SI or µT, a pattern over the letters and digits of its spellings)
_PER_SECOND = r"(?:per|p)?s(?:ec(?:ond)?)?1?"
_SQUARED = r"(?:per|p)?(?:s(?:ec(?:ond)?)?2|ss)"
_SECONDS = r"s(?:ec(?:ond)?s?)?"
UNITS = {
    "time": {
        "s": (1.0, _SECONDS),
        "ms": (1e-3, rf"m(?:illi)?{_SECONDS}"),
        "us": (1e-6, rf"(?:u|micro){_SECONDS}"),
        "ns": (1e-9, rf"n(?:ano)?{_SECONDS}"),
        "min": (60.0, "min(?:ute)?s?"),
    },
    "gyro": {
        "rad/s": (1.0, rf"rad(?:ians?)?(?:{_PER_SECOND})?"),
        "deg/s": (math.pi / 180, rf"deg(?:rees?)?(?:{_PER_SECOND})?|dps"),
        "mrad/s": (1e-3, rf"mrad{_PER_SECOND}"),
        "mdeg/s": (math.pi / 180e3, rf"mdeg{_PER_SECOND}|mdps"),
        "rpm": (math.pi / 30, "rpm"),
    },
    "accelerometer": {
        "m/s2": (1.0, rf"m(?:eters?|etres?)?{_SQUARED}"),
        "g": (GRAVITY, "gs?"),
        "mg": (GRAVITY / 1000, "m(?:illi)?g"),
        "ft/s2": (0.3048, rf"ft{_SQUARED}"),
    },
    "magnetometer": {
        "uT": (1.0, "(?:u|micro)t(?:esla)?"),
        "nT": (1e-3, "n(?:ano)?t(?:esla)?"),
        "mT": (1e3, "m(?:illi)?t(?:esla)?"),
        "T": (1e6, "t(?:esla)?"),
        "gauss": (100.0, "g(?:a|auss)?"),
        "mgauss": (0.1, "m(?:illi)?g(?:auss)?"),
    },
}
FLAGS = {"time": "--time-unit", "gyro": "--gyro-unit", "accelerometer": "--accel-unit"}


def words(text: str) -> list[str]:
    """The lower-case runs of letters and digits in `text`, with µ as u, ° as deg and ² as 2."""
    text = unicodedata.normalize("NFKC", re.sub("[°º˚]", " deg ", text))
    return re.findall(r"[^\W_]+|\ufffd", text.casefold().replace("μ", "u"))


def size(quantity: str, unit: str) -> float:
    return UNITS[quantity][unit][0]


def find_unit(quantity: str, text: str) -> str | None:
    """The unit of `quantity` that `text` spells, if any."""
    spelled = "".join(words(text))
    known = UNITS.get(quantity, {})
    return next((unit for unit in known if re.fullmatch(known[unit][1], spelled)), None)


def unit_from_flag(quantity: str, text: str) -> str:
    unit = find_unit(quantity, text)
    if unit is None:
        choices = ", ".join(UNITS[quantity])
        raise FileError(f"{FLAGS[quantity]} must be one of {choices}, not {quote(text)}")
    return unit
