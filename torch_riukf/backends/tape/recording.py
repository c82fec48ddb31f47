"""Runs one call of a user's function as it is, and writes its tape.

The tape holds the torch functions that the code itself called, so it does not depend on strides or
on which tensors need gradients. Where those cannot be seen, as in `torch.func` and TorchScript, it
holds the ATen operations.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torch_riukf._core import torch_internals
from torch_riukf._core.hints import taped_by
from torch_riukf._core.tree import flatten, tensors_in
from torch_riukf.backends.tape.effects import Effects
from torch_riukf.backends.tape.tape import (
    Constant,
    Tape,
    TapedOperation,
    TensorNumbers,
    Token,
    encode,
)
from torch_riukf.backends.trace.host_reads import TENSOR_BUILDERS, values_read
from torch_riukf.backends.trace.uncompiled import uncompiled

_HOOK = "the model has a hook in its backward pass, which a kernel cannot call"
USES_AUTOGRAD_GRAPH = {Tensor.register_hook, Tensor.retain_grad, Tensor.backward}
USES_AUTOGRAD_GRAPH |= {Tensor.grad_fn.__get__, torch.autograd.backward}  # type: ignore[union-attr]
_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]
_ARITHMETIC = {
    f"{prefix}{name}"
    for name in ("add", "sub", "mul", "div", "truediv", "true_divide")
    for prefix in ("", "r", "i")
}
_DETACH, _LIFT_FRESH = torch.ops.aten.detach.default, torch.ops.aten.lift_fresh.default


def record(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    *,
    is_extra: bool = False,
    is_passive: bool = False,
) -> tuple[Any, Tape]:
    """Call `function(*arguments)`, and return its result and its tape.

    Args:
        is_extra: whether `eager` would not make this call. A random draw, or a write to a tensor
            from outside, then raises `LoweringError` before it happens.
        is_passive: whether the library's code in the call may take its shortcuts for these values.
            The result then has the bits of an ordinary call, but the tape fits only such values.
    """
    recorder = _TapeRecorder(flatten(arguments)[0], is_extra, is_passive)
    with uncompiled(), taped_by(recorder) as recorder.outer, recorder.effects, recorder:
        result = function(*arguments)
    with torch_internals.without_torch_function():
        return result, recorder.finish(result)


def constant_argument(func: Any, args: Any, kwargs: Any) -> int | None:
    """Return the position of an argument that is a `Constant`, if the call has one."""
    if func in TENSOR_BUILDERS:
        has_data = len(args) == 1 + (func is Tensor.new_tensor) and _is_plain_data(args[-1])
        return len(args) - 1 if has_data and not kwargs.get("requires_grad") else None
    if len(args) != 2 or kwargs or getattr(func, "__name__", "").strip("_") not in _ARITHMETIC:
        return None
    is_number = isinstance(args[1], float | int) and not isinstance(args[1], bool)
    return 1 if is_number and isinstance(args[0], Tensor) and args[0].is_floating_point() else None


def _is_plain_data(data: Any) -> bool:
    if type(data) in (list, tuple):
        return all(map(_is_plain_data, data))
    return isinstance(data, float | int | np.number | np.ndarray)


def is_seen_as_a_whole(func: Any) -> bool:
    """Whether a call goes on the tape as it is, and not as the ATen operations that it runs."""
    if torch_internals.is_func_transform_active() or torch_internals.is_in_dual_level():
        return False
    return _is_from_torch(getattr(func, "__module__", None) or "torch")


@functools.cache
def _is_from_torch(module: str) -> bool:
    return module.partition(".")[0] == "torch" and not module.startswith("torch._ops")


class _TapeRecorder(TorchFunctionMode):
    """The state of one recording."""

    def __init__(self, arguments: list[Tensor], is_extra: bool, is_passive: bool) -> None:
        super().__init__()
        self.tape, self.outer = Tape(), None
        self.effects = Effects(self.tape, arguments, is_extra, self._on_aten_operation)
        self.effects.is_passive = self._is_passive = is_passive
        self._numbers = TensorNumbers(arguments)
        self._detached: dict[int, tuple[Tensor, Tensor]] = {}  # by id: a result, and its operand
        self._in_custom_function: list[Tensor] = []
        self._differentiates, self._is_inside = torch.is_grad_enabled(), False
        self._has_dispatched = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._is_inside:
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        self._note_special_call(func, name, args, kwargs)
        if not is_seen_as_a_whole(func):
            return func(*args, **kwargs)
        self._is_inside, self._has_dispatched = True, False
        try:
            result = func(*args, **kwargs)
            if tensors_in(result) or (result is None and args and isinstance(args[0], Tensor)):
                self._append(func, args, kwargs, result, constant_argument(func, args, kwargs))
            elif self._has_dispatched:
                self.tape.is_plain = False
        finally:
            self._is_inside = False
        return result

    def call_atomic(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """Run one of the library's `atomic` functions, and record it as one operation."""
        effects = self.effects
        if self._is_inside or torch_internals.is_func_transform_active():
            with taped_by(self.outer):
                return function(*args)
        self._is_inside = effects.is_suspended = effects.is_passive = True
        try:
            with taped_by(self.outer):
                result = function(*args)
            with torch_internals.without_torch_function():
                effects.note_results(flatten(result)[0], flatten(args)[0])
                self._append(function, args, {}, result)
        finally:
            self._is_inside = effects.is_suspended = False
            effects.is_passive = self._is_passive
        return result

    def finish(self, result: Any) -> Tape:
        tensors, self.tape.layout = flatten(result)
        self.tape.results = list(map(self._number_of, tensors))
        self.tape.size = len(self._numbers.tensors)
        self.tape.captured = self._numbers.captured
        self.tape.captured_numbers = self._numbers.captured_numbers
        nodes = {t.grad_fn: self.effects.depends_on_data([t]) for t in self._in_custom_function}
        self.tape.custom_nodes = [p for p in nodes.items() if isinstance(p[0], BackwardCFunction)]
        tape = self.tape
        vars(self).clear()  # The modes refer to each other, and would keep all tensors alive.
        return tape

    def _note_special_call(self, func: Any, name: str, args: Any, kwargs: Any) -> None:
        """Note the uses of a tensor that run no ATen operation."""
        effects = self.effects
        if func in USES_AUTOGRAD_GRAPH:
            if self._differentiates:
                effects.note_obstacle(_HOOK)
        elif name == "__get__":
            if self._differentiates and func == _REQUIRES_GRAD and not func(*args):
                self.tape.asks_for_gradient |= effects.depends_on_data(args)
        elif name == "__set__":
            effects.note_write(args[0], "an attribute", effects.depends_on_data(tensors_in(*args)))
        elif read := values_read(func, args, kwargs):
            effects.note_host_read(read)
            self.tape.is_plain = False

    def _on_aten_operation(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        """Record an ATen operation, unless it is a part of a function that is recorded."""
        self._has_dispatched = True
        self.tape.is_plain &= self._is_inside
        if self._is_inside or not tensors_in(result):
            return
        if func is _DETACH:
            # Autograd detaches what it saves. That counts only if the code goes on to use it.
            self._detached[id(result)] = result, args[0]
        elif func is _LIFT_FRESH or (
            func.namespace != "aten" and not self.effects.depends_on_data([*tensors_in(*args)])
        ):
            # The values come from NumPy, or from code that no mode sees.
            for tensor in tensors_in(result):
                with torch_internals.untraced():
                    values = tensor.detach().cpu().numpy()
                self._append(_from_array, (values, tensor.device), {}, tensor)
        else:
            self._append(func, args, kwargs, result)

    def _append(
        self, function: Any, args: Any, kwargs: Any, result: Any, constant: int | None = None
    ) -> None:
        """Put one operation on the tape. `constant` is the position of a constant argument."""
        tape, results = self.tape, flatten(result)[0]
        tokens: list[Token] = [encode(arg, self._number_of) for arg in args]
        options = tuple([(key, encode(value, self._number_of)) for key, value in kwargs.items()])
        if constant is not None:
            tape.constants.append(Constant(tokens[constant], result.dtype))
            shape = result.shape if function in TENSOR_BUILDERS else None
            tokens[constant] = Constant, len(tape.constants) - 1, shape, result.dtype
        if self._differentiates and torch_internals.is_in_custom_function():
            tape.has_custom_function = tape.asks_for_gradient = True
            self._in_custom_function += results
        is_data = self.effects.depends_on_data(tensors_in(*args[:1]))
        tape.operations.append(
            TapedOperation(
                function,
                tuple(tokens),
                options,
                torch.is_grad_enabled(),
                len(self._numbers.tensors),
                is_data,
            )
        )
        self._numbers.add(results)

    def _number_of(self, tensor: Tensor) -> int:
        if id(tensor) in self._detached and tensor not in self._numbers:
            self._append(_DETACH, self._detached[id(tensor)][1:], {}, tensor)
            self.tape.is_plain = False
        return self._numbers.of(tensor)


def _from_array(values: Any, device: torch.device) -> Tensor:
    return torch.tensor(values, device=device)
