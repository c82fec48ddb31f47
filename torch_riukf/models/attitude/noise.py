"""Holds the attitude model's learnable noise parameters, and reads and writes their file."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

_FORMAT, _VERSION = "torch-riukf attitude noise", 2
# Files, state dicts and pickles of version 1 lack these.
_ADDED_IN_VERSION_2 = (
    "accelerometer_bias",
    "gyro_scale",
    "bias_least",
    "travel",
    "speed_moving",
    "field_uneven",
    "tilt_bias",
    "heading_straying",
)
_DEFAULTS_FILE = Path(__file__).with_name("noise.json")
_MIN_VALUE, _MAX_VALUE = 1e-9, 1e3
_MAX_BYTES = 2**16


class AttitudeNoise(nn.Module):
    """The noise of `AttitudeFilter`, by name. docs/attitude.md gives meanings and units.

    Each value is a standard deviation or a density, held as a learnable logarithm in `log`.
    Keywords replace defaults, as in `AttitudeNoise(gyro=1e-3)`.
    """

    def __init__(self, /, **values: float) -> None:
        super().__init__()
        defaults = _read_values(_DEFAULTS_FILE)
        for name, value in values.items():
            if name not in defaults:
                raise ValueError(f"no noise is named {name!r}; there are {', '.join(defaults)}")
            number = isinstance(value, int | float) and not isinstance(value, bool)
            if not number or not _MIN_VALUE <= value <= _MAX_VALUE:
                raise ValueError(
                    f"the noise {name!r} must be a number from {_MIN_VALUE:g} to {_MAX_VALUE:g}, "
                    f"got {value!r}"
                )
        self.log = nn.ParameterDict(
            [(name, _log_parameter(value)) for name, value in (defaults | values).items()]
        )

    def variance(self, name: str) -> Tensor:
        """Return the square of the value `name`."""
        return (2 * self.log[name]).exp()

    def values(self) -> dict[str, float]:
        """Return all values by name, as plain numbers."""
        return {name: math.exp(log.item()) for name, log in self.log.items()}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote. Values that it leaves out keep their defaults."""
        try:
            return cls(**_read_values(Path(path)))
        except OSError as error:
            raise ValueError(f"{path}: cannot be read: {error.strerror or error}") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the values as JSON, for `load` and `riukf attitude --noise`."""
        values = {name: float(f"{value:.6g}") for name, value in self.values().items()}
        document = {"format": _FORMAT, "version": _VERSION, "noise": values}
        Path(path).write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.3g}" for name, value in self.values().items())
        return f"{type(self).__name__}({values})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, value in _read_values(_DEFAULTS_FILE).items():
            if name not in self.log:
                self.log[name] = _log_parameter(value, self.log["gyro"])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Load a state dict, with defaults for the values that version 1 did not have."""
        keys = {f"{prefix}log.{name}": name for name in _ADDED_IN_VERSION_2}
        if f"{prefix}log.gyro" in state and not keys.keys() & state.keys():
            defaults, like = _read_values(_DEFAULTS_FILE), state[f"{prefix}log.gyro"]
            state.update({key: _log_parameter(defaults[name], like) for key, name in keys.items()})
        super()._load_from_state_dict(state, prefix, *rest)


def _log_parameter(value: float, like: Tensor | None = None) -> nn.Parameter:
    """Return the logarithm of `value` as a parameter: frozen float64, or the same as `like`."""
    log = torch.tensor(math.log(value), dtype=torch.float64)
    if like is None:
        return nn.Parameter(log, False)
    return nn.Parameter(log.to(like), like.requires_grad)


def _read_values(path: Path) -> dict[str, Any]:
    """Read the values of a noise file, after checking its format and version."""
    with path.open("rb") as stream:
        content = stream.read(_MAX_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"is not JSON ({error})") from None
    if not isinstance(document, Mapping) or document.get("format") != _FORMAT:
        raise ValueError(f'is not a noise file: it lacks "format": "{_FORMAT}"')
    if document.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"has format version {document.get('version')!r}, "
            f"and this release reads 1 to {_VERSION}"
        )
    if not isinstance(document.get("noise"), Mapping):
        raise ValueError('needs "noise": an object of names and numbers')
    return dict(document["noise"])
