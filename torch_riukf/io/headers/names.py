"""Parses the name of a column, a variable or a file into a quantity, an axis and a unit."""

import re
from dataclasses import dataclass
from functools import lru_cache

from torch_riukf.io.units import UNITS, find_unit, split_words

# Patterns over a name's letters and digits. Where two columns fit, the earlier pattern wins.
SENSORS = {
    "gyro": (
        "gyroscope|gyrometer|gyros?|gyr|gyrorotation|gyrorate|wrss|omega"
        "|ang(?:ular)?(?:vel(?:ocity)?|rate|speed)",
        "(?:motion)?rot(?:ation)?rate|rateofturn|turnrate",
        "w|ω|as",
        "g",  # Gravity, in a file that also has wx.
    ),
    "accelerometer": (
        "totalacc(?:el(?:eration)?)?|accelerationincludinggravity",
        "accelerometer(?:acceleration)?|acceleration|accel|accl?|arss|gforce|gf|specificforce",
        "a",
        # With gravity in ROS, and without it on Android.
        "lin(?:ear)?acc(?:el(?:eration|erometer)?)?",
        "(?:motion)?useracc(?:el(?:eration)?)?",
    ),
    "magnetometer": ("magnetometer|mag(?:netic)?(?:field)?|magn|magnet|magneto|compass", "m|h|b"),
    "gravity": ("(?:motion)?grav(?:ity)?",),
}
_OTHER_QUANTITIES = {
    "nanoseconds": ("(?:(?:header)?stamp)?n(?:ano)?sec(?:ond)?s?",),
    "time": (
        "headerstamp(?:secs?)?",  # When ROS's sensor measured; its %time is when that arrived.
        "t|times?|time?stamps?|stamp|ts|datetime|zeit|temps|tiempo|tempo",
        "(?:unix|epoch|utc|sample|sensor|system|host|logging|elapsed|rel|relative|chip|up)"
        "(?:time(?:stamp)?)|time(?:stamp)?(?:sincestart|elapsed|utc|unix|epoch)"
        "|(?:seconds)?elapsed|epoch?|unix|utc",
    ),
    "date": ("date|datum",),
    "movement": ("movement",),
}
_TRUTH = re.compile("(?:true|truth|groundtruth|gt|ref|reference|opt)q(?:uat(?:ernion)?)?([wxyz])")
_DEVICE_WORD = re.compile(r"(?:imu|mpu|icm|bmi|bno|lsm|adis)\w*|sensor\d*|field|raw|body|data|msg")
_DERIVED_WORD = re.compile(
    "b|bias|offset|cov|covariance|std|sigma|var|err|error|user|free|gravity|world|earth|global"
    "|ang|angular|true|truth|gt|ref|delta|min|max|mean|est|cmd"
)
# Beside a sensor's word, these too make a column something other than its reading.
_NOT_A_READING = re.compile(
    f"{_DERIVED_WORD.pattern}|angles?|ofs|off|scale|gain|range|noise|status|accuracy|limit"
    "|rms|peak|fft|sp|setpoint|target|desired|integral|inc|dot|drift|variance|residual|innov|ned"
    "|enu|nav|gps|without|no|avg|sum|diff|jerk|pos|position|vel|velocity|orientation|heading"
    "|estimated"
)
_TIME_WORD = re.compile(
    "t|ts|time|times|timer|time?stamps?|stamp|clock|clk|ticks?|tow|elapsed|uptime|epoch|millis"
    "|micros|nanos|datetime|zeit|uhrzeit|temps|tiempo|tempo|tijd|czas|время|时间|時間|時刻|시간"
)
_NOT_A_TIME = re.compile("d|dt|delta|diff|step|interval|period|zone|offset|loop|cycle|valid|flags?")
_COUNTER = re.compile(
    "(?:packet|sample|frame|loop|row|data)?"
    "(?:n|i|k|no|nr|num|number|id|idx|index|count|counter|cnt|seq|sequence|iteration|s)?"
)
_AXES = {"x": "x", "y": "y", "z": "z", "roll": "x", "pitch": "y", "yaw": "z"}
# Units that only one sensor has. "deg" and "rad" alone could be angles.
_DISTINCTIVE_UNITS = {
    "gyro": r".*(?:s|sec|second|1)|rpm",
    "accelerometer": r".*",
    "magnetometer": r"..+",
}
LOOSE_RANK = 20  # Names that merely contain a known word have this rank or a higher one.
UNIT_ONLY_RANK = 40  # The rank of a name that is only an axis and a unit.
_FILLER_WORDS = {"axis", "in", "raw", "cal", "calibrated", "meas", "measured", "value", "vector"}
BRACKETS = re.compile(r"\((?![xyz\d]\))[^)]*\)|\[(?![xyz\d]\])[^]]*\]", re.IGNORECASE)


@dataclass(frozen=True)
class NameMeaning:
    """The quantity, axis and unit that a name states.

    `axis` is a letter, a digit or empty. Of several names for one column, the one with the lowest
    `rank` fits best.
    """

    quantity: str
    axis: str = ""
    unit: str | None = None
    rank: tuple[int, int] = (0, 0)


@lru_cache(maxsize=1024)
def parse_name(name: str) -> NameMeaning | None:
    """Parse a column's name. Return None if it names nothing that an IMU filter needs."""
    if len(name) > 120:
        return None
    name = name.translate(str.maketrans("（）［］", "()[]"))
    # Brackets may hold a remark instead of a unit.
    for text in (name, BRACKETS.sub(" ", name)):
        tokens = [word for word in split_words(text) if word not in _FILLER_WORDS]
        for start in range(len(tokens)):
            if meaning := _match_exactly(tokens[:start], "".join(tokens[start:])):
                return meaning
    return _match_loosely(name)


def is_counter(name: str) -> bool:
    """Tell whether a name is that of a sample counter. An empty name may be one."""
    return bool(_COUNTER.fullmatch("".join(split_words(BRACKETS.sub("", name)))))


def find_sensor(name: str) -> NameMeaning | None:
    """Find the one sensor that a name mentions among other words, as a file's name may."""
    found = _extract_sensor(_tokenize(name))
    return found and found[0]


def bare_axis(name: str) -> str | None:
    """Return the axis of a name that holds only an axis and a unit, as "X (m/s^2)" does."""
    tokens = [word for word in _tokenize(BRACKETS.sub(" ", name)) if word not in _FILLER_WORDS]
    rest = "".join(tokens[1:])
    is_unit = not rest or any(find_unit(quantity, rest) for quantity in SENSORS)
    return tokens[0] if tokens and tokens[0] in "xyz" and len(tokens[0]) == 1 and is_unit else None


def find_name_unit(quantity: str, name: str) -> str | None:
    """Find the unit of `quantity` that a name gives in brackets, or as its last words."""
    tokens = _tokenize(BRACKETS.sub(" ", name))
    endings = ["".join(tokens[start:]) for start in range(1, len(tokens))]
    spellings = [*(text[1:-1] for text in BRACKETS.findall(name)), *endings]
    return next(filter(None, (find_unit(quantity, text) for text in spellings)), None)


def _tokenize(name: str) -> list[str]:
    """Split a name into words, also at changes of letter case, as in "gyroADCX" and "TimeUS"."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return split_words(re.sub(r"(?<=[A-Z]{2}|.\d)(?=[XYZ]\b)", " ", name))


def _extract_sensor(tokens: list[str]) -> tuple[NameMeaning, list[str]] | None:
    """Find the sensor that the longest run of `tokens` names. Return it and the other tokens."""
    for length in (3, 2, 1):
        for start in range(len(tokens) - length + 1):
            word = "".join(tokens[start : start + length])
            if length == 1:
                word = re.sub(r"(?:adc|smooth|raw|filt|filtered|data|cal)?\d*$", "", word)
            rest = tokens[:start] + tokens[start + length :]
            for quantity, stems in SENSORS.items():
                for rank, stem in enumerate(stems):
                    if len(word) > 2 and re.fullmatch(stem, word):
                        if any(map(_NOT_A_READING.fullmatch, rest)) or _extract_sensor(rest):
                            return None
                        return NameMeaning(quantity, rank=(LOOSE_RANK + rank, len(rest))), rest
    return None


def _match_loosely(name: str) -> NameMeaning | None:
    """Parse a name with words that no table could list, such as "Shimmer_Accel_LN_X_CAL"."""
    if axis := bare_axis(name):
        for quantity, pattern in _DISTINCTIVE_UNITS.items():
            spelling = "".join(word for word in split_words(name) if word not in _FILLER_WORDS)[1:]
            if (unit := find_name_unit(quantity, name)) and re.fullmatch(pattern, spelling):
                return NameMeaning(quantity, axis, unit, (UNIT_ONLY_RANK, 0))
        return None
    tokens = _tokenize(BRACKETS.sub(" ", name))
    if found := _extract_sensor(tokens):
        sensor, rest = found
        axes = [_AXES[word] for word in rest if word in _AXES]
        if sensor.quantity != "gyro" and {"roll", "pitch", "yaw"} & set(rest):
            return None
        axes = axes or [word for word in rest[-1:] if word in ("0", "1", "2", "3")]
        if len(axes) == 1:
            unit = find_name_unit(sensor.quantity, name.replace(f"[{axes[0]}]", ""))
            return NameMeaning(sensor.quantity, axes[0], unit, sensor.rank)
    if any(map(_TIME_WORD.fullmatch, tokens)) and not any(map(_NOT_A_TIME.fullmatch, tokens)):
        return NameMeaning("time", "", find_name_unit("time", name), (LOOSE_RANK, 0))
    return None


def _match_exactly(prefix: list[str], name: str) -> NameMeaning | None:
    """Match the whole of `name` against the known patterns. `prefix` holds the words before it."""
    if truth := _TRUTH.fullmatch(name):
        return NameMeaning("truth", truth[1])
    if any(_DERIVED_WORD.fullmatch(word) for word in prefix):
        return None
    # After an unknown word, a letter or two could stand for anything.
    unknown_words = sum(not _DEVICE_WORD.fullmatch(word) for word in prefix)
    for quantity, stems in (SENSORS | _OTHER_QUANTITIES).items():
        unit = "|".join(pattern for _, pattern in UNITS.get(quantity, {}).values()) or "$^"
        for rank, stem in enumerate(stems):
            forms = [f"(?P<stem>{stem})(?P<unit>{unit})?"]
            if quantity in SENSORS:
                forms = [
                    rf"(?P<stem>{stem})\d?(?P<axis>[xyz])(?P<unit>{unit})?",
                    rf"(?=\D{{3}})(?P<stem>{stem})(?P<unit>{unit})?(?P<axis>[xyz0-3])",
                    rf"(?P<axis>[xyz])(?=acc|gyr|mag|ang)(?P<stem>{stem})(?P<unit>{unit})?",
                ]
            for form in forms:
                match = re.fullmatch(form, name)
                if match and not (unknown_words and len(match["stem"]) < 3):
                    axis = match.groupdict().get("axis", "")
                    stated_unit = find_unit(quantity, match["unit"] or "")
                    penalty = len(stems) if unknown_words and quantity == "time" and rank else 0
                    return NameMeaning(quantity, axis, stated_unit, (rank + penalty, unknown_words))
    time_unit = find_unit("time", name) if not prefix and len(name) > 1 else None
    if time_unit and time_unit != "min":
        return NameMeaning("time", "", time_unit, (9, 0))  # "millis", "seconds"
    return None
