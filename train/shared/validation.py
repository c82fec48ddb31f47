"""Checks of the values of an experiment's keys."""

import math


def require_positive(**values: float) -> None:
    """Refuse a config key that is not a finite number above 0."""
    for key, value in values.items():
        if not isinstance(value, int | float) or not 0 < value < math.inf:
            raise ValueError(f"{key} must be finite and above 0, got {value}")
