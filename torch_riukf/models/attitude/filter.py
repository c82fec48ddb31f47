"""`AttitudeFilter`: estimates orientation from a gyro, an accelerometer and a magnetometer."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf.models.attitude import model, readout
from torch_riukf.models.attitude.batches import StepBatch, batch_steps, split_logs, stack_estimates
from torch_riukf.models.attitude.inputs import Log, PreprocessedLog, as_array
from torch_riukf.models.attitude.noise import AttitudeNoise

_CHUNK_STEPS = 2**12  # steps of all logs together that are filtered at a time
_MIN_CHUNK_STEPS = 8  # steps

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
        on_failure: as for `RiUKF`. A sensor fault only warns, and never raises.
    """

    def __init__(
        self, noise: AttitudeNoise | None = None, backend: str = "auto", *, on_failure: str = "warn"
    ) -> None:
        super().__init__()
        self.noise = AttitudeNoise() if noise is None else noise
        if on_failure not in ("warn", "raise", "ignore"):
            raise ValueError(f"on_failure must be 'warn', 'raise' or 'ignore', got {on_failure!r}")
        self.on_failure = on_failure
        # It sees only chunks of reordered logs, so it could not say where a failure is.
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
        fields = stack_estimates(estimates, steps)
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

        It filters in chunks, so that covariances are never held for a whole log. `progress`
        gets the number of samples in each; smoothing passes over every sample twice. `warn`
        gets the index of a log and a sentence for each kind of sensor fault in it, in place of
        Python's warning.
        """
        if not logs:
            return []
        # With the longest first, the logs that reach a chunk are the first few of the batch.
        preprocessed = [PreprocessedLog(log, smooth) for log in logs]
        order = sorted(range(len(logs)), key=lambda index: -len(preprocessed[index].ends))
        by_length = [preprocessed[index] for index in order]
        like = self._template()
        results = [
            [like.new_empty(len(each.ends), size) for size in (4, 3, 3, 3)]
            + [like.new_empty(len(each.ends), dtype=torch.int32)]
            for each in by_length
        ]
        backends = {}
        run_chunks = self._smooth_chunks if smooth else self._filter_chunks
        for begin, steps, track in run_chunks(by_length, progress or (lambda count: None)):
            fields = self._step_estimates(track, steps)
            for index, length in enumerate(steps.lengths.tolist()):
                for whole, part in zip(results[index], fields, strict=True):
                    whole[begin : begin + length] = part[:length, index]
            backends[track.backend] = True
        by_log = dict(zip(order, results, strict=True))
        estimates = [
            _check_against_gravity(
                self._sample_estimates(by_log[index], each, " and ".join(backends)), each
            )
            for index, each in enumerate(preprocessed)
        ]
        self._warn_of_faults(preprocessed, warn)
        self._report_status([estimate.status for estimate in estimates])
        return estimates

    def bind(self, logs: Sequence[Log], *, smooth: bool = False) -> Callable[[], Attitude]:
        """Return a function that filters these logs with the current noise, for a training loop.

        The logs are preprocessed and padded once, and filtered whole. The estimate leads with
        `(T, len(logs))`.
        """
        preprocessed = [PreprocessedLog(log, smooth) for log in logs]
        steps = self._batch_steps(preprocessed, 0, max(len(log.ends) for log in preprocessed))
        self._warn_of_faults(preprocessed, None)

        def estimate() -> Attitude:
            run = self.ukf.smooth if smooth else self.ukf
            track = run(self._initial_belief(preprocessed), *steps)
            at_steps = self._step_estimates(track, steps)
            by_log = zip(*[field.unbind(1) for field in at_steps], strict=True)
            estimates = [
                self._sample_estimates(fields, log, track.backend)
                for fields, log in zip(by_log, preprocessed, strict=True)
            ]
            self._report_status([each.status for each in estimates])
            return Attitude._make(
                [*stack_estimates(estimates, max(map(len, preprocessed))), track.backend]
            )

        return estimate

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle holds the cell of the release that wrote it, whose state may be another.
        super().__setstate__(state)
        self.ukf = rk.RiUKF(model.make_cell(self.noise), self.ukf.backend, on_failure="ignore")

    def _warn_of_faults(
        self, logs: list[PreprocessedLog], warn: Callable[[int, str], object] | None
    ) -> None:
        """Pass each log's sensor faults to `warn`, or else give one warning for them all."""
        messages = [(k, text) for k, log in enumerate(logs) for text in log.faults.messages]
        if warn is not None:
            for index, text in messages:
                warn(index, text)
        elif messages and self.on_failure != "ignore":
            first, others = messages[0][0], len({index for index, _ in messages}) - 1
            texts = ". Also, ".join(text for index, text in messages if index == first)
            more = f" (other logs with sensor trouble: {others})" if others else ""
            warnings.warn(f"in log {first}, {texts}{more}", RuntimeWarning, stacklevel=3)

    def _report_status(self, statuses: Sequence[Tensor]) -> None:
        """Warn or raise, as `on_failure` says, at the first sample with a status bit set."""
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

    def _step_estimates(self, track: rk.Track, steps: StepBatch) -> readout.StepEstimates:
        """Compute the estimate at each step of a track."""
        assert track.memory is not None
        belief = track.mean, track.covariance, track.memory
        return readout.step_estimates(*belief, track.status, steps.us, self.noise)

    def _sample_estimates(
        self, steps: Sequence[Tensor], log: PreprocessedLog, backend: str
    ) -> Attitude:
        """Expand one log's step estimates to its samples, with std widened for its faults."""
        fields = readout.sample_estimates(readout.StepEstimates(*steps), log, self.noise)
        return _apply_std_floor(Attitude._make([*fields, backend]), log.faults.std_floor())

    def _template(self) -> Tensor:
        """Return a tensor with the dtype and the device that the filter computes in."""
        return self.noise.log["gyro"].detach()

    def _initial_belief(self, logs: list[PreprocessedLog]) -> rk.Belief:
        starts = [log.start for log in logs]
        return model.initial_belief(starts, [log.field is not None for log in logs], self.noise)

    def _batch_steps(self, logs: list[PreprocessedLog], begin: int, end: int) -> StepBatch:
        """Batch the steps from `begin` to `end` of the logs that reach `begin`."""
        return batch_steps(
            [log for log in logs if len(log.ends) > begin], begin, end, self._template()
        )

    def _filter_chunks(
        self, logs: list[PreprocessedLog], progress: Progress
    ) -> Iterator[tuple[int, StepBatch, rk.Track]]:
        """Filter the logs, longest first, and yield each chunk's first step, inputs and track."""
        belief = self._initial_belief(logs)
        for begin, end, samples in _chunk_bounds(logs):
            steps = self._batch_steps(logs, begin, end)
            track = self.ukf(belief[: len(steps.lengths)], *steps)
            yield begin, steps, track
            belief = track.final
            progress(samples)

    def _smooth_chunks(
        self, logs: list[PreprocessedLog], progress: Progress
    ) -> Iterator[tuple[int, StepBatch, rk.Track]]:
        """Smooth the logs, and yield as `_filter_chunks` does, but from the last chunk back.

        A forward pass keeps one belief for each chunk, from which that chunk is then smoothed.
        """
        bounds = list(_chunk_bounds(logs))
        beliefs = [self._initial_belief(logs)]
        for begin, end, samples in bounds[:-1]:
            steps = self._batch_steps(logs, begin, end)
            beliefs.append(self.ukf(beliefs[-1][: len(steps.lengths)], *steps).final)
            progress(samples)
        progress(bounds[-1][2])

        last = None
        for index, (begin, end, samples) in reversed(list(enumerate(bounds))):
            # A chunk ends on the first step of the next, whose smoothed belief is known.
            steps = self._batch_steps(logs, begin, end + 1)
            count = len(steps.lengths)
            if last is not None:
                continuing, ended = last, beliefs[index + 1][len(last.mean) : count]
                last = rk.Belief(
                    torch.cat([continuing.mean, ended.mean]),
                    torch.cat([continuing.covariance, ended.covariance]),
                    memory=beliefs[index + 1][:count].memory,
                )
            track = self.ukf.smooth(beliefs[index][:count], *steps, last=last)
            yield begin, steps._replace(lengths=steps.lengths.clamp_max(end - begin)), track
            last = track[0]
            progress(samples)


def attitude_error(estimate: Any, truth: Any) -> Tensor:
    """Return the total, heading and inclination errors `(..., 3)` of quaternions `(..., 4)`.

    These are the measures of the BROAD benchmark, in radians. They are NaN where `truth` is.
    """
    estimate = torch.as_tensor(estimate)
    truth = torch.as_tensor(truth).to(estimate)
    w, x, y, z = model.SO3.compose(estimate, model.SO3.inverse(truth)).unbind(-1)

    def length(*parts: Tensor) -> Tensor:
        return torch.linalg.vector_norm(torch.stack(parts, -1), dim=-1)

    opposite = torch.stack([length(x, y, z), z.abs(), length(x, y)], -1)
    return 2 * torch.atan2(opposite, torch.stack([w.abs(), w.abs(), length(w, z)], -1))


def _check_against_gravity(estimate: Attitude, log: PreprocessedLog) -> Attitude:
    """Widen std wherever the estimate disagrees with the mean direction of gravity."""
    return _apply_std_floor(
        estimate, log.faults.check_against_gravity(as_array(estimate.quaternion), log.blocks.first)
    )


def _apply_std_floor(estimate: Attitude, floor: np.ndarray | None) -> Attitude:
    """Raise the estimate's std to at least the (T, 3) `floor`, if there is one."""
    if floor is None:
        return estimate
    return estimate._replace(std=estimate.std.maximum(torch.from_numpy(floor).to(estimate.std)))


def _chunk_bounds(logs: list[PreprocessedLog]) -> Iterator[tuple[int, int, int]]:
    """Yield each chunk's first step, the next chunk's first step, and its number of samples."""
    begin = 0
    while active := [log for log in logs if len(log.ends) > begin]:
        end = begin + max(_CHUNK_STEPS // len(active), _MIN_CHUNK_STEPS)
        yield begin, end, sum(log.count_samples(begin, end) for log in active)
        begin = end
