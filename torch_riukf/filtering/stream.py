"""The filter on live data, one sample at a time."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_riukf._tensor import as_tensor
from torch_riukf.backends import Stepper, make_stepper, map_tensors
from torch_riukf.filtering import shapes, status
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import UNNAMED, RiUKFCell
from torch_riukf.filtering.job import check_belief, check_noise
from torch_riukf.filtering.steps import Carry, FilterStep, Record, Sample
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.checks import check_on_manifold
from torch_riukf.unscented.spread import Root


class Stream:
    """A running filter, made by `RiUKF.stream`. It computes no gradients.

    The first sample builds a kernel for its shapes and dtype, and takes a snapshot of the model
    if `stream` has not been able to: changes to the model count only after `refresh`.
    """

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
        # Tensors in the middle of an autograd graph cannot be deep-copied as they are.
        detached = {id(t): t.detach().clone() for t in self._model.buffers() if not t.is_leaf}
        self._cell = copy.deepcopy(self._model, detached)
        self._stepper, self._may_fuse = None, True

    def step(self, y: Any, u: Any = None) -> Belief:
        """Predict with `u`, correct with `y`, and return the belief.

        `y` and `u` are as the cell takes them, as tensors or arrays. Calling the stream does
        the same.
        """
        stepper = self._stepper
        if stepper is None or not (
            _write(stepper.inputs.y, y, True) and _write(stepper.inputs.u, u, False)
        ):
            return self._step_anew(y, u)
        if self._curved:
            self._check_points(stepper.inputs.y)
        stepper.advance()
        carry, bits = stepper.carry, stepper.outputs.status
        if bits.tobytes() != self._all_clear:
            self._note(torch.from_numpy(bits.copy()))
        self._steps += 1
        mean, matrix = torch.from_numpy(carry.mean.copy()), torch.from_numpy(carry.matrix.copy())
        self._belief = Belief._of(mean, self._form(matrix), self._bits, self._space)
        return self._belief

    __call__ = step

    @torch.no_grad()
    def _step_anew(self, y: Any, u: Any) -> Belief:
        """The cell's way with a sample: the first, one of a new layout, or any on `eager`."""
        cell, ys = self._cell, self._cell._measurements(y, "y")
        self._space, start, self._bits, u = cell._fit(self._belief, ys, u)
        batch, like, self._form = tuple(self._bits.shape), start.mean, start.spread.form
        targets = {name: target for name, (_, target, _) in ys.items()}
        values = {name: shapes.expand(v.to(like), batch, t.ndim) for name, (_, t, v) in ys.items()}
        step = FilterStep(cell, self._form is Root, "all")
        carry = Carry(start.mean, start.spread.matrix)

        if self._may_fuse:
            for model in (cell.process, *cell._sensors().values()):
                check_noise(model, batch)
            # The kernel serves every sensor, so that a key can come and go.
            for name, sensor in cell._sensors().items():
                if name not in values and isinstance(sensor.manifold, Manifold):
                    targets[name] = sensor.manifold
                    values[name] = like.new_full((*batch, *sensor.manifold.point_shape), torch.nan)
        self._curved = {name: target for name, target in targets.items() if not target.flat}
        sample = Sample(values.get(UNNAMED, values), u)
        self._check_points(sample.y)
        if self._may_fuse:
            self._stepper = make_stepper(
                step, carry, map_tensors(lambda t: t[None], sample), batch, self._requested
            )
            self._may_fuse = self._stepper is not None
        if self._stepper is not None:
            self._record = self._stepper.outputs
            self._all_clear = bytes(self._stepper.outputs.status.nbytes)
            return self.step(*sample[:2])

        carry, self._record = step(carry, sample)
        assert self._record.status is not None
        self._note(self._record.status)
        self._steps += 1
        self._belief = Belief._of(carry.mean, self._form(carry.matrix), self._bits, self._space)
        return self._belief

    def _check_points(self, y: Any) -> None:
        for name, target in self._curved.items():
            check_on_manifold(
                target, torch.as_tensor(y if name == UNNAMED else y[name]), name or "y"
            )

    def _note(self, bits: Tensor) -> None:
        """Report trouble of a kind that this stream has not met before."""
        new = bits & ~self._bits if self._on_failure == "warn" else bits
        self._bits = self._bits | bits
        status.report(new[None], new, self._on_failure, torch.full_like(new, self._steps))

    def _last(self, name: str) -> Any:
        if self._record is None:
            raise AttributeError(f"the stream has no {name} before its first sample")
        return _as_tensors(getattr(self._record, name))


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
            if value is None or isinstance(value, Mapping):
                return False
            value = np.asarray(value)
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
