"""The two halves of a state-space model: how the state moves, and how it is seen."""

import copy
import operator
from collections.abc import Callable
from typing import Any, Self

import geoopt
import torch
from torch import Tensor, nn

from torch_riukf._tensor import runs_at_compile_time
from torch_riukf.backends import per_filter, user_call
from torch_riukf.filtering.explain import call_explained, describe_call
from torch_riukf.filtering.noise import Noise
from torch_riukf.filtering.shapes import Inputs, Shape, broadcast, map_inputs
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.adapt import check_usable, point_ndim
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.checks import (
    as_float,
    check_covariance_shape,
    check_point_shape,
    space_for,
)
from torch_riukf.unscented.weights import check_sigma

NoiseLike = Tensor | Noise | Callable[..., Tensor | Noise] | None

_REQUIRED: Any = object()
_NOISE_SLOTS = ("noise_function", "noise_covariance", "noise_mean", "noise_manifold")


class Model(nn.Module):
    """A function onto a manifold, with noise. `Process` and `Sensor` are its two kinds."""

    _role: str
    _symbol: str
    # The back ends watch what these do on every call, and not what they are.
    _watched = ("f", "h", "_spaces", *_NOISE_SLOTS)

    noise_function: Callable[..., Tensor | Noise] | None
    noise_covariance: Tensor | None
    noise_mean: Tensor | None
    noise_manifold: geoopt.Manifold | None

    def __init__(
        self,
        manifold: geoopt.Manifold,
        function: Callable[..., Tensor] | None,
        noise: NoiseLike,
        additive: bool,
        sigma: SigmaSet | None,
    ) -> None:
        super().__init__()
        check_usable(manifold)
        check_sigma(sigma)
        if function is not None and not callable(function):
            raise ValueError(
                f"{self._symbol} must be a function (x, u) or None, got {type(function).__name__}"
            )
        if noise is _REQUIRED:
            raise ValueError(f"the {self._role} needs noise=: a covariance, or None for no noise")
        if not additive and (function is None or noise is None):
            raise ValueError(f"with additive=False, give both {self._symbol}(x, u, w) and noise")
        self.manifold, self.additive, self.sigma = manifold, additive, sigma
        self._augment = False
        self._spaces: dict[Shape, tuple[geoopt.Manifold, Manifold]] = {}
        setattr(self, self._symbol, function)
        self.noise = noise

    @property
    def noise(self) -> NoiseLike:
        """The noise: a `Noise`, the function that gives it, or None. It can be assigned to."""
        if self.noise_covariance is None:
            return self.noise_function
        return Noise(self.noise_covariance, self.noise_mean, self.noise_manifold, self._ambient)

    @noise.setter
    def noise(self, noise: NoiseLike) -> None:
        function = noise if callable(noise) else None
        fixed = None if noise is None or function is not None else _as_noise(noise)
        if fixed and self.additive and not fixed.ambient and isinstance(self.manifold, Manifold):
            check_covariance_shape(
                self.manifold.dim, fixed.covariance, f"{self._noise_name} on {self.manifold}"
            )
        for name in _NOISE_SLOTS:
            if hasattr(self, name):
                delattr(self, name)
        self.noise_function = function
        self.noise_manifold = fixed and fixed.manifold
        self._ambient = bool(fixed and fixed.ambient)
        for name in ("covariance", "mean"):
            tensor = getattr(fixed, name, None)
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(f"noise_{name}", tensor)
            else:
                self.register_buffer(f"noise_{name}", tensor)

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would file a parameter or a module under the name, and skip the setter.
        if name == "noise":
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def extra_repr(self) -> str:
        sigma = "" if self.sigma is None else f", sigma={self.sigma}"
        return f"additive={self.additive}{sigma}"

    @property
    def _function(self) -> Callable[..., Tensor] | None:
        return getattr(self, self._symbol)

    @property
    def _noise_name(self) -> str:
        return f"the {self._role} noise"

    def _space(self, points: Tensor, name: str) -> Manifold:
        """The model's manifold with coordinates. A stock geoopt one learns its size here."""
        manifold = self.manifold
        if isinstance(manifold, Manifold):
            check_point_shape(manifold, points, name)
            return manifold
        shape = tuple([operator.index(size) for size in points.shape[-point_ndim(manifold) :]])
        _adapt(self, shape, name)
        return self._spaces[shape][1]

    def _noise_batch(self) -> Shape:
        """The batch axes of the noise that the model holds."""
        covariance, mean = self.noise_covariance, self.noise_mean
        batch = () if covariance is None else tuple(covariance.shape[:-2])
        if mean is None:
            return batch
        return broadcast(batch, tuple(mean.shape[: -self._mean_ndim]), "the noise mean")

    @property
    def _mean_ndim(self) -> int:
        return 1 if self.noise_manifold is None else point_ndim(self.noise_manifold)

    def _noise_at(self, x: Tensor, u: Inputs) -> Noise | None:
        """The noise for a state with mean `x`."""
        parts = user_call(self._read_noise, x, u)
        return None if parts is None else Noise(*parts)

    def _read_noise(self, x: Tensor, u: Inputs) -> tuple[Any, ...] | None:
        if self.noise_function is not None:
            noise = _as_noise(call_explained(self.noise_function, self._noise_name, x, u))
            return noise.covariance, noise.mean, noise.manifold, noise.ambient
        covariance, mean = self.noise_covariance, self.noise_mean
        if covariance is None:
            return None
        mean = None if mean is None else per_filter(mean, self._mean_ndim)
        return per_filter(covariance, 2), mean, self.noise_manifold, self._ambient

    def _evaluate(
        self, points: Tensor, leading: Shape, target: Manifold | None, u: Inputs, *w: Tensor
    ) -> Tensor:
        """The function at `points`, which lead with `leading` = `(N, *batch)`."""
        if self._function is None:
            images = points
        else:
            u = map_inputs(lambda tensor: tensor.expand(leading[0], *tensor.shape), u)
            images = user_call(self._call, points, u, *w)
        if not isinstance(images, Tensor):
            raise ValueError(f"{self._symbol} must return a tensor, got {type(images).__name__}")
        own = images.shape[-point_ndim(self.manifold) :] if target is None else target.point_shape
        if images.shape != (*leading, *own) and self._function is None:
            raise ValueError(
                f"{self._symbol}=None passes the state on as it is, but its points are not those "
                f"of {self.manifold}; give a function {self._symbol}(x, u)"
            )
        if images.shape != (*leading, *own):
            raise ValueError(
                f"{self._symbol} must return {(*leading, *own)} for x {tuple(points.shape)}, one "
                f"point of {self.manifold} for each x, got {tuple(images.shape)}; "
                + describe_call(points, u)
            )
        return images.to(points.dtype)

    def _call(self, *arguments: Any) -> Any:
        return call_explained(getattr(self, self._symbol), self._symbol, *arguments)

    def _variant(self, **settings: Any) -> Self:
        """A copy with other settings, which shares the function and the noise."""
        twin = copy.copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, dict | set)})
        for name, value in settings.items():
            setattr(twin, name, value)
        return twin


class Process(Model):
    """How the state moves: xₖ = f(xₖ₋₁, uₖ) ⊕ w, or f(xₖ₋₁, uₖ, w) when not `additive`.

    Args:
        manifold: where the state lies.
        f: a function or module that works point by point over leading axes. `u` is None, a
            tensor or a dict of tensors, with the leading axes of `x`. None is the identity.
        noise: a covariance `(n, n)` or `(*batch, n, n)`, a `Noise`, or a function `(x, u)` of
            the mean before the step that returns either. None is no noise.
        additive: whether the noise is added in the tangent space, or passed to `f`.
        sigma: a sigma set for this transform, in place of the cell's.
    """

    _role, _symbol = "process", "f"

    def __init__(
        self,
        manifold: geoopt.Manifold,
        f: Callable[..., Tensor] | None = None,
        noise: NoiseLike = _REQUIRED,
        *,
        additive: bool = True,
        sigma: SigmaSet | None = None,
    ) -> None:
        super().__init__(manifold, f, noise, additive, sigma)


class Sensor(Model):
    """How the state is seen: yₖ = h(xₖ, uₖ) ⊕ v, or h(xₖ, uₖ, v) when not `additive`.

    Args:
        manifold: where the measurement lies.
        h, noise, additive, sigma: as for `Process`. A noise function gets the predicted mean.
        gate: a probability such as 0.999. A measurement outside the χ² region that holds this
            share of honest ones is rejected.
        tails: the degrees of freedom ν of a heavy-tailed update, such as 4. A measurement of
            size m counts for (ν + m) / (ν + NIS) of itself, where that is less than 1.
        iterations: how many times h is linearised, each time about the last posterior.
    """

    _role, _symbol = "sensor", "h"

    def __init__(
        self,
        manifold: geoopt.Manifold,
        h: Callable[..., Tensor] | None = None,
        noise: NoiseLike = _REQUIRED,
        *,
        additive: bool = True,
        sigma: SigmaSet | None = None,
        gate: float | None = None,
        tails: float | None = None,
        iterations: int = 1,
    ) -> None:
        super().__init__(manifold, h, noise, additive, sigma)
        if gate is not None and not 0 < gate < 1:
            raise ValueError(f"gate is a probability such as 0.999, with 0 < gate < 1, got {gate}")
        if tails is not None and not 0 < tails < torch.inf:
            raise ValueError(f"tails must be finite and > 0, got {tails}")
        if not isinstance(iterations, int) or iterations < 1:
            raise ValueError(f"iterations must be a whole number of at least 1, got {iterations}")
        self.gate = None if gate is None else float(gate)
        self.tails = None if tails is None else float(tails)
        self.iterations = iterations


@runs_at_compile_time
def _adapt(model: Model, shape: Shape, name: str) -> None:
    manifold = model.manifold
    if shape not in model._spaces or model._spaces[shape][0] is not manifold:
        model._spaces[shape] = manifold, space_for(manifold, shape, name)


def _as_noise(noise: Any) -> Noise:
    return noise if isinstance(noise, Noise) else Noise(as_float(noise, "noise"))
