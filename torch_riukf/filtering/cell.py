"""One step of the filter."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_riukf._core import torch_internals
from torch_riukf.backends import Cache, check_backend, run_step
from torch_riukf.filtering import status
from torch_riukf.filtering.algorithm.correction import Innovations
from torch_riukf.filtering.algorithm.system import System
from torch_riukf.filtering.belief import Belief, lend_points, lent_points
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.filtering.steps import (
    CellStep,
    OwnCellStep,
    State,
    correction_step,
    prediction_step,
    screened,
    shown,
)
from torch_riukf.filtering.validation import arguments as door
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.weights import DEFAULT_SET, check_sigma

Measurements = Tensor | Mapping[str, Tensor]


class Cell(nn.Module):
    """What `RiUKFCell` and `IMMCell` share: the way from a caller's arguments to a step."""

    backend: str
    memo: Cache

    def forward(self, belief: Belief, y: Measurements, u: Any = None) -> tuple[Belief, Innovations]:
        """Predict with `u`, then correct with `y`. Returns the belief and the innovation."""
        call = self._fit(belief, y, u)
        if _overrides(self, "predict", "correct"):
            # The measurement decides the batch and the dtype of the prediction too.
            start, u = call.state.belief(call.system, call.bits), call.sample.u
            return self.correct(self.predict(start, u), y, u)
        return self._run(CellStep(call.system), call)

    def predict(self, belief: Belief, u: Any = None) -> Belief:
        """The belief one step later. Tensors in `u` lead with the belief's batch axes."""
        call = system, state, bits, sample = door.fit_call(self, belief, {}, u)
        if system.redraw:
            return self._run(CellStep(system, corrects=False), call)[0]
        inputs = screened(system, state, sample.u)
        (mean, covariance), new, joint = prediction_step(system, state.estimate(system), inputs)
        predicted = State(mean, covariance.matrix, state.memory)
        return lend_points(predicted.belief(system, bits | new & status.PUBLIC), joint)

    def correct(self, belief: Belief, y: Measurements, u: Any = None) -> tuple[Belief, Innovations]:
        """The belief given `y` `(*batch, *point_shape)`, and the `Innovation`.

        With named sensors both `y` and the innovation are dicts, and a key left out skips its
        sensor. NaN means "not measured".
        """
        call = system, state, bits, sample = self._fit(belief, y, u)
        if (joint := lent_points(belief)) is None:
            return self._run(CellStep(system, predicts=False), call)
        if (joint.mean.shape, joint.mean.dtype) != (state.mean.shape, state.mean.dtype):
            raise ValueError(
                "with redraw=False, predict and correct need one batch shape and dtype, got "
                f"{tuple(joint.mean.shape)} {joint.mean.dtype} and then "
                f"{tuple(state.mean.shape)} {state.mean.dtype}; call the cell for both"
            )
        inputs = screened(system, state, sample.u)
        state, (new, innovations) = correction_step(system, state, sample.ys, inputs, joint)
        return state.belief(system, bits | new & status.PUBLIC), shown(innovations)

    def _fit(self, belief: Belief, y: Measurements, u: Any) -> door.Call:
        measurements = door.read_measurements(self, y, "y")
        if door.has_memory(self) and isinstance(belief, Belief):
            measurements = door.with_silent_sensors(self, measurements, belief.mean)
        return door.fit_call(self, belief, measurements, u)

    def _run(self, step: CellStep, call: door.Call) -> tuple[Belief, Innovations]:
        system, state, bits, sample = call
        state, outcome = run_step(step, state, sample, bits.shape, self.backend, self.memo)
        return state.belief(system, bits | outcome.bits & status.PUBLIC), shown(outcome.innovations)


class RiUKFCell(Cell):
    """One step of the Riemannian unscented Kalman filter, for a whole batch.

    The cell checks shapes and reports trouble in `Belief.status`.

    Args:
        process: how the state moves.
        sensor: one `Sensor`, or a dict of them by name, which correct in the order given.
        sigma: the sigma set of every model that has none of its own.
        square_root: whether to carry the Cholesky factor in place of the covariance. By default
            it is carried if the belief was built from `scale_tril`, or the manifold needs it.
        redraw: whether to draw fresh points for the correction. If not, the predicted points go
            through the first sensor, if that is additive. They do not hold additive process noise.
        mean_iterations: the most steps towards a Karcher mean; 3 in float32 and 8 in float64.
        memory: a function or module `(memory, belief, innovation, u)` that gives the new
            `Belief.memory` `(*batch, k)` after each correction. The models read it as
            `u["memory"]`.
        backend: how the cell runs when it is called directly: "eager", "staged", or "auto" for
            "staged" once that pays off. A `RiUKF` has a setting of its own.
    """

    def __init__(
        self,
        process: Process,
        sensor: Sensor | Mapping[str, Sensor],
        sigma: SigmaSet | None = None,
        *,
        square_root: bool | None = None,
        redraw: bool = True,
        mean_iterations: int | None = None,
        memory: Callable[..., Tensor] | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        check_models(process, sensor)
        check_sigma(sigma)
        check_backend(backend, ("auto", "eager", "staged"))
        if mean_iterations is not None and not 1 <= mean_iterations <= 100:
            raise ValueError(f"mean_iterations must be from 1 to 100, got {mean_iterations}")
        if memory is not None and not callable(memory):
            raise ValueError(
                "memory must be a function or module (memory, belief, innovation, u), got "
                f"{type(memory).__name__}; the first value goes in Belief(..., memory=)"
            )
        self.process = process
        self.sensor: Any = (
            sensor if isinstance(sensor, Sensor) else _SensorDict(dict(sensor.items()))
        )
        self.sigma = sigma or DEFAULT_SET
        self.square_root, self.redraw, self.mean_iterations = square_root, redraw, mean_iterations
        self.memory, self.backend, self.memo = memory, backend, Cache()

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A cell that the first release pickled has none of these.
        added = {"backend": "auto", "memo": Cache()}
        super().__setstate__(added | state | ({} if "memo" in state else {"memory": None}))


def step_of(cell: Cell, system: System) -> CellStep | OwnCellStep:
    """The cell's step for a back end, which need not pass its door again unless it is altered."""
    hooks = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
    is_hooked = any(vars(cell)[name] for name in hooks)
    if is_hooked or _overrides(cell, "forward", "predict", "correct"):
        return OwnCellStep(cell, system)
    return CellStep(system)


def _overrides(cell: Cell, *names: str) -> bool:
    kind, own = type(cell), vars(cell)
    return any(name in own or getattr(kind, name) is not getattr(Cell, name) for name in names)


class _SensorDict(nn.ModuleDict):
    """Sensors by name, which may be any string: "values" and "cam.left" too."""

    def add_module(self, name: str, module: Any) -> None:
        torch_internals.own_children(self)[name] = module


def check_models(process: Any, sensor: Any) -> None:
    if not isinstance(process, Process):
        raise ValueError(f"process must be a Process, got {type(process).__name__}")
    named = isinstance(sensor, Mapping | nn.ModuleDict)
    for name, value in sensor.items() if named else [("sensor", sensor)]:
        if not isinstance(value, Sensor) or not isinstance(name, str) or not name:
            raise ValueError(
                f"sensor must be a Sensor or a dict of them by name, got {name!r}: "
                f"{type(value).__name__}"
            )
