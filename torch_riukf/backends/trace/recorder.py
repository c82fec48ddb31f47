"""Runs a step on real tensors, and records its operations as a graph."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.devices import HOST
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.hints import State, StepObserver, observed_by
from torch_riukf._core.torch_internals import OpOverload, untraced
from torch_riukf._core.tree import flatten, map_tensors, tensors_in
from torch_riukf.backends.program.scalars import DTYPES
from torch_riukf.backends.trace import graph
from torch_riukf.backends.trace.cpu_copies import CpuCopies, has_hooks
from torch_riukf.backends.trace.graph import Literal, Loop, Operand, Operation, View
from torch_riukf.backends.trace.host_reads import BRANCH, HostReadGuard
from torch_riukf.backends.trace.operation_kinds import Kind, classify, decomposition, may_fault
from torch_riukf.backends.trace.uncompiled import uncompiled

_MOST_CAPTURED = 200_000


class Captured(NamedTuple):
    """A tensor from outside the step, and so an argument of the kernel."""

    tensor: Tensor
    example: Tensor  # what the step saw: the tensor, its twin, or one filter's share of it
    view: View
    differentiable: bool  # false for a result that the backward graph accounts for
    batch_ndim: int = 0

    @property
    def own_shape(self) -> torch.Size:
        return self.tensor.shape[self.batch_ndim :]

    @property
    def trains(self) -> bool:
        return self.differentiable and self.tensor.requires_grad


@dataclass(slots=True)
class _Storage:
    """What the recorder knows of one block of memory."""

    memory: int | None  # None while it holds a literal
    latest: int = 0  # the last declared tensor that it depends on, counted from 1
    sources: frozenset[int] = frozenset()  # if there is none: the ids of the captured ones
    outside: bool = False
    base: int = 0


class Recorder(torch_internals.DispatchMode, StepObserver):
    """Records the operations that depend on declared inputs or on captured tensors.

    It works on the host. `device` is where the step's real data and the model's tensors are,
    and `outside` lists those tensors.
    """

    is_recording = True

    def __init__(self, differentiates: bool, device: torch.device, outside: list[Tensor]) -> None:
        super().__init__()
        detached = [t for t in outside if differentiates and (t.grad_fn or has_hooks(t))]
        self.cpu_copies = CpuCopies(self.paused, detached)
        needs_copies = device != HOST or detached
        self._on_host = self.cpu_copies if needs_copies else contextlib.nullcontext()
        self.around_user_calls: list[contextlib.AbstractContextManager[Any]] = []
        self.differentiates, self.declared = differentiates, 0
        self.operations: list[Operation] = []
        self.captured: list[Captured] = []
        self.read: dict[int, Tensor] = {}  # captured tensors on whose values the record depends
        self.sealed = False  # in a backward pass, which must not capture anything new
        self._storages: dict[int, _Storage] = {}
        self._seen: dict[int, Tensor] = {}  # also keeps addresses from being reused
        self._opened: list[OpOverload] = []
        self._memories = 0
        self._failure: LoweringError | None = None
        self._paused = self._in_user_call = False

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Record what runs in the block. A refusal is raised even if the model catches it."""
        with observed_by(self), HostReadGuard(self._read_on_host, self.paused), self._on_host, self:
            yield
        if self._failure is not None:  # the model caught it
            raise self._failure

    def declare(self, tensor: Tensor) -> View:
        """Make a tensor with a storage of its own an input of the graph."""
        self.declared += 1
        self._adopt(tensor, self._new_storage(self.declared))
        return self._view_of(tensor)

    def latest_input(self, tensor: Tensor) -> int:
        """Return what `declared` was after the last input that `tensor` depends on."""
        return self._storage(self.cpu_copies.of(tensor)).latest

    def user_call(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], points: tuple[Tensor, ...]
    ) -> Any:
        """Record a user's function, and make its result NaN wherever torch would raise an error."""
        first, outer, self._in_user_call = len(self.operations), self._in_user_call, True
        try:
            with contextlib.ExitStack() as stack:
                for mode in [] if outer else [uncompiled(), *self.around_user_calls]:
                    stack.enter_context(mode)
                result = function(*arguments, *points)
        finally:
            self._in_user_call = outer
        if not any(may_fault(operation.name) for operation in self.operations[first:]):
            return result
        # A kernel cannot raise. Where torch would, the result is NaN, which the filter flags.
        with self.paused():
            fault = torch.zeros((), dtype=torch.bool, device="cpu")
        self._append(graph.FAULT, (), [fault], self.declared)
        return map_tensors(
            lambda t: t.masked_fill(fault, math.nan) if t.is_floating_point() else t, result
        )

    def lay_out(self, tensor: Tensor, looped_axes: int) -> Tensor:
        tensor = self.cpu_copies.of(tensor)
        is_literal = self._storage(tensor).memory is None
        return tensor if is_literal else _LaidOut.apply(tensor, looped_axes, self)

    def laid_out_copy(self, tensor: Tensor, looped_axes: int) -> Tensor:
        """Record a copy of `tensor` whose first `looped_axes` axes become a loop."""
        operand, latest = self.operand(tensor), self._storage(tensor).latest
        with self.paused():
            copy = _dense_copy(tensor)
        self._append(graph.LAYOUT, (operand, looped_axes), [copy], latest or self.declared)
        return copy

    def loop(self, body: Callable[[State], State], state: State, max_iterations: int) -> State:
        """Record an iteration as one `Loop`, and return its real result."""
        start = tuple(map(self.operand, state))
        with self.paused():
            variables = type(state)(*[_dense_copy(tensor) for tensor in state])
        for variable in variables:
            self._adopt(variable, self._new_storage(self.declared))
        outer, self.operations = self.operations, []
        try:
            with torch.no_grad():
                state = body(variables)
            inner, ends = tuple(self.operations), tuple(map(self.operand, state))
        finally:
            self.operations = outer
        with self.paused(keep_devices=False), untraced(), observed_by(None), torch.no_grad():
            # The rest of the trace should see real values.
            for _ in range(max_iterations - 1):
                state = body(state) if state[0].any() else state
            results = [_dense_copy(tensor) for tensor in state]
        loop = Loop(start, tuple(map(self._view_of, variables)), inner, ends, max_iterations)
        self._append(graph.LOOP, (loop,), results, self.declared)
        return type(state)(*results)

    def per_filter(self, tensor: Tensor, own_ndim: int) -> Tensor:
        """Capture a tensor that has a row for each filter, and return the first filter's row."""
        for known in self.captured:
            if known.tensor is tensor and known.batch_ndim:
                return known.example
        with self.paused():
            example = tensor.detach()[(slice(1),) * (tensor.ndim - own_ndim)].to(HOST, copy=True)
            example.requires_grad_(tensor.requires_grad)
        self.captured.append(
            Captured(tensor, example, self.declare(example), True, tensor.ndim - own_ndim)
        )
        return example

    def operand(self, tensor: Tensor) -> Operand:
        """Return how the graph refers to `tensor`: as a view of a memory, or as a literal."""
        tensor = tensor if id(tensor) in self._seen else self.cpu_copies.of(tensor)
        if self._storage(tensor).memory is not None:
            return self._view_of(tensor)
        self._check(tensor)
        with self.paused():
            return Literal(tensor.numpy(force=True).tobytes(), tuple(tensor.shape), tensor.dtype)

    def _append(self, name: str, args: tuple[Any, ...], results: list[Tensor], latest: int) -> None:
        for result in results:
            self._adopt(result, self._new_storage(latest))
        self.operations.append(Operation(name, args, {}, tuple(map(self._view_of, results))))

    def _read_on_host(self, value: Any) -> None:
        """Refuse a read by Python of data, and note one of captured tensors."""
        storages = [] if self._paused else [self._storage(tensor) for tensor in flatten(value)[0]]
        if any(storage.latest for storage in storages):
            self._refuse(BRANCH)
        self._note_read([self._seen[key] for storage in storages for key in storage.sources])

    def _note_read(self, tensors: list[Tensor]) -> None:
        self.read |= {id(tensor): tensor for tensor in map(self.cpu_copies.original, tensors)}

    def __torch_dispatch__(
        self, func: OpOverload, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        with torch_internals.without_torch_function():
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: OpOverload, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Run one ATen operation, and record it, fold it, decompose it or refuse it."""
        if self._paused:
            return func(*args, **kwargs)
        if func is torch_internals.ZERO_TENSOR_OP:
            func = torch.ops.aten.zeros.default  # which has a storage, as all that is traced must
        name, kind, mutates = classify(func)
        if kind is Kind.RANDOM:
            self._refuse(f"the model draws random numbers ({name}); is it in training mode?")
        if kind is Kind.FRESH or kind is Kind.BLANK:
            result = func(*args, **kwargs)
            self._adopt(result.zero_() if kind is Kind.BLANK else result, _Storage(None))
            return result

        storages = [self._storage(tensor) for tensor in tensors_in(*args, *kwargs.values())]
        if kind is Kind.VIEW:
            result = func(*args, **kwargs)
            self._seen.update({id(view): view for view in tensors_in(result)})
            return result
        if mutates and ("out" in kwargs or storages[0].outside):
            self._refuse(f"the model changes a tensor from outside the step, or uses out= ({name})")
        if all(storage.memory is None for storage in storages):
            result = func(*args, **kwargs)
            for tensor in tensors_in(result):
                self._adopt(tensor, self._storages.get(_address(tensor), _Storage(None)))
            return result

        varies = any(storage.latest for storage in storages)
        if kind is Kind.LOWERED:
            return self._record(func, name, args, kwargs, mutates, storages)
        if kind is Kind.HOST and varies:
            self._refuse(BRANCH)
        # Some decompositions lead back to the operation itself.
        simpler = kind is Kind.OTHER and func not in self._opened and decomposition(func)
        if simpler:
            self._opened.append(func)
            try:
                with self:
                    result = simpler(*args, **kwargs)
            finally:
                self._opened.pop()
            if result is not NotImplemented:
                return result
        if varies or mutates:
            self._refuse(f"the model uses {func}, which has no scalar form")
        self._read_on_host([args, kwargs])
        # It gives one result for every step and filter, which can be an argument in its turn.
        result = func(*args, **kwargs)
        for tensor in tensors_in(result):
            self._capture(tensor, differentiable=False)
        return result

    def _record(
        self,
        func: OpOverload,
        name: str,
        args: Any,
        kwargs: Any,
        mutates: bool,
        storages: list[_Storage],
    ) -> Any:
        """Run an operation that the compiler has a rule for, and append it to the graph."""
        latest = max(storage.latest for storage in storages)
        sources = frozenset().union(*[] if latest else [storage.sources for storage in storages])
        if mutates:
            self._make_writable(args[0])
        operands = tuple([self._operands(arg) for arg in args])
        options = {key: self._operands(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        views: list[View | None] = []
        for tensor in (args[0],) if mutates else result if isinstance(result, tuple) else (result,):
            if tensor is not None:
                storage = self._storage(tensor) if mutates else self._new_storage(latest)
                storage.latest, storage.sources = latest, sources
                self._adopt(tensor, storage)
            views.append(None if tensor is None else self._view_of(tensor))
        exact = self._in_user_call
        self.operations.append(Operation(name, operands, options, tuple(views), exact))
        return result

    def _make_writable(self, tensor: Tensor) -> None:
        """Give a literal a memory, as when a model fills in `torch.zeros(...)`."""
        storage = self._storage(tensor)
        if storage.memory is None:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.detach().as_strided((size,), (1,), 0)
            self._seen[id(whole)] = whole
            content = self.operand(whole)
            storage.memory = self._new_storage(0).memory
            self.operations.append(
                Operation("clone.default", (content,), {}, (self._view_of(whole),))
            )

    def _operands(self, value: Any) -> Any:
        """Replace the tensors in an argument with operands."""
        if isinstance(value, Tensor):
            return self.operand(value)
        if value != value:
            return math.nan  # the one NaN that two records can compare equal on
        return (
            [self._operands(item) for item in value] if isinstance(value, list | tuple) else value
        )

    def _storage(self, tensor: Tensor) -> _Storage:
        """Return the record of a tensor's memory. An unknown tensor is captured."""
        if id(tensor) in self._seen:
            return self._storages[_address(tensor)]
        self._check(tensor)
        storage = self._storages.get(_address(tensor))
        if storage is None or (storage.outside and not self.sealed):
            return self._capture(tensor, differentiable=True)
        self._seen[id(tensor)] = tensor
        return storage

    def _capture(self, tensor: Tensor, differentiable: bool) -> _Storage:
        """Make a tensor from outside the step an argument of the kernel, or else a literal."""
        if self.sealed and tensor.is_floating_point():
            self._refuse("the backward pass needs a tensor or an operation that cannot be lowered")
        if tensor.numel() > _MOST_CAPTURED:
            self._refuse(f"the model holds a tensor {tuple(tensor.shape)}, too large to unroll")
        storage = self._storages.get(_address(tensor))
        if storage is None:
            # Whole numbers and masks are mostly indices, which the program needs to know.
            storage = self._new_storage(0) if tensor.is_floating_point() else _Storage(None)
            storage.outside, storage.base = True, int(tensor.storage_offset())
        self._adopt(tensor, storage)
        storage.sources |= {id(tensor)}
        if storage.memory is None:
            self._note_read([tensor])
        else:
            original = self.cpu_copies.original(tensor)
            self.captured.append(Captured(original, tensor, self._view_of(tensor), differentiable))
        return storage

    def _adopt(self, tensor: Tensor, storage: _Storage) -> None:
        self._seen[id(tensor)] = tensor
        self._storages[_address(tensor)] = storage

    def _new_storage(self, latest: int) -> _Storage:
        self._memories += 1
        return _Storage(self._memories - 1, latest)

    def _view_of(self, tensor: Tensor) -> View:
        self._check(tensor)
        storage = self._storages[_address(tensor)]
        assert storage.memory is not None
        offset = int(tensor.storage_offset()) - storage.base
        return View(storage.memory, offset, tuple(tensor.shape), tensor.stride(), tensor.dtype)

    def _check(self, tensor: Tensor) -> None:
        if tensor.dtype not in DTYPES or not tensor.is_cpu or tensor.layout != torch.strided:
            self._refuse(
                f"the model uses a {tensor.layout} tensor of {tensor.dtype} on {tensor.device}; "
                "kernels take dense tensors of float32, float64, int32, int64 and bool"
            )

    @contextlib.contextmanager
    def paused(self, keep_devices: bool = True) -> Iterator[None]:
        """Record nothing in the block. With `keep_devices`, nothing is copied to the CPU."""
        paused, self._paused = self._paused, True
        try:
            with (
                torch_internals.without_torch_function()
                if keep_devices
                else contextlib.nullcontext()
            ):
                yield
        finally:
            self._paused = paused

    def _refuse(self, reason: str) -> NoReturn:
        self._failure = LoweringError(reason)
        raise self._failure


class _LaidOut(torch.autograd.Function):
    """A copy whose gradient is laid out in the same way."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, looped_axes: int, recorder: Recorder) -> Tensor:
        # The recorder holds the result, so a plain reference would never be freed.
        ctx.looped_axes, ctx.recorder = looped_axes, weakref.proxy(recorder)
        return recorder.laid_out_copy(tensor, looped_axes)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.recorder.laid_out_copy(gradient, ctx.looped_axes), None, None


def _dense_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _address(tensor: Tensor) -> int:
    return torch_internals.storage_id(tensor)
