"""The two parts of a state-space model: the process model and the measurement model."""

import operator
from collections.abc import Callable
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor, nn

from torch_riukf._core import torch_internals
from torch_riukf._core.tensor import (
    is_capturing,
    runs_at_compile_time,
    runs_directly,
)
from torch_riukf.backends import Cache
from torch_riukf.filtering.continuous.integrate import integrate
from torch_riukf.filtering.continuous.sde import IntegratedNoise
from torch_riukf.filtering.noise import (
    Noise,
    NoiseTerms,
    as_noise,
    check_variances_shape,
    noise_mean_ndim,
    noise_name,
)
from torch_riukf.filtering.validation.shapes import Shape, broadcast
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.from_geoopt.adapt import check_usable, point_ndim
from torch_riukf.sigma import SigmaSet
from torch_riukf.unscented.checks import (
    check_covariance_shape,
    check_point_shape,
    manifold_for_shape,
)
from torch_riukf.unscented.kalman_gain import MAX_SEQUENTIAL
from torch_riukf.unscented.weights import check_sigma

NoiseLike = Tensor | Noise | Callable[..., Tensor | Noise] | None

_REQUIRED: Any = object()
_NOISE_ATTRIBUTES = ("noise_function", "noise_covariance", "noise_mean", "noise_manifold")

# Pickles of earlier releases use these names.
_OLD_ATTRIBUTE_NAMES = {
    "_augment": "augmented",
    "_ambient": "noise_is_ambient",
    "_spaces": "spaces",
    "memo": "backend_cache",
}


class ModelBase(nn.Module):
    """The base class of `Process` and `Sensor`: a function onto a manifold, with noise."""

    noise_function: Callable[..., Tensor | Noise] | None
    noise_covariance: Tensor | None  # the variances if `noise_is_diagonal`
    noise_is_diagonal = False  # also for a model that an earlier release pickled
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
        symbol = function_name(self)
        if function is not None and not callable(function):
            raise ValueError(
                f"{symbol} must be a function (x, u) or None, got {type(function).__name__}"
            )
        if noise is _REQUIRED:
            raise ValueError(f"{type(self).__name__} needs noise=: a covariance, or None for none")
        if not additive and (function is None or noise is None):
            raise ValueError(f"with additive=False, give both {symbol}(x, u, w) and noise")
        self.manifold, self.additive, self.sigma = manifold, additive, sigma
        self.augmented, self.backend_cache = False, Cache()
        # By point shape: a stock geoopt manifold, and the `Manifold` that adapts it.
        self.spaces: dict[Shape, tuple[geoopt.Manifold, Manifold]] = {}
        setattr(self, symbol, function)
        self.noise = noise

    @property
    def noise(self) -> NoiseLike:
        """The noise: a `Noise`, the function that gives it, or None. It can be assigned to."""
        if self.noise_covariance is None:
            return self.noise_function
        values: Any = {
            "variances" if self.noise_is_diagonal else "covariance": self.noise_covariance
        }
        return Noise(
            mean=self.noise_mean,
            manifold=self.noise_manifold,
            ambient=self.noise_is_ambient,
            **values,
        )

    @noise.setter
    def noise(self, noise: NoiseLike) -> None:
        function = noise if callable(noise) else None
        constant = None if noise is None or function is not None else NoiseTerms.of(as_noise(noise))
        if (
            constant
            and self.additive
            and not constant.ambient
            and isinstance(self.manifold, Manifold)
        ):
            name = f"{noise_name(function_name(self))} on {self.manifold}"
            check = check_variances_shape if constant.is_diagonal else check_covariance_shape
            check(self.manifold.dim, constant.covariance, name)
        for name in _NOISE_ATTRIBUTES:
            if hasattr(self, name):
                delattr(self, name)
        self.noise_function = function
        self.noise_manifold = constant and constant.manifold
        self.noise_is_ambient = bool(constant and constant.ambient)
        self.noise_is_diagonal = bool(constant and constant.is_diagonal)
        for name in ("covariance", "mean"):
            tensor = getattr(constant, name, None)
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(f"noise_{name}", tensor)
            else:
                self.register_buffer(f"noise_{name}", tensor)

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would register a parameter or a module under the name, and skip the setter.
        if name == "noise":
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def extra_repr(self) -> str:
        sigma = "" if self.sigma is None else f", sigma={self.sigma}"
        return f"additive={self.additive}{sigma}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {_OLD_ATTRIBUTE_NAMES.get(key, key): value for key, value in state.items()}
        super().__setstate__({"backend_cache": Cache()} | state)


class Process(ModelBase):
    """The process model: xₖ = f(xₖ₋₁, uₖ) ⊕ w, or f(xₖ₋₁, uₖ, w) when not `additive`.

    Args:
        manifold: where the state lies.
        f: a function or module that works point by point over leading axes. `u` is None, a
            tensor or a dict of tensors, with the leading axes of `x`. None is the identity.
        noise: a covariance `(n, n)` or `(*batch, n, n)`, a `Noise`, or a function `(x, u)` of
            the mean before the step that returns either. It is required; None is no noise.
        additive: whether the noise is added in the tangent space, or passed to `f`.
        sigma: a sigma set for this transform, in place of the cell's.
    """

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

    @classmethod
    def from_sde(
        cls,
        manifold: geoopt.Manifold,
        field: Callable[..., Tensor],
        density: NoiseLike,
        method: str = "rk4",
        steps: int = 1,
        dt: str | float = "dt",
        *,
        sigma: SigmaSet | None = None,
    ) -> "Process":
        """Build the process of a differential equation whose velocity has white noise.

        The noise is carried through the time step, so it is right for a step of any length. The
        arguments are those of `integrate`, and one more.

        Args:
            density: the covariance that the noise adds in one unit of time, in the tangent
                coordinates. It has any form that `noise=` takes, but no mean.
        """
        flow = integrate(manifold, field, method, steps, dt)
        if getattr(density, "dt", None) is not None:
            raise ValueError("a density is per unit of time already, so give its module no dt=")
        noise = None if density is None else IntegratedNoise(flow, Process(manifold, None, density))
        return cls(manifold, flow, noise, sigma=sigma)


class Sensor(ModelBase):
    """The measurement model: yₖ = h(xₖ, uₖ) ⊕ v, or h(xₖ, uₖ, v) when not `additive`.

    Args:
        manifold: where the measurement lies.
        h: a function or module, written as `f` is for `Process`. None is the identity.
        noise: a covariance, in any of the forms that `Process` takes. A noise function gets the
            predicted mean.
        additive: whether the noise is added in the tangent space, or passed to `h`.
        sigma: a sigma set for this transform, in place of the cell's.
        gate: a probability such as 0.999. A measurement is rejected if its normalised innovation
            squared (NIS) is above this quantile of the χ² distribution.
        tails: the degrees of freedom ν of a heavy-tailed update, such as 4. A measurement of size m
            applies only the share (ν + m) / (ν + NIS) of its correction, if that is below 1.
        iterations: how many times h is linearised, each time about the last posterior.
        recovery: a factor such as 4, with which a gate recovers from locking itself out. Each
            rejection multiplies the variance of what this sensor sees by it, until the
            measurements fit again.
    """

    recovery: float | None = None  # for a sensor that the first release pickled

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
        recovery: float | None = None,
    ) -> None:
        super().__init__(manifold, h, noise, additive, sigma)
        if gate is not None and not 0 < gate < 1:
            raise ValueError(f"gate is a probability such as 0.999, with 0 < gate < 1, got {gate}")
        if tails is not None and not 0 < tails < torch.inf:
            raise ValueError(f"tails must be finite and > 0, got {tails}")
        if not isinstance(iterations, int) or iterations < 1:
            raise ValueError(f"iterations must be a whole number of at least 1, got {iterations}")
        if recovery is not None and (gate is None or not 1 < recovery < torch.inf):
            raise ValueError(f"recovery needs a gate, and must be finite and > 1, got {recovery}")
        self.recovery = None if recovery is None else float(recovery)
        self.gate = None if gate is None else float(gate)
        self.tails = None if tails is None else float(tails)
        self.iterations = iterations


def function_name(model: ModelBase) -> str:
    """Return "f" for a process and "h" for a sensor: the attribute that holds its function."""
    return "f" if isinstance(model, Process) else "h"


def function_of(model: ModelBase) -> Callable[..., Tensor] | None:
    return getattr(model, function_name(model))


def model_space(model: ModelBase, points: Tensor, name: str) -> Manifold:
    """Check the shape of `points`, and return the model's manifold as a `Manifold`.

    A stock geoopt manifold has no size, so it is adapted to the shape of `points` here.
    """
    manifold = model.manifold
    if isinstance(manifold, Manifold):
        check_point_shape(manifold, points, name)
        return manifold
    shape = tuple([operator.index(size) for size in points.shape[-point_ndim(manifold) :]])
    _cache_space(model, shape, name)
    return model.spaces[shape][1]


@runs_at_compile_time
def _cache_space(model: ModelBase, shape: Shape, name: str) -> None:
    """Adapt the model's geoopt manifold to points of `shape`, unless `model.spaces` has it."""
    manifold = model.manifold
    if shape not in model.spaces or model.spaces[shape][0] is not manifold:
        model.spaces[shape] = manifold, manifold_for_shape(manifold, shape, name)


def has_diagonal_matrix(model: ModelBase) -> bool:
    """Whether the model's noise is a constant matrix for which its diagonal may stand.

    A large one must be positive, since only the dense form treats an exact coordinate exactly.
    """
    matrix = model.noise_covariance
    if matrix is None or model.noise_is_diagonal or matrix.requires_grad:
        return False
    if not runs_directly() or torch_internals.is_in_dual_level() or matrix.is_meta:
        return False
    if matrix.is_cpu:
        return _is_diagonal(matrix)
    if matrix.shape[-1] <= MAX_SEQUENTIAL:  # Only a large matrix repays a wait for the device.
        return False
    if not is_capturing(matrix.device):
        model.backend_cache.put("is diagonal", _is_diagonal(matrix.cpu()))
    return bool(model.backend_cache.get("is diagonal"))


def _is_diagonal(matrix: Tensor) -> bool:
    array = (matrix if matrix.dtype in (torch.float32, torch.float64) else matrix.float()).numpy()
    variances = array.diagonal(0, -2, -1)
    positive = np.count_nonzero(variances > 0)
    is_regular = array.shape[-1] <= MAX_SEQUENTIAL or positive == variances.size
    return bool(is_regular and positive == np.count_nonzero(array))


def noise_batch_shape(model: ModelBase) -> Shape:
    """Return the batch axes of the model's constant noise."""
    covariance, mean = model.noise_covariance, model.noise_mean
    batch = () if covariance is None else tuple(covariance.shape[: model.noise_is_diagonal - 2])
    if mean is None:
        return batch
    return broadcast(
        batch, tuple(mean.shape[: -noise_mean_ndim(model.noise_manifold)]), "the noise mean"
    )
