"""Hints that a step gives to the back end that runs it. On `eager` they are ordinary Python."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.tensor import choose, may_branch

State = TypeVar("State", bound=tuple[Any, ...])
Result = TypeVar("Result")


class StepObserver:
    """The base of what a back end uses to receive a step's hints."""

    is_recording = False
    differentiates = False

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        with observed_by(None):
            return function(*arguments, *points)

    def per_filter(self, tensor: Tensor, own_ndim: int) -> Tensor:
        return tensor

    def lay_out(self, tensor: Tensor, looped_axes: int) -> Tensor:
        raise NotImplementedError

    def loop(self, body: Callable[[State], State], state: State, max_iterations: int) -> State:
        raise NotImplementedError


class ForceEager(StepObserver):
    """Marks a run as plain tensor code throughout, so that no cell inside it uses kernels."""

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        return function(*arguments, *points)


class UserCallLog(StepObserver):
    """Records the arguments and results of the user's calls in a step on `eager`.

    The first calls are not made again: they return the results in `earlier_results`.
    """

    def __init__(self, earlier_results: Sequence[Any] = ()) -> None:
        self.functions: list[Callable[..., Any]] = []
        self.earlier_results, self.results, self.arguments = (
            earlier_results,
            list[Any](),
            list[Any](),
        )

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        self.functions.append(function)
        self.arguments.append((*arguments, *points))
        if len(self.results) < len(self.earlier_results):
            self.results.append(self.earlier_results[len(self.results)])
        else:
            self.results.append(super().user_call(function, arguments, points))
        return self.results[-1]


class UserCode:
    """Holds a user's `owner` object, of which a step reads nothing outside `user_call`.

    So `staged` never looks inside it, and its kernels stay right whatever happens there.
    """

    def __init__(self, owner: Any) -> None:
        self.owner = owner


def is_library_code(defined: Any) -> bool:
    """Whether a class or a function is one of this library, of torch or of geoopt."""
    return (defined.__module__ or "").partition(".")[0] in ("torch_riukf", "torch", "geoopt")


def owner_of(function: Callable[..., Any]) -> Any:
    """Return the user's object behind the function of a `user_call`."""
    return getattr(getattr(function, "__self__", function), "owner", function)


class _Local(threading.local):
    observer: StepObserver | None = None
    wrap: Callable[[Callable[..., Any]], Callable[..., Any]] | None = None
    tape: Any = None


_local = _Local()


@contextlib.contextmanager
def observed_by(observer: StepObserver | None) -> Iterator[None]:
    """Send the hints of this thread's steps to `observer`, for the length of the block."""
    outer, _local.observer = _local.observer, observer
    try:
        yield
    finally:
        _local.observer = outer


@contextlib.contextmanager
def wrapping_user_calls(
    wrap: Callable[[Callable[..., Any]], Callable[..., Any]],
) -> Iterator[None]:
    """Replace the function of each `user_call` in this thread by `wrap(function)`."""
    outer = _local.wrap
    _local.wrap = wrap if outer is None else lambda function: wrap(outer(function))
    try:
        yield
    finally:
        _local.wrap = outer


@contextlib.contextmanager
def taped_by(tape: Any) -> Iterator[Any]:
    """Send this thread's `atomic` calls to `tape`, and yield the one that got them before.

    A taped call is recorded as a whole, so the user's calls inside it are not wrapped.
    """
    outer, wrap, _local.tape, _local.wrap = _local.tape, _local.wrap, tape, None
    try:
        yield outer
    finally:
        _local.tape, _local.wrap = outer, wrap


@contextlib.contextmanager
def unobserved() -> Iterator[None]:
    """Hide the block from every tape, tracer and observer."""
    untraced, unseen = torch_internals.untraced(), torch_internals.without_torch_function
    with untraced, unseen(), taped_by(None), observed_by(ForceEager()):
        yield


def atomic(function: Callable[..., Result]) -> Callable[..., Result]:
    """Mark a pure function that goes on a tape as one operation, and so may take its shortcuts."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        tape = None if torch.compiler.is_compiling() else _local.tape
        return function(*arguments) if tape is None else tape.call_atomic(call, arguments)

    return call


def current_observer() -> StepObserver | None:
    """Return the observer of the step that a back end is running in this thread, or None."""
    return None if torch.compiler.is_compiling() else _local.observer


def _recorder() -> StepObserver | None:
    """Return the observer that traces the step, unless `torch.func` has wrapped its tensors."""
    observer = current_observer()
    is_traced = observer is not None and observer.is_recording
    return observer if is_traced and not torch_internals.is_func_transform_active() else None


def is_recording() -> bool:
    """Whether the step is being traced for a kernel."""
    return _recorder() is not None


def may_need_gradient() -> bool:
    """Whether a backward pass can follow. A trace knows; any other run must allow for one."""
    observer = current_observer()
    return (
        observer.differentiates if observer and observer.is_recording else torch.is_grad_enabled()
    )


def user_call(
    function: Callable[..., Result], *arguments: Any, points: tuple[Tensor, ...] = ()
) -> Result:
    """Call `function(*arguments, *points)`, which `staged` runs as ordinary torch between kernels.

    The tensors in `arguments` lead with the batch axes, and `points` with `(N, *batch)`. Those in
    the result lead like `points` if there are any, and otherwise with the batch axes. A call
    with no arguments gives tensors that all filters share.
    """
    if not torch.compiler.is_compiling() and _local.wrap is not None:
        function = _local.wrap(function)
    if (observer := current_observer()) is None:
        return function(*arguments, *points)
    return observer.user_call(function, arguments, points)


def per_filter(tensor: Tensor, own_ndim: int) -> Tensor:
    """Declare that a captured tensor leads with batch axes, before `own_ndim` of its own."""
    return tensor if tensor.ndim <= own_ndim else _rows_in_use(tensor, own_ndim)


@atomic
def _rows_in_use(tensor: Tensor, own_ndim: int) -> Tensor:
    observer = current_observer()
    return tensor if observer is None else observer.per_filter(tensor, own_ndim)


def looped(tensor: Tensor, own_ndim: int) -> Tensor:
    """Return `tensor`, and advise a kernel to loop over all but its last `own_ndim` axes."""
    recorder = _recorder()
    return tensor if recorder is None else recorder.lay_out(tensor, tensor.ndim - own_ndim)


def unrolled(tensor: Tensor) -> Tensor:
    """Return `tensor`, and advise a kernel to treat each of its numbers separately."""
    return tensor if (recorder := _recorder()) is None else recorder.lay_out(tensor, 0)


def iterate(step: Callable[..., State], state: State, max_iterations: int, *fixed: Tensor) -> State:
    """Apply `step(state, *fixed)` to each problem of a batch until it converges.

    `state` is a named tuple of tensors that lead with the batch, as those in `fixed` do. The first
    is boolean, and marks the problems that go on. If `step` uses a tensor that needs a gradient,
    so must the state.
    """
    if max_iterations == 0 or (may_branch(state[0]) and not bool(state[0].any())):
        return state

    def select(new: State, old: State) -> State:
        return type(old)(*[choose(old[0], *pair) for pair in zip(new, old, strict=True)])

    needs_gradient = may_need_gradient() and any(tensor.requires_grad for tensor in state)
    if not needs_gradient and (recorder := _recorder()) is not None:
        return recorder.loop(lambda old: select(step(old, *fixed), old), state, max_iterations)
    start = state
    if needs_gradient:
        # Selecting on the way in too lets a kernel's backward pass skip the same work.
        start = select(state, type(state)(*map(Tensor.detach, state)))
        fixed = tuple([choose(state[0], tensor, tensor.detach()) for tensor in fixed])
    return select(iterate(step, step(start, *fixed), max_iterations - 1, *fixed), state)
