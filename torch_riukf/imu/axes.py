"""Whether the sensors of an IMU agree on their axes, their signs and the size of a turn."""

from dataclasses import dataclass

import numpy as np

from torch_riukf.imu.turning import FITS, MAPPINGS, Array, Remap, Turning

_WRONG_SCALE = 1.4
_OTHER_SCALES = np.array([1 / 8, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 2, 2, 3, 4, 8])
_WANDERS = 0.1  # radians from one window to the next; a carried body's acceleration gives less


@dataclass(frozen=True)
class Disagreement:
    """What is wrong between the sensors. At most one of the three faults is set.

    Attributes:
        gyro: The gyro explains the turning of gravity only with other axes.
        scale: It does so only when multiplied by this.
        field: It explains the turning of the field only with other axes.
        gyro_is_wrong: For `gyro`, whether the accelerometer is cleared of blame.
    """

    gyro: Remap | None = None
    scale: float | None = None
    field: Remap | None = None
    gyro_is_wrong: bool = False


def compare(gyro: Array, dt: Array, force: Array, field: Array | None) -> Disagreement:
    """What is wrong between sensors whose gyro is in rad/s. See `Turning` for the arguments."""
    by_field = None if field is None else Turning(gyro, dt, field)
    return find_disagreement(Turning(gyro, dt, force), by_field)


def find_disagreement(gravity: Turning, field: Turning | None, scale: float = 1.0) -> Disagreement:
    by_field = field.remap(scale) if field else None

    def wrong_axes(remap: Remap) -> Disagreement:
        backed = by_field is not None and by_field.index == remap.index
        return Disagreement(gyro=remap, gyro_is_wrong=backed or not remap.is_rotation)

    remap = gravity.remap(scale)
    # About a single axis, a swinging arm's acceleration can mimic a turn the wrong way.
    if remap and (remap.unique or gravity.is_steady):
        return wrong_axes(remap)
    best, share = gravity.best_scale()
    if share < FITS and not 1 / _WRONG_SCALE < best / scale < _WRONG_SCALE:
        for_field, field_share = field.best_scale() if field else (0.0, np.inf)
        if gravity.is_steady or (field_share < FITS and 0.85 < for_field / best < 1.18):
            return Disagreement(scale=best / scale)
    if gravity.fits(scale):
        return Disagreement(field=by_field)

    # The body accelerates too much for gravity to show its turns one by one.
    given, without_gyro = gravity.wander(np.array([scale, 0])[:, None, None] * np.eye(3))
    if by_field and gravity.wander(scale * by_field.mapping[None]) < 0.8 * given:
        return wrong_axes(by_field)
    found = _by_wander(gravity, scale) if min(given / 1.5, without_gyro) > _WANDERS else None
    if isinstance(found, Remap):
        return wrong_axes(found)
    return Disagreement(scale=found) if found else Disagreement(field=by_field)


def _by_wander(gravity: Turning, scale: float) -> Remap | float | None:
    """Other axes or another scale for the gyro, under which gravity clearly wanders less."""
    scales = np.append(_OTHER_SCALES, 0)[:, None, None] * MAPPINGS[0]
    candidates = scale * np.concatenate([MAPPINGS, scales])  # From the given one to no gyro.
    glance = gravity.wander(candidates, most=3)  # This clears most logs.
    if not glance[:-1].min() < 0.7 * glance[[0, -1]].min():
        return None
    wander = gravity.wander(candidates)
    best = int(wander[:-1].argmin())
    if not wander[best] < min(0.5 * wander[0], 0.6 * wander[-1]):
        return None
    remap = Remap.best_of(wander[: len(MAPPINGS)]) if best < len(MAPPINGS) else None
    if not (remap and remap.unique):
        # A swinging arm can mimic this, but its acceleration cancels over a longer time.
        given, other = gravity.wander(candidates[[0, best]], longer=3)
        if not given > max(2 * other, 2 * _WANDERS):
            return None
    return remap or float(_OTHER_SCALES[best - len(MAPPINGS)])
