"""Answers the later calls of a user's function from the tape of its first call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.autocast import without_autocast
from torch_riukf._core.devices import device_of
from torch_riukf._core.hints import is_recording, owner_of, wrapping_user_calls
from torch_riukf._core.tree import flatten
from torch_riukf.backends.tape.python_state import PythonState
from torch_riukf.backends.tape.recording import record
from torch_riukf.backends.tape.tape import Tape


class RecordedCall(NamedTuple):
    """One real call: its result, its tape, and whether calling it again would leave a trace."""

    result: Any
    tape: Tape
    has_effects: bool


def record_call(
    function: Callable[..., Any], arguments: tuple[Any, ...], is_passive: bool = False
) -> RecordedCall:
    """Make a call that `eager` makes anyway, and find out all that it does."""
    state = PythonState(owner_of(function))
    result, tape = record(function, arguments, is_passive=is_passive)
    has_effects = bool(tape.draws or tape.mutates or state.unseen) or state.has_changed()
    return RecordedCall(result, tape, has_effects)


class FrozenCalls:
    """The user's functions, each as it behaved when it first got arguments of a given shape.

    A function with side effects, or one that reads its data in Python, is still called each time.

    Attributes:
        replays_all: set it to replay those functions too, which then leave no trace.
    """

    def __init__(self) -> None:
        self.calls: dict[Any, RecordedCall] = {}
        self.replays_all = False
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    def is_complete(self) -> bool:
        """Whether all of the functions that have been called are frozen."""
        return all(map(_is_frozen, self.calls.values()))

    def has_called(self, owner: Any) -> bool:
        return any(name[0] == id(owner) for name, _ in self.calls)

    def first_arguments(self, owner: Any, method: str) -> Any:
        """Return the shape and the dtype of each argument in a method's first call, if any."""
        return next((found for name, found in self.calls if name == (id(owner), method)), None)

    @contextmanager
    def in_use(self, applies: Callable[[Any], bool] = lambda owner: True) -> Iterator[None]:
        """Send this thread's `user_call`s through here, if that `applies` to their owner."""

        def wrap(function: Callable[..., Any]) -> Callable[..., Any]:
            return _FrozenFunction(self, function) if applies(owner_of(function)) else function

        with wrapping_user_calls(wrap):
            yield

    def call(self, function: Callable[..., Any], name: Any, arguments: tuple[Any, ...]) -> Any:
        """Replay the call if that is allowed. Otherwise make it, and record the first one."""
        key = name, _signature(arguments)
        if (known := self.calls.get(key)) is not None and (self.replays_all or _is_frozen(known)):
            if not torch_internals.is_any_autocast_enabled() or not _is_frozen(known):
                return known.tape.replay(arguments)
            with without_autocast(device_of(flatten(arguments)[0])):
                return known.tape.replay(arguments)
        if self.replays_all:
            raise LookupError("the function has not been called with such arguments")
        if known is not None or is_recording():
            return function(*arguments)
        result, tape, has_effects = record_call(function, arguments)
        tape.captured = [self._copy_of(tensor) for tensor in tape.captured]
        self.calls[key] = RecordedCall(None, tape, has_effects)
        return result

    def _copy_of(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._copies:
            self._copies[id(tensor)] = tensor, tensor.clone()
        return self._copies[id(tensor)][1]

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenCalls, ()


class _FrozenFunction:
    """A function whose calls go through `FrozenCalls`. It stands in for a method of `UserCode`."""

    def __init__(self, calls: FrozenCalls, function: Any) -> None:
        self.calls, self.function, self.owner = calls, function, owner_of(function)
        self.__name__ = function.__name__

    def __call__(self, *arguments: Any) -> Any:
        return self.calls.call(self.function, (id(self.owner), self.__name__), arguments)


def _is_frozen(call: RecordedCall) -> bool:
    return not (call.has_effects or call.tape.obstacle or call.tape.has_custom_function)


def _signature(value: Any) -> Any:
    """Return the shapes, dtypes and keys in a tree of arguments."""
    if isinstance(value, Tensor):
        return value.shape, value.dtype
    if isinstance(value, dict):
        return tuple([(key, _signature(item)) for key, item in value.items()])
    return tuple(map(_signature, value)) if isinstance(value, tuple | list) else None
