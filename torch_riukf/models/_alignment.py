"""What the start of a recording tells an inertial filter, and when its vehicle stands still."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf.manifolds import rotations
from torch_riukf.manifolds.base import checked_size

HEADINGS = 12
"""How many headings are tried. Each has a deviation of half their spacing, so none is missed."""

# Sigma points lie √15 deviations out, and must stay within a half turn.
_WIDEST_HEADING_STD = 0.7


def floats(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.double()


def check_force(accel: Tensor, gravity: Tensor) -> None:
    """Warn if the first specific force `(..., 3)` is nothing like gravity."""
    sizes, expected = accel.norm(dim=-1).flatten(), float(gravity.norm())
    if expected and len(wrong := sizes[(sizes < expected / 2) | (sizes > 2 * expected)]):
        warnings.warn(
            f"the accelerometer reads {wrong[0]:.3g} at the start, but gravity is {expected:.3g}; "
            "give it in m/s² and not in g, and do not subtract gravity from it",
            RuntimeWarning,
            stacklevel=4,
        )


def levelled(accel: Tensor, heading: Tensor, gravity: Tensor) -> Tensor:
    """The quaternions with this yaw at which a body at rest measures `accel` `(..., 3)`."""
    if bool(gravity[:2].any()) or not bool(gravity[2]):
        raise ValueError(f"levelling needs gravity along the z axis, got {gravity.tolist()}")
    if accel.shape[-1:] != (3,) or not bool(accel.isfinite().all() & accel.any(-1).all()):
        raise ValueError(f"accel must be (..., 3), finite and not zero, got {accel}")
    x, y, z = (accel if gravity[2] < 0 else -accel).unbind(-1)
    angles = torch.broadcast_tensors(heading.to(x), torch.atan2(-x, y.hypot(z)), torch.atan2(y, z))
    return rotations.from_euler(torch.stack(angles, -1))


def on_common_axes(ys: Any, us: Any) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """A recording as tensors that all lead with the same `(T, *batch)`, in the dtype of `ys`."""
    if not isinstance(us, Mapping) or not {"gyro", "accel", "dt"} <= set(us):
        raise ValueError("align needs a dict of inputs with the keys 'gyro', 'accel' and 'dt'")
    if not isinstance(ys, Mapping):
        raise ValueError(f"ys must be a dict of measurements by name, got {type(ys).__name__}")
    ys = {key: floats(value, f"ys[{key!r}]") for key, value in ys.items()}
    us = {key: as_tensor(value, f"us[{key!r}]") for key, value in us.items()}
    like, rank = next(iter(ys.values()), floats(us["accel"], "accel")), us["accel"].ndim - 1
    us = {key: t if t.ndim else t.reshape((1,) * (rank + 1)) for key, t in us.items()}
    shapes = {key: tuple(t.shape) for key, t in (*ys.items(), *us.items())}
    try:
        leading = torch.broadcast_shapes(*[shape[:rank] for shape in shapes.values()])
    except RuntimeError:
        leading = torch.Size()
    vectors = [ys.get("position"), ys.get("velocity"), us["accel"]]
    sound = all(t is None or t.shape[rank:] == (3,) for t in vectors) and shapes["dt"][rank:] == (
        1,
    )
    if not leading or not leading.numel() or not sound or min(map(len, shapes.values())) < rank:
        raise ValueError(f"ys and us must be (T, *batch, size), as for the filter; got {shapes}")

    def fit(key: str, tensor: Tensor) -> Tensor:
        is_float = tensor.is_floating_point() or key in ("accel", "dt")
        tensor = tensor.to(like) if is_float else tensor.to(like.device)
        return tensor.expand(*leading, *tensor.shape[rank:])

    return {k: fit(k, t) for k, t in ys.items()}, {k: fit(k, t) for k, t in us.items()}


class Opening(NamedTuple):
    """The mean specific force, and the antenna's velocity and position, each `(*batch, 3)`."""

    accel: Tensor
    velocity: Tensor
    position: Tensor


def read_opening(ys: Mapping[str, Tensor], us: Mapping[str, Tensor], duration: float) -> Opening:
    """The state before the first step, roughly, from the first `duration` seconds and fixes.

    The tensors lead with `(T, *batch)`. What no sensor tells is zero.
    """
    time = us["dt"].cumsum(0)
    opening = time - time[:1] <= duration
    early = opening & us["accel"].isfinite().all(-1, keepdim=True)
    accel = torch.where(early, us["accel"], 0).sum(0) / early.sum(0)
    unseen = torch.full_like(us["accel"], math.nan)
    fixes = ys.get("position", unseen)

    fix, fixed_at = _first(fixes, time)
    later, later_at = _first(torch.where(time >= fixed_at + duration, fixes, math.nan), time)
    measured = _first(torch.where(opening, ys.get("velocity", unseen), unseen), time)[0]
    travelled = (later - fix) / (later_at - fixed_at)
    velocity = torch.where(measured.isfinite(), measured, travelled).nan_to_num(0, 0, 0)
    return Opening(accel, velocity, (fix - velocity * fixed_at).nan_to_num(0, 0, 0))


def _first(values: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry's first finite value along axis 0, and its time."""
    index = values.isfinite().byte().argmax(0, keepdim=True)
    return values.gather(0, index)[0], time.expand_as(values).gather(0, index)[0]


def weigh_headings(headings: Tensor, log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """The heading `(*batch,)` and its deviation, from the scores `(HEADINGS, *batch)` of a bank."""
    if not bool(log_likelihood.isfinite().any(0).all()):
        raise ValueError("the filter failed from every heading; check the units and the frames")
    weights = log_likelihood.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(0)
    sine, cosine = (weights * headings.sin()).sum(0), (weights * headings.cos()).sum(0)
    spread = (-2 * sine.hypot(cosine).clamp_max(1).log()).sqrt()
    if bool((vague := spread > _WIDEST_HEADING_STD).any()):
        warnings.warn(
            f"the data does not show the heading for {int(vague.sum())} of {vague.numel()} "
            "recordings, so their start is overconfident; give align a stretch in which the "
            "vehicle speeds up or turns, with fixes in metres, or pass heading=",
            RuntimeWarning,
            stacklevel=4,
        )
    # The same data will be filtered again, so what it has told here is not counted twice.
    return torch.atan2(sine, cosine), spread.clamp(math.pi / HEADINGS, _WIDEST_HEADING_STD)


def is_still(gyro: Tensor, accel: Tensor, window: int, rate: float, vibration: float) -> Tensor:
    """Which of the samples `(T, *batch, 3)` end a quiet window, `(T, *batch)`."""
    window = checked_size(window, 2, "window")
    if gyro.shape != accel.shape or gyro.ndim < 2 or gyro.shape[-1] != 3:
        raise ValueError(
            f"gyro and accel must both be (T, *batch, 3), got {tuple(gyro.shape)} and "
            f"{tuple(accel.shape)}"
        )
    still = torch.zeros_like(gyro[..., 0], dtype=torch.bool)
    if len(gyro) >= window:
        turning = gyro.unfold(0, window, 1).mean(-1).norm(dim=-1)
        shaking = accel.unfold(0, window, 1).var(-1).sum(-1).sqrt()
        still[window - 1 :] = (turning < rate) & (shaking < vibration)
    return still
