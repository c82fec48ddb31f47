"""The filter on live data, one sample at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_riukf._tensor import as_tensor
from torch_riukf.backends import Stepper, make_stepper, map_tensors
from torch_riukf.filtering import shapes, status
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import UNNAMED, RiUKFCell, label_of
from torch_riukf.filtering.job import check_belief, check_noise
from torch_riukf.filtering.snapshot import snapshot
from torch_riukf.filtering.steps import Carry, FilterStep, Record, Sample
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.checks import check_on_manifold, off_manifold
from torch_riukf.unscented.spread import Root, Spread

_OFF_MANIFOLD = 1 << 30


class Stream:
    """A running filter, made by `RiUKF.stream`. It computes no gradients.

    It runs a snapshot of the model: changes count only after `refresh`. The first sample fixes
    the dtype, and builds a kernel for its shapes.
    """

    # Known from the first sample on.
    _space: Manifold
    _form: type[Spread]
    _bits: Tensor

    def __init__(self, cell: RiUKFCell, belief: Belief, backend: str, on_failure: str) -> None:
        self._model, self._requested, self._on_failure = cell, backend, on_failure
        check_belief(belief, cell._state_space(belief))
        self._belief = belief.detach()
        self._record: Record | None = None
        self._stepper: Stepper | None = None
        self._steps = 0
        self.refresh()

    @property
    def belief(self) -> Belief:
        """The belief after the last sample."""
        return self._belief

    @property
    def innovation(self) -> Any:
        """The last sample's `Innovation`, or a dict of them by sensor."""
        return self._last("innovation")

    @property
    def log_likelihood(self) -> Tensor:
        """The last sample's log-likelihood, `(*batch,)`."""
        return self._last("log_likelihood")

    @property
    def backend(self) -> str:
        """The back end that took the last sample."""
        return "eager" if self._stepper is None else "fused"

    def refresh(self) -> None:
        """Take a new snapshot of the model, and go on from the present belief."""
        self._cell = snapshot(self._model)
        self._stepper, self._may_fuse = None, True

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
        buffers = self._stepper.inputs
        return _write(buffers.y, y, may_lack=True) and _write(buffers.u, u, may_lack=False)

    def _advance(self) -> Belief:
        stepper = self._stepper
        assert stepper is not None
        stepper.advance()
        carry, bits, raised = stepper.carry, stepper.outputs.status, None
        if bits.any() if bits.ndim else bits:
            if (bits & _OFF_MANIFOLD).any():
                carry.mean[...], carry.matrix[...] = self._belief.mean, self._belief._spread.matrix
                self._check_points(stepper.inputs.y)
            raised = torch.from_numpy(bits.copy())
        mean, matrix = torch.from_numpy(carry.mean.copy()), torch.from_numpy(carry.matrix.copy())
        return self._accept(mean, matrix, raised)

    def _accept(self, mean: Tensor, matrix: Tensor, bits: Tensor | None) -> Belief:
        """Move on to the new belief, and report trouble of a kind not warned of before."""
        before = self._bits
        if bits is not None:
            self._bits = before | bits
        self._belief = Belief._of(mean, self._form(matrix), self._bits, self._space)
        self._steps += 1
        if bits is not None:
            new = bits & ~before if self._on_failure == "warn" else bits
            status.report(new[None], new, self._on_failure, torch.full_like(new, self._steps - 1))
        return self._belief

    @torch.no_grad()
    def _step_anew(self, y: Any, u: Any) -> Belief:
        """The cell's way with a sample: the first, one of another layout, or any on `eager`."""
        cell, ys = self._cell, self._cell._measurements(y, "y")
        if self._steps:
            ys = {name: (s, t, v.to(self._belief.mean)) for name, (s, t, v) in ys.items()}
        self._space, start, self._bits, u = cell._fit(self._belief, ys, u)
        batch, like, self._form = tuple(self._bits.shape), start.mean, start.spread.form
        values = {name: shapes.expand(v.to(like), batch, t.ndim) for name, (_, t, v) in ys.items()}
        carry, step = (
            Carry(start.mean, start.spread.matrix),
            FilterStep(cell, self._form is Root, "all"),
        )
        self._check_points(values.get(UNNAMED, values))

        fits = like.shape == self._belief.mean.shape and self._load(values.get(UNNAMED, values), u)
        if self._may_fuse and not fits:
            # The kernel serves every sensor, so that a key can come and go.
            for name, sensor in cell._sensors().items():
                if name not in values and isinstance(sensor.manifold, Manifold):
                    values[name] = like.new_full((*batch, *sensor.manifold.point_shape), torch.nan)
            for model in (cell.process, *cell._sensors().values()):
                check_noise(model, batch)
            sample = map_tensors(lambda t: t[None], Sample(values.get(UNNAMED, values), u))
            self._stepper = make_stepper(_Checking(step), carry, sample, batch, self._requested)
            self._may_fuse = self._stepper is not None
        if self._stepper is not None:
            self._record = self._stepper.outputs
            return self._advance()
        carry, self._record = step(carry, Sample(values.get(UNNAMED, values), u))
        return self._accept(carry.mean, carry.matrix, self._record.status)

    def _check_points(self, y: Any) -> None:
        for name, (_, target, value) in self._cell._measurements(y, "y").items():
            check_on_manifold(target, value, label_of("y", name))

    def _last(self, name: str) -> Any:
        if self._record is None:
            raise AttributeError(f"the stream has no {name} before its first sample")
        return _as_tensors(getattr(self._record, name))


@dataclass(frozen=True)
class _Checking:
    """A step that also looks for points off their manifold, which is slow to do in Python."""

    step: FilterStep

    def __call__(self, carry: Carry, sample: Sample) -> tuple[Carry, Record]:
        carry, record = self.step(carry, sample)
        assert record.status is not None
        ys = self.step.cell._measurements(sample.y, "y").values()
        outside = [(_OFF_MANIFOLD, off_manifold(space, y)) for _, space, y in ys if not space.flat]
        return carry, record._replace(status=status.mark(record.status, outside))


def _write(buffers: Any, value: Any, may_lack: bool) -> bool:
    """Copy a sample into the kernel's buffers, if it has exactly their layout."""
    if type(buffers) is np.ndarray:
        if isinstance(value, Tensor):
            value = (
                value.numpy(force=True)
                if value.requires_grad or not value.is_cpu
                else value.numpy()
            )
        elif type(value) is not np.ndarray:
            if value is None or isinstance(value, Mapping | np.ma.MaskedArray):
                return False
            value = np.asarray([value] if isinstance(value, int | float) else value)
        if value.dtype != buffers.dtype and (
            buffers.dtype.kind != "f" or value.dtype.kind not in "fiub"
        ):
            return False
        if value.shape != buffers.shape:
            return False
        buffers[...] = value
        return True
    if buffers is None or not isinstance(value, Mapping):
        return buffers is value
    if not (value.keys() <= buffers.keys() if may_lack else value.keys() == buffers.keys()):
        return False
    for name, buffer in buffers.items():
        if name not in value:
            buffer.fill(np.nan)
        elif not _write(buffer, value[name], False):
            return False
    return True


def _as_tensors(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_tensors(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return type(value)(*map(_as_tensors, value))
    return as_tensor(value, "a result")
