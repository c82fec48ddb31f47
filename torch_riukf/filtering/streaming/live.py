"""One sample after another, on a fused kernel with buffers of its own where there is one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import as_tensor
from torch_riukf._core.tree import flatten, map_tensors
from torch_riukf.backends import Stepper, make_stepper, run_live
from torch_riukf.backends.snapshot import snapshot
from torch_riukf.backends.stepper import as_tensors, write_sample
from torch_riukf.filtering import monitor as watch
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.system import System
from torch_riukf.filtering.belief import Belief, batch_of
from torch_riukf.filtering.cell import Cell, step_of
from torch_riukf.filtering.steps import Carry, FilterStep, Record, Sample, State, shown
from torch_riukf.filtering.validation import arguments as door
from torch_riukf.filtering.validation.sequence import check_noise
from torch_riukf.filtering.validation.shapes import label_of
from torch_riukf.unscented.checks import check_on_manifold, off_manifold

_OFF_MANIFOLD, _ALARM = 1 << 30, 1 << 29
_MOST_PATTERNS = 1024  # of NaN in a sample, that are remembered


class Mark(NamedTuple):
    """All that a live filter needs to go on from one moment."""

    belief: Belief
    steps: int
    watches: dict[Any, Any]


class LiveFilter:
    """The filter behind a `Stream`. `cell` is its snapshot of the `model`."""

    # Known from the first sample on.
    _system: System
    _bits: Tensor

    def __init__(self, model: Cell, belief: Belief, backend: str, on_failure: str) -> None:
        self.model, self.requested, self._on_failure = model, backend, on_failure
        self.belief, self.backend, self.steps = belief, "eager", 0
        self.record: Record | None = None  # of the last step; a kernel overwrites it
        self.reported: Tensor | int = 0  # trouble that needs no warning when it is met again
        self._watches: dict[Any, Any] = {}  # for each set of sensors and batch shape
        self.refresh()

    def refresh(self) -> None:
        self.cell = snapshot(self.model)
        self._stepper: Stepper | None = None
        self._may_fuse = True
        self._stand_ins: dict[bytes, list[np.ndarray]] | None = None  # once NaN has been met

    def step(self, y: Any, u: Any) -> Belief:
        return self._advance() if self._load(y, u) else self._step_anew(y, u)

    def mark(self) -> Mark:
        watches = {k: w if isinstance(w, Tensor) else w.copy() for k, w in self._watches.items()}
        return Mark(self.belief, self.steps, watches)

    def go_to(self, mark: Mark) -> None:
        """Go on from `mark`. The kernel stays, if the belief fits its buffers."""
        belief, stepper = mark.belief, self._stepper
        fitted = None if stepper is None else self._write_belief(stepper, belief)
        self.belief, self.steps, self._watches = fitted or belief, mark.steps, dict(mark.watches)
        if stepper is None or fitted is None:
            self._stepper = None
        else:
            key = self._bits.shape, *self._system.gates
            write_sample(stepper.carry.watch, self._watch_for(self._system, self._bits), False)
            self._watches[key] = stepper.carry.watch

    def __getstate__(self) -> dict[str, Any]:
        # A copy binds a kernel of its own at its next sample.
        return {**vars(self), "_stepper": None, "_may_fuse": True}

    def _write_belief(self, stepper: Stepper, belief: Belief) -> Belief | None:
        system, batch = self._system, tuple(self._bits.shape)
        own = batch_of(belief, system.space)
        if len(own) > len(batch) or any(
            a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)
        ):
            return None
        state, bits = door.fit_belief(
            belief, system, batch, torch.from_numpy(stepper.carry.state.mean)
        )
        buffers, tensors = _arrays(stepper.carry.state), flatten(state)[0]
        if [buffer.shape for buffer in buffers] != [tensor.shape for tensor in tensors]:
            return None
        for buffer, tensor in zip(buffers, tensors, strict=True):
            write_sample(buffer, tensor, may_lack=False)
        self._bits = bits
        return state.belief(system, bits)

    def _load(self, y: Any, u: Any) -> bool:
        """Put a sample into the kernel's buffers, if there is a kernel and the sample fits it."""
        if self._stepper is None:
            return False
        ys, us, _ = self._stepper.inputs
        return write_sample(shown(ys), y, may_lack=True) and write_sample(us, u, may_lack=False)

    def _advance(self) -> Belief:
        stepper = self._stepper
        assert stepper is not None
        if self._stand_ins is not None:
            self._replace_padding(stepper, self._stand_ins)
        stepper.advance()
        (mean, matrix, memory, modes), bits = stepper.carry.state, stepper.outputs.status
        raised = None
        if bits.any() if bits.ndim else bits:
            if (bits & _OFF_MANIFOLD).any():
                self.go_to(self.mark())
                self._check_points(stepper.inputs.ys)
            # Samples are searched for padding only once one has needed it, since that takes time.
            if self._stand_ins is None and (bits & status.NON_FINITE).any():
                self._stand_ins = {}
                self.go_to(self.mark())
                return self._advance()
            raised = torch.from_numpy(bits.copy())
        mean, matrix = torch.from_numpy(mean.copy()), torch.from_numpy(matrix.copy())
        memory = None if memory is None else torch.from_numpy(memory.copy())
        modes = modes and modes._make(a if a is None else torch.from_numpy(a.copy()) for a in modes)
        return self._accept(State(mean, matrix, memory, modes), raised, stepper.carry.watch)

    def _replace_padding(self, stepper: Stepper, known: dict[bytes, list[np.ndarray]]) -> None:
        """Put stand-ins for harmless NaN in the buffers. The door judges each pattern once."""
        ys, u, _ = stepper.inputs
        inputs = _arrays(u)
        gaps = [array != array for array in inputs]
        if not any(gap.any() for gap in gaps):
            return
        whole_numbers = [array for array in inputs if array.dtype.kind != "f"]
        key = b"".join([a.tobytes() for a in (*gaps, *map(np.isnan, ys.values()), *whole_numbers)])
        if key not in known:
            if len(known) >= _MOST_PATTERNS:
                known.clear()
            given = door.read_measurements(self.cell, shown(ys), "y")
            mended = door.fit_call(self.cell, self.belief, given, as_tensors(u)).sample.u
            known[key] = [tensor.numpy() for tensor in flatten(mended)[0]]
        for array, stand_in, gap in zip(inputs, known[key], gaps, strict=True):
            np.copyto(array, stand_in, where=gap)

    def _accept(self, state: State, bits: Tensor | None, watched: Any) -> Belief:
        """Move on to the new belief, and report trouble of a kind not warned of before."""
        before, system = self._bits, self._system
        if bits is not None:
            self._bits = before | bits & status.PUBLIC
        self.belief = state.belief(system, self._bits)
        self.steps += 1
        if bits is not None and self._on_failure != "ignore":
            if (bits & _ALARM).any():
                watch.report(system.gates, as_tensor(watched, "the watch"), state.mean.dtype)
            old = (before if self._on_failure == "warn" else 0) | self.reported
            new = bits & status.PUBLIC & ~old
            status.report(new[None], new, self._on_failure, torch.full_like(new, self.steps - 1))
        return self.belief

    @torch.no_grad()
    def _step_anew(self, y: Any, u: Any) -> Belief:
        """The way through the door: for the first sample, another layout, or no fused kernel."""
        cell, last = self.cell, self.belief
        given = door.read_measurements(cell, y, "y")
        if self.steps:
            given = {name: each._replace(y=each.y.to(last.mean)) for name, each in given.items()}
        call = door.fit_call(cell, last, given, u, may_wait=True)
        self._check_points(call.sample.ys)
        self._bits = call.bits
        same_batch = call.state.mean.shape == last.mean.shape
        if same_batch and self._load(shown(call.sample.ys), call.sample.u):
            return self._advance()

        # A kernel serves every sensor, so that a key can come and go. A memory hears them all.
        if door.has_memory(cell) or (self._may_fuse and self.requested in ("auto", "fused")):
            every = door.with_silent_sensors(cell, given, call.state.mean)
            whole = door.fit_call(cell, last, every, call.sample.u)
            call = whole if door.has_memory(cell) else call
            if self._may_fuse and self._fuse(whole):
                return self._advance()
        self._system, self._stepper = call.system, None
        step, carry = self._step_and_carry(call)
        carry, self.record, self.backend = run_live(
            step, carry, call.sample, call.bits.shape, self.requested, cell.memo
        )
        self._watches[call.bits.shape, *call.system.gates] = carry.watch
        return self._accept(carry.state, self.record.status, carry.watch)

    def _fuse(self, call: door.Call) -> bool:
        batch = tuple(call.bits.shape)
        for model in call.system.models:
            check_noise(model, batch)
        sample = map_tensors(lambda tensor: tensor[None], call.sample)
        self._stepper = make_stepper(*self._step_and_carry(call), sample, batch, self.requested)
        self._may_fuse, self._stand_ins = self._stepper is not None, None
        if self._stepper is not None:
            self._system, self.record, self.backend = call.system, self._stepper.outputs, "fused"
            self._watches[call.bits.shape, *call.system.gates] = self._stepper.carry.watch
        return self._may_fuse

    def _step_and_carry(self, call: door.Call) -> tuple["_Checking", Carry]:
        step = _Checking(FilterStep(step_of(self.cell, call.system), "all"))
        return step, Carry(call.state, self._watch_for(call.system, call.bits))

    def _watch_for(self, system: System, bits: Tensor) -> Tensor:
        watched = self._watches.get((bits.shape, *system.gates))
        watched = watch.start(system.gates, bits) if watched is None else watched
        return watch.at_step(as_tensor(watched, "the watch"), self.steps)

    def _check_points(self, ys: dict[str, Any]) -> None:
        for name, (_, space, y) in door.read_measurements(self.cell, shown(ys), "y").items():
            check_on_manifold(space, y, label_of("y", name))


def _arrays(buffers: Any) -> list[np.ndarray]:
    if isinstance(buffers, dict | tuple):
        parts = buffers.values() if isinstance(buffers, dict) else buffers
        return [array for part in parts for array in _arrays(part)]
    return [] if buffers is None else [buffers]


@dataclass(frozen=True)
class _Checking:
    """A step that also looks for points off their manifold and for new alarms of its watch.

    Both would be slow to do in Python.
    """

    step: FilterStep

    def __call__(self, carry: Carry, sample: Sample) -> tuple[Carry, Record]:
        after, record = self.step(carry, sample)
        assert record.status is not None
        spaces = {name: s.transform.target for name, s in self.step.cell.system.sensors.items()}
        trouble = [
            (_OFF_MANIFOLD, off_manifold(s, sample.ys[k])) for k, s in spaces.items() if not s.flat
        ]
        trouble += [(_ALARM, (watch.alarms(after.watch) & ~watch.alarms(carry.watch)).any(-1))]
        return after, record._replace(status=record.status | status.mark(record.status, trouble))
