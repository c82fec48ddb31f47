"""Notices that a call has written to Python objects, which no tape shows.

A model that does so needs its function to be called at every step. The search follows containers,
closures, and the attributes and globals whose names the user's code mentions. It only reads. It
need not be complete, because a tape shows every value that reaches a tensor.
"""

import collections
import functools
import gc
import operator
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_riukf._core import torch_internals
from torch_riukf.backends.cache import Cache

# The functions of these packages are not searched, and their modules hold no model's state.
_LIBRARIES = {"torch", "torch_riukf", "geoopt", "einops"}
_NOT_SEARCHED = _LIBRARIES | sys.stdlib_module_names | {"numpy", "scipy"}
_NO_STATE = {bool, int, float, str, bytes, type(None), torch.dtype, torch.device, torch.Size, Cache}
_CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque, types.CellType)
_WRAPPERS = (types.MethodType, functools.partial, property, staticmethod, classmethod)
_WRAPPERS += (type(functools.cache(abs)), types.MethodWrapperType)  # type: ignore[assignment]
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_WRITES_UNSEEN = {"print", "open", "input", "exec"}
_NOT_IN_A_STEP = {"__init__", "__post_init__", "__repr__", "__setstate__", "__getstate__"}
_NOT_IN_A_STEP |= {"extra_repr", "reset_parameters"}
_MAX_OBJECTS, _MAX_ARRAY_BYTES = 20_000, 2**24


class PythonState:
    """The state of the objects that a function can reach, at the moment when this was made.

    Attributes:
        unseen: names something whose changes cannot be seen, such as a file, if there is any.
        kind: the code and the tensors' shapes, which models that are built alike have in common.
        tensors, modules: those that the search has met.
    """

    def __init__(self, *roots: Any) -> None:
        self.unseen, self.kind = "", list[Any]()
        self.tensors, self.modules = list[Tensor](), list[nn.Module]()
        self._holders: list[Any] = []
        self._variables: list[tuple[Any, str]] = []
        self._buffers: list[Callable[[], bytes]] = []
        self._mentioned: set[str] = set()
        self._waiting: dict[str, list[Any]] = collections.defaultdict(list)
        self._modules: list[dict[str, Any]] = []
        self._stack, seen = [*roots, *torch_internals.global_module_hooks()], dict[int, Any]()
        while self._stack and len(seen) < _MAX_OBJECTS:
            value = self._stack.pop()
            kind: Any = type(value)
            if kind not in _NO_STATE and id(value) not in seen:
                seen[id(value)] = value
                _visitor(kind)(self, value)
        self._objects, self._bytes = self._read()

    def has_changed(self) -> bool:
        objects, data = self._read()
        is_same = len(objects) == len(self._objects) and all(
            map(operator.is_, objects, self._objects)
        )
        return not is_same or data != self._bytes

    def checksum(self) -> int:
        """Return a number that is equal for two states that hold the same objects."""
        return hash((*map(id, self._objects), *self._bytes))

    def _read(self) -> tuple[list[Any], list[bytes]]:
        variables = [scope.get(name) for scope, name in self._variables]
        return gc.get_referents(*self._holders) + variables, [read() for read in self._buffers]

    def _follow(self, items: Iterable[tuple[str, Any]]) -> None:
        """Follow each of these attributes as soon as the user's code mentions its name."""
        for name, value in items:
            if type(value) not in _NO_STATE:
                (self._stack if name in self._mentioned else self._waiting[name]).append(value)

    def _read_variables(self, scope: dict[str, Any], names: Iterable[str]) -> None:
        self._variables += [(scope, name) for name in names]
        self._stack += [scope.get(name) for name in names]

    def tensor(self, value: Tensor) -> None:
        self.tensors.append(value)
        self.kind.append(None if nn.parameter.is_lazy(value) else value.shape)

    def array(self, value: Any) -> None:
        value = np.asarray(value)  # the methods of a subclass may write, or raise
        if value.nbytes <= _MAX_ARRAY_BYTES:
            self._buffers.append(value.tobytes)

    def generator(self, value: Any) -> None:
        # The tape shows the draws from a generator of torch, and the system's has no state.
        if isinstance(value, random.SystemRandom):
            self.unseen = "a source of random numbers"
        elif not isinstance(value, torch.Generator):
            self._buffers.append(functools.partial(pickle.dumps, value))

    def container(self, value: Any) -> None:
        if isinstance(value, types.CellType) or len(value) <= _MAX_OBJECTS:
            self.wrapper(value)

    def wrapper(self, value: Any) -> None:
        self._holders.append(value)
        self._stack += gc.get_referents(value)

    def builtin(self, value: Any) -> None:
        if not isinstance(value.__self__, types.ModuleType):
            self._stack.append(value.__self__)
        elif value.__name__ in _WRITES_UNSEEN:
            self.unseen = f"a call of {value.__name__}"

    def function(self, value: types.FunctionType) -> None:
        """Follow what a function holds and, if it is the user's, what its code mentions."""
        self._stack += [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
        if _is_searched(value.__globals__.get("__name__")):
            self._holders.append(value)
            self._stack.append(vars(value))
            self.kind.append(value.__code__)
            names = _names_in(value.__code__)
            self._read_variables(value.__globals__, names)
            if unseen := _WRITES_UNSEEN & names - value.__globals__.keys():
                self.unseen = f"a call of {min(unseen)}"
            for name in (new := names - self._mentioned):
                self._stack += self._waiting.pop(name, ())
            self._mentioned |= new
            for scope in self._modules:
                self._read_variables(scope, new & scope.keys())

    def module(self, value: types.ModuleType) -> None:
        if value.__name__.partition(".")[0] not in _LIBRARIES:
            self._modules.append(vars(value))
            self._read_variables(vars(value), self._mentioned & vars(value).keys())

    def cls(self, value: type) -> None:
        """Follow a user's class. Python or a library calls some methods with no mention of them."""
        own, inherited = _own_bases(value)
        for base in own:
            self._holders += gc.get_referents(vars(base))
            self._follow(vars(base).items())
            is_framework = base.__module__.startswith(("lightning", "pytorch_lightning"))
            called = [
                k for k in vars(base) if (k in inherited or k[:2] == "__") and not is_framework
            ]
            members = [vars(base)[name] for name in called if name not in _NOT_IN_A_STEP]
            self._stack += [each for each in members if isinstance(each, types.FunctionType)]

    def iterator(self, value: Any) -> None:
        self.unseen = f"an object of type {type(value).__qualname__}"

    def instance(self, value: Any) -> None:
        """Follow an object's attributes: all of a library's object, and the mentioned ones else."""
        kind: Any = type(value)
        attributes = vars(value) if kind.__dictoffset__ else {}
        self._holders += [value, attributes]
        self._stack.append(kind)
        items = [*attributes.items(), *[(k, getattr(value, k, None)) for k in _slots_of(kind)]]
        if isinstance(value, nn.Module):
            members, items = torch_internals.split_module_attributes(attributes)
            self._stack += members
            self.modules.append(value)
        if kind.__module__.partition(".")[0] in _LIBRARIES:
            self._stack += [item for _, item in items]
            return
        # A library's code may read the functions, or append to the containers, of a user's object.
        self._stack += [item for _, item in items if callable(item)]
        self._holders += [v for _, v in items if isinstance(v, list | dict | collections.deque)][
            :64
        ]
        self._follow(items)


@functools.lru_cache(maxsize=1024)
def _visitor(kind: type) -> Callable[[PythonState, Any], None]:
    """Return the method of `PythonState` that searches an object of this type."""
    visitors: list[tuple[Any, Callable[[PythonState, Any], None]]] = [
        (Tensor, PythonState.tensor),
        (np.ndarray, PythonState.array),
        (_GENERATORS, PythonState.generator),
        (_CONTAINERS, PythonState.container),
        (_WRAPPERS, PythonState.wrapper),
        (types.BuiltinFunctionType, PythonState.builtin),
        (types.FunctionType, PythonState.function),
        (types.ModuleType, PythonState.module),
        (type, PythonState.cls),
        (Iterator, PythonState.iterator),  # which a file is too
    ]
    return next((each for kinds, each in visitors if issubclass(kind, kinds)), PythonState.instance)


def _is_searched(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _NOT_SEARCHED


@functools.lru_cache(maxsize=1024)
def _own_bases(kind: type) -> tuple[list[type], set[str]]:
    """Return the user's classes among the bases of `kind`, and the names that the others define."""
    own = [base for base in kind.__mro__ if _is_searched(base.__module__)]
    return own, {name for base in kind.__mro__ if base not in own for name in vars(base)}


@functools.lru_cache(maxsize=1024)
def _slots_of(kind: type) -> list[str]:
    members = [pair for base in kind.__mro__ for pair in vars(base).items()]
    return [k for k, v in members if isinstance(v, types.MemberDescriptorType) and k[:2] != "__"]


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> frozenset[str]:
    """Return the names of the globals and attributes that the code mentions."""
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return frozenset(code.co_names).union(*inner)
