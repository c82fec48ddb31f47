"""Preprocesses an IMU log into the measurements and inputs of the attitude model's steps."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from torch_riukf._moved import keep_old_names
from torch_riukf.imu.samples import (
    GRAVITY,
    Array,
    Indices,
    is_finite,
    is_measured,
    last_measured,
    row_norms,
)
from torch_riukf.models.attitude.block_statistics import (
    BLOCK_SECONDS,
    START_BLOCKS,
    BlockStatistics,
    block_numbers,
    forces_agree,
    reading_intervals,
    smooth_field_strength,
)
from torch_riukf.models.attitude.faults import FaultHandler
from torch_riukf.models.attitude.initialization import (
    InitialAttitude,
    attitude_from_gravity,
    estimate_initial_attitude,
)
from torch_riukf.models.attitude.preintegration import Preintegrator, split_into_chunks

_LONG_GAP = 0.5  # seconds without the gyro, after which the attitude is initialised again
_MAX_SAMPLE_ROTATION = 1.0  # radians in one sample, which end a step at once
_MAX_ROTATION_ERROR = 0.5  # radians of unmeasured rotation in a step; sigma points must not wrap


class Log(Protocol):
    """The samples of one IMU, such as an `io.Recording`. See `AttitudeFilter.forward`."""

    @property
    def gyro(self) -> Any: ...
    @property
    def accelerometer(self) -> Any: ...
    @property
    def magnetometer(self) -> Any: ...
    @property
    def dt(self) -> Any: ...


class SampleIncrements(NamedTuple):
    """What each of T samples adds to the latest step. All but the first are `(T, size)`."""

    step: Indices  # the index of the latest step
    delta_rotation: Array  # a quaternion
    elapsed: Array  # s
    rotation_variance: Array  # rad², of rotation that the gyro did not measure
    squared_rate: Array  # (rad/s)², at the sample itself


class PreprocessedLog:
    """One log of T samples, validated, checked for faults and preintegrated into K steps.

    `noncausal` lets the reference field depend on later samples, as the smoother may.

    Attributes:
        ys, us: The (K, ...) measurements and inputs, by name. model.py lists the inputs.
        ends: (K,) the sample at which each step ends.
        increments: What leads from the steps to the samples.
        start: The initial attitude.
        restarts: The attitudes to start again from after a gap or a severe clip, by sample.
        faults: The sensor faults, with their messages.
    """

    def __init__(self, log: Log, noncausal: bool = False) -> None:
        self.gyro = _validate_readings(log.gyro, "gyro")
        self.force = _validate_readings(log.accelerometer, "accelerometer", len(self))
        field = log.magnetometer
        field = None if field is None else _validate_readings(field, "magnetometer", len(self))
        self.dt = _validate_intervals(log.dt, len(self))
        self.has_gyro, has_force = is_finite(self.gyro), is_measured(self.force)
        for name, measured in (("gyro", self.has_gyro), ("accelerometer", has_force)):
            if not measured.any():
                raise ValueError(f"the {name} holds no whole reading")

        self.faults = FaultHandler(self.dt, self.gyro, self.force, field)
        self.gyro, self.force, field = self.faults.gyro, self.faults.force, self.faults.field
        self.field = field if field is not None and is_measured(field).any() else None
        time = np.cumsum(self.dt)
        if self.field is not None:
            self.field = smooth_field_strength(time, self.field)
            self.field_span = reading_intervals(time, is_measured(self.field)).covered
        self.blocks = BlockStatistics(time, self.gyro, self.force, self.field, noncausal)
        self.gyro_missed = reading_intervals(time, self.has_gyro).missed
        self.force_intervals = reading_intervals(time, has_force)
        if not self.has_gyro.all():
            self.gyro = np.nan_to_num(self.gyro[last_measured(self.has_gyro)], False, 0, 0, 0)
        self._find_starts(time, np.flatnonzero(has_force))

        # Where a step ends depends on no later sample, so the filter stays causal.
        is_end = row_norms(self.gyro) * self.dt > _MAX_SAMPLE_ROTATION
        is_end[self.blocks.first] = is_end[self._restart_rows] = True
        self.ends = np.flatnonzero(is_end)
        ys, us, increments = zip(
            *[self._preintegrate(*run) for run in split_into_chunks(self.ends, len(self))],
            strict=True,
        )
        self.ys, self.us = _concatenate(ys), _concatenate(us) | {"time": time[self.ends]}
        # When the reference field changes, the north that the old one gave becomes uncertain.
        reference = np.column_stack(
            [np.log(self.us.pop("reference_strength")), self.us["reference_up"]]
        )
        self.us["north_variance"] = np.nan_to_num(
            (np.diff(reference, axis=0, prepend=np.nan) ** 2).sum(-1)
        )
        self.us["reference_up"] = np.nan_to_num(self.us["reference_up"])
        self.increments = SampleIncrements._make(map(np.concatenate, zip(*increments, strict=True)))

    def __len__(self) -> int:
        return len(self.gyro)

    def _find_starts(self, time: Array, force_rows: np.ndarray) -> None:
        """Set `start` and `restarts`, each from a window that opens at an accelerometer reading."""
        gaps = np.flatnonzero(self.gyro_missed[1:] > _LONG_GAP) + 1
        clip_begins, clip_ends = self.faults.severe_clips.T
        edges = np.unique(np.concatenate([[0], gaps, clip_ends, [len(self)]]))
        self.restarts: dict[int, InitialAttitude] = {}
        blocks = block_numbers(time)
        for begin, end in itertools.pairwise(edges):
            window_begin = force_rows[min(np.searchsorted(force_rows, begin), len(force_rows) - 1)]
            if begin and not begin <= window_begin < end:
                continue
            window_end = np.searchsorted(blocks, blocks[window_begin] + START_BLOCKS)
            end = min(end, clip_begins[clip_begins > begin].min(initial=end))
            rows = slice(begin, min(window_end, max(end, window_begin + 1)))
            field = None if self.field is None else self.field[rows]
            rotations = self.gyro[rows] * self.dt[rows, None]
            self.restarts[int(begin)] = estimate_initial_attitude(
                rotations, self.force[rows], field
            )
        self.start = self.restarts.pop(0)
        self._restart_rows = np.array(list(self.restarts), dtype=int)
        self._first_known_block = int(np.searchsorted(blocks[self.blocks.first], START_BLOCKS)) - 1

    def count_samples(self, begin: int, end: int) -> int:
        """Count the samples that take their estimates from the steps `begin` to `end`."""
        first, stop = (self.ends[k] if k < len(self.ends) else len(self) for k in (begin, end))
        return int(stop - first)

    def _preintegrate(
        self, rows: Indices, ends: Indices
    ) -> tuple[dict[str, Array], dict[str, Array], SampleIncrements]:
        """Return the measurements, inputs and increments of the steps that end at `rows[ends]`."""
        last_block = np.searchsorted(self.blocks.first, rows, side="right") - 2
        known_block = np.maximum(last_block, self._first_known_block)
        gyro, (span, rotation, variance) = self.gyro[rows], self._gyro_increments(rows)
        steps, squared_rate = Preintegrator(rotation, span, ends), np.einsum("ti,ti->t", gyro, gyro)
        variance = np.minimum(steps.running_sum(variance), _MAX_ROTATION_ERROR**2)
        u = {
            "dt": steps.total(self.dt[rows]),
            "span": steps.elapsed[ends],
            "delta_rotation": steps.delta_rotation[ends],
            "rotation_sum": steps.rotated_sum(rotation),
            "bias_jacobian": steps.jacobian(span[:, None]),
            "scale_jacobian": steps.jacobian(rotation),
            "turning": steps.mean(squared_rate, span),
            "rotation_variance": variance[ends],
            "rest_span": np.full(len(ends), BLOCK_SECONDS),
            "rest_variance": np.nan_to_num(self.blocks.rest_variance[known_block[ends]]),
        }
        u |= self._accelerometer_inputs(steps, rows, known_block)
        u |= self._magnetometer_inputs(steps, rows, known_block)
        u |= self._restart_inputs(rows[ends], known_block[ends], u)

        block = last_block[ends]
        ends_block = (rows[ends] == self.blocks.first[block + 1]) & (block >= 0)
        y = {"rest": np.where(ends_block[:, None], self.blocks.rest[block], np.nan)}
        for name, size in (("speed", 2), ("field", 1)):
            has_reading = u[f"{name}_span"] > 0
            y[name] = np.where(has_reading[:, None], np.zeros(size), np.nan)
            u[f"{name}_span"] = np.where(has_reading, u[f"{name}_span"], 1)

        delta_rotation, elapsed = steps.delta_rotation.copy(), steps.elapsed.copy()
        delta_rotation[ends], elapsed[ends], variance[ends] = [1, 0, 0, 0], 0, 0
        latest = np.searchsorted(self.ends, rows, side="right") - 1
        columns = elapsed[:, None], variance[:, None], squared_rate[:, None]
        return y, u, SampleIncrements(latest, delta_rotation, *columns)

    def _gyro_increments(self, rows: Indices) -> tuple[Array, Array, Array]:
        """Return each sample's seconds covered by the gyro, rotation vector and added variance."""
        dt, gyro = self.dt[rows], self.gyro[rows]
        long_gap = self.gyro_missed[rows] > _LONG_GAP
        span, missed = np.where(long_gap, 0, dt), np.minimum(self.gyro_missed[rows], dt)
        # A reading stands for the time before it, and a short gap gets the mean of its two ends.
        change = self.gyro[np.maximum(rows - 1, 0)] - gyro
        rotation = gyro * span[:, None] + change * np.minimum(missed, span)[:, None] / 2

        # A rough bound on the rotation during a gap, from the readings at its two ends.
        unmeasured_rate = row_norms(change) + missed * (4 * row_norms(gyro) + 0.5)
        variance = np.minimum(unmeasured_rate * missed / 2, _MAX_ROTATION_ERROR) ** 2
        variance += 0.01 * np.minimum(dt, _LONG_GAP) * ~self.has_gyro[rows]
        if self.faults.rotation_variance is not None:
            variance += self.faults.rotation_variance[rows]
        return span, rotation, variance

    def _accelerometer_inputs(
        self, steps: Preintegrator, rows: Indices, known_block: Indices
    ) -> dict[str, Array]:
        """Return the inputs that come from the accelerometer.

        `known_block` is, for each of `rows`, the latest block whose statistics may be used.
        """
        shaking = self.blocks.shaking[known_block]
        covered, missed = (each[rows] for each in self.force_intervals)
        force = np.where(covered[:, None] > 0, self.force[rows], 0)
        # A shock far beyond the recent shaking is a knock or a glitch, and is sampled badly.
        shock = (row_norms(force) - 2 * GRAVITY - 5 * np.sqrt(shaking)).clip(0)
        variance = (shaking + 0.1) * np.minimum(missed, 1) ** 2 + (shock * covered) ** 2
        if self.faults.velocity_variance is not None:
            variance += self.faults.velocity_variance[rows]
        return {
            "delta_velocity": steps.rotated_sum(force * covered[:, None]),
            "force_age": steps.mean_age(covered),
            "shaking": shaking[steps.ends],
            "velocity_variance": steps.total(variance),
            "speed_span": steps.total(covered),
        }

    def _restart_inputs(
        self, rows: Indices, known_block: Indices, u: dict[str, Array]
    ) -> dict[str, Array]:
        """Return the inputs that say where each step would restart from.

        After a gap or a clip that is the start-up window, and elsewhere the step's mean force.
        """
        force = u["delta_velocity"] / np.maximum(u["speed_span"], 1e-30)[:, None]
        after_gap = np.isin(rows, self._restart_rows)
        start = attitude_from_gravity(force)
        tilt_variance, speed_variance = np.full(len(rows), 0.3**2), np.ones(len(rows))
        for k in np.flatnonzero(after_gap):
            start[k], tilt_variance[k], speed_variance[k] = self.restarts[rows[k]]
        return {
            "after_gap": after_gap.astype(float),
            "is_calm": forces_agree(force, self.blocks.gravity[known_block]).astype(float),
            "restart_attitude": start,
            "restart_tilt_variance": tilt_variance,
            "restart_velocity_variance": speed_variance,
        }

    def _magnetometer_inputs(
        self, steps: Preintegrator, rows: Indices, known_block: Indices
    ) -> dict[str, Array]:
        """Return the inputs that come from the magnetometer. A step with no reading has span 0."""
        count, last = len(steps.ends), known_block[steps.ends]
        field, field_rate = np.zeros((2, count, 3))
        span, mean_age, strength = np.zeros((3, count))
        if self.field is not None:
            weights = np.where(
                np.isnan(self.blocks.reference_up[known_block]), 0, self.field_span[rows]
            )
            # The gyro cannot carry a reading from before a restart to the end of its step.
            weights *= ~steps.before_end(np.isin(rows[steps.ends], self._restart_rows))
            readings = np.where(weights[:, None] > 0, self.field[rows], 1)
            size = row_norms(readings)
            readings *= (weights / size)[:, None]
            field = steps.rotated_sum(readings)
            field_rate = steps.rotated_sum(np.cross(self.gyro[rows], readings))
            change = np.nan_to_num(np.log(size / self.blocks.reference_strength[known_block]))
            span, mean_age = steps.total(weights), steps.mean_age(weights)
            strength = steps.mean(change**2, weights)
        size = np.maximum(row_norms(field), 1e-30)[:, None]
        return {
            "field": np.where(span[:, None] > 0, field / size, [0.36, 0.48, 0.8]),
            "field_rate": field_rate / size,
            "field_age": mean_age,
            "field_span": span,
            "has_field": np.full(count, float(self.field is not None)),
            "strength": strength,
            "reference_strength": self.blocks.reference_strength[last],
            "reference_up": self.blocks.reference_up[last],
            "unrest": np.nan_to_num(self.blocks.unrest[last]),
        }


def _concatenate(parts: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def as_array(values: Any) -> Array:
    """Convert a tensor or an array-like to a float64 array, with no gradient."""
    return np.asarray(
        values.detach().cpu().double() if isinstance(values, Tensor) else values, float
    )


def _validate_readings(values: Any, name: str, length: int | None = None) -> Array:
    """Convert a sensor's readings to an array, and check that it is (T, 3)."""
    array = as_array(values)
    if array.ndim != 2 or not len(array) or array.shape != (length or len(array), 3):
        raise ValueError(f"the {name} must be ({length or 'T'}, 3) with T > 0, got {array.shape}")
    return array


def _validate_intervals(values: Any, length: int) -> Array:
    """Validate `dt`, and return it as (T,) seconds of which the first is 0."""
    array = as_array(values)
    if array.shape not in ((), (length,)):
        raise ValueError(f"dt must be a number or ({length},), got {array.shape}")
    dt = np.broadcast_to(array, length).copy()
    dt[0] = 0
    wrong = ~(np.isfinite(dt) & (dt >= 0))
    if wrong.any():
        row = np.argmax(wrong)
        raise ValueError(f"dt must be finite and not negative, got {dt[row]} at sample {row}")
    return dt


keep_old_names(__name__)
