"""Every call that a step makes to the user's code, with the checks of its results."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.autocast import in_full_precision
from torch_riukf._core.devices import cache_device_copies
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.hints import UserCode, per_filter, user_call
from torch_riukf._core.points import call_on_points
from torch_riukf.filtering.model import (
    ModelBase,
    Sensor,
    function_name,
    function_of,
    noise_batch_shape,
)
from torch_riukf.filtering.noise import (
    NoiseTerms,
    as_noise,
    gives_variances,
    noise_mean_ndim,
    noise_name,
)
from torch_riukf.filtering.validation.batch_mixing import call_checked
from torch_riukf.filtering.validation.inputs import Inputs, map_inputs, named_tensors
from torch_riukf.manifolds import Manifold
from torch_riukf.manifolds.from_geoopt.adapt import point_ndim
from torch_riukf.unscented.linalg import diagonal

# Parts of torch's messages when code that is written for one point gets many.
_SCALAR_CODE_ERRORS = ("Boolean value of Tensor", "only one element tensors", "numpy()")
# The modules on the call stack between the filter and the user's function.
_CALLER_MODULES = (__name__, call_on_points.__module__, "torch.nn.modules.module")


class ModelCalls(UserCode):
    """Calls the function and the noise of a `Process` or a `Sensor`, and checks their results.

    The last `state_ndim` axes of `x` are those of one point. `target` is the manifold of the
    output, or None if the size of its points is not known yet.
    """

    owner: ModelBase

    def __init__(self, model: ModelBase, state_ndim: int, target: Manifold | None) -> None:
        super().__init__(model)
        self.state_ndim, self.image_shape = state_ndim, target and target.point_shape
        self.noise_name = noise_name(function_name(model))
        self.noise_varies = model.noise_function is not None or bool(noise_batch_shape(model))

    def evaluate(self, x: Tensor, u: Inputs, *w: Tensor) -> Tensor:
        """Evaluate the function at points `x` and noise `w`, which lead with `(N, *batch)`."""
        return user_call(self._evaluate, u, points=(x, *w))

    def noise(self, x: Tensor, u: Inputs, is_diagonal: bool = False) -> NoiseTerms | None:
        """Return the noise for a state with mean `x`, on the batch and in the dtype of `x`.

        With `is_diagonal`, a constant matrix comes as its variances.
        """
        if self.noise_varies:
            return user_call(self._batch_of_variances if is_diagonal else self._noise, x, u)
        terms = user_call(self._constant_variances if is_diagonal else self._constant_noise)
        return self._on_batch(terms, x)

    def _evaluate(self, u: Inputs, x: Tensor, *w: Tensor) -> Tensor:
        model, leading = self.owner, x.shape[: x.ndim - self.state_ndim]
        u = map_inputs(lambda tensor: tensor.expand(leading[0], *tensor.shape), u)
        if (function := function_of(model)) is None:
            return self._outputs(x, u)
        settings = function_name(model), model.backend_cache, leading[1:], leading
        return call_checked(self._outputs, function, *settings, x, u, *w)

    def _outputs(self, x: Tensor, u: Inputs, *w: Tensor) -> Tensor:
        """Call the function, and check the type and the shape of its result."""
        model, leading = self.owner, x.shape[: x.ndim - self.state_ndim]
        function, name = function_of(model), function_name(model)
        outputs = (
            x if function is None else call_user_function(function, name, self.state_ndim, x, u, *w)
        )
        if not isinstance(outputs, Tensor):
            raise ValueError(f"{name} must return a tensor, got {type(outputs).__name__}")
        expected = (*leading, *(self.image_shape or outputs.shape[-point_ndim(model.manifold) :]))
        if outputs.shape != expected and function is None:
            raise ValueError(
                f"{name}=None passes the state on as it is, but its points are not those of "
                f"{model.manifold}; give a function {name}(x, u)"
            )
        if outputs.shape != expected:
            raise ValueError(
                f"{name} must return {expected} for x {tuple(x.shape)}, one point of "
                f"{model.manifold} for each x, got {tuple(outputs.shape)}; "
                f"{_describe_arguments(x, u)}"
            )
        return outputs if outputs.dtype == x.dtype else outputs.to(x.dtype)

    def _noise(self, x: Tensor, u: Inputs) -> NoiseTerms | None:
        batch, model = x.shape[: x.ndim - self.state_ndim], self.owner
        if (function := model.noise_function) is None:
            return self._on_batch(self._constant_noise(), x)
        settings = self.noise_name, model.backend_cache, batch, batch
        return call_checked(self._varying_noise, function, *settings, x, u)

    def _varying_noise(self, x: Tensor, u: Inputs) -> NoiseTerms | None:
        function: Any = self.owner.noise_function
        arguments = self.noise_name, self.state_ndim, x, u
        if gives_variances(function, must_be_positive=isinstance(self.owner, Sensor)):
            variances = call_user_function(function.variances, *arguments)
            return self._on_batch(NoiseTerms(variances, None, None, False, True), x)
        return self._on_batch(NoiseTerms.of(as_noise(call_user_function(function, *arguments))), x)

    def _constant_noise(self) -> NoiseTerms | None:
        model = self.owner
        if (covariance := model.noise_covariance) is None:
            return None
        mean, space, is_diagonal = model.noise_mean, model.noise_manifold, model.noise_is_diagonal
        mean = None if mean is None else per_filter(mean, noise_mean_ndim(space))
        covariance = per_filter(covariance, 1 if is_diagonal else 2)
        return NoiseTerms(covariance, mean, space, model.noise_is_ambient, is_diagonal)

    def _constant_variances(self) -> NoiseTerms | None:
        terms = self._constant_noise()
        return terms and terms._replace(covariance=diagonal(terms.covariance), is_diagonal=True)

    def _batch_of_variances(self, x: Tensor, u: Inputs) -> NoiseTerms | None:
        return self._on_batch(self._constant_variances(), x)

    def _on_batch(self, terms: NoiseTerms | None, x: Tensor) -> NoiseTerms | None:
        return terms and terms.broadcast_to(x.shape[: x.ndim - self.state_ndim], x, self.noise_name)


class MemoryCalls(UserCode):
    """Calls a cell's `memory` function, and checks its result."""

    def update(self, make_belief: Callable[..., Any], *arguments: Any) -> Tensor:
        """Compute the new memory.

        `arguments` are the posterior's mean and matrix, the old memory, the innovations and `u`.
        `make_belief` turns the first three into a `Belief`.
        """
        return user_call(self._update, make_belief, *arguments)

    def _update(self, make_belief: Callable[..., Any], *arguments: Any) -> Tensor:
        mean, matrix, memory, innovation, u = arguments
        try:
            with cache_device_copies(mean):
                result = self.owner(memory, make_belief(mean, matrix, memory), innovation, u)
        except Exception as error:
            _raise_if_about_dtypes(error, "memory", mean.dtype)
            error.add_note(
                "In the filter's call of memory(memory, belief, innovation, u), with a memory "
                f"{tuple(memory.shape)} of {memory.dtype}"
            )
            raise
        if not isinstance(result, Tensor) or result.shape != memory.shape:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"memory must return a tensor {tuple(memory.shape)}, got {got}")
        return result.to(memory.dtype)


def call_user_function(
    function: Callable[..., Any], name: str, ndim: int, x: Tensor, u: Inputs, *w: Tensor
) -> Any:
    """Call `function(x, u, *w)`, and explain any error that it raises.

    A wrong dtype or signature becomes a `ValueError` that says so. Other errors get a note.
    """
    try:
        with cache_device_copies(x), in_full_precision(x):
            return call_on_points(function, ndim, x, u, *w)
    except LoweringError:
        raise
    except Exception as error:
        text = str(error)
        _raise_if_about_dtypes(error, name, x.dtype)
        if (
            isinstance(error, TypeError)
            and "positional argument" in text
            and _raised_before_user_code(error)
        ):
            signature = "(x, u, w)" if w else "(x, u), or (x, u, w) with additive=False"
            raise ValueError(f"{name} must take the arguments {signature}: {text}") from error
        advice = _describe_arguments(x, u)
        if any(fragment in text for fragment in _SCALAR_CODE_ERRORS):
            advice = (
                "it gets many points at once, so use torch.where, torch.stack and torch.sin in "
                "place of `if`, torch.tensor([...]), math and NumPy, or wrap it in rk.pointwise"
            )
        error.add_note(f"In the filter's call of {name}: {advice}")
        raise


def _raise_if_about_dtypes(error: Exception, name: str, dtype: torch.dtype) -> None:
    """Raise a `ValueError` with advice if `error` is torch's complaint about mixed dtypes."""
    text = str(error)
    is_from_torch = isinstance(error, RuntimeError) and not isinstance(error, LoweringError)
    if is_from_torch and ("dtype" in text or "scalar type" in text):
        raise ValueError(
            f"{name} holds a network or tensor of another dtype than the data's {dtype} "
            f"({text}); call .to({dtype}) on the filter or that tensor, or cast the data"
        ) from error


def _describe_arguments(x: Tensor, u: Inputs) -> str:
    sizes = [f"{name} {tuple(t.shape)}" for name, t in named_tensors(u, "u").items()]
    return (
        f"the arguments were x {tuple(x.shape)}, {', '.join(sizes) or 'u None (no inputs given)'}"
        ". They lead with the batch axes of the measurements (without any, of the belief or "
        "batch_shape=), so index from the end; a scalar input needs a last axis of 1"
    )


def _raised_before_user_code(error: Exception) -> bool:
    """Return whether `error` was raised before any of the user's code ran."""
    frame = error.__traceback__
    while frame is not None:
        if frame.tb_frame.f_globals.get("__name__") not in _CALLER_MODULES:
            return False
        frame = frame.tb_next
    return True
