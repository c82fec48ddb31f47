"""The filter over whole sequences."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.tensor import choose, full_mask
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import check_backend, scan
from torch_riukf.filtering import status
from torch_riukf.filtering.belief import Belief, check_belief_values
from torch_riukf.filtering.cell import CellBase, Measurements, make_step
from torch_riukf.filtering.innovation import Innovations
from torch_riukf.filtering.posterior.backward import Posterior, Scan, backward_pass
from torch_riukf.filtering.posterior.iteration import iterate
from torch_riukf.filtering.posterior.linearization import linear_cell
from torch_riukf.filtering.posterior.paths import sample_paths
from torch_riukf.filtering.safeguards import monitor
from torch_riukf.filtering.steps import (
    CellStep,
    CustomCellStep,
    FilterCarry,
    FilterState,
    FilterStep,
    ForecastStep,
    RunTotals,
    SmootherStep,
    StepRecord,
)
from torch_riukf.filtering.stream import Stream
from torch_riukf.filtering.streaming.live import LiveFilter
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.validation.build_system import build_system
from torch_riukf.filtering.validation.cells import state_space
from torch_riukf.filtering.validation.nan_padding import fill_sequence
from torch_riukf.filtering.validation.sequence_arguments import (
    SequenceArguments,
    validate_sequence,
    with_all_sensors,
)
from torch_riukf.filtering.validation.step_arguments import broadcast_belief
from torch_riukf.manifolds.base import checked_size

_KEEP_OPTIONS = ("beliefs", "all", "means", "final")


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
        cell: CellBase,
        backend: str = "auto",
        *,
        batch_first: bool = False,
        on_failure: str = "warn",
    ) -> None:
        super().__init__()
        if not isinstance(cell, CellBase):
            raise ValueError(
                f"RiUKF takes a RiUKFCell(process, sensor) or an IMMCell, got {type(cell).__name__}"
            )
        check_backend(backend)
        status.check_on_failure(on_failure)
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
        _check_keep(keep)
        args = validate_sequence(self.cell, belief, ys, us, lengths, self.batch_first)
        return self._filter(args, keep)

    def smooth(
        self,
        belief: Belief,
        ys: Measurements,
        us: Any = None,
        lengths: Any = None,
        *,
        last: Belief | None = None,
        iterations: int = 1,
    ) -> Track:
        """Estimate each step's belief from the whole sequence. The arguments are as in `forward`.

        The track's likelihood, innovations and `final` are the filter's.

        Args:
            last: the smoothed belief at the last step, where a later piece of a long recording has
                given it.
            iterations: the number of passes. Each after the first linearises the whole model again
                about the smoothed track.
        """
        if checked_size(iterations, 1, "iterations") > 1 and last is not None:
            raise ValueError("iterations needs the whole recording, so it cannot go with last=")
        args = validate_sequence(self.cell, belief, ys, us, lengths, self.batch_first)
        return self._smooth(args, last, iterations)[0]

    def sample_paths(
        self,
        belief: Belief,
        ys: Measurements,
        us: Any = None,
        lengths: Any = None,
        *,
        samples: int,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw whole paths given all measurements. The arguments are as in `forward`.

        The result is `(T, samples, *batch, *point_shape)`, or `(samples, *batch, T, *point_shape)`
        with `batch_first`. Gradients pass through it. A path stands still past its end.
        """
        samples = checked_size(samples, 1, "samples")
        args = validate_sequence(self.cell, belief, ys, us, lengths, self.batch_first)
        paths = sample_paths(self._smooth(args, keeps_remainder=True)[1], samples, generator)
        return paths.movedim(0, len(args.batch) + 1) if self.batch_first else paths

    def forecast(
        self,
        belief: Belief,
        steps: int | None = None,
        us: Any = None,
        *,
        ys: Measurements | None = None,
        keep: str = "beliefs",
    ) -> Track:
        """Predict with no corrections, for `steps` steps or for as long as `us` or `ys` lasts.

        The batch axes are the belief's. The track's `innovation` holds what each sensor is expected
        to measure, with its covariance.

        Args:
            ys: measurements to judge the forecast by. They give its `log_likelihood` and the
                residuals, and do not change it.
            keep: as for `forward`.
        """
        _check_keep(keep)
        given = {} if ys is None else ys
        args = validate_sequence(self.cell, belief, given, us, None, self.batch_first, steps)
        if steps not in (None, args.length):
            raise ValueError(f"ys has {args.length} steps, but the forecast has {steps}")
        if ys is None and keep == "all":
            args = with_all_sensors(self.cell, args)
        return self._filter(args._replace(corrects=not args.system.sensors), keep)

    def stream(self, belief: Belief, *, history: int = 0, start: float | None = None) -> Stream:
        """Create a filter that starts from `belief` and takes one sample at a time.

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

    def _filter(self, args: SequenceArguments, keep: str) -> Track:
        return self._make_track(*self._scan_filter(args, keep))

    def _scan_filter(
        self, args: SequenceArguments, keep: str
    ) -> tuple[SequenceArguments, FilterCarry, StepRecord, str]:
        """Run the filter.

        Returns the arguments with their NaN padding filled, the last carry, the steps' records, and
        the back end's name.
        """
        totals = None
        if keep == "final":
            # A float32 sum would stop growing on a long run.
            sum_dtype = args.start.mean.dtype if args.bits.is_mps else torch.float64
            zeros = torch.zeros_like(args.bits)
            totals = RunTotals(zeros.to(sum_dtype), zeros, zeros.long())
        step = FilterStep(self._cell_step(args, keep), keep)
        monitor_state = monitor.initial_state(step.cell.system.gated_sensors, args.bits)
        carry = FilterCarry(args.start, monitor_state, totals)
        first, calls_cell = functools.partial(step, carry), isinstance(step.cell, CustomCellStep)
        samples, taken = fill_sequence(
            self.cell, args.system, args.start, args.samples, first, calls_cell
        )
        results = self._scanner(args)(step, carry, samples, args.length, taken=taken)
        return args._replace(samples=samples), *results

    def _cell_step(
        self, args: SequenceArguments, keep: str
    ) -> CellStep | CustomCellStep | ForecastStep:
        system = args.system if keep == "all" else args.system.without_innovation_covariances()
        if args.corrects:
            return make_step(self.cell, system)
        no_sensors = build_system(self.cell, args.start.belief(args.system, None), {})
        return ForecastStep(make_step(self.cell, no_sensors), CellStep(system, predicts=False))

    def _smooth(
        self,
        args: SequenceArguments,
        last: Belief | None = None,
        iterations: int = 1,
        keeps_remainder: bool = False,
    ) -> tuple[Track, Posterior]:
        """Run the filter, the backward pass, and any further iterations."""
        if args.system.composition is not None:
            raise ValueError(
                "an IMMCell has no smoother: a backward pass over collapsed modes can be far worse "
                "than the filter. Smooth one of its cells, or a cell whose model reads the track's "
                "mode_probabilities as an input"
            )
        args, end, record, backend = self._scan_filter(args, "beliefs")
        states, (_, u, active) = FilterState(*record[:3]), args.samples  # type: ignore[arg-type]
        if active is None:
            active = full_mask(True, (args.length, *args.batch), args.bits)
        if last is not None:
            check_belief_values(last, state_space(self.cell, last))
            given = broadcast_belief(last, args.system, args.batch, states.mean)[0]
            keep = functools.partial(choose, torch.cat([active[1:], torch.zeros_like(active[:1])]))
            states = FilterState(
                keep(states.mean, given.mean), keep(states.matrix, given.matrix), states.memory
            )
        if iterations > 1:  # The first prediction is linearised about the smoothed initial state.
            states = map_tensors(lambda a, b: torch.cat([a[None], b]), args.start, states)
        else:
            u, active = map_tensors(lambda tensor: tensor[1:], (u, active))

        run, step = (
            self._scanner(args),
            SmootherStep(args.system._replace(sensors={}), keeps_remainder),
        )
        posterior, name = backward_pass(run, step, states, u, active)
        for _ in range(iterations - 1):
            posterior = iterate(run, self._linear_smoother(args), args, posterior, states.memory)
        posterior = posterior.from_step(len(posterior.mean) - args.length)
        assert record.status is not None
        bits = record.status | posterior.status
        record = record._replace(mean=posterior.mean, matrix=posterior.matrix, status=bits)
        return self._make_track(args, end, record, name or backend, posterior), posterior

    def _linear_smoother(self, args: SequenceArguments) -> Callable[..., Posterior]:
        """Return a function that smooths the linearised model. The cell keeps that model."""
        system, cache = args.system, self.cell.backend_cache
        sensors = [
            (s.model.target.dim, s.gate, s.tails, s.recovery) for s in system.sensors.values()
        ]
        key = "linear", system.space.dim, system.form, *sensors
        cell = cache.get(key) or cache.put(key, linear_cell(system))
        linear = RiUKF(cell, self.backend, on_failure="ignore")

        def smooth(belief: Belief, ys: Measurements, us: Any) -> Posterior:
            given = validate_sequence(cell, belief, ys, us, None, False, args.length + 1)
            return linear._smooth(given)[1]

        return smooth

    def _scanner(self, args: SequenceArguments) -> Scan:
        return functools.partial(
            scan, batch=args.batch, backend=self.backend, cache=self.cell.backend_cache
        )

    def _make_track(
        self,
        args: SequenceArguments,
        end: FilterCarry,
        record: StepRecord,
        backend: str,
        posterior: Posterior | None = None,
    ) -> Track:
        """Report the run's problems as `on_failure` says, and build its `Track`."""
        first_steps, dtype = None, args.start.mean.dtype
        if end.totals is not None:
            total, union, first_steps = end.totals
            record = StepRecord(log_likelihood=total.to(dtype)[None], status=union[None])
        assert record.status is not None
        union = status.union(record.status)
        status.report(record.status, union, self.on_failure, first_steps)
        if self.on_failure != "ignore":
            gated = args.system.gated_sensors if args.corrects else []
            monitor.report(gated, end.monitor_state, dtype)
        final = end.state.belief(args.system, args.bits | union)

        *state, log_likelihood, bits, innovation = self._to_user_layout(record, args)
        beliefs = None if record.matrix is None else FilterState(*state).belief(args.system, bits)
        recompute = None
        if innovation is None and end.totals is None and record.log_likelihood is not None:
            recompute = functools.partial(self._recompute_innovations, args, end, record)
        joint = posterior and (posterior, len(args.batch) * self.batch_first)
        computed = innovation, recompute, joint
        return Track(state[0], beliefs, log_likelihood, bits, final, backend, *computed)

    def _to_user_layout(self, tree: Any, args: SequenceArguments) -> Any:
        """Move the time axis of every tensor behind the batch axes, if `batch_first` is set."""
        if not self.batch_first:
            return tree
        return map_tensors(lambda tensor: tensor.movedim(0, len(args.batch)), tree)

    def _recompute_innovations(
        self, args: SequenceArguments, end: FilterCarry, first: StepRecord
    ) -> Innovations:
        """Run the filter again for its innovations, and check that its results are the same."""
        # A forecast has no likelihood to compare.
        old = first.log_likelihood if args.system.sensors else end.state.mean
        assert old is not None
        with torch.set_grad_enabled(old.requires_grad):
            full = args if args.system.sensors else with_all_sensors(self.cell, args)
            _, end, record, _ = self._scan_filter(full, "all")
        new = record.log_likelihood if args.system.sensors else end.state.mean
        assert new is not None
        old, new = old.detach().nan_to_num(), new.detach().nan_to_num()
        if (new - old).abs().sum() > torch.finfo(new.dtype).eps ** 0.5 * (old.abs() + 1).sum():
            raise RuntimeError(
                "the model or its data have changed since this track was made, so its innovations "
                "cannot be computed any more; run with keep='all'"
            )
        return self._to_user_layout(record.innovation, args)


def _check_keep(keep: str) -> None:
    if keep not in _KEEP_OPTIONS:
        raise ValueError(f"keep must be one of {_KEEP_OPTIONS}, got {keep!r}")
