"""A function of one point, as a function of many."""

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
    """A model's function from `f`, which is written for one point, as in `x[0]` or `F @ x`.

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
    """`function` at every leading position of its arguments."""

    def __init__(self, function: Callable[..., Any], numpy: bool, ndim: int) -> None:
        super().__init__()
        self.function, self.numpy, self.ndim = function, numpy, ndim
        self.takes_inputs = _takes_inputs(function)

    def extra_repr(self) -> str:
        return f"numpy={self.numpy}, ndim={self.ndim}"

    def forward(self, x: Tensor, u: Any = None, *w: Tensor) -> Tensor:
        leading = x.shape[: x.ndim - max(self.ndim, own_axes(x))]
        arguments = (x, u, *w) if self.takes_inputs or w else (x,)
        # Copies, so that a function that writes to its arguments spoils nothing.
        rows = _each(lambda tensor: self._rows(tensor, leading).clone(), arguments)
        if self.numpy:
            images = self._with_numpy(rows)
        else:
            with _KeepGradients():
                images = self._with_torch(rows, arguments, leading)
        return images.reshape(*leading, *(images.shape[1:] or (1,)))

    def _rows(self, tensor: Tensor, leading: torch.Size) -> Tensor:
        """`tensor` with its leading axes as one."""
        if tensor.shape[: len(leading)] != leading:
            raise ValueError(
                f"with ndim={self.ndim}, x has the leading axes {tuple(leading)}, but another "
                f"argument has shape {tuple(tensor.shape)}; if x is a matrix, use "
                "pointwise(f, ndim=2)"
            )
        return tensor.reshape(leading.numel(), *tensor.shape[len(leading) :])

    def _at_one_point(self, *arguments: Any) -> Tensor:
        return _stacked(self.function(*arguments), arguments[0])

    def _with_torch(self, rows: Any, arguments: Any, leading: torch.Size) -> Tensor:
        axes = tuple([None if argument is None else 0 for argument in rows])
        try:
            return torch.func.vmap(self._at_one_point, axes, randomness="different")(*rows)
        except RuntimeError:
            pass  # vmap refuses branches on data, and filling a new tensor. A real fault recurs.
        rows = _each(lambda tensor: self._rows(tensor, leading), arguments)
        images = [self._at_one_point(*_row(rows, i, Tensor.clone)) for i in range(len(rows[0]))]
        return torch.stack(images)

    def _with_numpy(self, rows: tuple[Any, ...]) -> Tensor:
        tensors: list[Tensor] = []
        _each(tensors.append, rows)
        arrays = _each(lambda tensor: tensor.detach().cpu().numpy(), rows)
        images = [_array(self.function(*_row(arrays, i, np.asarray))) for i in range(len(rows[0]))]
        return _NoGradient.apply(torch.from_numpy(np.stack(images)).to(rows[0]), *tensors)


class _KeepGradients(TorchFunctionMode):
    """Mends or refuses the two habits from NumPy that would cut a gradient without a word."""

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
                result = _stacked(args[-1], args[0] if func is Tensor.new_tensor else like)
                return result.to(dtype=kwargs.get("dtype"), device=kwargs.get("device"))
        return func(*args, **kwargs)


class _NoGradient(torch.autograd.Function):
    """`images`, tied to the arguments that gave them so that a backward pass cannot miss them."""

    @staticmethod
    def forward(context: Any, images: Tensor, *arguments: Tensor) -> Tensor:
        return images.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> NoReturn:
        raise RuntimeError(
            "pointwise(f, numpy=True) has no gradient, and this one passes through it; "
            "write the function in torch to learn anything that the state depends on"
        )


def _takes_inputs(function: Callable[..., Any]) -> bool:
    """False for a function of `x` alone, such as filterpy's `hx`."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except ValueError:  # a built-in function
        return not isinstance(function, np.ufunc) or function.nin > 1
    try:
        signature.bind_partial(None, None)
    except TypeError:
        return False
    return True


def _each(function: Callable[[Any], Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """`function` on every tensor of `arguments`, each of which is None, a tensor or a dict."""
    results: list[Any] = []
    for argument in arguments:
        if isinstance(argument, Mapping):
            results.append({key: function(value) for key, value in argument.items()})
        else:
            results.append(None if argument is None else function(argument))
    return tuple(results)


def _row(rows: tuple[Any, ...], index: int, convert: Callable[[Any], Any]) -> tuple[Any, ...]:
    return _each(lambda values: convert(values[index]), rows)


def _first_tensor(value: Any) -> Tensor | None:
    """The first tensor in nested lists, with one of floating point before any other."""
    if not isinstance(value, list | tuple):
        return value if isinstance(value, Tensor) else None
    found = [tensor for tensor in map(_first_tensor, value) if tensor is not None]
    return next(iter([tensor for tensor in found if tensor.is_floating_point()] + found), None)


def _stacked(value: Any, like: Tensor) -> Tensor:
    """A tensor, a number or nested lists of them as one tensor."""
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
    return torch.stack([_stacked(entry, like) for entry in entries])


def _array(value: Any) -> np.ndarray:
    # A copy, since a function may return the same buffer each time.
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"a pointwise function must return real numbers, got {value!r}")
    return array
