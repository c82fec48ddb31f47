"""`TrackFormat`: the keys of `dataset` that describe a file of tracks, and their checks."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch_riukf._core.keys import suggestion
from torch_riukf.experiments.data.time_units import SECONDS_PER_UNIT
from torch_riukf.experiments.folder import FORMAT_VERSION

_CHOICES = {
    "time_unit": list(SECONDS_PER_UNIT),
    "gaps": ["error", "hold"],
    "invalid": ["error", "skip"],
    "layout": ["rows", "batch_first", "time_first"],
    "date_order": ["dmy", "mdy"],
}
_FLAG = re.compile(r"(?<![\w'-])--([a-z-]+)(?: (dmy|mdy|hold|null|rows|NAME|UNIT|\[\S*\])(?!\w))?")
# The name of the column that is added to padded arrays, to number their episodes.
EPISODE_INDEX = ""


@dataclass(frozen=True)
class TrackFormat:
    """Which columns of a file hold what. docs/datasets.md explains the fields that are keys.

    Attributes:
        run_format: The format of the run that the file is read for. A run of format 1 was trained
            without the units in headers and the dates beside clocks, so it is not given them.
        flags: The keys for which the running command has a flag.
    """

    ys: Any = None
    us: Any = None
    truth: Any = None
    episode: str | None = None
    time: str | None = None
    time_unit: str | None = None
    gaps: str = "error"
    layout: str | None = None
    lengths: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    columns: Any = None
    rows: Any = None
    degrees: Any = None
    sheet: str | None = None
    invalid: str = "error"
    run_format: int = FORMAT_VERSION
    flags: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.column_names("ys"):
            raise ValueError("dataset.ys must name the columns of the measurements, as [x, y]")
        if isinstance(self.truth, Mapping):
            raise ValueError("dataset.truth must list the columns of the state, in its order")
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in (None, *choices):
                raise ValueError(f"dataset.{key} cannot be {value!r}; {suggestion(value, choices)}")
        for key in ("episode", "time", "lengths"):
            if not isinstance(value := getattr(self, key), str | None):
                raise ValueError(f"dataset.{key} must be the name of one column, got {value!r}")
        if self.time is None and self.time_unit is not None:
            raise ValueError("dataset.time_unit needs dataset.time, the name of the column")
        if self.time is not None and isinstance(self.us, Mapping) and "dt" in self.us:
            raise ValueError("dataset.time gives u['dt'], so dataset.us cannot have the key dt")
        if self.lengths is not None and not self.is_padded:
            raise ValueError("dataset.lengths needs dataset.layout: batch_first or time_first")
        used = self.column_names("ys", "us", "truth")
        for name in self.column_names("degrees"):
            if name not in used:
                raise ValueError(
                    f"dataset.degrees names {name!r}, which is not in dataset.ys, us or truth; "
                    + suggestion(name, used)
                )
        self._check_columns()
        self._check_rows()

    @property
    def is_padded(self) -> bool:
        """Whether the file's arrays have axes for episodes and steps, in place of one for rows."""
        return self.layout not in (None, "rows")

    @property
    def episode_column(self) -> str | None:
        """The label of the table that names each row's episode. None if there is one episode."""
        return EPISODE_INDEX if self.episode is None and self.is_padded else self.episode

    def column_names(self, *keys: str) -> list[str]:
        """List the columns that are named under `keys`, such as ys and us."""
        return [name for key in keys for name in _flatten_names(getattr(self, key), key)]

    def without_truth(self) -> "TrackFormat":
        kept = self.column_names("ys", "us")
        degrees = [name for name in self.column_names("degrees") if name in kept]
        return dataclasses.replace(self, truth=None, degrees=degrees)

    def advise(self, message: str) -> str:
        """Rewrite as its key of `dataset` each flag in `message` that the command lacks."""

        def as_key(flag: re.Match[str]) -> str:
            key = flag[1].replace("-", "_")
            if key in self.flags or key not in KEYS:
                return flag[0]
            return f"dataset.{key}={flag[2]}" if flag[2] else f"dataset.{key}"

        return _FLAG.sub(as_key, message)

    def _check_columns(self) -> None:
        if self.columns is None:
            return
        if not isinstance(self.columns, list) or any(
            isinstance(name, Mapping | list) for name in self.columns
        ):
            raise ValueError(
                f"dataset.columns must list a name for each column, as [t, x, y, null]; got "
                f"{self.columns!r}"
            )
        seen = set()
        for name in self.column_names("columns"):
            if name in seen:
                raise ValueError(f"dataset.columns has {name!r} twice; write null to skip a column")
            seen.add(name)

    def _check_rows(self) -> None:
        if self.rows is None:
            return
        is_pair = isinstance(self.rows, list) and len(self.rows) == 2
        if not (
            is_pair
            and all(end is None or (type(end) is int and end >= 0) for end in self.rows)
            and (self.rows[1] is None or (self.rows[0] or 0) < self.rows[1])
        ):
            raise ValueError(
                "dataset.rows must be [start, stop] with 0 <= start < stop, where stop is the "
                f"first row that is left out, or null for the end; got {self.rows!r}"
            )
        if self.is_padded:
            raise ValueError(f"dataset.rows needs a table of rows, not the layout {self.layout}")


KEYS = tuple(
    f.name for f in dataclasses.fields(TrackFormat) if f.name not in ("run_format", "flags")
)


def _flatten_names(entry: Any, key: str) -> list[str]:
    """List the columns under a key. Null in a list stands for an unknown value."""
    if isinstance(entry, Mapping | list):
        items = list(entry.values() if isinstance(entry, Mapping) else entry)
        nested = [_flatten_names(item, key) for item in items]
        if not all(nested) and (key == "us" or isinstance(entry, Mapping) or not any(nested)):
            raise ValueError(f"dataset.{key} has an entry with no column: {entry!r}")
        return [name for names in nested for name in names]
    if isinstance(entry, bool | float):
        raise ValueError(f"dataset.{key}: YAML read a name as {entry}; put it in quotes")
    return [] if entry is None else [str(entry)]
