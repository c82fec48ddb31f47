"""The filter over whole sequences."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.tensor import choose
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import check_backend, scan
from torch_riukf.filtering import monitor as watch
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.correction import Innovations
from torch_riukf.filtering.belief import Belief, check_values
from torch_riukf.filtering.cell import Cell, Measurements, step_of
from torch_riukf.filtering.steps import (
    Carry,
    Filtered,
    FilterStep,
    Record,
    SmootherStep,
    State,
    Totals,
)
from torch_riukf.filtering.stream import Stream
from torch_riukf.filtering.streaming.live import LiveFilter
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation import arguments as door
from torch_riukf.filtering.validation import shapes
from torch_riukf.filtering.validation.sequence import Job, plan

_KEEP = ("beliefs", "all", "means", "final")


class RiUKF(nn.Module):
    """Runs a `RiUKFCell` over sequences, as `nn.LSTM` runs an `nn.LSTMCell`.

    Args:
        cell: the model and how it is filtered: a `RiUKFCell` or an `IMMCell`.
        backend: "fused", "staged" or "eager"; "auto" for the fastest of those; or "compile".
        batch_first: whether sequences lead with `(*batch, T)` and not `(T, *batch)`.
        on_failure: "warn", "raise" or "ignore" when a step sets a `Status` bit. "ignore" also
            drops the warnings of a locked gate and of an ill-conditioned covariance.
    """

    def __init__(
        self,
        cell: Cell,
        backend: str = "auto",
        *,
        batch_first: bool = False,
        on_failure: str = "warn",
    ) -> None:
        super().__init__()
        if not isinstance(cell, Cell):
            raise ValueError(
                f"RiUKF takes a RiUKFCell(process, sensor) or an IMMCell, got {type(cell).__name__}"
            )
        check_backend(backend)
        status.check_policy(on_failure)
        self.cell, self.backend = cell, backend
        self.batch_first, self.on_failure = batch_first, on_failure

    def forward(
        self,
        belief: Belief,
        ys: Measurements,
        us: Any = None,
        lengths: Any = None,
        *,
        keep: str = "beliefs",
    ) -> Track:
        """Filter: step k predicts with `us[k]`, then corrects with `ys[k]`.

        Args:
            belief: before the first step. It broadcasts over the batch.
            ys: `(T, *batch, *point_shape)`, or a dict of such by sensor. NaN is not measured.
            us: None, a tensor or a dict of tensors, each leading with `(T, *batch)`, where a size
                of 1 broadcasts.
            lengths: `(*batch,)` whole numbers. Each belief freezes at the end of its sequence.
            keep: "beliefs" for means and covariances; "all" for innovations too; "means"; or
                "final" for nothing that grows with T.
        """
        if keep not in _KEEP:
            raise ValueError(f"keep must be one of {_KEEP}, got {keep!r}")
        return self._filter(plan(self.cell, belief, ys, us, lengths, self.batch_first), keep)

    def smooth(
        self,
        belief: Belief,
        ys: Measurements,
        us: Any = None,
        lengths: Any = None,
        *,
        last: Belief | None = None,
    ) -> Track:
        """Each step's belief given the whole sequence. The arguments are those of `forward`.

        The track's likelihood, innovations and `final` are the filter's. `last` is the smoothed
        belief at the last step, where a later piece of a long recording has given it.
        """
        job = plan(self.cell, belief, ys, us, lengths, self.batch_first)
        if job.system.composition is not None:
            raise ValueError(
                "an IMMCell has no smoother: a backward pass over collapsed modes can be far worse "
                "than the filter. Smooth one of its cells, or a cell whose model reads the track's "
                "mode_probabilities as an input"
            )
        end, record, backend = self._run(job, "beliefs")
        assert record.mean is not None and record.matrix is not None  # noqa: PT018
        means, matrices, active = record.mean, record.matrix, job.samples.active
        if active is None:
            active = means.new_ones((), dtype=torch.bool).expand(job.length, *job.batch)
        if last is not None:
            check_values(last, door.state_space(self.cell, last))
            given, _ = door.fit_belief(last, job.system, job.batch, means)
            goes_on = torch.cat([active[1:], torch.zeros_like(active[:1])])
            means = choose(goes_on, means, given.mean)
            matrices = choose(goes_on, matrices, given.matrix)

        smoothed = Record(means[-1:], matrices[-1:], status=torch.zeros_like(job.bits)[None])
        if job.length > 1:
            states = map_tensors(lambda t: t[:-1], State(means, matrices, record.memory))
            later_inputs = shapes.map_inputs(lambda u: u[1:], job.samples.u)
            filtered = Filtered(states, later_inputs, active[1:])
            carry = State(means[-1], matrices[-1])
            step = SmootherStep(job.system._replace(sensors={}))
            _, earlier, backend = self._scan(step, carry, filtered, job, job.length - 1, True)
            smoothed = map_tensors(lambda *parts: torch.cat(parts), earlier, smoothed)
        assert record.status is not None and smoothed.status is not None  # noqa: PT018
        bits = record.status | smoothed.status
        result = record._replace(mean=smoothed.mean, matrix=smoothed.matrix, status=bits)
        return self._track(job, end, result, backend)

    def forecast(self, belief: Belief, steps: int | None = None, us: Any = None) -> Track:
        """Predict with no measurements, for `steps` steps or for as long as `us` lasts.

        The batch axes are the belief's.
        """
        return self._filter(
            plan(self.cell, belief, {}, us, None, self.batch_first, steps), "beliefs"
        )

    def stream(self, belief: Belief, *, history: int = 0, start: float | None = None) -> Stream:
        """A filter that starts from `belief` and takes one sample at a time.

        Args:
            history: how many steps it keeps, for late samples and for fixed-lag smoothing.
            start: the time of `belief`. Each sample then comes with its own time, and the stream
                puts the time step in `u["dt"]`.
        """
        live = LiveFilter(self.cell, belief, self.backend, self.on_failure)
        smoother = functools.partial(RiUKF, backend=self.backend, on_failure="ignore")
        return Stream(live, history, start, smoother)

    def extra_repr(self) -> str:
        return f"backend={self.backend!r}, batch_first={self.batch_first}"

    def _filter(self, job: Job, keep: str) -> Track:
        return self._track(job, *self._run(job, keep))

    def _run(self, job: Job, keep: str) -> tuple[Carry, Record, str]:
        totals = None
        if keep == "final":
            # A float32 sum would stop growing on a long run.
            wide = job.start.mean.dtype if job.bits.is_mps else torch.float64
            zeros = torch.zeros_like(job.bits)
            totals = Totals(zeros.to(wide), zeros, zeros.long())
        carry = Carry(job.start, watch.start(job.system.gates, job.bits), totals)
        step = FilterStep(step_of(self.cell, job.system), keep)
        return self._scan(step, carry, job.samples, job, job.length)

    def _scan(
        self, step: Any, carry: Any, inputs: Any, job: Job, length: int, reverse: bool = False
    ) -> tuple[Any, Record, str]:
        memo = self.cell.memo
        return scan(
            step, carry, inputs, length, job.batch, self.backend, reverse=reverse, cache=memo
        )

    def _track(self, job: Job, end: Carry, record: Record, backend: str) -> Track:
        first_steps, dtype = None, job.start.mean.dtype
        if end.totals is not None:
            total, union, first_steps = end.totals
            record = Record(log_likelihood=total.to(dtype)[None], status=union[None])
        assert record.status is not None
        union = status.union(record.status)
        status.report(record.status, union, self.on_failure, first_steps)
        if self.on_failure != "ignore":
            watch.report(job.system.gates, end.watch, dtype)
        final = end.state.belief(job.system, job.bits | union)

        *state, log_likelihood, bits, innovation = self._for_caller(record, job)
        beliefs = None if record.matrix is None else State(*state).belief(job.system, bits)
        again = None
        if innovation is None and end.totals is None and record.log_likelihood is not None:
            again = functools.partial(self._innovations, job, record.log_likelihood)
        return Track(state[0], beliefs, log_likelihood, bits, final, backend, innovation, again)

    def _for_caller(self, tree: Any, job: Job) -> Any:
        if not self.batch_first:
            return tree
        return map_tensors(lambda tensor: tensor.movedim(0, len(job.batch)), tree)

    def _innovations(self, job: Job, log_likelihood: Tensor) -> Innovations:
        """The innovations of a finished run, which must still give the same likelihood."""
        with torch.set_grad_enabled(log_likelihood.requires_grad):
            _, record, _ = self._run(job, "all")
        assert record.log_likelihood is not None
        then, now = (t.detach().nan_to_num() for t in (log_likelihood, record.log_likelihood))
        if (now - then).abs().sum() > torch.finfo(now.dtype).eps ** 0.5 * (then.abs() + 1).sum():
            raise RuntimeError(
                "the model or its data have changed since this track was made, so its innovations "
                "cannot be computed any more; run with keep='all'"
            )
        return self._for_caller(record.innovation, job)
