"""Warnings about problems that build up over many steps, and that set no status bit.

They are an ill-conditioned covariance, and a gate that rejects every measurement. The monitor's
state is one integer tensor, which a run carries from step to step.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torch_riukf._core.tensor import may_read, surely_none
from torch_riukf.filtering import status
from torch_riukf.unscented.checks import first_index

# A gate has locked the filter out if a run ends in `_FINAL_REJECTIONS` rejections in a row, or has
# `_LONG_REJECTIONS` in a row anywhere.
_FINAL_REJECTIONS, _LONG_REJECTIONS = 20, 100

# What column 1 holds until it holds a step. A covariance that is singular from the start, or after
# an exact measurement, is singular by design.
_NOT_MEASURED_YET, _REGULAR, _SINGULAR_BY_DESIGN = -3, -2, -1


def initial_state(gated_sensors: Sequence[str], like: Tensor) -> Tensor:
    """Create the monitor's state `(*batch, k)`, for filters whose status is `like`.

    Column 0 counts the steps. Column 1 holds the first step with a nearly singular covariance, or
    one of the constants above. Each gated sensor then has two columns: its number of rejections in
    a row, and the step of the first of them.
    """
    state = like.new_zeros(*like.shape, 2 + 2 * len(gated_sensors))
    state[..., 1] = _NOT_MEASURED_YET
    return state


def with_step(state: Tensor, step: int) -> Tensor:
    """Return the state with its count of steps set to `step`."""
    return torch.cat([torch.full_like(state[..., :1], step), state[..., 1:]], -1)


def update(
    state: Tensor,
    bits: Tensor,
    has_measurement: Mapping[str, Tensor],
    rejected: Mapping[str, Tensor],
) -> Tensor:
    """Return the monitor's state after a step whose status is `bits`.

    `has_measurement` has a mask for each sensor, and `rejected` one for each gated sensor.
    """
    step, onset, *gate_columns = state.unbind(-1)
    if not surely_none(bits):
        singular, exact = (
            (bits & bit) != 0 for bit in (status.NEARLY_SINGULAR, status.EXACT_SENSOR)
        )
        onset = torch.where(singular & (onset == _REGULAR), step, onset)
        onset = onset.masked_fill((exact | singular) & (onset < 0), _SINGULAR_BY_DESIGN)
    for measured in has_measurement.values():
        onset = onset.masked_fill(measured & (onset == _NOT_MEASURED_YET), _REGULAR)

    columns = [step + 1, onset]
    for name, count, since in zip(rejected, gate_columns[::2], gate_columns[1::2], strict=True):
        new_count = torch.where(rejected[name], count + 1, 0)
        columns += [
            new_count.where(has_measurement[name] & (count < _LONG_REJECTIONS), count),
            since.where(count > 0, step),
        ]
    return torch.stack(columns, -1)


def alarms(state: Tensor) -> Tensor:
    """Return the mask `(*batch, 1 + gates)` of the problems that need a warning.

    The first column is the covariance's conditioning, and the others are the gates.
    """
    return torch.cat([state[..., 1:2] >= 0, state[..., 2::2] >= _FINAL_REJECTIONS], -1)


def report(gated_sensors: Sequence[str], state: Tensor, dtype: torch.dtype) -> None:
    """Issue a warning for each alarm."""
    if may_read(state) and bool((raised := alarms(state)).any()):
        for message in _messages(gated_sensors, state, raised, dtype):
            warnings.warn(message, RuntimeWarning, stacklevel=5)


def _messages(
    gated_sensors: Sequence[str], state: Tensor, raised: Tensor, dtype: torch.dtype
) -> Iterator[str]:
    """Yield a message for each alarm that is raised, with the first step and filter affected."""
    for alarm, name in enumerate([None, *gated_sensors]):
        affected, steps = raised[..., alarm], state[..., 2 * alarm + 1]
        if not bool(affected.any()):
            continue
        step = int(steps[affected].min())
        position = status.describe_position(step, first_index(affected & (steps == step)))
        if name is None:
            wider = "float64 or " * (dtype != torch.float64)
            cause = (
                f"the covariance is too ill-conditioned for {dtype} from {position} on, so "
                f"rounding may make the filter overconfident; use {wider}"
                "RiUKFCell(..., square_root=True)"
            )
        else:
            cause = (
                f"the gate of the sensor{f' {name!r}' * bool(name)} rejected at least "
                f"{_FINAL_REJECTIONS} measurements in a row from {position} on, so it may have "
                "locked the filter out; give the sensor recovery=4, give the process more noise, "
                "or use tails= in place of gate="
            )
        yield f"{cause}. {int(affected.sum())} of {affected.numel()} filters are affected"
