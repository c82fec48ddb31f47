"""Orientation from a gyro, an accelerometer and, if there is one, a magnetometer."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf.models.attitude import model, readout
from torch_riukf.models.attitude.batches import split_logs, stacked
from torch_riukf.models.attitude.inputs import Feed, Log, Piece, as_array, piece
from torch_riukf.models.attitude.noise import AttitudeNoise

_PIECE = 2**12  # steps of all logs together that are filtered at a time
_SHORTEST_PIECE = 8  # steps

Progress = Callable[[int], object]


class Attitude(NamedTuple):
    """The estimate at each sample. Tensors lead with `(T, *batch)`.

    Attributes:
        quaternion: `(..., 4)`, scalar first, from the sensor to east-north-up. Without a
            magnetometer, "east" is the way that the sensor's x axis first points.
        std: `(..., 3)` radians, about east, north and up.
        bias: `(..., 3)` of the gyro, in rad/s.
        status: the bits of `Status`.
        backend: the name of the back end that ran.
    """

    quaternion: Tensor
    std: Tensor
    bias: Tensor
    status: Tensor
    backend: str


class AttitudeFilter(nn.Module):
    """A filter and smoother for IMU logs, which starts itself from their first second.

    It computes in the dtype and on the device of its parameters, float64 unless moved. They need
    no gradient until `requires_grad_()` is called. No gradient reaches the samples.

    Args:
        noise: by default, values learned on five sets of recordings.
        backend: the back end, as for `RiUKF`.
        on_failure: as for `RiUKF`. Sensor trouble warns, and never raises.
    """

    def __init__(
        self, noise: AttitudeNoise | None = None, backend: str = "auto", *, on_failure: str = "warn"
    ) -> None:
        super().__init__()
        self.noise = AttitudeNoise() if noise is None else noise
        if on_failure not in ("warn", "raise", "ignore"):
            raise ValueError(f"on_failure must be 'warn', 'raise' or 'ignore', got {on_failure!r}")
        self.on_failure = on_failure
        # It sees only pieces of reordered logs, so it could not say where the trouble lies.
        self.ukf = rk.RiUKF(model.make_cell(self.noise), backend, on_failure="ignore")

    def forward(
        self,
        gyro: Any,
        accelerometer: Any,
        magnetometer: Any = None,
        *,
        dt: Any,
        lengths: Any = None,
        smooth: bool = False,
    ) -> Attitude:
        """Estimate from tensors or arrays `(T, *batch, 3)`, in one set of the sensor's axes.

        Args:
            gyro: rad/s. A row with a NaN is not measured, here and in the next two.
            accelerometer: m/s², reading +g upward at rest.
            magnetometer: in any unit.
            dt: seconds since the sample before: a number, `(T,)` or `(T, *batch)`.
            lengths: `(*batch,)`. Past its end, a log's last estimate is repeated.
            smooth: whether each estimate also draws on the samples after it.
        """
        logs, (steps, *batch) = split_logs(gyro, accelerometer, magnetometer, dt, lengths)
        estimates = self.run(logs, smooth=smooth)
        fields = stacked(estimates, steps)
        quaternion, std, bias, status = (x.reshape(steps, *batch, *x.shape[2:]) for x in fields)
        floating = isinstance(gyro, Tensor) and gyro.is_floating_point()
        like = gyro if floating else quaternion
        return Attitude(
            quaternion.to(like), std.to(like), bias.to(like), status, estimates[0].backend
        )

    def run(
        self,
        logs: Sequence[Log],
        *,
        smooth: bool = False,
        progress: Progress | None = None,
        warn: Callable[[int, str], object] | None = None,
    ) -> list[Attitude]:
        """Estimate for logs of any lengths, such as `io.Recording`s, as one batch.

        The work goes in pieces, so that covariances are never held for a whole log. `progress`
        gets the number of samples in each; smoothing passes over every sample twice. `warn`
        gets the index of a log and a sentence for each kind of sensor trouble in it, in place of
        Python's warning.
        """
        if not logs:
            return []
        # With the longest first, the logs that reach a piece are the first few of the batch.
        surveyed = [Feed(log, smooth) for log in logs]
        order = sorted(range(len(logs)), key=lambda index: -len(surveyed[index].ends))
        feeds = [surveyed[index] for index in order]
        like = self._like()
        results = [
            [like.new_empty(len(feed.ends), size) for size in (4, 3, 3, 3)]
            + [like.new_empty(len(feed.ends), dtype=torch.int32)]
            for feed in feeds
        ]
        backends = {}
        sweep = self._smoothed if smooth else self._filtered
        for begin, steps, track in sweep(feeds, progress or (lambda count: None)):
            fields = self._read(track, steps)
            for index, length in enumerate(steps.lengths.tolist()):
                for whole, part in zip(results[index], fields, strict=True):
                    whole[begin : begin + length] = part[:length, index]
            backends[track.backend] = True
        by_log = dict(zip(order, results, strict=True))
        estimates = [
            _checked(self._attitude(by_log[index], feed, " and ".join(backends)), feed)
            for index, feed in enumerate(surveyed)
        ]
        self._warn(surveyed, warn)
        self._report([estimate.status for estimate in estimates])
        return estimates

    def bind(self, logs: Sequence[Log], *, smooth: bool = False) -> Callable[[], Attitude]:
        """A function that filters these logs with the noise as it then is, for a training loop.

        The logs are surveyed and padded once, and filtered in one piece. The estimate leads with
        `(T, len(logs))`.
        """
        feeds = [Feed(log, smooth) for log in logs]
        steps = self._piece(feeds, 0, max(len(feed.ends) for feed in feeds))
        self._warn(feeds, None)

        def estimate() -> Attitude:
            track = (self.ukf.smooth if smooth else self.ukf)(self._start(feeds), *steps)
            by_log = zip(*[field.unbind(1) for field in self._read(track, steps)], strict=True)
            estimates = [
                self._attitude(fields, feed, track.backend)
                for fields, feed in zip(by_log, feeds, strict=True)
            ]
            self._report([each.status for each in estimates])
            return Attitude._make([*stacked(estimates, max(map(len, feeds))), track.backend])

        return estimate

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle holds the cell of the release that wrote it, whose state may be another.
        super().__setstate__(state)
        self.ukf = rk.RiUKF(model.make_cell(self.noise), self.ukf.backend, on_failure="ignore")

    def _warn(self, feeds: list[Feed], warn: Callable[[int, str], object] | None) -> None:
        found = [(k, text) for k, feed in enumerate(feeds) for text in feed.trouble.messages]
        if warn is not None:
            for index, text in found:
                warn(index, text)
        elif found and self.on_failure != "ignore":
            first, others = found[0][0], len({index for index, _ in found}) - 1
            texts = ". Also, ".join(text for index, text in found if index == first)
            more = f" (other logs with sensor trouble: {others})" if others else ""
            warnings.warn(f"in log {first}, {texts}{more}", RuntimeWarning, stacklevel=3)

    def _report(self, statuses: Sequence[Tensor]) -> None:
        for index, status in enumerate(statuses):
            if self.on_failure != "ignore" and status.any():
                sample = int(status.nonzero()[0])
                message = (
                    f"the attitude filter met {rk.Status(int(status[sample])).name} at sample "
                    f"{sample} of log {index}; check the readings there, their units and the noise"
                )
                if self.on_failure == "raise":
                    raise RuntimeError(message)
                warnings.warn(message, RuntimeWarning, stacklevel=3)
                return

    def _read(self, track: rk.Track, steps: Piece) -> readout.Estimates:
        assert track.memory is not None
        belief = track.mean, track.covariance, track.memory
        return readout.at_steps(*belief, track.status, steps.us, self.noise)

    def _attitude(self, steps: Sequence[Tensor], feed: Feed, backend: str) -> Attitude:
        fields = readout.at_samples(readout.Estimates(*steps), feed, self.noise)
        return _widened(Attitude._make([*fields, backend]), feed.trouble.floor())

    def _like(self) -> Tensor:
        return self.noise.log["gyro"].detach()

    def _start(self, feeds: list[Feed]) -> rk.Belief:
        starts = [feed.start for feed in feeds]
        return model.first_belief(starts, [feed.field is not None for feed in feeds], self.noise)

    def _piece(self, feeds: list[Feed], begin: int, end: int) -> Piece:
        return piece([feed for feed in feeds if len(feed.ends) > begin], begin, end, self._like())

    def _filtered(
        self, feeds: list[Feed], progress: Progress
    ) -> Iterator[tuple[int, Piece, rk.Track]]:
        belief = self._start(feeds)
        for begin, end, samples in _bounds(feeds):
            steps = self._piece(feeds, begin, end)
            track = self.ukf(belief[: len(steps.lengths)], *steps)
            yield begin, steps, track
            belief = track.final
            progress(samples)

    def _smoothed(
        self, feeds: list[Feed], progress: Progress
    ) -> Iterator[tuple[int, Piece, rk.Track]]:
        """Filter forward, keeping one belief a piece; then smooth each piece from its belief."""
        bounds = list(_bounds(feeds))
        beliefs = [self._start(feeds)]
        for begin, end, samples in bounds[:-1]:
            steps = self._piece(feeds, begin, end)
            beliefs.append(self.ukf(beliefs[-1][: len(steps.lengths)], *steps).final)
            progress(samples)
        progress(bounds[-1][2])

        last = None
        for index, (begin, end, samples) in reversed(list(enumerate(bounds))):
            # A piece ends on the first step of the next, whose smoothed belief is known.
            steps = self._piece(feeds, begin, end + 1)
            count = len(steps.lengths)
            if last is not None:
                going_on, ended = last, beliefs[index + 1][len(last.mean) : count]
                last = rk.Belief(
                    torch.cat([going_on.mean, ended.mean]),
                    torch.cat([going_on.covariance, ended.covariance]),
                    memory=beliefs[index + 1][:count].memory,
                )
            track = self.ukf.smooth(beliefs[index][:count], *steps, last=last)
            yield begin, steps._replace(lengths=steps.lengths.clamp_max(end - begin)), track
            last = track[0]
            progress(samples)


def attitude_error(estimate: Any, truth: Any) -> Tensor:
    """The total, heading and inclination errors `(..., 3)` of quaternions `(..., 4)`, in radians.

    These are the measures of the BROAD benchmark. They are NaN where `truth` is.
    """
    estimate = torch.as_tensor(estimate)
    truth = torch.as_tensor(truth).to(estimate)
    w, x, y, z = model.SO3.compose(estimate, model.SO3.inverse(truth)).unbind(-1)

    def length(*parts: Tensor) -> Tensor:
        return torch.linalg.vector_norm(torch.stack(parts, -1), dim=-1)

    opposite = torch.stack([length(x, y, z), z.abs(), length(x, y)], -1)
    return 2 * torch.atan2(opposite, torch.stack([w.abs(), w.abs(), length(w, z)], -1))


def _checked(estimate: Attitude, feed: Feed) -> Attitude:
    return _widened(estimate, feed.trouble.check(as_array(estimate.quaternion), feed.blocks.first))


def _widened(estimate: Attitude, floor: np.ndarray | None) -> Attitude:
    if floor is None:
        return estimate
    return estimate._replace(std=estimate.std.maximum(torch.from_numpy(floor).to(estimate.std)))


def _bounds(feeds: list[Feed]) -> Iterator[tuple[int, int, int]]:
    """Each piece's first step, the next piece's first step, and its number of samples."""
    begin = 0
    while reached := [feed for feed in feeds if len(feed.ends) > begin]:
        end = begin + max(_PIECE // len(reached), _SHORTEST_PIECE)
        yield begin, end, sum(feed.samples(begin, end) for feed in reached)
        begin = end
