"""Forecasts from many steps of a filtered track at once, and the loss and the score on them."""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from torch_riukf._core.tensor import choose
from torch_riukf.filtering.innovation import Innovation
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation.cells import sensors_of
from torch_riukf.learning.episodes import Batch, map_leaves
from torch_riukf.learning.losses import steps_within

# The share of the loss that is the innovation loss. It uses every step, and so ties down the noise.
_ONE_STEP_SHARE = 0.1
_MAX_OVERLAP = 8
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_MAX_KEPT_STEPS = 2**15  # of forecasts whose covariances are in memory at one time
# The entropy of a Gaussian is the logarithm of this times its expected CRPS.
_CRPS_TO_ENTROPY = math.pi * math.sqrt(2 * math.e)


def forecast_from(
    ukf: RiUKF, track: Track, batch: Batch, origins: Tensor, horizon: int, keep: str
) -> Track:
    """Forecast `horizon` steps from the beliefs at `origins`, N pairs of a step and an episode.

    The result leads with `(horizon, N)`. It is compared with the later measurements, of which there
    are none past the end of an episode.
    """
    steps, episodes = origins.unbind(-1)
    later = steps + torch.arange(1, horizon + 1, device=steps.device)[:, None]
    is_within, later = later < batch.lengths[episodes], later.minimum(batch.lengths[episodes] - 1)

    def gather(tensor: Tensor) -> Tensor:
        return tensor.expand(*track.status.shape, *tensor.shape[2:])[later, episodes]

    ys = map_leaves(lambda y: choose(is_within, gather(y), y.new_full((), torch.nan)), batch.ys)
    return ukf.forecast(track[steps, episodes], us=map_leaves(gather, batch.us), ys=ys, keep=keep)


def compared_forecasts(
    ukf: RiUKF, track: Track, batch: Batch, origins: Tensor, horizon: int
) -> Iterator[tuple[Tensor, Track]]:
    """Do what `forecast_from` does in parts of bounded size, and keep the innovations."""
    for part in origins.split(max(_MAX_KEPT_STEPS // horizon, 4)) if len(origins) else ():
        yield part, forecast_from(ukf, track, batch, part, horizon, keep="all")


def named_innovations(track: Track) -> Mapping[str, Innovation]:
    """Return a track's innovations by sensor. A single sensor has the name ""."""
    return track.innovation if isinstance(track.innovation, Mapping) else {"": track.innovation}


def forecast_loss(
    ukf: RiUKF, track: Track, batch: Batch, horizon: int, stride: int, shift: int = 0
) -> Tensor:
    """Compute the negative log-likelihood of forecasts of 1 to `horizon` steps, `(T, B)`.

    A forecast begins every `stride` steps, and its loss stands at that step. The mean over the
    steps is the loss of one measurement. Another `shift` chooses other steps.
    """
    settled = settled_steps(ukf, track, batch)
    values = -_ONE_STEP_SHARE * track.log_likelihood.where(settled, 0)
    if not len(origins := choose_origins(settled, batch, stride, shift)):
        return values
    forecasts = forecast_from(ukf, track, batch, origins, _longest(horizon, batch), keep="final")
    losses = -(1 - _ONE_STEP_SHARE) * stride / horizon * forecasts.log_likelihood[0]
    return values.index_put(origins.unbind(-1), losses.to(values.dtype), accumulate=True)


def settled_steps(ukf: RiUKF, track: Track, batch: Batch) -> Tensor:
    """Mark the steps `(T, B)` of each episode after the first few, in which it finds the state."""
    shape, device = track.status.shape, track.status.device
    measured = sum(getattr(each.manifold, "dim", 1) for each in sensors_of(ukf.cell).values())
    needed = 3 * math.ceil(track.final.std.shape[-1] / max(measured, 1))
    early = steps_within(shape, (batch.lengths // 10).clamp_max(needed), False, device)
    return steps_within(shape, batch.lengths, False, device) & ~early


def choose_origins(allowed: Tensor, batch: Batch, stride: int, shift: int = 0) -> Tensor:
    """List every `stride`th of the `allowed` steps `(T, B)` that has a later one, as `(N, 2)`.

    Each episode has a phase of its own, which does not depend on the rest of the batch.
    """
    steps = torch.arange(len(allowed), device=allowed.device)[:, None]
    phases = ((batch.ids + shift).cpu().double() * _GOLDEN_RATIO % 1 * stride).long()
    is_due = (steps - phases.to(steps.device)) % stride == 0
    return (allowed & is_due & (steps + 1 < batch.lengths)).nonzero()


def default_stride(horizon: int, steps: int = 0) -> int:
    """Return a stride that forecasts each step up to 8 times, and less often in long data."""
    return max(min(round(steps / 512), horizon), math.ceil(horizon / _MAX_OVERLAP))


class ForecastErrors:
    """Running sums over forecasts, for each sensor, lead time and coordinate.

    Attributes:
        sums: by sensor, `(4, horizon, m)` in float64 on the CPU. They are the number of
            measurements, the continuous ranked probability score (CRPS), the squared error, and
            the squared error in standard deviations.
    """

    def __init__(self) -> None:
        self.sums: dict[str, Tensor] = {}

    @torch.no_grad()
    def add(
        self, ukf: RiUKF, track: Track, batch: Batch, horizon: int, first: Tensor | int = 0
    ) -> None:
        """Forecast from the steps of a track, from step `first` of each episode on."""
        steps = torch.arange(len(track.status), device=track.status.device)[:, None]
        allowed = settled_steps(ukf, track, batch) & (steps >= first)
        origins = choose_origins(allowed, batch, default_stride(horizon))
        for _, forecasts in compared_forecasts(
            ukf, track, batch, origins, _longest(horizon, batch)
        ):
            for name, each in named_innovations(forecasts).items():
                std = each.std
                z = each.residual / std
                terms = torch.stack([torch.ones_like(z), std * _crps(z), (std * z) ** 2, z**2])
                sums = terms.where(each.measured, 0).sum(2).cpu().double()
                self.merge({name: torch.nn.functional.pad(sums, (0, 0, 0, horizon - len(z)))})

    def merge(self, sums: Mapping[str, Tensor]) -> None:
        for name, own in sums.items():
            self.sums[name] = self.sums.get(name, 0) + own

    def scores(self) -> dict[str, float]:
        """Return the score as "loss", and the mean NEES of a coordinate, if there are forecasts.

        The score is the logarithm of the mean CRPS, averaged over the lead times and summed over
        the coordinates. For Gaussian errors of the predicted size it equals the negative
        log-likelihood, but overconfidence raises it far less. So it still tells which of two models
        forecasts better, when both have been trained on little data.
        """
        if not (
            counted := max((float(s[0].amax(-1).sum()) for s in self.sums.values()), default=0)
        ):
            return {}
        count, crps, _, nees = torch.cat(list(self.sums.values()), -1)
        entropy = (_CRPS_TO_ENTROPY * crps / count).log()
        score = float((count * entropy)[count > 0].sum()) / counted
        return {"loss": score, "forecast_nees": float(nees.sum() / count.sum())}


def _crps(z: Tensor) -> Tensor:
    """Compute the CRPS of a standard Gaussian at z (Gneiting and Raftery, 2007)."""
    return z * torch.erf(z / 2**0.5) + (2**0.5 * torch.exp(-0.5 * z**2) - 1) / math.pi**0.5


def _longest(horizon: int, batch: Batch) -> int:
    return min(horizon, int(batch.lengths.max()) - 1)
