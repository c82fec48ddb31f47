"""The filter inside a stream. Where it can, it runs a fused kernel on buffers that it reuses."""

import contextlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.backends import FrozenCalls, Stepper, make_stepper, run_live
from torch_riukf.backends.snapshot import snapshot
from torch_riukf.backends.stepper import as_tensors, write_sample
from torch_riukf.filtering import status
from torch_riukf.filtering.belief import Belief, belief_batch_shape, holds
from torch_riukf.filtering.cell import CellBase, make_step
from torch_riukf.filtering.safeguards import monitor
from torch_riukf.filtering.sensor_names import sensor_label, unwrap_single_sensor
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import FilterCarry, FilterState, FilterStep, Sample, StepRecord
from torch_riukf.filtering.validation.cells import has_memory
from torch_riukf.filtering.validation.measurements import add_missing_sensors, read_measurements
from torch_riukf.filtering.validation.nan_padding import fill_step
from torch_riukf.filtering.validation.sequence_arguments import check_noise
from torch_riukf.filtering.validation.step_arguments import (
    StepArguments,
    broadcast_belief,
    validate_step,
)
from torch_riukf.unscented.checks import check_on_manifold, off_manifold

# Internal status bits, which `_CheckedStep` sets.
_OFF_MANIFOLD, _ALARM = 1 << 30, 1 << 29
_MAX_NAN_PATTERNS = 1024  # for which the fill values are cached


class RestorePoint(NamedTuple):
    """All that a `LiveFilter` needs to resume from an earlier step."""

    belief: Belief
    steps: int
    monitor_states: dict[Any, Any]


class LiveFilter:
    """Runs one step for each sample of a `Stream`.

    `model` is the user's cell, and `cell` is the snapshot of it that runs. `requested` is the back
    end that the user asked for, and `backend` is the one that took the last sample.
    """

    # Known from the first sample on.
    _system: SystemSpec
    _bits: Tensor
    _buffers: tuple[Any, Any, str | None]  # the kernel's y and u, and a sensor that it needs
    # The state that the kernel gave last, and the arrays behind its tensors.
    _given_out: tuple[FilterState, Any, Any] | None = None

    def __init__(self, model: CellBase, belief: Belief, backend: str, on_failure: str) -> None:
        self.model, self.requested, self._on_failure = model, backend, on_failure
        self.belief, self.backend, self.steps = belief, "eager", 0
        self.record: StepRecord | None = None  # of the last step; a kernel overwrites it
        self.reported: Tensor | int = 0  # status bits that need no second warning
        self._monitor_states: dict[Any, Any] = {}  # by batch shape and gated sensors
        self.refresh()

    def refresh(self) -> None:
        """Take a new snapshot of the model, and drop the kernel."""
        self.cell, self.frozen = snapshot(self.model), FrozenCalls()
        self._stepper: Stepper | None = None
        self._steppers: dict[tuple[str, ...], Stepper] = {}  # by their sensors
        self._known_steps: dict[Any, dict[Any, Any]] = {}  # for `run_live`, by the covariance form
        self._may_fuse = True
        # By the pattern of NaN in a sample. It is None until a sample has had NaN in its inputs.
        self._fill_values: dict[bytes, list[np.ndarray]] | None = None

    def step(self, y: Any, u: Any) -> Belief:
        """Take one sample. If it fits the kernel's buffers, the usual validation is skipped."""
        if self._load_sample(y, u) and self._load_belief():
            return self._run_kernel()
        with self.frozen.in_use():
            return self._validate_and_step(y, u)

    def restore_point(self) -> RestorePoint:
        monitor_states = {
            k: w if isinstance(w, Tensor) else w.copy() for k, w in self._monitor_states.items()
        }
        return RestorePoint(self.belief, self.steps, monitor_states)

    def restore(self, point: RestorePoint) -> None:
        """Resume from `point`. The kernel stays, if the belief fits its buffers."""
        belief, stepper = point.belief, self._stepper
        written = None if stepper is None else self._write_belief(stepper, belief)
        self.belief, self.steps = written or belief, point.steps
        self._monitor_states = dict(point.monitor_states)
        if stepper is None or written is None:
            self._stepper = None
        else:
            buffer = stepper.carry.monitor_state
            write_sample(buffer, self._monitor_state_for(self._system, self._bits), False)
            self._monitor_states[_monitor_key(self._system, self._bits)] = buffer

    def __getstate__(self) -> dict[str, Any]:
        # A copy binds a kernel of its own at its next sample.
        return {
            **vars(self),
            "_stepper": None,
            "_steppers": {},
            "_known_steps": {},
            "_may_fuse": True,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of an earlier release use these names.
        renamed = {"_watches": "_monitor_states", "_stand_ins": "_fill_values"}
        self.frozen, self._steppers, self._known_steps = FrozenCalls(), {}, {}
        vars(self).update({renamed.get(key, key): value for key, value in state.items()})

    def _write_belief(self, stepper: Stepper, belief: Belief) -> Belief | None:
        """Write `belief` to the kernel's buffers, and return it. Return None if it does not fit."""
        system, batch = self._system, tuple(self._bits.shape)
        belief_batch = belief_batch_shape(belief, system.space)
        if len(belief_batch) > len(batch) or any(
            a not in (1, b) for a, b in zip(belief_batch[::-1], batch[::-1], strict=False)
        ):
            return None
        like = torch.from_numpy(stepper.carry.state.mean)
        state, bits = broadcast_belief(belief, system, batch, like)
        buffers, tensors = _flatten_buffers(stepper.carry.state), flatten(state)[0]
        if [buffer.shape for buffer in buffers] != [tensor.shape for tensor in tensors]:
            return None
        for buffer, tensor in zip(buffers, tensors, strict=True):
            write_sample(buffer, tensor, may_lack=False)
        self._bits, self._given_out = bits, None
        return state.belief(system, bits)

    def _load_sample(self, y: Any, u: Any) -> bool:
        """Write a sample to the kernel's buffers. Return False if no kernel fits it."""
        if self._stepper is None:
            return False
        y_buffers, u_buffers, required = self._buffers
        if required is not None and (not isinstance(y, Mapping) or required not in y):
            return False
        return write_sample(y_buffers, y, True) and write_sample(u_buffers, u, False)

    def _load_belief(self) -> bool:
        """Write the belief to the kernel's buffers, since the user may have edited it."""
        belief, stepper, last = self.belief, self._stepper, self._given_out
        assert stepper is not None
        if last is None or not holds(belief, *last[0]):
            return self._write_belief(stepper, belief) is not None
        buffers, (state, mean, matrix) = stepper.carry.state, last
        buffers.mean[...], buffers.matrix[...] = mean, matrix
        if state.memory is not None:
            buffers.memory[...] = state.memory.numpy()
        return True

    def _run_kernel(self) -> Belief:
        """Run the kernel on the sample in its buffers, and copy the new belief out of them."""
        stepper = self._stepper
        assert stepper is not None
        if self._fill_values is not None:
            self._fill_nan_padding(stepper, self._fill_values)
        stepper.advance()
        (mean, matrix, memory, modes), bits = stepper.carry.state, stepper.outputs.status
        raised = None
        if bits.any() if bits.ndim else bits:
            if (bits & _OFF_MANIFOLD).any():
                self.restore(self.restore_point())
                self._check_on_manifolds(stepper.inputs.ys)
            # Samples are searched for padding only once one has needed it, since that takes time.
            if self._fill_values is None and (bits & status.NON_FINITE).any():
                self._fill_values = {}
                self.restore(self.restore_point())
                return self._run_kernel()
            raised = torch.from_numpy(bits.copy())
        mean, matrix = mean.copy(), matrix.copy()
        memory = None if memory is None else torch.from_numpy(memory.copy())
        modes = modes and modes._make(a if a is None else torch.from_numpy(a.copy()) for a in modes)
        state = FilterState(torch.from_numpy(mean), torch.from_numpy(matrix), memory, modes)
        self._given_out = state, mean, matrix
        return self._finish_step(state, raised, stepper.carry.monitor_state)

    def _fill_nan_padding(self, stepper: Stepper, cache: dict[bytes, list[np.ndarray]]) -> None:
        """Replace harmless NaN in the input buffers. Each pattern of NaN is validated only once."""
        ys, u, _ = stepper.inputs
        inputs = _flatten_buffers(u)
        nan_masks = [array != array for array in inputs]
        if not any(mask.any() for mask in nan_masks):
            return
        integers = [array for array in inputs if array.dtype.kind != "f"]
        key = b"".join([a.tobytes() for a in (*nan_masks, *map(np.isnan, ys.values()), *integers)])
        if key not in cache:
            if len(cache) >= _MAX_NAN_PATTERNS:
                cache.clear()
            given = read_measurements(self.cell, unwrap_single_sensor(ys), "y")
            with self.frozen.in_use(), torch.no_grad():
                args = validate_step(self.cell, self.belief, given, as_tensors(u))
                filled = self._fill_padding(args)[0].sample.u
            cache[key] = [tensor.numpy() for tensor in flatten(filled)[0]]
        for array, fill, mask in zip(inputs, cache[key], nan_masks, strict=True):
            np.copyto(array, fill, where=mask)

    def _finish_step(self, state: FilterState, bits: Tensor | None, monitor_state: Any) -> Belief:
        """Store the new belief, and report each kind of problem that has had no warning yet."""
        before, system = self._bits, self._system
        if bits is not None:
            self._bits = before | bits & status.PUBLIC_BITS
        self.belief = state.belief(system, self._bits)
        self.steps += 1
        if bits is not None and self._on_failure != "ignore":
            if (bits & _ALARM).any():
                monitor_state = as_tensor(monitor_state, "the monitor's state")
                monitor.report(system.gated_sensors, monitor_state, state.mean.dtype)
            old = (before if self._on_failure == "warn" else 0) | self.reported
            new = bits & status.PUBLIC_BITS & ~old
            status.report(new[None], new, self._on_failure, torch.full_like(new, self.steps - 1))
        return self.belief

    @torch.no_grad()
    def _validate_and_step(self, y: Any, u: Any) -> Belief:
        """Validate a sample in full, build a kernel for it if possible, and take the step.

        This is the slow path: for the first sample, a new layout, or a model with no fused kernel.
        """
        cell, last = self.cell, self.belief
        given = read_measurements(cell, y, "y")
        if self.steps:
            given = {name: each._replace(y=each.y.to(last.mean)) for name, each in given.items()}
        args = validate_step(cell, last, given, u)
        self._check_on_manifolds(args.sample.ys)
        if has_memory(cell):
            args = self._with_missing_sensors(args)
        self._bits = args.bits
        args, taken = self._fill_padding(args)
        if self._resume_kernel(args):
            return self._run_kernel()

        # A step without the kernel comes first. It freezes the functions that have no side effects.
        step, carry = self._step_and_carry(args)
        if taken:
            (carry, record), backend = taken, "eager"
        else:
            batch, cache = args.bits.shape, cell.backend_cache
            known = self._known_steps.setdefault(args.system.form, {})
            carry, record, backend = run_live(
                step, carry, args.sample, batch, self.requested, cache, known=known
            )
        if self._may_fuse and self._build_kernel(args):
            return self._run_kernel()
        self._system, self._stepper, self.record, self.backend = args.system, None, record, backend
        self._monitor_states[_monitor_key(args.system, args.bits)] = carry.monitor_state
        return self._finish_step(carry.state, record.status, carry.monitor_state)

    def _fill_padding(self, args: StepArguments) -> tuple[StepArguments, Any]:
        """Fill harmless NaN in the inputs. Also return the step's result, if that took the step."""

        def take_step(sample: Sample) -> Any:
            step, carry = self._step_and_carry(args)
            return step(carry, sample)

        sample, taken = fill_step(self.cell, args.system, args.state, args.sample, take_step)
        return args._replace(sample=sample), taken

    def _with_missing_sensors(self, args: StepArguments) -> StepArguments:
        """Give NaN to the sensors that a sample lacks, so that one kernel serves all samples."""
        cell, ys = self.cell, args.sample.ys
        given = read_measurements(cell, unwrap_single_sensor(ys), "y")
        every = list(add_missing_sensors(cell, given, args.state.mean).items())
        if not args.system.redraw and not has_memory(cell):
            every = list(itertools.dropwhile(lambda pair: pair[0] not in ys, every))
        return validate_step(cell, self.belief, dict(every), args.sample.u)

    def _resume_kernel(self, args: StepArguments) -> bool:
        """Load a sample and the belief into a kernel that is built, if there is one that fits."""
        if not self._steppers or args.state.mean.shape != self.belief.mean.shape:
            return False
        full = self._with_missing_sensors(args)
        self._use_stepper(self._steppers.get(tuple(full.sample.ys)), full)
        return self._load_sample(unwrap_single_sensor(full.sample.ys), full.sample.u)

    def _build_kernel(self, args: StepArguments) -> bool:
        """Try to build a fused kernel for these arguments, and return whether there is one."""
        full, batch, stepper = self._with_missing_sensors(args), tuple(args.bits.shape), None
        for model in full.system.models:
            check_noise(model, batch)
        step, carry = self._step_and_carry(full)
        is_frozen = self.frozen.is_complete
        if is_frozen and len(full.sample.ys) > len(args.sample.ys):
            is_frozen = self._freeze_missing_sensors(full)
        if is_frozen or self.requested == "fused":
            sample = map_tensors(lambda tensor: tensor[None], full.sample)
            stepper = make_stepper(step, carry, sample, batch, self.requested)
        self._may_fuse, self._fill_values = stepper is not None, None
        if stepper is not None:
            self._steppers[tuple(full.sample.ys)] = stepper
            self._use_stepper(stepper, full)
        return self._may_fuse

    def _freeze_missing_sensors(self, full: StepArguments) -> bool:
        """Call the sensors that no sample has had, so that all back ends freeze them now."""
        untouched, (step, carry) = snapshot(self.cell), self._step_and_carry(full)
        with contextlib.suppress(Exception):  # They may read inputs that the sample lacks.
            run_live(step, carry, full.sample, full.bits.shape, "eager", self.cell.backend_cache)
            if self.frozen.is_complete:
                return True
        self.cell, self.frozen = untouched, FrozenCalls()
        return False

    def _use_stepper(self, stepper: Stepper | None, args: StepArguments) -> None:
        """Go on from the present belief with this kernel."""
        point, self._stepper = self.restore_point(), stepper
        if stepper is not None:
            self._system, self._bits = args.system, args.bits
            self.record, self.backend = stepper.outputs, "fused"
            ys, us, _ = stepper.inputs
            # The first sensor that a sample has is the one that reuses the predicted points.
            is_ordered = not args.system.redraw and unwrap_single_sensor(ys) is ys
            self._buffers = (
                unwrap_single_sensor(ys),
                us,
                next(iter(ys), None) if is_ordered else None,
            )
            self.restore(point)

    def _step_and_carry(self, args: StepArguments) -> tuple["_CheckedStep", FilterCarry]:
        step = _CheckedStep(FilterStep(make_step(self.cell, args.system), "all"))
        return step, FilterCarry(args.state, self._monitor_state_for(args.system, args.bits))

    def _monitor_state_for(self, system: SystemSpec, bits: Tensor) -> Tensor:
        """Return the monitor's state for this batch and these gates, set to the present step."""
        monitor_state = self._monitor_states.get(_monitor_key(system, bits))
        if monitor_state is None:
            monitor_state = monitor.initial_state(system.gated_sensors, bits)
        return monitor.with_step(as_tensor(monitor_state, "the monitor's state"), self.steps)

    def _check_on_manifolds(self, ys: dict[str, Any]) -> None:
        measurements = read_measurements(self.cell, unwrap_single_sensor(ys), "y")
        for name, (_, space, y) in measurements.items():
            check_on_manifold(space, y, sensor_label("y", name))


def _monitor_key(system: SystemSpec, bits: Tensor) -> tuple[Any, ...]:
    return bits.shape, *system.gated_sensors


def _flatten_buffers(buffers: Any) -> list[np.ndarray]:
    """List the arrays in nested dicts and tuples."""
    if isinstance(buffers, dict | tuple):
        parts = buffers.values() if isinstance(buffers, dict) else buffers
        return [array for part in parts for array in _flatten_buffers(part)]
    return [] if buffers is None else [buffers]


@dataclass(frozen=True)
class _CheckedStep:
    """A step that also flags measurements off their manifold, and new alarms of the monitor.

    Both would be slow to do in Python.
    """

    step: FilterStep

    @property
    def has_large_matrices(self) -> bool:
        return self.step.has_large_matrices

    def __call__(self, carry: FilterCarry, sample: Sample) -> tuple[FilterCarry, StepRecord]:
        after, record = self.step(carry, sample)
        assert record.status is not None
        spaces = {name: s.model.target for name, s in self.step.cell.system.sensors.items()}
        flags = [
            (_OFF_MANIFOLD, off_manifold(s, sample.ys[k])) for k, s in spaces.items() if not s.flat
        ]
        new_alarms = monitor.alarms(after.monitor_state) & ~monitor.alarms(carry.monitor_state)
        flags += [(_ALARM, new_alarms.any(-1))]
        bits = record.status | status.from_flags(record.status, flags)
        return after, record._replace(status=bits)
