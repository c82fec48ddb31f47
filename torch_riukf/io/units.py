"""The units of time and of the sensors: their sizes, and their spellings in headers and flags."""

import math
import re
import unicodedata

from torch_riukf.tables.errors import FileError, quote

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
UNITS["gravity"] = UNITS["accelerometer"]
_NUMBER = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)"
_COUNTS = r"\s*(?:lsbs?|counts?|ticks?)?\s*"
_EXAMPLES = {"time": "0.1ms", "gyro": "deg/s/16.4", "accelerometer": "g/2048"}
UNIT_FLAGS = {"time": "--time-unit", "gyro": "--gyro-unit", "accelerometer": "--accel-unit"}


def split_words(text: str) -> list[str]:
    """Split `text` into lower-case runs of letters and digits, with µ as u, ° as deg and ² as 2."""
    text = unicodedata.normalize("NFKC", re.sub("[°º˚]", " deg ", text))
    return re.findall(r"[^\W_]+|\ufffd", text.casefold().replace("μ", "u"))


def unit_size(quantity: str, unit: str) -> float:
    """Return the size of a unit in SI or µT. The unit "g/2048" is a raw count, 2048 to one g."""
    name, counts = (unit, "1") if unit in UNITS[quantity] else unit.rsplit("/", 1)
    return UNITS[quantity][name][0] / float(counts)


def count_unit(unit: str, counts: float) -> str:
    """Name the unit of which there are `counts` in one `unit`."""
    return f"{unit}/{counts:.15g}"


def find_unit(quantity: str, text: str) -> str | None:
    """Find the unit of `quantity` that `text` spells. It may be a raw count, as "2048 LSB/g" is."""
    spelling, known = "".join(split_words(text)), UNITS.get(quantity, {})
    if match := re.fullmatch(rf"{_NUMBER}{_COUNTS}(?:/|per\b)(\D.*)", text.strip(), re.I):
        return _find_count_unit(quantity, match[2], float(match[1]))
    if match := re.fullmatch(rf"{_NUMBER}(\D.*)(?:/|\bper)\s*(?:lsb|count)", text.strip(), re.I):
        return _find_count_unit(quantity, match[2], 1 / (float(match[1]) or math.inf))
    return next((unit for unit in known if re.fullmatch(known[unit][1], spelling)), None)


def _find_count_unit(quantity: str, text: str, counts: float) -> str | None:
    """Find the unit of which there are `counts` in the unit that `text` spells."""
    unit = find_unit(quantity, text)
    return (
        count_unit(unit, counts)
        if unit in UNITS.get(quantity, {}) and unit and 1e-12 < counts < 1e12
        else None
    )


def parse_unit_flag(quantity: str, text: str) -> str:
    """Parse the value of a flag such as --gyro-unit: a unit, or the size of a raw count."""
    # In a header, "2 g" would more likely be the sensor's range, so only a flag may say this.
    if quotient := re.fullmatch(rf"(.+)/\s*{_NUMBER}", text.strip()):
        unit = _find_count_unit(quantity, quotient[1], float(quotient[2]))
    elif product := re.fullmatch(rf"{_NUMBER}[\s*]*(\D.*)", text.strip()):
        unit = find_unit(quantity, text) or find_unit(quantity, f"{product[1]} {product[2]}/count")
    else:
        unit = find_unit(quantity, text)
    if unit is None:
        raise FileError(
            f"{UNIT_FLAGS[quantity]} must be one of {', '.join(UNITS[quantity])}, or the size of a "
            f"count, as in {_EXAMPLES[quantity]}; not {quote(text)}"
        )
    return unit
