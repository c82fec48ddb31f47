"""Watching a step run on real tensors, and writing down what it does."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_riukf.backends.fused.errors import LoweringError
from torch_riukf.backends.fused.graph import Literal, Operand, Operation, Window
from torch_riukf.backends.fused.kinds import Kind, classify, decomposition
from torch_riukf.backends.fused.program import DTYPES
from torch_riukf.backends.tree import flatten

_MOST_CAPTURED = 200_000
_BRANCH = (
    "the model reads a value that depends on x or u in Python (`if tensor`, .item(), .numpy(), "
    "math.*, torch.tensor([x...])); use torch.where, torch.stack and torch's own functions"
)

_local = threading.local()


def user_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call code that a user can change at any time.

    A later run repeats just these calls to learn whether its kernel is still the right one.
    """
    if is_recording():
        _local.recorder.user_calls.append((function, arguments))
    return function(*arguments)


def per_filter(tensor: Tensor, own_ndim: int) -> Tensor:
    """Declare that a captured tensor leads with batch axes, before `own_ndim` of its own."""
    if tensor.ndim <= own_ndim or not is_recording():
        return tensor
    return _local.recorder.capture_per_filter(tensor, own_ndim)


def is_recording() -> bool:
    """Whether the step is being traced for one filter."""
    return not torch.compiler.is_compiling() and getattr(_local, "recorder", None) is not None


class Captured(NamedTuple):
    """A tensor from outside the step, and so an argument of the kernel."""

    tensor: Tensor
    example: Tensor  # what the step saw: the tensor, or one filter's share of it
    window: Window
    differentiable: bool  # false for a result that the backward graph accounts for
    batch_ndim: int = 0

    @property
    def trains(self) -> bool:
        return self.differentiable and self.tensor.requires_grad


@dataclass(slots=True)
class _Storage:
    memory: int | None  # None while it holds a literal
    varies: bool = False  # whether it depends on the step's arguments
    outside: bool = False
    base: int = 0


class Recorder(TorchDispatchMode):
    """Records the operations that depend on declared inputs or on captured tensors."""

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.captured: list[Captured] = []
        self.user_calls: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        self.read_values = False  # whether the record depends on those of a captured tensor
        self.sealed = False  # in a backward pass, which must not capture anything new
        self._storages: dict[int, _Storage] = {}
        self._seen: dict[int, Tensor] = {}  # also keeps addresses from being reused
        self._opened: list[OpOverload] = []
        self._memories = 0
        self._failure: LoweringError | None = None
        self._paused = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Nothing is compiled under this mode, and the default would import all of Dynamo.
        return False

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        _local.recorder = self
        try:
            with _HostReadGuard(self), self:
                yield
        finally:
            _local.recorder = None
        if self._failure is not None:  # the model caught it
            raise self._failure

    def declare(self, tensor: Tensor) -> Window:
        """Make a tensor with a storage of its own an input of the graph."""
        self._adopt(tensor, self._new_storage(varies=True))
        return self._window(tensor)

    def capture_per_filter(self, tensor: Tensor, own_ndim: int) -> Tensor:
        for known in self.captured:
            if known.tensor is tensor and known.batch_ndim:
                return known.example
        with self._pause():
            example = tensor.detach()[(slice(1),) * (tensor.ndim - own_ndim)].clone()
            example.requires_grad_(tensor.requires_grad)
        self.captured.append(
            Captured(tensor, example, self.declare(example), True, tensor.ndim - own_ndim)
        )
        return example

    def operand(self, tensor: Tensor) -> Operand:
        if self._storage(tensor).memory is not None:
            return self._window(tensor)
        self._check(tensor)
        with self._pause():
            return Literal(tensor.detach().numpy().tobytes(), tuple(tensor.shape), tensor.dtype)

    def refuse_host_read(self, value: Any) -> None:
        tensors = flatten(value)[0]
        self.read_values |= bool(tensors)
        if any(self._storage(tensor).varies for tensor in tensors):
            self._refuse(_BRANCH)

    def __torch_dispatch__(
        self, func: OpOverload, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._paused:
            return func(*args, **kwargs)
        name, kind, mutates = classify(func)
        if kind is Kind.RANDOM:
            self._refuse(f"the model draws random numbers ({name}); is it in training mode?")
        if kind is Kind.FRESH or kind is Kind.BLANK:
            result = func(*args, **kwargs)
            self._adopt(result.zero_() if kind is Kind.BLANK else result, _Storage(None))
            return result

        storages = [self._storage(tensor) for tensor in _tensors_in(*args, *kwargs.values())]
        if kind is Kind.VIEW:
            result = func(*args, **kwargs)
            self._seen.update({id(view): view for view in _tensors_in(result)})
            return result
        if mutates and ("out" in kwargs or storages[0].outside):
            self._refuse(f"the model changes a tensor from outside the step, or uses out= ({name})")
        if all(storage.memory is None for storage in storages):
            result = func(*args, **kwargs)
            for tensor in _tensors_in(result):
                self._adopt(tensor, self._storages.get(_address(tensor), _Storage(None)))
            return result

        varies = any(storage.varies for storage in storages)
        if kind is Kind.LOWERED:
            return self._record(func, name, args, kwargs, mutates, varies)
        if kind is Kind.HOST and varies:
            self._refuse(_BRANCH)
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
        self.read_values = True
        # It gives one result for every step and filter, which can be an argument in its turn.
        result = func(*args, **kwargs)
        for tensor in _tensors_in(result):
            self._capture(tensor, differentiable=False)
        return result

    def _record(
        self, func: OpOverload, name: str, args: Any, kwargs: Any, mutates: bool, varies: bool
    ) -> Any:
        if mutates:
            self._make_writable(args[0])
        operands = tuple([self._operands(arg) for arg in args])
        options = {key: self._operands(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        windows: list[Window | None] = []
        for tensor in (args[0],) if mutates else result if isinstance(result, tuple) else (result,):
            if tensor is not None:
                storage = self._storage(tensor) if mutates else self._new_storage(varies)
                storage.varies |= varies
                self._adopt(tensor, storage)
            windows.append(None if tensor is None else self._window(tensor))
        self.operations.append(Operation(name, operands, options, tuple(windows)))
        return result

    def _make_writable(self, tensor: Tensor) -> None:
        """Give a literal a memory, as when a model fills in `torch.zeros(...)`."""
        storage = self._storage(tensor)
        if storage.memory is None:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.detach().as_strided((size,), (1,), 0)
            self._seen[id(whole)] = whole
            content = self.operand(whole)
            storage.memory = self._new_storage(False).memory
            self.operations.append(
                Operation("clone.default", (content,), {}, (self._window(whole),))
            )

    def _operands(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.operand(value)
        if value != value:
            return math.nan  # the one NaN that two records can compare equal on
        return (
            [self._operands(item) for item in value] if isinstance(value, list | tuple) else value
        )

    def _storage(self, tensor: Tensor) -> _Storage:
        if id(tensor) in self._seen:
            return self._storages[_address(tensor)]
        self._check(tensor)
        storage = self._storages.get(_address(tensor))
        if storage is None or (storage.outside and not self.sealed):
            return self._capture(tensor, differentiable=True)
        self._seen[id(tensor)] = tensor
        return storage

    def _capture(self, tensor: Tensor, differentiable: bool) -> _Storage:
        if self.sealed and tensor.is_floating_point():
            self._refuse("the backward pass needs a tensor or an operation that cannot be lowered")
        if tensor.numel() > _MOST_CAPTURED:
            self._refuse(f"the model holds a tensor {tuple(tensor.shape)}, too large to unroll")
        storage = self._storages.get(_address(tensor))
        if storage is None:
            # Whole numbers and masks are mostly indices, which the program needs to know.
            storage = self._new_storage(False) if tensor.is_floating_point() else _Storage(None)
            storage.outside, storage.base = True, int(tensor.storage_offset())
        self._adopt(tensor, storage)
        self.read_values |= storage.memory is None
        if storage.memory is not None:
            self.captured.append(Captured(tensor, tensor, self._window(tensor), differentiable))
        return storage

    def _adopt(self, tensor: Tensor, storage: _Storage) -> None:
        self._seen[id(tensor)] = tensor
        self._storages[_address(tensor)] = storage

    def _new_storage(self, varies: bool) -> _Storage:
        self._memories += 1
        return _Storage(self._memories - 1, varies)

    def _window(self, tensor: Tensor) -> Window:
        self._check(tensor)
        storage = self._storages[_address(tensor)]
        assert storage.memory is not None
        offset = int(tensor.storage_offset()) - storage.base
        return Window(storage.memory, offset, tuple(tensor.shape), tensor.stride(), tensor.dtype)

    def _check(self, tensor: Tensor) -> None:
        if tensor.dtype not in DTYPES or not tensor.is_cpu or tensor.layout != torch.strided:
            self._refuse(
                f"the model uses a {tensor.layout} tensor of {tensor.dtype} on {tensor.device}; "
                "kernels take dense CPU tensors of float32, float64, int32, int64 and bool"
            )

    @contextlib.contextmanager
    def _pause(self) -> Iterator[None]:
        paused, self._paused = self._paused, True
        try:
            with torch._C.DisableTorchFunction():
                yield
        finally:
            self._paused = paused

    def _refuse(self, reason: str) -> NoReturn:
        self._failure = LoweringError(reason)
        raise self._failure


class _HostReadGuard(TorchFunctionMode):
    """Stops the reads of a tensor's memory that never reach the dispatcher."""

    _READS = frozenset(
        [
            Tensor.numpy,
            Tensor.tolist,
            Tensor.__array__,
            Tensor.__dlpack__,
            Tensor.data_ptr,
            Tensor.__repr__,
        ]
    )
    _BUILDS = frozenset([torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor])

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in self._READS:
            self.recorder.refuse_host_read(args[0])
            with self.recorder._pause():
                return func(*args, **kwargs)
        if func in self._BUILDS:
            lists = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]
            self.recorder.refuse_host_read(lists)
        return func(*args, **kwargs)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _tensors_in(*values: Any) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors_in(*value)
    return found
