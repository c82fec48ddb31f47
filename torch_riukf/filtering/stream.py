"""The filter on live data, one sample at a time."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_riukf.backends.stepper import as_tensors
from torch_riukf.filtering.belief import Belief, belief_batch_shape, check_belief_values
from torch_riukf.filtering.cell import CellBase
from torch_riukf.filtering.innovation import Innovations
from torch_riukf.filtering.sensor_names import unwrap_single_sensor
from torch_riukf.filtering.steps import StepRecord
from torch_riukf.filtering.streaming.history import History, HistoryEntry
from torch_riukf.filtering.streaming.live import LiveFilter, RestorePoint
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.cells import state_space
from torch_riukf.filtering.validation.inputs import as_inputs, convert_input
from torch_riukf.filtering.validation.measurements import add_missing_sensors, read_measurements
from torch_riukf.manifolds.base import checked_size


class Stream:
    """A running filter, made by `RiUKF.stream`. It computes no gradients.

    It runs a snapshot of the model: changes count only after `refresh`. The first sample fixes
    the dtype, and builds a kernel for its shapes.
    """

    def __init__(
        self,
        live: LiveFilter,
        history: int,
        start: float | None,
        make_smoother: Callable[[CellBase], Any],
    ) -> None:
        self._live, self._make_smoother = live, make_smoother
        self._late: StepRecord | None = None  # of the last sample, if it was late
        size = checked_size(history, 0, "history")
        # Timestamps need the last step, so that samples with one time can share it.
        self._history = History(max(size, 1), start) if size or start is not None else None
        self.belief = live.belief

    @property
    def belief(self) -> Belief:
        """The belief at the latest step. Assigning to it restarts the filter and ends the history.

        The kernel stays, unless the new belief has a larger batch.
        """
        return self._live.belief

    @belief.setter
    def belief(self, belief: Belief) -> None:
        live = self._live
        space = state_space(live.cell, belief)
        belief_batch_shape(belief, space)
        check_belief_values(belief, space)
        belief = belief.to(live.belief.mean, copy=True) if live.steps else belief
        live.restore(RestorePoint(belief.detach(), live.steps, {}))
        if self._history is not None:
            self._history.clear()

    @property
    def innovation(self) -> Innovations:
        """The last sample's `Innovation` at its own step, or a dict of them by sensor."""
        return self._of_last_sample("innovation")

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood of that step, `(*batch,)`."""
        return self._of_last_sample("log_likelihood")

    @property
    def backend(self) -> str:
        """The back end that took the last sample."""
        return self._live.backend

    @property
    def times(self) -> list[float]:
        """The times of the steps in the history, from the oldest to the latest."""
        return [] if self._history is None else [entry.time for entry in self._history.entries]

    def refresh(self) -> None:
        """Take a new snapshot of the model, and go on from the present belief."""
        self._live.refresh()

    def step(self, y: Any, u: Any = None, time: Any = None) -> Belief:
        """Predict with `u`, correct with `y`, and return the belief at the latest step.

        `y` and `u` are as the cell takes them, as tensors or arrays. Calling the stream does
        the same.

        `time` is the sample's timestamp if the stream has a `start`, and otherwise the number of
        its step, from 0. A late sample is taken at that time, and the steps after it are taken
        again. One that is older than the history raises a `ValueError`, and changes nothing.
        With a history or a start, an input that `u` leaves out keeps its last value.

        Samples with one time share a step, but a sensor's second sample gets a step with dt = 0.
        A call that raises an error leaves the stream unchanged.
        """
        if self._history is not None:
            return self._step_with_history(self._history, y, u, time)
        if time is not None:
            raise ValueError("time= needs a stream with history= or start=")
        return self._live.step(y, u)

    __call__ = step

    @torch.no_grad()
    def smooth(self, lag: int | None = None) -> Track:
        """Smooth the latest step and up to `lag` steps before it, given all samples so far.

        The track's first belief is the fixed-lag estimate. By default the track covers the whole
        history, and its steps are at `times`.
        """
        if self._history is None or not self._history.entries:
            raise ValueError("smoothing needs a stream with history=, and a sample in it")
        max_lag = self._history.size - 1
        lag = max_lag if lag is None else checked_size(lag, 0, "lag")
        if lag > max_lag:
            raise ValueError(f"a lag of {lag} needs a stream with history={lag + 1} or more")
        entries = list(itertools.islice(reversed(self._history.entries), lag + 1))[::-1]
        smoother = self._make_smoother(self._live.cell)
        with self._live.frozen.in_use():
            return smoother.smooth(entries[0].before.belief, *self._as_sequence(entries))

    def _step_with_history(self, history: History, y: Any, u: Any, time: Any) -> Belief:
        """Insert a sample at its time, and run the later steps again. An error undoes it all."""
        replaced, entries = history.plan_edit(y, u, time)
        live, new_entries, late = self._live, [], None
        before_sample = live.restore_point()
        try:
            if replaced:
                live.reported = before_sample.belief.status
                live.restore(history.entries[-replaced].before)
            for entry in entries:
                new_entries.append(
                    HistoryEntry(*entry[:-1], live.restore_point() if replaced else before_sample)
                )
                live.step(entry.y, entry.u)
                if late is None and len(entries) > 1:
                    late = StepRecord(
                        log_likelihood=self._of_latest_step("log_likelihood"),
                        innovation=self._of_latest_step("innovation"),
                    )
        except BaseException:
            live.restore(before_sample)
            raise
        finally:
            live.reported = 0
        history.commit(replaced, new_entries)
        self._late = late
        return live.belief

    def _as_sequence(self, entries: list[HistoryEntry]) -> tuple[Any, Any]:
        """Stack steps of the history into `ys` and `us`, with NaN for missing measurements."""
        cell, like = self._live.cell, self.belief.mean
        batch = tuple(self.belief.batch_shape)
        measurements = [read_measurements(cell, entry.y, "y") for entry in entries]
        latest = {name: each for given in measurements for name, each in given.items()}
        ys = {}
        for name, (_, space, _) in add_missing_sensors(cell, latest, like).items():
            missing = like.new_full(space.point_shape, torch.nan)
            rows = [given[name].y.to(like) if name in given else missing for given in measurements]
            ys[name] = torch.stack([shapes.expand(row, batch, space.ndim) for row in rows])

        def stack_inputs(values: list[Any]) -> Tensor:
            rows = [as_inputs(value, "u", len(batch)) for value in values]
            return torch.stack([convert_input(row, batch, like) for row in rows])  # type: ignore[arg-type]

        # Inputs hold once they are given, so the last step has them all.
        us, last = [entry.u for entry in entries], entries[-1].u
        if isinstance(last, dict):
            return unwrap_single_sensor(ys), {
                k: stack_inputs([(u or {}).get(k, last[k]) for u in us]) for k in last
            }
        inputs = None if last is None else stack_inputs([last if u is None else u for u in us])
        return unwrap_single_sensor(ys), inputs

    def _of_last_sample(self, name: str) -> Any:
        return self._of_latest_step(name) if self._late is None else getattr(self._late, name)

    def _of_latest_step(self, name: str) -> Any:
        if self._live.record is None:
            raise AttributeError(f"the stream has no {name} before its first sample")
        return as_tensors(getattr(self._live.record, name))
