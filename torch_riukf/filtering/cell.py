"""One step of the filter."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._tensor import any_of, as_tensor, choose
from torch_riukf.backends import Memo
from torch_riukf.filtering import shapes, status
from torch_riukf.filtering.admission import Admitted, admit, belief_batch, fit_belief
from torch_riukf.filtering.belief import Belief, Estimate
from torch_riukf.filtering.correction import correct
from torch_riukf.filtering.joint import Joint, Transform, push
from torch_riukf.filtering.model import Model, Process, Sensor
from torch_riukf.filtering.shapes import Inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.spread import Root, Spread
from torch_riukf.unscented.weights import DEFAULT_SET, check_sigma

Measurements = Tensor | Mapping[str, Tensor]

# The key under which a sensor with no name travels.
UNNAMED = ""


class RiUKFCell(nn.Module):
    """One step of the Riemannian unscented Kalman filter, for a whole batch.

    The cell checks shapes and never looks at values: it reports trouble in `Belief.status`.

    Args:
        process: how the state moves.
        sensor: one `Sensor`, or a dict of them by name, which correct in the order given.
        sigma: the sigma set of every model that has none of its own.
        square_root: whether to carry the Cholesky factor in place of the covariance. By default
            it is carried when the belief was built from `scale_tril`.
        redraw: whether to draw fresh points for the correction. If not, the predicted points go
            through the first sensor, if that is additive. They do not hold additive process noise.
        mean_iterations: the most steps towards a Karcher mean; 3 in float32 and 8 in float64.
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
    ) -> None:
        super().__init__()
        check_models(process, sensor)
        check_sigma(sigma)
        if mean_iterations is not None and not 1 <= mean_iterations <= 100:
            raise ValueError(f"mean_iterations must be from 1 to 100, got {mean_iterations}")
        self.process = process
        self.sensor: Any = (
            sensor if isinstance(sensor, Sensor) else _SensorDict(dict(sensor.items()))
        )
        self.sigma = sigma or DEFAULT_SET
        self.square_root, self.redraw, self.mean_iterations = square_root, redraw, mean_iterations
        self._memo = Memo()

    def forward(self, belief: Belief, y: Measurements, u: Any = None) -> tuple[Belief, Any]:
        """Predict with `u`, then correct with `y`. Returns the belief and the innovation."""
        # The measurement decides the batch and the dtype of the prediction too.
        space, estimate, bits, u = self._fit(belief, self._measurements(y, "y"), u)
        return self.correct(self.predict(Belief._of(*estimate, bits, space), u), y, u)

    def predict(self, belief: Belief, u: Any = None) -> Belief:
        """The belief one step later. Tensors in `u` lead with the belief's batch axes."""
        step = admit(*self._fit(belief, {}, u))
        joint = self._predicted(step)
        spread = joint.marginal()
        coarse = _below_resolution(step.space, step.estimate, spread, joint.weights.gain)
        bits = status.mark(step.bits, [*joint.trouble, (status.BELOW_RESOLUTION, coarse)])
        predicted = step.release(Estimate(joint.mean, spread.form(spread.square())), bits)
        if not self.redraw and self.process._function is not None:
            predicted._carried = joint
        return predicted

    def correct(self, belief: Belief, y: Measurements, u: Any = None) -> tuple[Belief, Any]:
        """The belief given `y` `(*batch, *point_shape)`, and the `Innovation`.

        With named sensors both `y` and the innovation are dicts, and a key left out skips its
        sensor. NaN means "not measured".
        """
        ys = self._measurements(y, "y")
        step = admit(*self._fit(belief, ys, u))
        estimate, bits, innovations = step.estimate, step.bits, {}
        reused = belief._carried
        if reused is not None and (reused.mean.shape, reused.mean.dtype) != (
            estimate.mean.shape,
            estimate.mean.dtype,
        ):
            raise ValueError(
                "with redraw=False, predict and correct need one batch shape and dtype, got "
                f"{tuple(reused.mean.shape)} {reused.mean.dtype} and then "
                f"{tuple(estimate.mean.shape)} {estimate.mean.dtype}; call the cell for both"
            )
        for name, (sensor, target, value) in ys.items():
            value = shapes.expand(value.to(estimate.mean), tuple(bits.shape), target.ndim)
            if step.sound is not None:
                value = choose(step.sound, value, value.new_full((), torch.nan))
            transform = self._transform(sensor, step.space, target)
            estimate, bits, innovations[name] = correct(
                sensor, transform, estimate, bits, value, step.u, reused
            )
            reused = None
        likelihoods = [innovation.log_likelihood for innovation in innovations.values()]
        return step.release(estimate, bits, *likelihoods), innovations.get(UNNAMED, innovations)

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}"

    def _sensors(self) -> dict[str, Sensor]:
        return named_sensors(self.sensor)

    def _measurements(self, y: Any, name: str) -> dict[str, tuple[Sensor, Manifold, Tensor]]:
        """Each sensor that `y` speaks for, with its manifold and its tensor, in declared order."""
        sensors = self._sensors()
        if isinstance(y, Mapping) and not y:
            return {}
        if isinstance(y, Mapping) == (UNNAMED in sensors):
            expected = "a tensor" if UNNAMED in sensors else f"a dict with keys in {list(sensors)}"
            raise ValueError(f"{name} must be {expected} for this cell, got {type(y).__name__}")
        given = y if isinstance(y, Mapping) else {UNNAMED: y}
        unknown = [key for key in given if key not in sensors]
        if unknown:
            raise ValueError(f"{name} has the keys {unknown}, but the sensors are {list(sensors)}")
        found = {}
        for key, sensor in sensors.items():
            if key in given:
                label = label_of(name, key)
                value = as_tensor(given[key], label)
                found[key] = sensor, sensor._space(value, label), value
        return found

    def _state_space(self, belief: Belief) -> Manifold:
        if not isinstance(belief, Belief):
            raise ValueError(
                f"expected a Belief, such as a track's .final, got {type(belief).__name__}"
            )
        return self.process._space(belief.mean, "the belief's mean")

    def _form(self, belief: Belief) -> type[Spread]:
        rooted = belief._has_root if self.square_root is None else self.square_root
        return Root if rooted else Spread

    def _fit(
        self, belief: Belief, ys: dict[str, tuple[Sensor, Manifold, Tensor]], u: Any
    ) -> tuple[Manifold, Estimate, Tensor, Inputs]:
        """The belief and `u` on the batch and dtype that they share with the measurements."""
        space = self._state_space(belief)
        batch = belief_batch(belief, space)
        for name, (_, target, y) in ys.items():
            batch = shapes.broadcast(batch, tuple(y.shape[: -target.ndim]), label_of("y", name))
        if not batch and not ys:
            batch = self.process._noise_batch()
        like = shapes.data_kind([y for _, _, y in ys.values()], u, belief.mean)
        u = shapes.as_inputs(u, "u", len(batch))
        for name, tensor in shapes.named_tensors(u, "u").items():
            batch = shapes.lead_of(tensor, batch, name, "the batch axes")
        estimate, bits = fit_belief(belief, space, self._form(belief), batch, like)
        return (
            space,
            estimate,
            bits,
            shapes.map_inputs(lambda t: shapes.fit_input(t, batch, like), u),
        )

    def _transform(self, model: Model, source: Manifold, target: Manifold) -> Transform:
        centered = not target.flat or not self.redraw
        sigma = model.sigma or self.sigma
        return Transform(model, source, target, sigma, self.mean_iterations, centered)

    def _predicted(self, step: Admitted) -> Joint:
        transform = self._transform(self.process, step.space, step.space)
        return push(transform, step.estimate, step.u)


class _SensorDict(nn.ModuleDict):
    """Sensors by name, which may be any string: "values" and "cam.left" too."""

    def add_module(self, name: str, module: Any) -> None:
        self._modules[name] = module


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


def named_sensors(sensor: Any) -> dict[str, Sensor]:
    return {UNNAMED: sensor} if isinstance(sensor, Sensor) else dict(sensor.items())


def label_of(name: str, key: str) -> str:
    return name if key == UNNAMED else f"{name}[{key!r}]"


def _below_resolution(
    space: Manifold, before: Estimate, after: Spread, gain: float
) -> Tensor | None:
    """Whether a variance that matters to the prediction was too small for its mean to hold."""
    variance, least = before.spread.variance(), (2 * gain * space.resolution(before.mean)).square()
    coarse = variance < least
    if any_of(coarse) is None:
        return None
    # An exact measurement leaves a trace of variance that the process noise then swamps, and an
    # exact start leaves the rounding error of a rounding error. Neither is a loss.
    negligible = 1e-4 * after.variance() + least * torch.finfo(least.dtype).eps ** 1.5
    return (coarse & (variance > negligible)).any(-1)
