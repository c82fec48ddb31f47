"""Watches the ATen operations of a taped call for random draws, writes and reads of data."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.tensor import PassthroughMode
from torch_riukf._core.tree import map_tensors, tensors_in
from torch_riukf.backends.tape.tape import Tape
from torch_riukf.backends.trace.host_reads import BRANCH
from torch_riukf.backends.trace.operation_kinds import Kind, classify, is_composite

_HALF_PRECISION = {torch.float16, torch.bfloat16}


class Effects(PassthroughMode):
    """Runs each operation as it is, notes its effects on the tape, and passes it to `on_operation`.

    With `blocks_effects`, a random draw or a write to a tensor from outside raises `LoweringError`
    before it happens.
    """

    supports_higher_order_operators = True

    def __init__(
        self,
        tape: Tape,
        arguments: list[Tensor],
        blocks_effects: bool,
        on_operation: Callable[[Any, Any, Any, Any], None],
    ) -> None:
        super().__init__()
        self._tape, self._blocks_effects, self._on_operation = tape, blocks_effects, on_operation
        # By storage: whether the values depend on the arguments. It lacks those from outside.
        self._is_data = dict.fromkeys(map(_storage, arguments), True)
        self._alive = list(arguments)  # so that no storage's address is used again
        self.is_suspended = False

    def depends_on_data(self, tensors: Iterable[Tensor]) -> bool:
        return any(map(self._is_data.get, map(_storage, tensors)))

    def note_results(self, results: list[Tensor], operands: list[Tensor]) -> None:
        """Note the results of a function whose operations this mode has not seen."""
        self._note_storages(results, list(map(_storage, operands)), self.depends_on_data(operands))

    def _note_storages(self, results: list[Tensor], known: Sequence[int], is_data: bool) -> None:
        for storage in map(_storage, results):
            if storage not in known:  # as that of a view is
                self._is_data[storage] = is_data
        self._alive += results

    def note_host_read(self, tensors: list[Tensor]) -> None:
        if self.depends_on_data(tensors):
            self._tape.reads_data = True
            self.note_obstacle(BRANCH)

    def note_write(self, target: Tensor, name: str, is_data: bool) -> None:
        if (storage := _storage(target)) in self._is_data:
            self._is_data[storage] |= is_data
        else:
            self._tape.mutates = True
            self._note_effect(f"the model changes a tensor from outside the step ({name})")

    def note_obstacle(self, reason: str) -> None:
        self._tape.obstacle = self._tape.obstacle or reason

    def _note_effect(self, reason: str) -> None:
        self.note_obstacle(reason)
        if self._blocks_effects:
            raise LoweringError(reason)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch_internals.without_torch_function():
            if self.is_suspended:
                return func(*args, **kwargs)
            if not isinstance(func, torch_internals.OpOverload):
                self._tape.reads_data = True
                self.note_obstacle(f"the model uses {func.__name__}, which has no scalar form")
                return func(*args, **kwargs)
            if is_composite(func):  # It arrives whole only where autograd is skipped.
                with self:
                    return torch_internals.run_composite(func, *args, **kwargs)
            return self._run(func, args, kwargs)

    def _run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run one ATen operation, and note all that is special about it."""
        name, kind, mutates = classify(func)
        if kind is Kind.VIEW:
            self._on_operation(func, args, kwargs, result := func(*args, **kwargs))
            return result
        operands = tensors_in(*args, *kwargs.values())
        storages = list(map(_storage, operands))
        is_data = kind not in (Kind.FRESH, Kind.BLANK) and any(map(self._is_data.get, storages))
        if kind is Kind.RANDOM:
            self._note_effect(f"the model draws random numbers ({name}); is it in training mode?")
        elif kind is Kind.HOST and is_data:
            self.note_host_read(operands)
        if mutates or "batch_norm" in name:
            for target in _written(func, args, kwargs):
                self.note_write(target, name, is_data)

        result = func(*args, **kwargs)
        results = tensors_in(result)
        # `lift_fresh` returns its operand, which is new nevertheless.
        self._note_storages(results, () if kind is Kind.FRESH else storages, is_data)
        if kind is Kind.RANDOM:
            self._tape.draws.append(map_tensors(Tensor.clone, result))
        if not _HALF_PRECISION.isdisjoint([tensor.dtype for tensor in operands + results]):
            self.note_obstacle(
                "the model computes in half precision; kernels take float32 or float64"
            )
        self._on_operation(func, args, kwargs, result)
        return result


def _written(func: Any, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """Return the tensors that an operation writes to."""
    schema = torch_internals.schema_of(func).arguments
    given = {each.name: value for each, value in zip(schema, args, strict=False)} | kwargs
    names = [each.name for each in schema if each.alias_info and each.alias_info.is_write]
    if given.get("training"):  # Batch normalisation does not declare these.
        names += ["running_mean", "running_var"]
    return tensors_in(*[given.get(name) for name in names])


def _storage(tensor: Tensor) -> int:
    try:
        return torch_internals.storage_id(tensor)
    except RuntimeError:  # a sparse tensor, or a wrapper of torch.func
        return id(tensor)
