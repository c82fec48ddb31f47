"""The 48 ways to swap and negate a sensor's three axes."""

import itertools
from dataclasses import dataclass

import numpy as np

from torch_riukf.imu.samples import Array

# (48, 3, 3), the most likely first: the identity, then all three signs reversed.
AXIS_MAPPINGS = np.array(
    sorted(
        (
            np.eye(3)[list(order)] * np.array(signs)[:, None]
            for order in itertools.permutations(range(3))
            for signs in itertools.product((1, -1), repeat=3)
        ),
        key=lambda m: (-np.abs(m).trace(), m.trace() != -3 and m.trace() != 3, -m.trace()),
    )
)


def format_mapping(mapping: Array) -> str:
    """Write a (3, 3) mapping as a flag such as "y,x,-z": the old axis that each new one reads."""
    return ",".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in mapping)


@dataclass(frozen=True)
class MappingMatch:
    """A mapping of the gyro's axes that fits where the given axes do not.

    Attributes:
        index: Its place in `AXIS_MAPPINGS`.
        is_unique: False if the motion was too simple to rule out the other mappings.
    """

    index: int
    is_unique: bool

    @classmethod
    def from_errors(cls, errors: Array) -> "MappingMatch":
        """Choose the most likely mapping among those whose (48,) error is near the least."""
        candidates = np.flatnonzero(errors < 1.25 * errors.min() + 0.01)
        return cls(int(candidates[0]), len(candidates) == 1)

    @property
    def mapping(self) -> Array:
        return AXIS_MAPPINGS[self.index]

    @property
    def is_rotation(self) -> bool:
        """Tell whether the mapping is a rotation, and not a reflection.

        A vector and its negative rotate alike, so only a wrong gyro can need a reflection.
        """
        return bool(np.linalg.det(self.mapping) > 0)
