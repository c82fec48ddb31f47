"""From an IMU log to the measurements and inputs of the attitude model, a piece at a time."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_riukf.models.attitude import survey
from torch_riukf.models.attitude.survey import BLOCK, GRAVITY, START_BLOCKS, Array
from torch_riukf.models.attitude.trouble import Trouble

_LONG_GAP = 0.5  # seconds without the gyro, after which the attitude is found afresh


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


class Feed:
    """One log, checked and surveyed."""

    def __init__(self, log: Log) -> None:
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
            self.field, self.field_age = survey.steady_field(time, self.field)
            self.field_span = survey.spans(time, survey.is_measured(self.field)).covered
        self.blocks = survey.Blocks(time, self.gyro, self.force, self.field)
        self.gyro_missed = survey.spans(time, self.turned).missed
        self.force_spans = survey.spans(time, felt)
        if not self.turned.all():
            self.gyro = np.nan_to_num(self.gyro[survey.last_measured(self.turned)], False, 0, 0, 0)
        self._find_starts(time, np.flatnonzero(felt))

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

    def rows(self, begin: int, end: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """The measurements and the inputs of these samples."""
        rows = np.arange(begin, min(end, len(self)))
        ended = np.searchsorted(self.blocks.first, rows, side="right") - 2
        known = np.maximum(ended, self._first_known)
        u = self._motion(rows, known) | self._field(rows, known)

        rests = (rows == self.blocks.first[ended + 1]) & (ended >= 0)
        u["rest_span"] = np.full(len(rows), BLOCK)
        u["rest_scatter"] = np.nan_to_num(self.blocks.rest_scatter[known])
        y = {"rest": np.where(rests[:, None], self.blocks.rest[ended], np.nan)}
        for name, size in (("speed", 2), ("field", 1)):
            heard = u[f"{name}_span"] > 0
            y[name] = np.where(heard[:, None], np.zeros(size), np.nan)
            u[f"{name}_span"] = np.where(heard, u[f"{name}_span"], 1)
        return y, u

    def _motion(self, rows: np.ndarray, known: np.ndarray) -> dict[str, Array]:
        dt, gyro, shaking = self.dt[rows], self.gyro[rows], self.blocks.shaking[known]
        long_gap = self.gyro_missed[rows] > _LONG_GAP
        span, missed = np.where(long_gap, 0, dt), np.minimum(self.gyro_missed[rows], dt)
        # A reading stands for the time before it, and a short gap gets the mean of its two ends.
        change = self.gyro[np.maximum(rows - 1, 0)] - gyro
        turn = gyro * span[:, None] + change * np.minimum(missed, span)[:, None] / 2

        # Rough bounds on what a body does unseen, from how it moves when seen.
        turning = np.einsum("ti,ti->t", gyro, gyro)
        unseen_rate = survey.norm(change) + missed * (4 * np.sqrt(turning) + 0.5)
        lost_turn = np.minimum(unseen_rate * missed / 2, 0.5) ** 2 + 0.01 * dt * ~self.turned[rows]
        covered, unfelt = (each[rows] for each in self.force_spans)
        force = np.where(covered[:, None] > 0, self.force[rows], 0)
        # A jolt far beyond the recent shaking is a knock or a glitch, and is sampled badly.
        jolt = (survey.norm(force) - 2 * GRAVITY - 5 * np.sqrt(shaking)).clip(0)
        lost_push = (shaking + 0.1) * np.minimum(unfelt, 1) ** 2 + (jolt * covered) ** 2

        if self.trouble.lost_turn is not None:
            lost_turn += self.trouble.lost_turn[rows]
        if self.trouble.lost_push is not None:
            lost_push += self.trouble.lost_push[rows]

        return {
            "dt": dt,
            "span": span,
            "turn": turn,
            "rate": gyro,
            "turning": turning,
            "lost_turn": lost_turn,
            "push": force * covered[:, None],
            "shaking": shaking,
            "lost_push": lost_push,
            "speed_span": covered,
        } | self._restart(rows, force, survey.agree(force, self.blocks.gravity[known]))

    def _restart(self, rows: np.ndarray, force: Array, calm: np.ndarray) -> dict[str, Array]:
        """Where to restart from: a window after a gap or a clip, and elsewhere one reading."""
        after_gap = np.isin(rows, self._restart_rows)
        start, tilt, speed = survey.level(force), np.full(len(rows), 0.3**2), np.ones(len(rows))
        for k in np.flatnonzero(after_gap):
            start[k], tilt[k], speed[k] = self.restarts[rows[k]]
        return {
            "after_gap": after_gap.astype(float),
            "calm": calm.astype(float),
            "start": start,
            "start_tilt": tilt,
            "start_speed": speed,
        }

    def _field(self, rows: np.ndarray, known: np.ndarray) -> dict[str, Array]:
        usual, up = self.blocks.usual_strength[known], self.blocks.usual_up[known]
        field, (span, age) = np.zeros((len(rows), 3)), np.zeros((2, len(rows)))
        if self.field is not None:
            field, age = self.field[rows], self.field_age[rows]
            span = np.where(np.isnan(up), 0, self.field_span[rows])
        field = np.where(span[:, None] > 0, field, [0.36, 0.48, 0.8])
        size = survey.norm(field)
        return {
            "field": field / size[:, None],
            "field_age": age,
            "field_span": span,
            "has_field": np.full(len(rows), float(self.field is not None)),
            "strength": np.where(span > 0, np.log(size / usual) ** 2, 0),
            "usual_up": np.nan_to_num(up),
            "unrest": np.nan_to_num(self.blocks.unrest[known]),
        }


def piece(feeds: Sequence[Feed], begin: int, end: int, like: Tensor) -> Piece:
    """The samples from `begin` to `end` of logs that all reach `begin`, as one padded batch."""
    ys, us = zip(*[feed.rows(begin, end) for feed in feeds], strict=True)
    lengths = [len(u["dt"]) for u in us]

    def batch(arrays: list[Array]) -> Tensor:
        padded = np.zeros((max(lengths), len(arrays), arrays[0][0].size))
        for index, array in enumerate(arrays):
            padded[: len(array), index] = array.reshape(len(array), -1)
        return torch.from_numpy(padded).to(like)

    return Piece(
        {name: batch([y[name] for y in ys]) for name in ys[0]},
        {name: batch([u[name] for u in us]) for name in us[0]},
        torch.tensor(lengths),
    )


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
