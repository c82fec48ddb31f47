"""Detects sensors of one IMU that disagree on their axes, their signs or the gyro's scale."""

from dataclasses import dataclass

import numpy as np

from torch_riukf.imu.axis_mappings import AXIS_MAPPINGS, MappingMatch
from torch_riukf.imu.gyro_fit.linearized import MAX_RESIDUAL, LinearizedFit

_SCALE_TOLERANCE = 1.4  # the factor from which a scale counts as wrong
_OTHER_SCALES = np.array([1 / 8, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 2, 2, 3, 4, 8])
_MAX_DRIFT = 0.1  # radians from one window to the next; a carried body's acceleration gives less


@dataclass(frozen=True)
class Mismatch:
    """How the sensors disagree. At most one of `gyro`, `scale` and `field` is set.

    Attributes:
        gyro: The gyro explains the rotation of gravity only with these other axes.
        scale: It does so only when multiplied by this.
        field: It explains the rotation of the magnetic field only with these other axes.
        gyro_is_wrong: For `gyro`, whether a fault of the accelerometer is ruled out.
    """

    gyro: MappingMatch | None = None
    scale: float | None = None
    field: MappingMatch | None = None
    gyro_is_wrong: bool = False


def find_mismatch(
    gravity: LinearizedFit, field: LinearizedFit | None, scale: float = 1.0
) -> Mismatch:
    """Decide from the fits to gravity and to the field whether axes or the scale are wrong.

    `scale` converts the gyro's unit to rad/s.
    """
    field_match = field.better_mapping(scale) if field else None

    def wrong_axes(match: MappingMatch) -> Mismatch:
        field_agrees = field_match is not None and field_match.index == match.index
        return Mismatch(gyro=match, gyro_is_wrong=field_agrees or not match.is_rotation)

    match = gravity.better_mapping(scale)
    # About a single axis, a swinging arm's acceleration can mimic a turn the wrong way.
    if match and (match.is_unique or gravity.has_steady_length):
        return wrong_axes(match)
    best_scale, residual = gravity.best_scale()
    if residual < MAX_RESIDUAL and not 1 / _SCALE_TOLERANCE < best_scale / scale < _SCALE_TOLERANCE:
        field_scale, field_residual = field.best_scale() if field else (0.0, np.inf)
        if gravity.has_steady_length or (
            field_residual < MAX_RESIDUAL and 0.85 < field_scale / best_scale < 1.18
        ):
            return Mismatch(scale=best_scale / scale)
    if gravity.fits(scale):
        return Mismatch(field=field_match)

    # The body accelerates too much for gravity to show its turns one by one.
    drift, drift_without_gyro = gravity.world_drift(np.array([scale, 0])[:, None, None] * np.eye(3))
    if field_match and gravity.world_drift(scale * field_match.mapping[None]) < 0.8 * drift:
        return wrong_axes(field_match)
    found = (
        _search_by_drift(gravity, scale)
        if min(drift / 1.5, drift_without_gyro) > _MAX_DRIFT
        else None
    )
    if isinstance(found, MappingMatch):
        return wrong_axes(found)
    return Mismatch(scale=found) if found else Mismatch(field=field_match)


def _search_by_drift(gravity: LinearizedFit, scale: float) -> MappingMatch | float | None:
    """Find other axes or another scale for the gyro, under which gravity clearly drifts less."""
    scales = np.append(_OTHER_SCALES, 0)[:, None, None] * AXIS_MAPPINGS[0]
    candidates = scale * np.concatenate([AXIS_MAPPINGS, scales])  # From the given one to no gyro.
    # A few windows are enough to rule out a fault in most logs.
    rough_drift = gravity.world_drift(candidates, max_pairs=3)
    if not rough_drift[:-1].min() < 0.7 * rough_drift[[0, -1]].min():
        return None
    drift = gravity.world_drift(candidates)
    best = int(drift[:-1].argmin())
    if not drift[best] < min(0.5 * drift[0], 0.6 * drift[-1]):
        return None
    match = (
        MappingMatch.from_errors(drift[: len(AXIS_MAPPINGS)]) if best < len(AXIS_MAPPINGS) else None
    )
    if not (match and match.is_unique):
        # A swinging arm can mimic this, but its acceleration cancels over a longer time.
        given_drift, best_drift = gravity.world_drift(candidates[[0, best]], window_factor=3)
        if not given_drift > max(2 * best_drift, 2 * _MAX_DRIFT):
            return None
    return match or float(_OTHER_SCALES[best - len(AXIS_MAPPINGS)])
