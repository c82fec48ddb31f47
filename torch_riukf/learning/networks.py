"""Dynamics and noise that a network gives."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.products import matmul
from torch_riukf.filtering.noise import DiagonalNoiseModule, Noise
from torch_riukf.learning.covariances import (
    Scales,
    bounded_exp,
    correlation_factor,
    positive_scales,
)
from torch_riukf.learning.embedding import Names, Sizes, checked_names, features_of, tangent
from torch_riukf.learning.inputs import (
    InputSizes,
    TimeStep,
    check_time_step,
    input_width,
    time_step,
    with_inputs,
)
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.from_geoopt.adapt import as_factor
from torch_riukf.manifolds.product import ProductFactor

Architecture = int | Sequence[int] | Callable[[int, int], nn.Module]

_FORMS = ("scalar", "diagonal", "full")


class _Standardizer(nn.Module):
    """The centre and spread of a network's inputs, and the size of its outputs."""

    input_mean: Tensor
    input_std: Tensor
    output_scale: Tensor
    fitted: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("input_mean", torch.zeros(inputs))
        self.register_buffer("input_std", torch.ones(inputs))
        self.register_buffer("output_scale", torch.ones(outputs))
        self.register_buffer("fitted", torch.tensor(False))


def _leave_unscaled_weights_unscaled(network: Any, state: dict, prefix: str, *_: Any) -> None:
    """Weights that were trained with no scaling must go on computing what they did."""
    if f"{prefix}scaling.fitted" not in state and any(key.startswith(prefix) for key in state):
        for name, buffer in network.scaling.named_buffers():
            state[f"{prefix}scaling.{name}"] = torch.full_like(buffer, name != "input_mean")


class StateNetwork(nn.Module):
    """A network of the features of x, and of chosen parts of u."""

    # Its output is multiplied by this power of the time step.
    _time_power: float
    # These also serve a network that an earlier release pickled.
    reads: tuple[str, ...] | None = None
    _network_width: int | None = None  # if the layers read only the first of the features

    def __init__(
        self,
        manifold: ProductFactor,
        inputs: InputSizes,
        hidden: Architecture,
        outputs: int,
        dt: TimeStep,
        sizes: Sizes,
        standardize: bool,
        reads: Names,
        linear: bool,
        linear_inputs: bool = False,
    ) -> None:
        super().__init__()
        check_time_step(dt)
        self.manifold, self.inputs, self.dt = as_factor("manifold", manifold), inputs, dt
        self.sizes, self.reads = sizes, checked_names(self.manifold, reads)
        seen = features_of(self.manifold, self.manifold.origin(), self.reads)
        width = seen.shape[-1] + input_width(inputs)
        if not width:
            raise ValueError("the network has nothing to read: give it reads= or inputs=")
        if linear_inputs:
            if not linear or not seen.shape[-1]:
                raise ValueError("linear_inputs needs linear=True, and some of the state to read")
            self._network_width = seen.shape[-1]
        self.network: nn.Module | None = None
        if callable(hidden):
            self.network = hidden(self._network_width or width, outputs)
        elif hidden != 0 or not linear:
            self.network = _perceptron(self._network_width or width, hidden, outputs)
        self.linear = _zero_layer(width, outputs) if linear else None
        self.scaling = _Standardizer(width, sum(sizes.blocks)) if standardize else None
        if standardize:
            self.register_load_state_dict_pre_hook(_leave_unscaled_weights_unscaled)

    @property
    def needs_scales(self) -> bool:
        """Whether it was made with `standardize=True`, and has not seen data yet."""
        return self.scaling is not None and not bool(self.scaling.fitted)

    @torch.no_grad()
    def fit_scales(self, x: Tensor, u: Any = None, residuals: Tensor | None = None) -> None:
        """Take the scales of `standardize=True` from typical data. `FilterModule` does this.

        Args:
            x: states `(..., *point_shape)`. NaN is left out.
            u: their inputs, as for a call. NaN is left out here too.
            residuals: `(..., dim)`, the errors of one step that the network should account for.
                Without them only the inputs are scaled.
        """
        if self.scaling is None:
            raise ValueError("fit_scales needs a network that was made with standardize=True")
        seen = with_inputs(features_of(self.manifold, x, self.reads), self.inputs, u)
        seen = seen.reshape(-1, seen.shape[-1])
        mean = seen.nanmean(0).nan_to_num()
        std = (seen - mean).square().nanmean(0).sqrt()
        varies = std > 16 * torch.finfo(std.dtype).eps * mean.abs()
        self.scaling.input_mean.copy_(mean)
        self.scaling.input_std.copy_(std.where(varies, mean.abs().clamp_min(1)))
        if residuals is not None:
            dim = len(self.scaling.output_scale)
            if residuals.shape[-1] != dim:
                raise ValueError(f"residuals must be (..., {dim}), got {tuple(residuals.shape)}")
            squares = residuals.reshape(-1, dim).square().nanmean(0).split(list(self.sizes.blocks))
            square = torch.cat([block.nanmean().expand_as(block) for block in squares])
            if self.dt is not None:
                square = square / time_step(self.dt, x, u).pow(2 * self._time_power).nanmean()
            factor = square.sqrt() / self._replaced()
            self.scaling.output_scale.copy_(factor.where(factor.log().isfinite(), 1))
        self.scaling.fitted.fill_(True)

    def _evaluate(self, x: Tensor, u: Any) -> Tensor:
        seen = with_inputs(features_of(self.manifold, x, self.reads), self.inputs, u)
        if self.scaling is not None:
            seen = (seen - self.scaling.input_mean) / self.scaling.input_std
        own = seen if self._network_width is None else seen[..., : self._network_width]
        pairs = (self.network, own), (self.linear, seen)
        parts = [part(features).to(x.dtype) for part, features in pairs if part is not None]
        return sum(parts[1:], parts[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "linear"):  # which earlier releases did not have
            self.linear = None

    def _replaced(self) -> Tensor | float:
        """The guess at the size of the outputs, which the measured size takes the place of."""
        return 1.0

    def _scaled(self, scale: Tensor) -> Tensor:
        return scale if self.scaling is None else scale * self.scaling.output_scale


class NeuralDynamics(StateNetwork):
    """f(x, u) = known(x, u) ⊕ scale · dt · network(x, u), which cannot leave the manifold.

    It is a smooth function of the point, whatever the sign of a quaternion, the turn count of an
    angle, the basis of a subspace or the frame of a sphere. It starts as `known`.

    Args:
        manifold: where the state lies. A stock geoopt one comes as `(manifold, point_shape)`.
        known: the part of the dynamics that is known, `(x, u)` or `(x, u, w)`. None stands still.
        inputs: the size of `u`, or `{key: size}` for the entries that the network reads.
        hidden: the widths of the tanh layers, or a function `(n_in, n_out)` that makes a module.
        scale: the size of a typical correction: one number, or one per tangent coordinate (the same
            for all those of a sphere). 0 turns off the correction of that coordinate.
        dt: the key of the time step in `u`, or a function of `u`. The network then gives a rate.
        standardize: whether to scale the inputs and outputs from the data, by `fit_scales`.
            `scale` is then a share of the typical error of `known`.
        reads: the factors of a `Product` that the network reads, by name. None is the whole state,
            and `[]` is none of it. Leave out a position to get the same model at every place.
        linear: whether a linear map of the same inputs is added to the network. With `hidden=0`
            it is all that is learned.
        linear_inputs: whether `u` enters through that map alone, as a force or an inflow does. Data
            from a closed loop cannot show this, because there the input follows from the state.
    """

    scale: Tensor
    _time_power = 1.0

    def __init__(
        self,
        manifold: ProductFactor,
        known: Callable[..., Tensor] | None = None,
        *,
        inputs: InputSizes = 0,
        hidden: Architecture = 32,
        scale: Scales = 1.0,
        dt: TimeStep = None,
        standardize: bool = False,
        reads: Names = None,
        linear: bool = False,
        linear_inputs: bool = False,
    ) -> None:
        space = as_factor("manifold", manifold)
        sizes = Sizes.of(space)
        super().__init__(
            space,
            inputs,
            hidden,
            sizes.outputs,
            dt,
            sizes,
            standardize,
            reads,
            linear,
            linear_inputs,
        )
        if known is not None and not callable(known):
            raise ValueError(f"known must be a function (x, u) or None, got {known!r}")
        self.known = known
        self.register_buffer("scale", _frame_free_scales(scale, sizes, "scale"))

    def forward(self, x: Tensor, u: Any = None, *w: Tensor) -> Tensor:
        if w and self.known is None:
            raise ValueError("non-additive noise enters through known(x, u, w), which is None")
        moved = x if self.known is None else self.known(x, u, *w)
        step = self._scaled(self.scale) * tangent(self.manifold, moved, self._evaluate(x, u))
        if self.dt is not None:
            step = step * time_step(self.dt, x, u)
        return self.manifold.plus(moved, step)


class NeuralNoise(StateNetwork, DiagonalNoiseModule):
    """A covariance that a network predicts from the state and the inputs, for `noise=`.

    It starts at diag(`std`²). Like `NeuralDynamics`, it does not depend on how a point is stored.

    Args:
        manifold: where the state lies.
        target: where the noise applies, if elsewhere: the manifold of a sensor, or `Euclidean(n)`
            for non-additive noise.
        form: "scalar" scales the whole covariance. "diagonal" scales each coordinate, but those
            of a sphere together, as its frame has a seam. "full" adds correlations.
        std: one number, or one per coordinate of the noise. 0 keeps a coordinate free of noise.
        at: for "full" on a `target` with a seam, a function `(x, u)` that gives the point where
            the noise applies: the sensor's h.
        inputs: the inputs that the network reads, as for `NeuralDynamics`.
        hidden: the widths of the layers, as for `NeuralDynamics`.
        dt: as for `DiagonalNoise`.
        standardize: as for `NeuralDynamics`. `std` is then only a first guess, and the noise
            starts at the size of the residuals.
        reads: the factors of the state that the network reads, as for `NeuralDynamics`.
        linear: as for `NeuralDynamics`.
    """

    std: Tensor
    _time_power = 0.5
    _has_zero_std = True  # for all that a pickle of an earlier release says

    def __init__(
        self,
        manifold: ProductFactor,
        target: ProductFactor | None = None,
        *,
        form: str = "diagonal",
        std: Scales = 1.0,
        at: Callable[..., Tensor] | None = None,
        inputs: InputSizes = 0,
        hidden: Architecture = 16,
        dt: TimeStep = None,
        standardize: bool = False,
        reads: Names = None,
        linear: bool = False,
    ) -> None:
        if form not in _FORMS:
            raise ValueError(f"form must be one of {_FORMS}, got {form!r}")
        space = as_factor("target", manifold if target is None else target)
        sizes = Sizes.of(space)
        if form == "full" and not sizes.seamless and target is not None and at is None:
            raise ValueError(
                f"a direction on {space} has no meaning without its point, so form='full' needs "
                "at=h, the function of the sensor"
            )
        blocks = (space.dim,) if form == "scalar" else sizes.blocks
        outputs = sizes.outputs * (sizes.outputs + 1) // 2 if form == "full" else len(blocks)
        super().__init__(manifold, inputs, hidden, outputs, dt, sizes, standardize, reads, linear)
        self.target, self.form, self.at = space, form, at
        self.register_buffer("std", _frame_free_scales(std, sizes, "std"))
        self.blocks, self._has_zero_std = blocks, not bool(self.std.all())

    @property
    def is_diagonal(self) -> bool:
        return self.form != "full"

    @property
    def may_be_zero(self) -> bool:
        return self.dt is not None or self._has_zero_std

    def variances(self, x: Tensor, u: Any = None) -> Tensor:
        gain = bounded_exp(self._evaluate(x, u))
        if 1 < len(self.blocks) < len(self.std):
            gains = zip(gain.split(1, -1), self.blocks, strict=True)
            gain = torch.cat([each.expand(*each.shape[:-1], size) for each, size in gains], -1)
        variances = (self._scaled(self.std) * gain).square()
        return variances if self.dt is None else variances * time_step(self.dt, x, u)

    def forward(self, x: Tensor, u: Any = None) -> Tensor | Noise:
        if self.is_diagonal:
            return torch.diag_embed(self.variances(x, u))
        rows = self._directions(x, u, self._evaluate(x, u))
        covariance = matmul(rows.mT, rows)
        if self.dt is not None:
            covariance = covariance * time_step(self.dt, x, u).unsqueeze(-1)
        return covariance if self.sizes.seamless else Noise(covariance, ambient=True)

    def _replaced(self) -> Tensor:
        return self.std

    def _directions(self, x: Tensor, u: Any, outputs: Tensor) -> Tensor:
        """Rows whose outer products sum to the covariance: coordinates, or else ambient vectors."""
        size, space, std = self.sizes.outputs, self.target, self._scaled(self.std)
        log_std, *rows = outputs.split([size, *range(size)], -1)
        zeros = torch.zeros_like(log_std)
        slopes = torch.stack([torch.cat([r, zeros[..., i:]], -1) for i, r in enumerate(rows)], -2)
        directions = (bounded_exp(log_std).unsqueeze(-1) * correlation_factor(slopes)).mT
        if self.sizes.seamless:
            return std * directions
        # The filter applies the noise at a nearby point, whose frame may lie across the seam.
        point = (x if self.at is None else self.at(x, u)).unsqueeze(-space.ndim - 1)
        vectors = space.from_coordinates(point, std * tangent(space, point, directions))
        return vectors.flatten(-space.ndim)


def _perceptron(n_in: int, hidden: int | Sequence[int], n_out: int) -> nn.Sequential:
    """Build tanh layers, and a last linear layer that starts at zero."""
    layers = hidden if isinstance(hidden, Sequence) else [hidden]
    widths = [n_in, *[checked_size(width, 1, "a hidden width") for width in layers]]
    network = nn.Sequential()
    for pair in itertools.pairwise(widths):
        network.extend([nn.Linear(*pair), nn.Tanh()])
    return network.append(_zero_layer(widths[-1], n_out))


def _zero_layer(n_in: int, n_out: int) -> nn.Linear:
    layer = nn.Linear(n_in, n_out)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _frame_free_scales(value: Scales, sizes: Sizes, name: str) -> Tensor:
    scales = positive_scales(value, sum(sizes.blocks), name, or_zero=True)
    if any(block.min() != block.max() for block in scales.split(list(sizes.blocks))):
        raise ValueError(
            f"{name} must be the same for all coordinates of a factor whose frame has a seam, "
            f"such as a sphere, got {scales.tolist()}"
        )
    return scales
