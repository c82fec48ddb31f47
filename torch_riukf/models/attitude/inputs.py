"""From an IMU log to the measurements and inputs of the attitude model's steps."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_riukf.models.attitude import survey
from torch_riukf.models.attitude.steps import Rows, Steps, chunks
from torch_riukf.models.attitude.survey import BLOCK, GRAVITY, START_BLOCKS, Array
from torch_riukf.models.attitude.trouble import Trouble

_LONG_GAP = 0.5  # seconds without the gyro, after which the attitude is found afresh
_SUDDEN_TURN = 1.0  # radians in one sample, which end a step at once
_MOST_LOST = 0.5  # radians that one step may lose unseen; sigma points must not wrap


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


class Piece(NamedTuple):
    """The `ys`, `us` and `lengths` of `RiUKF`, with one batch axis."""

    ys: dict[str, Tensor]
    us: dict[str, Tensor]
    lengths: Tensor


class Since(NamedTuple):
    """What each of T samples adds to the latest step. All but the first are `(T, size)`."""

    step: Rows
    turned: Array  # a quaternion
    elapsed: Array  # s
    lost: Array  # rad², the variance of turns that the gyro did not see
    turning: Array  # (rad/s)², at the sample itself


class Feed:
    """One log, checked, surveyed and gathered into steps. `hindsight` is for the smoother.

    Attributes:
        ys, us: The measurements and the inputs of each step, by name.
        ends: The sample at which each step ends.
        since: What leads from the steps to the samples.
    """

    def __init__(self, log: Log, hindsight: bool = False) -> None:
        self.gyro = _vectors(log.gyro, "gyro")
        self.force = _vectors(log.accelerometer, "accelerometer", len(self))
        field = log.magnetometer
        field = None if field is None else _vectors(field, "magnetometer", len(self))
        self.dt = _intervals(log.dt, len(self))
        self.turned, felt = survey.is_finite(self.gyro), survey.is_measured(self.force)
        for name, measured in (("gyro", self.turned), ("accelerometer", felt)):
            if not measured.any():
                raise ValueError(f"the {name} holds no whole reading")

        self.trouble = Trouble(self.dt, self.gyro, self.force, field)
        self.gyro, self.force, field = self.trouble.gyro, self.trouble.force, self.trouble.field
        self.field = field if field is not None and survey.is_measured(field).any() else None
        time = np.cumsum(self.dt)
        if self.field is not None:
            self.field = survey.steady_field(time, self.field)
            self.field_span = survey.spans(time, survey.is_measured(self.field)).covered
        self.blocks = survey.Blocks(time, self.gyro, self.force, self.field, hindsight)
        self.gyro_missed = survey.spans(time, self.turned).missed
        self.force_spans = survey.spans(time, felt)
        if not self.turned.all():
            self.gyro = np.nan_to_num(self.gyro[survey.last_measured(self.turned)], False, 0, 0, 0)
        self._find_starts(time, np.flatnonzero(felt))

        # No later sample has a say in where a step ends, so the filter stays causal.
        is_end = survey.norm(self.gyro) * self.dt > _SUDDEN_TURN
        is_end[self.blocks.first] = is_end[self._restart_rows] = True
        self.ends = np.flatnonzero(is_end)
        ys, us, since = zip(
            *[self._gather(*run) for run in chunks(self.ends, len(self))], strict=True
        )
        self.ys, self.us = _joined(ys), _joined(us) | {"time": time[self.ends]}
        # Once another field counts as the usual one, the north that the old one gave is in doubt.
        usual = np.column_stack([np.log(self.us.pop("usual_strength")), self.us["usual_up"]])
        self.us["lost_north"] = np.nan_to_num((np.diff(usual, axis=0, prepend=np.nan) ** 2).sum(-1))
        self.us["usual_up"] = np.nan_to_num(self.us["usual_up"])
        self.since = Since._make(map(np.concatenate, zip(*since, strict=True)))

    def __len__(self) -> int:
        return len(self.gyro)

    def _find_starts(self, time: Array, felt: np.ndarray) -> None:
        """Sets `start`, and `restarts` by sample. A window opens at the first acceleration."""
        gaps = np.flatnonzero(self.gyro_missed[1:] > _LONG_GAP) + 1
        clip_begins, clip_ends = self.trouble.spoiled.T
        edges = np.unique(np.concatenate([[0], gaps, clip_ends, [len(self)]]))
        self.restarts: dict[int, survey.Start] = {}
        blocks = survey.block_numbers(time)
        for begin, end in itertools.pairwise(edges):
            opens = felt[min(np.searchsorted(felt, begin), len(felt) - 1)]
            if begin and not begin <= opens < end:
                continue
            closes = np.searchsorted(blocks, blocks[opens] + START_BLOCKS)
            end = min(end, clip_begins[clip_begins > begin].min(initial=end))
            rows = slice(begin, min(closes, max(end, opens + 1)))
            field = None if self.field is None else self.field[rows]
            turns = self.gyro[rows] * self.dt[rows, None]
            self.restarts[int(begin)] = survey.find_start(turns, self.force[rows], field)
        self.start = self.restarts.pop(0)
        self._restart_rows = np.array(list(self.restarts), dtype=int)
        self._first_known = int(np.searchsorted(blocks[self.blocks.first], START_BLOCKS)) - 1

    def samples(self, begin: int, end: int) -> int:
        """How many samples take their estimates from these steps."""
        first, stop = (self.ends[k] if k < len(self.ends) else len(self) for k in (begin, end))
        return int(stop - first)

    def _gather(self, rows: Rows, ends: Rows) -> tuple[dict[str, Array], dict[str, Array], Since]:
        """The steps that `rows` make up, which end at `rows[ends]`."""
        ended = np.searchsorted(self.blocks.first, rows, side="right") - 2
        known = np.maximum(ended, self._first_known)
        gyro, (span, turn, lost) = self.gyro[rows], self._turns(rows)
        steps, turning = Steps(turn, span, ends), np.einsum("ti,ti->t", gyro, gyro)
        lost = np.minimum(steps.running(lost), _MOST_LOST**2)
        u = {
            "dt": steps.total(self.dt[rows]),
            "span": steps.elapsed[ends],
            "turn": steps.turned[ends],
            "swept": steps.vector(turn),
            "by_bias": steps.jacobian(span[:, None]),
            "by_scale": steps.jacobian(turn),
            "turning": steps.mean(turning, span),
            "lost_turn": lost[ends],
            "rest_span": np.full(len(ends), BLOCK),
            "rest_scatter": np.nan_to_num(self.blocks.rest_scatter[known[ends]]),
        }
        u |= self._pushes(steps, rows, known) | self._field(steps, rows, known)
        u |= self._restart(rows[ends], known[ends], u)

        rests = (rows[ends] == self.blocks.first[ended[ends] + 1]) & (ended[ends] >= 0)
        y = {"rest": np.where(rests[:, None], self.blocks.rest[ended[ends]], np.nan)}
        for name, size in (("speed", 2), ("field", 1)):
            heard = u[f"{name}_span"] > 0
            y[name] = np.where(heard[:, None], np.zeros(size), np.nan)
            u[f"{name}_span"] = np.where(heard, u[f"{name}_span"], 1)

        turned, elapsed = steps.turned.copy(), steps.elapsed.copy()
        turned[ends], elapsed[ends], lost[ends] = [1, 0, 0, 0], 0, 0
        latest = np.searchsorted(self.ends, rows, side="right") - 1
        return y, u, Since(latest, turned, elapsed[:, None], lost[:, None], turning[:, None])

    def _turns(self, rows: Rows) -> tuple[Array, Array, Array]:
        """For each sample, the seconds that the gyro covers, its turn and the variance it lost."""
        dt, gyro = self.dt[rows], self.gyro[rows]
        long_gap = self.gyro_missed[rows] > _LONG_GAP
        span, missed = np.where(long_gap, 0, dt), np.minimum(self.gyro_missed[rows], dt)
        # A reading stands for the time before it, and a short gap gets the mean of its two ends.
        change = self.gyro[np.maximum(rows - 1, 0)] - gyro
        turn = gyro * span[:, None] + change * np.minimum(missed, span)[:, None] / 2

        # A rough bound on what a body does unseen, from how it moves when seen.
        unseen_rate = survey.norm(change) + missed * (4 * survey.norm(gyro) + 0.5)
        lost = np.minimum(unseen_rate * missed / 2, _MOST_LOST) ** 2
        lost += 0.01 * np.minimum(dt, _LONG_GAP) * ~self.turned[rows]
        if self.trouble.lost_turn is not None:
            lost += self.trouble.lost_turn[rows]
        return span, turn, lost

    def _pushes(self, steps: Steps, rows: Rows, known: Rows) -> dict[str, Array]:
        shaking = self.blocks.shaking[known]
        covered, unfelt = (each[rows] for each in self.force_spans)
        force = np.where(covered[:, None] > 0, self.force[rows], 0)
        # A jolt far beyond the recent shaking is a knock or a glitch, and is sampled badly.
        jolt = (survey.norm(force) - 2 * GRAVITY - 5 * np.sqrt(shaking)).clip(0)
        lost = (shaking + 0.1) * np.minimum(unfelt, 1) ** 2 + (jolt * covered) ** 2
        if self.trouble.lost_push is not None:
            lost += self.trouble.lost_push[rows]
        return {
            "push": steps.vector(force * covered[:, None]),
            "push_age": steps.age(covered),
            "shaking": shaking[steps.ends],
            "lost_push": steps.total(lost),
            "speed_span": steps.total(covered),
        }

    def _restart(self, rows: Rows, known: Rows, u: dict[str, Array]) -> dict[str, Array]:
        """Where to restart from: a window after a gap or a clip, and elsewhere the step's force."""
        force = u["push"] / np.maximum(u["speed_span"], 1e-30)[:, None]
        after_gap = np.isin(rows, self._restart_rows)
        start, tilt, speed = survey.level(force), np.full(len(rows), 0.3**2), np.ones(len(rows))
        for k in np.flatnonzero(after_gap):
            start[k], tilt[k], speed[k] = self.restarts[rows[k]]
        return {
            "after_gap": after_gap.astype(float),
            "calm": survey.agree(force, self.blocks.gravity[known]).astype(float),
            "start": start,
            "start_tilt": tilt,
            "start_speed": speed,
        }

    def _field(self, steps: Steps, rows: Rows, known: Rows) -> dict[str, Array]:
        count, last = len(steps.ends), known[steps.ends]
        (field, swing), (span, age, strength) = np.zeros((2, count, 3)), np.zeros((3, count))
        if self.field is not None:
            weights = np.where(np.isnan(self.blocks.usual_up[known]), 0, self.field_span[rows])
            # The gyro cannot carry a reading from before a restart to the end of its step.
            weights *= ~steps.before_end(np.isin(rows[steps.ends], self._restart_rows))
            readings = np.where(weights[:, None] > 0, self.field[rows], 1)
            size = survey.norm(readings)
            readings *= (weights / size)[:, None]
            field, swing = steps.vector(readings), steps.vector(np.cross(self.gyro[rows], readings))
            change = np.nan_to_num(np.log(size / self.blocks.usual_strength[known]))
            span, age = steps.total(weights), steps.age(weights)
            strength = steps.mean(change**2, weights)
        size = np.maximum(survey.norm(field), 1e-30)[:, None]
        return {
            "field": np.where(span[:, None] > 0, field / size, [0.36, 0.48, 0.8]),
            "field_swing": swing / size,
            "field_age": age,
            "field_span": span,
            "has_field": np.full(count, float(self.field is not None)),
            "strength": strength,
            "usual_strength": self.blocks.usual_strength[last],
            "usual_up": self.blocks.usual_up[last],
            "unrest": np.nan_to_num(self.blocks.unrest[last]),
        }


def piece(feeds: Sequence[Feed], begin: int, end: int, like: Tensor) -> Piece:
    """The steps from `begin` to `end` of logs that all reach `begin`, as one padded batch."""
    lengths = [min(len(feed.ends), end) - begin for feed in feeds]

    def batch(arrays: list[Array]) -> Tensor:
        padded = np.zeros((max(lengths), len(arrays), arrays[0][0].size))
        for index, (array, length) in enumerate(zip(arrays, lengths, strict=True)):
            padded[:length, index] = array[begin:end].reshape(length, -1)
        return torch.from_numpy(padded).to(like)

    return Piece(
        {name: batch([feed.ys[name] for feed in feeds]) for name in feeds[0].ys},
        {name: batch([feed.us[name] for feed in feeds]) for name in feeds[0].us},
        torch.tensor(lengths),
    )


def _joined(parts: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def as_array(values: Any) -> Array:
    return np.asarray(
        values.detach().cpu().double() if isinstance(values, Tensor) else values, float
    )


def _vectors(values: Any, name: str, length: int | None = None) -> Array:
    array = as_array(values)
    if array.ndim != 2 or not len(array) or array.shape != (length or len(array), 3):
        raise ValueError(f"the {name} must be ({length or 'T'}, 3) with T > 0, got {array.shape}")
    return array


def _intervals(values: Any, length: int) -> Array:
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
