"""The torch functions that one call of a user's function applied, and their replay."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import PassthroughMode
from torch_riukf._core.tree import Structure, flatten, map_tensors, unflatten

Token = Any
"""An argument in hashable form: the number of a tensor on the tape, or a type and a content."""

_SEQUENCES = (tuple, list, torch.Size)
_HASHABLE = (bool, int, str, type(None), type(...), torch.dtype, torch.device, torch.layout)


class Constant(NamedTuple):
    """A number in arithmetic, or the data of `torch.tensor`. A kernel can take it as an input."""

    token: Token
    dtype: torch.dtype  # of the result


class TapedOperation(NamedTuple):
    """One call of a torch function. Its results get the numbers from `first_result` on."""

    function: Callable[..., Any]
    args: tuple[Token, ...]
    kwargs: tuple[tuple[str, Token], ...]
    grad_enabled: bool
    first_result: int
    reads_data: bool  # whether its first argument depends on the arguments of the call


@dataclass(eq=False)
class Tape:
    """What one call did. Its tensors are numbered in order, beginning with its arguments."""

    operations: list[TapedOperation] = field(default_factory=list)
    captured: list[Tensor] = field(default_factory=list)  # tensors from outside the call
    captured_numbers: list[int] = field(default_factory=list)
    constants: list[Constant] = field(default_factory=list)
    results: list[int] = field(default_factory=list)
    layout: Structure = None  # of the result
    size: int = 0  # the number of tensors
    draws: list[Any] = field(default_factory=list)  # the results of its random operations
    mutates: bool = False  # whether it wrote to a tensor from outside
    reads_data: bool = False  # whether Python read a value that depends on the arguments
    asks_for_gradient: bool = False  # whether it tested `requires_grad` of data, and found False
    has_custom_function: bool = False  # of autograd, whose backward pass a replay lacks
    custom_nodes: list[tuple[Any, bool]] = field(default_factory=list)  # and whether on data
    is_plain: bool = True  # whether each ATen operation of the call is a part of one on the tape
    obstacle: str = ""  # why a kernel cannot stand in for the call

    def replay(
        self,
        arguments: Any,
        captured: Sequence[Tensor] | None = None,
        constants: Sequence[Constant] | None = None,
    ) -> Any:
        """Do the same operations on other `arguments` of the same shapes, with no side effect.

        `captured` and `constants` replace the tape's own. Random operations give what they gave.
        """
        values: list[Any] = flatten(arguments)[0]
        values += [None] * (self.size - len(values))
        captured = self.captured if captured is None else captured
        for number, tensor in zip(self.captured_numbers, captured, strict=True):
            values[number] = tensor.clone() if self.mutates else tensor
        constants, grad = (
            self.constants if constants is None else constants,
            torch.is_grad_enabled(),
        )

        with _RepeatedDraws(self.draws) if self.draws else contextlib.nullcontext():
            for function, args, kwargs, grad_enabled, first, _ in self.operations:
                given = [
                    values[t] if type(t) is int else decode(t, values, constants) for t in args
                ]
                options = (
                    {k: decode(token, values, constants) for k, token in kwargs} if kwargs else {}
                )
                if grad_enabled == grad:
                    result = function(*given, **options)
                else:
                    with torch.set_grad_enabled(grad_enabled):
                        result = function(*given, **options)
                if isinstance(result, Tensor):
                    values[first] = result
                else:
                    tensors = flatten(result)[0]
                    values[first : first + len(tensors)] = tensors
        return unflatten([values[number] for number in self.results], self.layout)


class TensorNumbers:
    """Numbers the tensors of a call in the order in which they appear."""

    def __init__(self, arguments: list[Tensor]) -> None:
        self.tensors = list[Tensor]()
        self.captured, self.captured_numbers = list[Tensor](), list[int]()
        self._numbers: dict[int, int] = {}
        self.add(arguments)

    def __contains__(self, tensor: Tensor) -> bool:
        return id(tensor) in self._numbers

    def add(self, tensors: list[Tensor]) -> None:
        for tensor in tensors:
            self._numbers[id(tensor)] = len(self.tensors)
            self.tensors.append(tensor)

    def of(self, tensor: Tensor) -> int:
        """Return a tensor's number. A tensor that has none yet is captured."""
        if id(tensor) not in self._numbers:
            self.captured.append(tensor)
            self.captured_numbers.append(len(self.tensors))
            self.add([tensor])
        return self._numbers[id(tensor)]


def encode(value: Any, number_of: Callable[[Tensor], int]) -> Token:
    """Turn an argument into a token, which tells 1 from 1.0 and takes NaN for equal to itself."""
    kind = type(value)
    if kind in _HASHABLE:
        return kind, value
    if isinstance(value, Tensor):
        return number_of(value)
    if isinstance(value, float):
        return float, value.hex()
    if kind in _SEQUENCES:
        return kind, tuple([encode(item, number_of) for item in value])
    if kind is slice:
        return slice, encode((value.start, value.stop, value.step), number_of)
    if isinstance(value, tuple | list | dict):
        tensors, layout = flatten(value)
        return _Nested, layout, encode(tensors, number_of)
    if isinstance(value, np.ndarray):
        return np.ndarray, value.tobytes(), value.dtype, value.shape
    return (kind, value) if isinstance(value, Hashable) else (_Unhashable, lambda: value)


def decode(token: Token, values: Sequence[Any], constants: Sequence[Constant]) -> Any:
    """Turn a token back into an argument, given the tape's tensors so far."""
    if type(token) is int:
        return values[token]
    kind, content = token[0], token[1]
    if kind is Constant:
        return decode(constants[content].token, values, constants)
    if kind is float:
        return float.fromhex(content)
    if kind in _SEQUENCES:
        return kind([decode(item, values, constants) for item in content])
    if kind is slice:
        return slice(*decode(content, values, constants))
    if kind is _Nested:
        return unflatten(decode(token[2], values, constants), content)
    if kind is np.ndarray:
        return np.frombuffer(bytearray(content), token[2]).reshape(token[3])
    return content() if kind is _Unhashable else content


class _Nested:
    """Marks the token of a dict or a named tuple."""


class _Unhashable:
    """Marks the token of an unknown object, which equals no other token."""


class _RepeatedDraws(PassthroughMode):
    """Answers random operations with earlier results, so that no generator moves."""

    is_passive = False

    def __init__(self, draws: list[Any]) -> None:
        super().__init__()
        self._draws: Iterator[Any] = iter(draws)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **(kwargs or {}))
        if torch.Tag.inplace in func.tags:
            return args[0].copy_(next(self._draws))
        return map_tensors(Tensor.clone, next(self._draws))
