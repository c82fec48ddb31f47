"""The filter on live data, one sample at a time."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_riukf._tensor import as_tensor
from torch_riukf.backends import Stepper, make_stepper, map_tensors, run_live
from torch_riukf.backends.snapshot import snapshot
from torch_riukf.backends.stepper import as_tensors, write_sample
from torch_riukf.diagnostics import status, watch
from torch_riukf.filtering import door
from torch_riukf.filtering.belief import Belief, check_values
from torch_riukf.filtering.cell import Cell, step_of
from torch_riukf.filtering.correction import Innovations
from torch_riukf.filtering.job import check_noise
from torch_riukf.filtering.shapes import label_of
from torch_riukf.filtering.steps import Carry, FilterStep, Record, Sample, State, shown
from torch_riukf.filtering.system import System
from torch_riukf.unscented.checks import check_on_manifold, off_manifold

_OFF_MANIFOLD, _ALARM = 1 << 30, 1 << 29


class Stream:
    """A running filter, made by `RiUKF.stream`. It computes no gradients.

    It runs a snapshot of the model: changes count only after `refresh`. The first sample fixes
    the dtype, and builds a kernel for its shapes.
    """

    # Known from the first sample on.
    _system: System
    _bits: Tensor

    def __init__(self, cell: Cell, belief: Belief, backend: str, on_failure: str) -> None:
        self._model, self._requested, self._on_failure = cell, backend, on_failure
        check_values(belief, door.state_space(cell, belief))
        self._belief, self._backend = belief.detach(), "eager"
        self._record: Record | None = None
        self._watches: dict[Any, Any] = {}  # for each set of sensors and batch shape
        self._steps = 0
        self.refresh()

    @property
    def belief(self) -> Belief:
        """The belief after the last sample."""
        return self._belief

    @property
    def innovation(self) -> Innovations:
        """The last sample's `Innovation`, or a dict of them by sensor."""
        return self._last("innovation")

    @property
    def log_likelihood(self) -> Tensor:
        """The last sample's log-likelihood, `(*batch,)`."""
        return self._last("log_likelihood")

    @property
    def backend(self) -> str:
        """The back end that took the last sample."""
        return self._backend

    def refresh(self) -> None:
        """Take a new snapshot of the model, and go on from the present belief."""
        self._cell = snapshot(self._model)
        self._stepper: Stepper | None = None
        self._may_fuse = True

    def step(self, y: Any, u: Any = None) -> Belief:
        """Predict with `u`, correct with `y`, and return the belief.

        `y` and `u` are as the cell takes them, as tensors or arrays. Calling the stream does
        the same.
        """
        return self._advance() if self._load(y, u) else self._step_anew(y, u)

    __call__ = step

    def __getstate__(self) -> dict[str, Any]:
        # A copy binds a kernel of its own at its next sample.
        return {**vars(self), "_stepper": None, "_may_fuse": True}

    def _load(self, y: Any, u: Any) -> bool:
        """Put a sample into the kernel's buffers, if there is a kernel and the sample fits it."""
        if self._stepper is None:
            return False
        ys, us, _ = self._stepper.inputs
        return write_sample(shown(ys), y, may_lack=True) and write_sample(us, u, may_lack=False)

    def _advance(self) -> Belief:
        stepper = self._stepper
        assert stepper is not None
        stepper.advance()
        (mean, matrix, memory, modes), bits = stepper.carry.state, stepper.outputs.status
        raised, last, system = None, self._belief, self._system
        if bits.any() if bits.ndim else bits:
            if (bits & _OFF_MANIFOLD).any():
                before = door.fit_belief(last, system, bits.shape, torch.from_numpy(mean))[0]
                for buffer, tensor in zip(stepper.carry.state, before, strict=True):
                    write_sample(buffer, tensor, may_lack=False)
                self._check_points(stepper.inputs.ys)
            raised = torch.from_numpy(bits.copy())
        mean, matrix = torch.from_numpy(mean.copy()), torch.from_numpy(matrix.copy())
        memory = None if memory is None else torch.from_numpy(memory.copy())
        modes = modes and modes._make(a if a is None else torch.from_numpy(a.copy()) for a in modes)
        return self._accept(State(mean, matrix, memory, modes), raised, stepper.carry.watch)

    def _accept(self, state: State, bits: Tensor | None, watched: Any) -> Belief:
        """Move on to the new belief, and report trouble of a kind not warned of before."""
        before, system = self._bits, self._system
        if bits is not None:
            self._bits = before | bits & status.PUBLIC
        self._belief = state.belief(system, self._bits)
        self._steps += 1
        if bits is not None and self._on_failure != "ignore":
            if (bits & _ALARM).any():
                watch.report(system.gates, as_tensor(watched, "the watch"), state.mean.dtype)
            new = bits & status.PUBLIC & (~before if self._on_failure == "warn" else -1)
            status.report(new[None], new, self._on_failure, torch.full_like(new, self._steps - 1))
        return self._belief

    @torch.no_grad()
    def _step_anew(self, y: Any, u: Any) -> Belief:
        """The way through the door: for the first sample, another layout, or no fused kernel."""
        cell, last = self._cell, self._belief
        given = door.read_measurements(cell, y, "y")
        if self._steps:
            given = {name: each._replace(y=each.y.to(last.mean)) for name, each in given.items()}
        call = door.fit_call(cell, last, given, u)
        self._check_points(call.sample.ys)
        self._bits = call.bits
        same_batch = call.state.mean.shape == last.mean.shape
        if same_batch and self._load(shown(call.sample.ys), call.sample.u):
            return self._advance()

        # A kernel serves every sensor, so that a key can come and go. A memory hears them all.
        if door.has_memory(cell) or (self._may_fuse and self._requested in ("auto", "fused")):
            every = door.with_silent_sensors(cell, given, call.state.mean)
            whole = door.fit_call(cell, last, every, call.sample.u)
            call = whole if door.has_memory(cell) else call
            if self._may_fuse and self._fuse(whole):
                return self._advance()
        self._system, self._stepper = call.system, None
        step, carry = self._step_and_carry(call)
        carry, self._record, self._backend = run_live(
            step, carry, call.sample, call.bits.shape, self._requested, cell.memo
        )
        self._watches[call.bits.shape, *call.system.gates] = carry.watch
        return self._accept(carry.state, self._record.status, carry.watch)

    def _fuse(self, call: door.Call) -> bool:
        batch = tuple(call.bits.shape)
        for model in call.system.models:
            check_noise(model, batch)
        sample = map_tensors(lambda tensor: tensor[None], call.sample)
        self._stepper = make_stepper(*self._step_and_carry(call), sample, batch, self._requested)
        self._may_fuse = self._stepper is not None
        if self._stepper is not None:
            self._system, self._record, self._backend = call.system, self._stepper.outputs, "fused"
            self._watches[call.bits.shape, *call.system.gates] = self._stepper.carry.watch
        return self._may_fuse

    def _step_and_carry(self, call: door.Call) -> tuple["_Checking", Carry]:
        watched = self._watches.get((call.bits.shape, *call.system.gates))
        watched = watch.start(call.system.gates, call.bits) if watched is None else watched
        watched = watch.at_step(as_tensor(watched, "the watch"), self._steps)
        step = _Checking(FilterStep(step_of(self._cell, call.system), "all"))
        return step, Carry(call.state, watched)

    def _check_points(self, ys: dict[str, Any]) -> None:
        for name, (_, space, y) in door.read_measurements(self._cell, shown(ys), "y").items():
            check_on_manifold(space, y, label_of("y", name))

    def _last(self, name: str) -> Any:
        if self._record is None:
            raise AttributeError(f"the stream has no {name} before its first sample")
        return as_tensors(getattr(self._record, name))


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
