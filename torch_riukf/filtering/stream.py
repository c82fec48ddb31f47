"""The filter on live data, one sample at a time."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_riukf.backends.stepper import as_tensors
from torch_riukf.filtering.algorithm.correction import Innovations
from torch_riukf.filtering.belief import Belief, batch_of, check_values
from torch_riukf.filtering.cell import Cell
from torch_riukf.filtering.steps import Record, shown
from torch_riukf.filtering.streaming.history import Entry, History
from torch_riukf.filtering.streaming.live import LiveFilter, Mark
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation import arguments as door
from torch_riukf.filtering.validation import shapes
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
        make_smoother: Callable[[Cell], Any],
    ) -> None:
        self._live, self._make_smoother = live, make_smoother
        self._late: Record | None = None  # of the last sample, if other steps came after it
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
        space = door.state_space(live.cell, belief)
        batch_of(belief, space)
        check_values(belief, space)
        belief = belief.to(live.belief.mean, copy=True) if live.steps else belief
        live.go_to(Mark(belief.detach(), live.steps, {}))
        if self._history is not None:
            self._history.forget()

    @property
    def innovation(self) -> Innovations:
        """The last sample's `Innovation` at its own step, or a dict of them by sensor."""
        return self._last("innovation")

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood of that step, `(*batch,)`."""
        return self._last("log_likelihood")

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
        """
        if self._history is not None:
            return self._step_in_time(self._history, y, u, time)
        if time is not None:
            raise ValueError("time= needs a stream with history= or start=")
        return self._live.step(y, u)

    __call__ = step

    @torch.no_grad()
    def smooth(self, lag: int | None = None) -> Track:
        """The latest step and up to `lag` before it, each given all samples so far.

        The track's first belief is the fixed-lag estimate. By default the track covers the whole
        history, and its steps are at `times`.
        """
        if self._history is None or not self._history.entries:
            raise ValueError("smoothing needs a stream with history=, and a sample in it")
        most = self._history.size - 1
        lag = most if lag is None else checked_size(lag, 0, "lag")
        if lag > most:
            raise ValueError(f"a lag of {lag} needs a stream with history={lag + 1} or more")
        entries = list(itertools.islice(reversed(self._history.entries), lag + 1))[::-1]
        smoother = self._make_smoother(self._live.cell)
        return smoother.smooth(entries[0].before.belief, *self._as_sequence(entries))

    def _step_in_time(self, history: History, y: Any, u: Any, time: Any) -> Belief:
        replaced, entries = history.revise(y, u, time)
        live, taken, late = self._live, [], None
        present = live.mark()
        try:
            if replaced:
                live.reported = present.belief.status
                live.go_to(history.entries[-replaced].before)
            for entry in entries:
                taken.append(Entry(*entry[:-1], live.mark() if replaced else present))
                live.step(entry.y, entry.u)
                if late is None and len(entries) > 1:
                    late = Record(
                        log_likelihood=self._latest("log_likelihood"),
                        innovation=self._latest("innovation"),
                    )
        except BaseException:
            live.go_to(present)
            raise
        finally:
            live.reported = 0
        history.commit(replaced, taken)
        self._late = late
        return live.belief

    def _as_sequence(self, entries: list[Entry]) -> tuple[Any, Any]:
        """The `ys` and `us` of those steps. A sensor is NaN where it was silent."""
        cell, like = self._live.cell, self.belief.mean
        batch = tuple(self.belief.batch_shape)
        heard = [door.read_measurements(cell, entry.y, "y") for entry in entries]
        latest = {name: each for given in heard for name, each in given.items()}
        ys = {}
        for name, (_, space, _) in door.with_silent_sensors(cell, latest, like).items():
            silence = like.new_full(space.point_shape, torch.nan)
            rows = [given[name].y.to(like) if name in given else silence for given in heard]
            ys[name] = torch.stack([shapes.expand(row, batch, space.ndim) for row in rows])

        def stacked(values: list[Any]) -> Tensor:
            rows = [shapes.as_inputs(value, "u", len(batch)) for value in values]
            return torch.stack([shapes.fit_input(row, batch, like) for row in rows])  # type: ignore[arg-type]

        # Inputs hold once they are given, so the last step has them all.
        us, last = [entry.u for entry in entries], entries[-1].u
        if isinstance(last, dict):
            return shown(ys), {k: stacked([(u or {}).get(k, last[k]) for u in us]) for k in last}
        return shown(ys), None if last is None else stacked([last if u is None else u for u in us])

    def _last(self, name: str) -> Any:
        return self._latest(name) if self._late is None else getattr(self._late, name)

    def _latest(self, name: str) -> Any:
        if self._live.record is None:
            raise AttributeError(f"the stream has no {name} before its first sample")
        return as_tensors(getattr(self._live.record, name))
