"""Running a model on trial, and putting back whatever that changed."""

import collections
import contextlib
import operator
import random
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.hints import ForceEager
from torch_riukf._core.tensor import PassthroughMode
from torch_riukf.backends.trace.fingerprint import Fingerprint, Global, slots_of

_ABSENT = object()
_LARGEST_STATE = 2**24  # numbers in a tensor; a larger one is data, and too costly to copy


class _Variable(NamedTuple):
    """How to read some state, to compare two readings, and to write one back."""

    read: Callable[[], Any]
    same: Callable[[Any, Any], bool]
    write: Callable[[Any], Any]


class Trial(PassthroughMode, ForceEager):
    """Holds the state of all that a fingerprint has reached.

    As a watcher it also notices the user's draws from torch's default generators. It leaves those
    alone unless the model draws from them, since other threads may.
    """

    def __init__(self, reached: Fingerprint) -> None:
        super().__init__()
        variables = [each for value in reached.mutable for each in _variables(value)]
        variables += [_values(t) for t in reached.tensors if t.numel() <= _LARGEST_STATE]
        self._saved = [(variable, variable.read()) for variable in variables]
        self._has_drawn = False

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if not self._has_drawn and torch.Tag.nondeterministic_seeded in getattr(func, "tags", ()):
            self._has_drawn = True
            sources = (torch.default_generator, *torch.cuda.default_generators)
            self._saved += [(v, v.read()) for source in sources for v in _variables(source)]
        return func(*args, **(kwargs or {}))

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        with self:
            return function(*arguments, *points)

    def has_changed(self) -> bool:
        return any(not variable.same(variable.read(), saved) for variable, saved in self._saved)

    def restore(self) -> None:
        for variable, saved in self._saved:
            if not variable.same(variable.read(), saved):
                variable.write(saved)


def _identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _variables(value: Any) -> Iterator[_Variable]:
    if isinstance(value, Global):
        yield _entry(value.scope, value.name)
    elif isinstance(value, dict):
        yield _contents(value, lambda: [x for pair in value.items() for x in pair], _refill_dict)
    elif isinstance(value, list | collections.deque | set):
        yield _contents(value, lambda: list(value), _refill)
    elif isinstance(value, types.CellType):
        yield _attribute(value, "cell_contents", setattr)
    elif isinstance(value, np.ndarray):
        yield _Variable(value.copy, _same_bytes, lambda saved: np.copyto(value, saved))
    elif isinstance(value, torch.Generator):
        yield _Variable(value.get_state, torch.equal, value.set_state)
    elif isinstance(value, random.Random):
        yield _Variable(value.getstate, operator.eq, value.setstate)
    elif isinstance(value, np.random.RandomState):
        yield _Variable(value.get_state, _same_state, value.set_state)
    elif isinstance(value, np.random.Generator):
        source = value.bit_generator
        yield _Variable(lambda: source.state, _same_state, lambda s: setattr(source, "state", s))
    elif isinstance(value, type):
        yield from [_attribute(value, name, setattr) for name in vars(value) if name[:2] != "__"]
    elif isinstance(value, types.ModuleType):
        # A module gains names as its parts are imported, which is no state of the model's.
        yield from [_entry(vars(value), name) for name in vars(value)]
    elif not isinstance(value, tuple | frozenset | np.generic):
        yield from _variables(vars(value)) if hasattr(value, "__dict__") else ()
        yield from [
            _attribute(value, name, object.__setattr__) for name in slots_of(value.__class__)
        ]


def _contents(container: Any, read: Callable[[], list[Any]], refill: Any) -> _Variable:
    return _Variable(read, _identical, lambda saved: refill(container, saved))


def _refill(container: Any, items: list[Any]) -> None:
    container.clear()
    (container.update if isinstance(container, set) else container.extend)(items)


def _refill_dict(container: dict[Any, Any], items: list[Any]) -> None:
    container.clear()
    for key, value in zip(items[::2], items[1::2], strict=True):
        container[key] = value


def _entry(scope: dict[str, Any], name: str) -> _Variable:
    def write(saved: Any) -> Any:
        return scope.pop(name) if saved is _ABSENT else scope.update({name: saved})

    return _Variable(lambda: scope.get(name, _ABSENT), operator.is_, write)


def _attribute(owner: Any, name: str, setter: Callable[..., None]) -> _Variable:
    def read() -> Any:
        with contextlib.suppress(AttributeError, ValueError):
            return vars(owner)[name] if isinstance(owner, type) else getattr(owner, name)
        return _ABSENT

    def write(saved: Any) -> None:
        return delattr(owner, name) if saved is _ABSENT else setter(owner, name, saved)

    return _Variable(read, operator.is_, write)


def _values(tensor: Tensor) -> _Variable:
    def write(saved: tuple[Tensor, Tensor]) -> None:
        tensor.data = saved[0]
        saved[0].copy_(saved[1])

    def same(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> bool:
        a, b = first[1], second[1]
        fits = (a.shape, a.dtype) == (b.shape, b.dtype)
        return a.is_meta or (fits and bool(((a == b) | ((a != a) & (b != b))).all()))

    return _Variable(lambda: (tensor.data, tensor.detach().clone()), same, write)


def _same_bytes(first: np.ndarray, second: np.ndarray) -> bool:
    return first.tobytes() == second.tobytes()


def _same_state(first: Any, second: Any) -> bool:
    try:
        np.testing.assert_equal(first, second)
    except AssertionError:
        return False
    return True
