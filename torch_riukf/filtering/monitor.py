"""Trouble that builds up over many steps. It gets a warning, and no status bit."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torch_riukf._core.tensor import runs_directly
from torch_riukf.filtering import status
from torch_riukf.unscented.checks import first_index

# A gate has locked itself out if a run ends in this many rejections, or has `_LONG` in a row.
_LOCKED, _LONG = 20, 100

# A covariance that is singular from the start, or after an exact measurement, is meant to be.
_UNSEEN, _REGULAR, _MEANT = -3, -2, -1


def start(gates: Sequence[str], like: Tensor) -> Tensor:
    """A watch `(*batch, k)` for filters whose status is `like`.

    It holds the number of steps; the first step with a nearly singular covariance, or one of the
    states above; and for each gate its rejections in a row, and the step of the first of them.
    """
    watch = like.new_zeros(*like.shape, 2 + 2 * len(gates))
    watch[..., 1] = _UNSEEN
    return watch


def at_step(watch: Tensor, step: int) -> Tensor:
    return torch.cat([torch.full_like(watch[..., :1], step), watch[..., 1:]], -1)


def advance(
    watch: Tensor, bits: Tensor, heard: Mapping[str, Tensor], rejected: Mapping[str, Tensor]
) -> Tensor:
    """The watch after a step. `heard` is by sensor, and `rejected` by sensor with a gate."""
    step, first, *gates = watch.unbind(-1)
    singular, exact = ((bits & bit) != 0 for bit in (status.NEARLY_SINGULAR, status.EXACT_SENSOR))
    first = torch.where(singular & (first == _REGULAR), step, first)
    first = first.masked_fill((exact | singular) & (first < 0), _MEANT)
    for spoke in heard.values():
        first = first.masked_fill(spoke & (first == _UNSEEN), _REGULAR)

    columns = [step + 1, first]
    for name, count, since in zip(rejected, gates[::2], gates[1::2], strict=True):
        counted = torch.where(rejected[name], count + 1, 0)
        columns += [
            counted.where(heard[name] & (count < _LONG), count),
            since.where(count > 0, step),
        ]
    return torch.stack(columns, -1)


def alarms(watch: Tensor) -> Tensor:
    """Which of the watch's concerns call for a warning, `(*batch, 1 + gates)`."""
    return torch.cat([watch[..., 1:2] >= 0, watch[..., 2::2] >= _LOCKED], -1)


def report(gates: Sequence[str], watch: Tensor, dtype: torch.dtype) -> None:
    """Warn of each alarm."""
    if runs_directly() and bool((raised := alarms(watch)).any()):
        for message in _messages(gates, watch, raised, dtype):
            warnings.warn(message, RuntimeWarning, stacklevel=5)


def _messages(
    gates: Sequence[str], watch: Tensor, raised: Tensor, dtype: torch.dtype
) -> Iterator[str]:
    for concern, name in enumerate([None, *gates]):
        affected, steps = raised[..., concern], watch[..., 2 * concern + 1]
        if not bool(affected.any()):
            continue
        step = int(steps[affected].min())
        place = status.place_of(step, first_index(affected & (steps == step)))
        if name is None:
            wider = "float64 or " * (dtype != torch.float64)
            cause = (
                f"the covariance is too ill-conditioned for {dtype} from {place} on, so rounding "
                f"may make the filter overconfident; use {wider}RiUKFCell(..., square_root=True)"
            )
        else:
            cause = (
                f"the gate of the sensor{f' {name!r}' * bool(name)} rejected at least {_LOCKED} "
                f"measurements in a row from {place} on, so it may have locked the filter out; "
                "give the sensor recovery=4, give the process more noise, or use tails= in place "
                "of gate="
            )
        yield f"{cause}. {int(affected.sum())} of {affected.numel()} filters are affected"
