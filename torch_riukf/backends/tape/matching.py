"""Tells quickly whether a call does what a tape did, and stops it at the first difference.

Each torch function is compared with the tape before it runs. One that is the same has no effects,
so it can run with no dispatch mode, which is most of the cost of recording.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_riukf._core import torch_internals
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.hints import taped_by
from torch_riukf._core.tensor import PassthroughMode
from torch_riukf._core.tree import flatten
from torch_riukf.backends.tape.recording import USES_AUTOGRAD_GRAPH
from torch_riukf.backends.tape.tape import Constant, Tape, TensorNumbers, encode
from torch_riukf.backends.trace.host_reads import values_read


def repeat(tape: Tape, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Tape:
    """Make an extra call, and return `tape` with the tensors that it captures now.

    The tape must be `is_plain`. Raises `LoweringError` if the call does anything else.
    """
    matcher = _Matcher(tape, flatten(arguments)[0])
    with taped_by(matcher), _NoOperations(), matcher:
        tensors, layout = flatten(function(*arguments))
    numbers = matcher.numbers
    if matcher.has_failed or matcher.pending or list(map(numbers.of, tensors)) != tape.results:
        raise _difference()
    found = copy.copy(tape)
    found.captured, found.layout = numbers.captured, layout
    return found


def _difference() -> LoweringError:
    return LoweringError("the model does something else than before")


class _NoOperations(PassthroughMode):
    """Stops any operation that comes from a function which is not on the tape."""

    is_passive, supports_higher_order_operators = False, True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise _difference()


class _Matcher(TorchFunctionMode):
    """Runs the functions that are `pending` on the tape, and otherwise only reads of metadata."""

    def __init__(self, tape: Tape, arguments: list[Tensor]) -> None:
        super().__init__()
        self.pending, self.numbers = tape.operations[::-1], TensorNumbers(arguments)
        self._constants, self.has_failed = tape.constants, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.pending and func == self.pending[-1].function:
            return self._run_next(func, args, kwargs)
        was_failed, self.has_failed = self.has_failed, True  # even if the model catches the error
        if func in USES_AUTOGRAD_GRAPH or values_read(func, args, kwargs):
            raise _difference()
        if (
            getattr(func, "__name__", "") == "__set__"
            or flatten(result := func(*args, **kwargs))[0]
        ):
            raise _difference()
        self.has_failed = was_failed
        return result

    def call_atomic(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        with taped_by(None), torch_internals.without_torch_function():
            return self._run_next(function, args, {})

    def _run_next(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        number_of, was_failed, self.has_failed = self.numbers.of, self.has_failed, True
        expected = self.pending.pop()
        tokens = [
            self._constants[t[1]].token if type(t) is tuple and t[0] is Constant else t
            for t in expected.args
        ]
        if (
            func != expected.function
            or [encode(arg, number_of) for arg in args] != tokens
            or tuple([(k, encode(v, number_of)) for k, v in kwargs.items()]) != expected.kwargs
            or torch.is_grad_enabled() != expected.grad_enabled
        ):
            raise _difference()
        mode = torch_internals.pop_dispatch_mode()
        try:
            result = func(*args, **kwargs)
        finally:
            torch_internals.push_dispatch_mode(mode)
        self.numbers.add([result] if isinstance(result, Tensor) else flatten(result)[0])
        self.has_failed = was_failed
        return result
