"""The cell: one step of the filter, as a module."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_riukf._core import torch_internals
from torch_riukf.backends import Cache, check_backend, run_step
from torch_riukf.filtering import status
from torch_riukf.filtering.belief import Belief, attach_sigma_points, attached_sigma_points
from torch_riukf.filtering.innovation import Innovations
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.filtering.sensor_names import unwrap_single_sensor
from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import (
    CellStep,
    CustomCellStep,
    FilterState,
    Sample,
    StepResult,
    correction_step,
    prediction_step,
    prepare_inputs,
)
from torch_riukf.filtering.validation.cells import has_memory
from torch_riukf.filtering.validation.measurements import add_missing_sensors, read_measurements
from torch_riukf.filtering.validation.nan_padding import fill_step
from torch_riukf.filtering.validation.step_arguments import StepArguments, validate_step
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.weights import DEFAULT_SET, check_sigma

Measurements = Tensor | Mapping[str, Tensor]


class CellBase(nn.Module):
    """The base class of `RiUKFCell` and `IMMCell`. It validates a call, and runs one step."""

    backend: str
    backend_cache: Cache

    def forward(self, belief: Belief, y: Measurements, u: Any = None) -> tuple[Belief, Innovations]:
        """Predict with `u`, then correct with `y`. Returns the belief and the innovation."""
        args = self._validate_step(belief, y, u)
        if _overrides(self, "predict", "correct"):
            # The measurement decides the batch and the dtype of the prediction too.
            start, u = args.state.belief(args.system, args.bits), args.sample.u
            return self.correct(self.predict(start, u), y, u)
        return self._run_step(CellStep(args.system), args)

    def predict(self, belief: Belief, u: Any = None) -> Belief:
        """Predict the belief one step ahead. Tensors in `u` lead with the belief's batch axes."""
        args = system, state, bits, _ = validate_step(self, belief, {}, u)
        if system.redraw:
            return self._run_step(CellStep(system, corrects=False), args)[0]

        def step(sample: Sample) -> Belief:
            inputs = prepare_inputs(system, state, sample.u)
            estimate, new_bits, joint = prediction_step(system, state.estimate(system), inputs)
            after = FilterState(estimate.mean, estimate.covariance.matrix, state.memory)
            predicted = after.belief(system, bits | new_bits & status.PUBLIC_BITS)
            return attach_sigma_points(predicted, joint)

        sample, taken = self._fill_padding(args, step)
        return step(sample) if taken is None else taken

    def correct(self, belief: Belief, y: Measurements, u: Any = None) -> tuple[Belief, Innovations]:
        """Correct with `y` `(*batch, *point_shape)`. Returns the belief and the `Innovation`.

        With named sensors both `y` and the innovation are dicts, and a key left out skips its
        sensor. NaN means "not measured".
        """
        args = system, state, bits, _ = self._validate_step(belief, y, u)
        if (joint := attached_sigma_points(belief)) is None:
            return self._run_step(CellStep(system, predicts=False), args)
        if (joint.mean.shape, joint.mean.dtype) != (state.mean.shape, state.mean.dtype):
            raise ValueError(
                "with redraw=False, predict and correct need one batch shape and dtype, got "
                f"{tuple(joint.mean.shape)} {joint.mean.dtype} and then "
                f"{tuple(state.mean.shape)} {state.mean.dtype}; call the cell for both"
            )

        def step(sample: Sample) -> tuple[FilterState, StepResult]:
            inputs = prepare_inputs(system, state, sample.u)
            return correction_step(system, state, sample.ys, inputs, joint)

        sample, taken = self._fill_padding(args, step)
        after, (new_bits, innovations) = taken or step(sample)
        posterior = after.belief(system, bits | new_bits & status.PUBLIC_BITS)
        return posterior, unwrap_single_sensor(innovations)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "backend_cache" not in state:  # the second release pickled it as `memo`
            state = {"backend_cache" if key == "memo" else key: v for key, v in state.items()}
        super().__setstate__(state)

    def _validate_step(self, belief: Belief, y: Measurements, u: Any) -> StepArguments:
        """Validate a call that has measurements. A memory gets every sensor, with NaN if absent."""
        measurements = read_measurements(self, y, "y")
        if has_memory(self) and isinstance(belief, Belief):
            measurements = add_missing_sensors(self, measurements, belief.mean)
        return validate_step(self, belief, measurements, u)

    def _fill_padding(
        self, args: StepArguments, step: Callable[[Sample], Any]
    ) -> tuple[Sample, Any]:
        """Fill harmless NaN in the inputs. On a GPU it does not look, as that would be a wait."""
        if not args.bits.is_cpu:
            return args.sample, None
        return fill_step(self, args.system, args.state, args.sample, step)

    def _run_step(self, step: CellStep, args: StepArguments) -> tuple[Belief, Innovations]:
        """Run `step` on the cell's back end, and convert the result to a belief and innovations."""
        system, state, bits, _ = args
        sample, taken = self._fill_padding(args, lambda sample: step(args.state, sample))
        cache = self.backend_cache
        state, result = taken or run_step(step, state, sample, bits.shape, self.backend, cache)
        belief = state.belief(system, bits | result.bits & status.PUBLIC_BITS)
        return belief, unwrap_single_sensor(result.innovations)


class RiUKFCell(CellBase):
    """One step of the Riemannian unscented Kalman filter, for a whole batch.

    The cell checks shapes and reports numerical problems in `Belief.status`.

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
        self.memory, self.backend, self.backend_cache = memory, backend, Cache()

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only a pickle of the first release has no cache. It also lacks `backend` and `memory`.
        if "backend_cache" not in state and "memo" not in state:
            state = {"backend": "auto", "backend_cache": Cache()} | state | {"memory": None}
        super().__setstate__(state)


def make_step(cell: CellBase, system: SystemSpec) -> CellStep | CustomCellStep:
    """Make the step that a back end runs for `cell`.

    It bypasses the cell and its validation, unless the cell has hooks or overridden methods.
    """
    if torch_internals.has_hooks(cell) or _overrides(cell, "forward", "predict", "correct"):
        return CustomCellStep(cell, system)
    return CellStep(system)


def _overrides(cell: CellBase, *names: str) -> bool:
    """Return whether a subclass or the instance replaces any of the methods `names`."""
    cls, instance_attributes = type(cell), vars(cell)
    return any(
        name in instance_attributes or getattr(cls, name) is not getattr(CellBase, name)
        for name in names
    )


class _SensorDict(nn.ModuleDict):
    """Sensors by name, which may be any string: "values" and "cam.left" too."""

    def add_module(self, name: str, module: Any) -> None:
        torch_internals.own_children(self)[name] = module


def check_models(process: Any, sensor: Any) -> None:
    """Raise an error unless these are a `Process`, and a `Sensor` or a dict of sensors by name."""
    if not isinstance(process, Process):
        raise ValueError(f"process must be a Process, got {type(process).__name__}")
    named = isinstance(sensor, Mapping | nn.ModuleDict)
    for name, value in sensor.items() if named else [("sensor", sensor)]:
        if not isinstance(value, Sensor) or not isinstance(name, str) or not name:
            raise ValueError(
                f"sensor must be a Sensor or a dict of them by name, got {name!r}: "
                f"{type(value).__name__}"
            )
