"""Initial alignment of an inertial filter from a recording, and detection of a standstill."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf.manifolds import rotations
from torch_riukf.manifolds.base import checked_size

HEADING_COUNT = 12
"""How many headings are tried. Each has a deviation of half their spacing, so none is missed."""

# Sigma points lie √15 deviations out, and must stay within a half turn.
_MAX_HEADING_STD = 0.7


def as_float32_or_64(value: Any, name: str) -> Tensor:
    """Convert `value` to a tensor. A dtype other than float32 or float64 becomes float64."""
    tensor = as_tensor(value, name)
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.double()


def warn_if_not_gravity(accel: Tensor, gravity: Tensor) -> None:
    """Warn if the first specific force `(..., 3)` is under half of gravity, or over twice it."""
    sizes, expected = accel.norm(dim=-1).flatten(), float(gravity.norm())
    if expected and len(wrong := sizes[(sizes < expected / 2) | (sizes > 2 * expected)]):
        warnings.warn(
            f"the accelerometer reads {wrong[0]:.3g} at the start, but gravity is {expected:.3g}; "
            "give it in m/s² and not in g, and do not subtract gravity from it",
            RuntimeWarning,
            stacklevel=4,
        )


def attitude_from_gravity(accel: Tensor, heading: Tensor, gravity: Tensor) -> Tensor:
    """Compute the quaternions with yaw `heading` at which a body at rest measures `accel`.

    `accel` is `(..., 3)`.
    """
    if bool(gravity[:2].any()) or not bool(gravity[2]):
        raise ValueError(f"levelling needs gravity along the z axis, got {gravity.tolist()}")
    if accel.shape[-1:] != (3,) or not bool(accel.isfinite().all() & accel.any(-1).all()):
        raise ValueError(f"accel must be (..., 3), finite and not zero, got {accel}")
    x, y, z = (accel if gravity[2] < 0 else -accel).unbind(-1)
    angles = torch.broadcast_tensors(heading.to(x), torch.atan2(-x, y.hypot(z)), torch.atan2(y, z))
    return rotations.from_euler(torch.stack(angles, -1))


def broadcast_recording(ys: Any, us: Any) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Validate a recording, and convert its tensors to one `(T, *batch)` and the dtype of `ys`."""
    if not isinstance(us, Mapping) or not {"gyro", "accel", "dt"} <= set(us):
        raise ValueError("align needs a dict of inputs with the keys 'gyro', 'accel' and 'dt'")
    if not isinstance(ys, Mapping):
        raise ValueError(f"ys must be a dict of measurements by name, got {type(ys).__name__}")
    ys = {key: as_float32_or_64(value, f"ys[{key!r}]") for key, value in ys.items()}
    us = {key: as_tensor(value, f"us[{key!r}]") for key, value in us.items()}
    like, rank = (
        next(iter(ys.values()), as_float32_or_64(us["accel"], "accel")),
        us["accel"].ndim - 1,
    )
    us = {key: t if t.ndim else t.reshape((1,) * (rank + 1)) for key, t in us.items()}
    shapes = {key: tuple(t.shape) for key, t in (*ys.items(), *us.items())}
    try:
        leading = torch.broadcast_shapes(*[shape[:rank] for shape in shapes.values()])
    except RuntimeError:
        leading = torch.Size()
    vectors = [ys.get("position"), ys.get("velocity"), us["accel"]]
    sizes_valid = all(t is None or t.shape[rank:] == (3,) for t in vectors) and shapes["dt"][
        rank:
    ] == (1,)
    if (
        not leading
        or not leading.numel()
        or not sizes_valid
        or min(map(len, shapes.values())) < rank
    ):
        raise ValueError(f"ys and us must be (T, *batch, size), as for the filter; got {shapes}")

    def convert(key: str, tensor: Tensor) -> Tensor:
        is_float = tensor.is_floating_point() or key in ("accel", "dt")
        tensor = tensor.to(like) if is_float else tensor.to(like.device)
        return tensor.expand(*leading, *tensor.shape[rank:])

    return {k: convert(k, t) for k, t in ys.items()}, {k: convert(k, t) for k, t in us.items()}


class InitialEstimate(NamedTuple):
    """The mean specific force, and the antenna's velocity and position, each `(*batch, 3)`."""

    accel: Tensor
    velocity: Tensor
    position: Tensor


def estimate_initial_state(
    ys: Mapping[str, Tensor], us: Mapping[str, Tensor], duration: float
) -> InitialEstimate:
    """Estimate roughly the state before the first step, from the first seconds and fixes.

    `duration` is the number of seconds. The tensors lead with `(T, *batch)`. What no sensor
    measures is zero.
    """
    time = us["dt"].cumsum(0)
    in_window = time - time[:1] <= duration
    usable = in_window & us["accel"].isfinite().all(-1, keepdim=True)
    accel = torch.where(usable, us["accel"], 0).sum(0) / usable.sum(0)
    missing = torch.full_like(us["accel"], math.nan)
    fixes = ys.get("position", missing)

    fix, fix_time = _first_finite(fixes, time)
    later_fix, later_time = _first_finite(
        torch.where(time >= fix_time + duration, fixes, math.nan), time
    )
    measured = _first_finite(torch.where(in_window, ys.get("velocity", missing), missing), time)[0]
    from_fixes = (later_fix - fix) / (later_time - fix_time)
    velocity = torch.where(measured.isfinite(), measured, from_fixes).nan_to_num(0, 0, 0)
    return InitialEstimate(accel, velocity, (fix - velocity * fix_time).nan_to_num(0, 0, 0))


def _first_finite(values: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """Return each entry's first finite value along axis 0, and its time."""
    index = values.isfinite().byte().argmax(0, keepdim=True)
    return values.gather(0, index)[0], time.expand_as(values).gather(0, index)[0]


def estimate_heading(headings: Tensor, log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the heading and its standard deviation from a bank of filters' log-likelihoods.

    `log_likelihood` is `(HEADING_COUNT, *batch)`, and the results are `(*batch,)`.
    """
    if not bool(log_likelihood.isfinite().any(0).all()):
        raise ValueError("the filter failed from every heading; check the units and the frames")
    weights = log_likelihood.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(0)
    sine, cosine = (weights * headings.sin()).sum(0), (weights * headings.cos()).sum(0)
    std = (-2 * sine.hypot(cosine).clamp_max(1).log()).sqrt()
    if bool((uncertain := std > _MAX_HEADING_STD).any()):
        warnings.warn(
            f"the data does not show the heading for {int(uncertain.sum())} of {uncertain.numel()} "
            "recordings, so their start is overconfident; give align a stretch in which the "
            "vehicle speeds up or turns, with fixes in metres, or pass heading=",
            RuntimeWarning,
            stacklevel=4,
        )
    # The same data will be filtered again, so a lower limit keeps it from counting twice.
    return torch.atan2(sine, cosine), std.clamp(math.pi / HEADING_COUNT, _MAX_HEADING_STD)


def is_still(gyro: Tensor, accel: Tensor, window: int, rate: float, vibration: float) -> Tensor:
    """Mark the samples `(T, *batch, 3)` that end a window with little motion, `(T, *batch)`."""
    window = checked_size(window, 2, "window")
    if gyro.shape != accel.shape or gyro.ndim < 2 or gyro.shape[-1] != 3:
        raise ValueError(
            f"gyro and accel must both be (T, *batch, 3), got {tuple(gyro.shape)} and "
            f"{tuple(accel.shape)}"
        )
    still = torch.zeros_like(gyro[..., 0], dtype=torch.bool)
    if len(gyro) >= window:
        mean_rate = gyro.unfold(0, window, 1).mean(-1).norm(dim=-1)
        force_std = accel.unfold(0, window, 1).var(-1).sum(-1).sqrt()
        still[window - 1 :] = (mean_rate < rate) & (force_std < vibration)
    return still
