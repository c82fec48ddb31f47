"""Vectorising a function that is written for one point."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_riukf._core.points import own_axes
from torch_riukf.manifolds.base import checked_size


def pointwise(f: Callable[..., Any], *, numpy: bool = False, ndim: int = 1) -> nn.Module:
    """Vectorise `f`, which is written for one point, as in `x[0]` or `F @ x`, for use in a model.

    Args:
        f: a function or module `(x, u)`, `(x)` or, with noise that is not additive, `(x, u, w)`.
            No argument has leading axes, so a time step is `(1,)`. It may change its arguments.
            It returns a tensor or a list of numbers, and one number counts as `(1,)`.
        numpy: whether `f` takes and returns NumPy arrays. It then has no gradient, and a backward
            pass that reaches it raises an error.
        ndim: the number of axes of a point `x`. A filter's points are known to be matrices if they
            are, so give 2 only where you call the result yourself on matrices.
    """
    if not callable(f):
        raise ValueError(f"pointwise needs a function (x, u), got {type(f).__name__}")
    return Pointwise(f, numpy, checked_size(ndim, 1, "ndim"))


class Pointwise(nn.Module):
    """The module that `pointwise` returns. It applies `function` at every leading position."""

    def __init__(self, function: Callable[..., Any], numpy: bool, ndim: int) -> None:
        super().__init__()
        self.function, self.numpy, self.ndim = function, numpy, ndim
        self.takes_inputs = _takes_inputs(function)

    def extra_repr(self) -> str:
        return f"numpy={self.numpy}, ndim={self.ndim}"

    def forward(self, x: Tensor, u: Any = None, *w: Tensor) -> Tensor:
        leading = x.shape[: x.ndim - max(self.ndim, own_axes(x))]
        arguments = (x, u, *w) if self.takes_inputs or w else (x,)
        # Copies, so that a function that writes to its arguments does no harm.
        rows = _map_arguments(
            lambda tensor: self._flatten_leading(tensor, leading).clone(), arguments
        )
        if self.numpy:
            outputs = self._map_numpy(rows)
        else:
            with _KeepGradients():
                outputs = self._map_torch(rows, arguments, leading)
        return outputs.reshape(*leading, *(outputs.shape[1:] or (1,)))

    def _flatten_leading(self, tensor: Tensor, leading: torch.Size) -> Tensor:
        """Check that `tensor` leads with `leading`, and flatten those axes into one."""
        if tensor.shape[: len(leading)] != leading:
            raise ValueError(
                f"with ndim={self.ndim}, x has the leading axes {tuple(leading)}, but another "
                f"argument has shape {tuple(tensor.shape)}; if x is a matrix, use "
                "pointwise(f, ndim=2)"
            )
        return tensor.reshape(leading.numel(), *tensor.shape[len(leading) :])

    def _at_one_point(self, *arguments: Any) -> Tensor:
        return _stack_nested(self.function(*arguments), arguments[0])

    def _map_torch(self, rows: Any, arguments: Any, leading: torch.Size) -> Tensor:
        """Apply the function to every row with `vmap`, or in a loop if `vmap` fails."""
        axes = tuple([None if argument is None else 0 for argument in rows])
        try:
            return torch.func.vmap(self._at_one_point, axes, randomness="different")(*rows)
        except RuntimeError:
            pass  # vmap refuses branches on data, and filling a new tensor. Other errors recur.
        rows = _map_arguments(lambda tensor: self._flatten_leading(tensor, leading), arguments)
        outputs = [
            self._at_one_point(*_select_row(rows, i, Tensor.clone)) for i in range(len(rows[0]))
        ]
        return torch.stack(outputs)

    def _map_numpy(self, rows: tuple[Any, ...]) -> Tensor:
        """Apply the function to every row as NumPy arrays, in a loop."""
        tensors: list[Tensor] = []
        _map_arguments(tensors.append, rows)
        arrays = _map_arguments(lambda tensor: tensor.detach().cpu().numpy(), rows)
        outputs = [
            _as_real_array(self.function(*_select_row(arrays, i, np.asarray)))
            for i in range(len(rows[0]))
        ]
        return _NoGradient.apply(torch.from_numpy(np.stack(outputs)).to(rows[0]), *tensors)


class _KeepGradients(TorchFunctionMode):
    """Intercepts two habits from NumPy that would silently lose a gradient.

    `torch.tensor([...])` of tensors becomes a stack. Conversion to a Python number raises an error.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (Tensor.__float__, Tensor.item) and args[0].requires_grad:
            raise ValueError(
                "a pointwise function turns a tensor into a Python number (math.*, float, .item), "
                "which loses its gradient; use torch's own functions, or numpy=True"
            )
        if func in (torch.tensor, torch.as_tensor, Tensor.new_tensor) and args:
            like = _first_tensor(args[-1]) if isinstance(args[-1], list | tuple) else None
            if like is not None:
                result = _stack_nested(args[-1], args[0] if func is Tensor.new_tensor else like)
                return result.to(dtype=kwargs.get("dtype"), device=kwargs.get("device"))
        return func(*args, **kwargs)


class _NoGradient(torch.autograd.Function):
    """Ties `outputs` to the arguments that gave them, so that a backward pass raises an error."""

    @staticmethod
    def forward(context: Any, outputs: Tensor, *arguments: Tensor) -> Tensor:
        return outputs.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> NoReturn:
        raise RuntimeError(
            "pointwise(f, numpy=True) has no gradient, and this one passes through it; "
            "write the function in torch to learn anything that the state depends on"
        )


def _takes_inputs(function: Callable[..., Any]) -> bool:
    """Return whether `function` takes `u`. One of `x` alone, such as filterpy's `hx`, does not."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # a built-in function
        return not isinstance(function, np.ufunc) or function.nin > 1
    try:
        signature.bind_partial(None, None)
    except TypeError:
        return False
    return True


def _map_arguments(function: Callable[[Any], Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Apply `function` to every tensor of `arguments`, which are None, tensors or dicts."""
    results: list[Any] = []
    for argument in arguments:
        if isinstance(argument, Mapping):
            results.append({key: function(value) for key, value in argument.items()})
        else:
            results.append(None if argument is None else function(argument))
    return tuple(results)


def _select_row(
    rows: tuple[Any, ...], index: int, convert: Callable[[Any], Any]
) -> tuple[Any, ...]:
    return _map_arguments(lambda values: convert(values[index]), rows)


def _first_tensor(value: Any) -> Tensor | None:
    """Find the first floating-point tensor in nested lists, or else the first of any dtype."""
    if not isinstance(value, list | tuple):
        return value if isinstance(value, Tensor) else None
    found = [tensor for tensor in map(_first_tensor, value) if tensor is not None]
    return next(iter([tensor for tensor in found if tensor.is_floating_point()] + found), None)


def _stack_nested(value: Any, like: Tensor) -> Tensor:
    """Convert a tensor, a number or nested lists of them to one tensor, keeping gradients."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, int | float | np.number):
        dtype = torch.result_type(like, 1 if isinstance(value, int | np.integer) else 1.0)
        return torch.full((), float(value), dtype=dtype, device=like.device)
    if not isinstance(value, list | tuple):
        hint = "; for a NumPy function, give numpy=True" if isinstance(value, np.ndarray) else ""
        raise ValueError(
            f"a pointwise function must return a tensor, got {type(value).__name__}{hint}"
        )
    # As in torch.tensor, a tensor of one element counts as a number.
    entries = [v.reshape(()) if isinstance(v, Tensor) and v.numel() == 1 else v for v in value]
    return torch.stack([_stack_nested(entry, like) for entry in entries])


def _as_real_array(value: Any) -> np.ndarray:
    # A copy, since a function may return the same buffer each time.
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"a pointwise function must return real numbers, got {value!r}")
    return array
