"""A key that changes whenever something that a step can reach has changed.

The walk follows attributes, containers, closures and the globals that code names. It trusts the
code of torch, NumPy and this library to have no state of its own. A tensor counts by its layout
and its place in the walk, and not by its values, so training changes no key.
"""

import abc
import builtins
import collections
import dis
import enum
import functools
import logging
import operator
import pathlib
import random
import sys
import types
import typing
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_riukf._core import torch_internals
from torch_riukf._core.hints import UserCode
from torch_riukf.backends.cache import Cache

# Their functions depend on their arguments alone. Random numbers from torch are dealt with apart.
_CLOSED = {"torch", "torch_riukf", "geoopt", "einops", "math", "cmath", "operator", "_operator"}
_CLOSED |= {"builtins", "functools", "_functools", "itertools", "collections", "typing", "abc"}
_CLOSED |= {"dataclasses", "contextlib", "copy", "warnings", "_warnings", "enum", "numbers"}
_TRUSTED = _CLOSED | {"numpy", "scipy", "types", "argparse"}
_IMPURE = {id(open), id(input), id(print), id(eval), id(exec), id(globals), id(__import__)}
_REFLECTION = {"getattr", "vars", "__dict__", "attrgetter", "asdict", "astuple", "__getattr__"}

_PLAIN = {bool, int, str, bytes, type(None), type(...), torch.dtype, torch.device, torch.Size}
_PLAIN |= {range, object, torch.layout, torch.memory_format, np.ufunc}
_VALUES = (enum.Enum, np.dtype, pathlib.PurePath, logging.Logger, types.CodeType)
_SEQUENCES = (tuple, list, set, frozenset, collections.deque)
RANDOM_SOURCES = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_hooks_of = operator.itemgetter(*_HOOKS)
_members_of = operator.itemgetter("_modules", "_parameters", "_buffers")
_global_hooks_of = operator.attrgetter(*[f"_global{name}" for name in _HOOKS])
_MODULE_INTERNALS = frozenset(vars(nn.Module())) - {"training"}
_MOST_TOKENS, _MOST_ARRAY_BYTES = 50_000, 2**24


class Fingerprint(NamedTuple):
    """The key of some objects, and the tensors and mutable values that they reach.

    `key` is None if the walk met an `obstacle`, whose state it can neither see nor put back.
    """

    key: tuple[Any, ...] | None
    tensors: list[Tensor]
    mutable: list[Any]  # containers, objects, arrays and sources of random numbers
    obstacle: str = ""
    is_complete: bool = False  # whether it has left out no attribute of an object


class _Obstacle(Exception):
    pass


def fingerprint(*roots: Any) -> Fingerprint:
    """Walk all that `roots` can reach, and return its fingerprint."""
    return _Walk(skips_user_calls=False).of(roots)


def structure(*roots: Any) -> Fingerprint:
    """Return the fingerprint of `roots`, without looking into `UserCode`."""
    return _Walk(skips_user_calls=True).of(roots)


class _Walk:
    """One walk over Python objects, which collects the tokens of a key."""

    def __init__(self, skips_user_calls: bool) -> None:
        self.skips_user_calls = skips_user_calls
        self.tokens: list[Any] = []
        self.tensors: list[Tensor] = []
        self.mutable: list[Any] = []
        self.seen: dict[int, tuple[int, Any]] = {}  # holds each value, so that no id is reused
        self.storages: dict[int, int] = {}
        self.names: set[str] = set()  # that the user's code mentions
        self.waiting: list[tuple[str, Any]] = []  # attributes that count once they are mentioned
        self.put_off: set[str] = set()  # the names of those that belong to an instance
        self.own_names: set[str] = set()  # of the user's, which `getattr` can reach unmentioned

    def of(self, roots: tuple[Any, ...]) -> Fingerprint:
        try:
            self.visit(roots)
            if any(hooks := _global_hooks_of(nn.modules.module)):
                self.visit([list(each.values()) for each in hooks])
            while named := self._now_mentioned():
                self.visit_items(named)
        except _Obstacle as obstacle:
            return Fingerprint(None, self.tensors, self.mutable, str(obstacle))
        except Exception as error:  # such as a lazy parameter, or a very deep structure
            return Fingerprint(None, self.tensors, self.mutable, f"something unreadable ({error})")
        is_complete = self.put_off <= self.names
        return Fingerprint(tuple(self.tokens), self.tensors, self.mutable, "", is_complete)

    def _now_mentioned(self) -> list[tuple[str, Any]]:
        if not _REFLECTION.isdisjoint(self.names):
            self.names |= self.own_names
        waiting = self.waiting
        self.waiting = [pair for pair in waiting if pair[0] not in self.names]
        return [pair for pair in waiting if pair[0] in self.names]

    def wait(self, items: list[tuple[str, Any]], is_trusted: bool = False) -> None:
        self.waiting += items
        self.own_names.update([] if is_trusted else [name for name, _ in items])

    def visit_items(self, items: Iterable[tuple[Any, Any]]) -> None:
        tokens = self.tokens
        for name, value in items:
            if (kind := type(value)) in _PLAIN:
                tokens += (name, kind, value)
            else:
                tokens.append(name)
                self.visit(value)

    def visit(self, value: Any) -> None:
        kind: Any = type(value)
        tokens = self.tokens
        if kind in _PLAIN:
            tokens += (kind, value)
        elif kind is float:
            tokens.append(value.hex())
        elif id(value) in self.seen:
            tokens += ("again", self.seen[id(value)][0])
        elif len(tokens) > _MOST_TOKENS:
            raise _Obstacle("too many Python objects to check on each call")
        elif kind is not Cache:
            self.seen[id(value)] = len(self.seen), value
            tokens.append(kind)
            _visitor(kind)(self, value)

    def tensor(self, value: Tensor) -> None:
        storage = self.storages.setdefault(torch_internals.storage_id(value), len(self.storages))
        layout = storage, value.storage_offset(), value.shape, value.stride()
        self.tokens += (*layout, value.dtype, value.device, value.requires_grad)
        self.tensors.append(value)
        if attributes := vars(value):
            self.visit_items(attributes.items())

    def array(self, value: Any) -> None:
        if value.dtype.hasobject or value.nbytes > _MOST_ARRAY_BYTES:
            raise _Obstacle(f"a NumPy array {value.shape} of {value.dtype}")
        self.tokens += (value.shape, value.dtype, value.tobytes())
        self.mutable.append(value)

    def sequence(self, value: Any) -> None:
        self.tokens.append(len(value))
        self.mutable.append(value)
        self.visit_items(enumerate(value))
        if _own_bases(value.__class__):
            self.instance(value)

    def mapping(self, value: dict[Any, Any]) -> None:
        self.tokens.append(len(value))
        self.mutable.append(value)
        self.visit_items(value.items())
        if type(value) is not dict and hasattr(value, "__dict__"):
            self.instance(value)

    def cell(self, value: types.CellType) -> None:
        self.mutable.append(value)
        self.visit(value.cell_contents)

    def function(self, value: types.FunctionType) -> None:
        self.tokens.append(value.__code__)
        if _package(value.__globals__.get("__name__")) not in _TRUSTED:
            names, read, imported = _names_in(value.__code__)
            self.names |= names
            scope = value.__globals__
            self.mutable += [Global(scope, name) for name in read]
            self.visit_items([(n, scope.get(n, getattr(builtins, n, None))) for n in read])
            self.visit_items([(name, sys.modules.get(name, iter(()))) for name in imported])
        held = (value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value) or None)
        self.visit_items(enumerate(held))

    def builtin(self, value: Any) -> None:
        owner = getattr(value, "__self__", None)
        self.tokens.append(value.__qualname__)
        if owner is not None and not isinstance(owner, types.ModuleType):
            self.visit(owner)
        elif _package(_module_of(value)) not in _TRUSTED or id(value) in _IMPURE:
            raise _Obstacle(f"a call of {value.__qualname__}")
        else:
            self.tokens.append(value)

    def module(self, value: types.ModuleType) -> None:
        self.tokens.append(value)
        if _package(value.__name__) not in _CLOSED:
            self.mutable.append(value)
            items = [pair for pair in vars(value).items() if pair[0][:2] != "__"]
            self.wait(items, _package(value.__name__) in _TRUSTED)

    def cls(self, value: type) -> None:
        self.tokens.append(value)
        for base, inherited in _own_bases(value):
            self.mutable.append(base)
            for name, member in vars(base).items():
                if name[:2] == "__" and not isinstance(member, types.FunctionType):
                    continue
                if name in inherited or name[:2] == "__":
                    # Python or a library calls these, with no mention in the user's code.
                    self.visit_items([] if name in _NEVER_IN_A_STEP else [(name, member)])
                elif not isinstance(member, _DESCRIPTORS):
                    self.wait([(name, member)])

    def instance(self, value: Any) -> None:
        kind: Any = type(value)
        attributes = getattr(value, "__dict__", {})
        self.mutable.append(value)
        if isinstance(value, nn.Module):
            items = [pair for pair in attributes.items() if pair[0] not in _MODULE_INTERNALS]
            self.mutable += (members := _members_of(attributes))
            for each in members:
                items += each.items()
            if any(hooks := _hooks_of(attributes)):
                items.append(("hooks", [[*each.values()] for each in hooks]))
        else:
            items = list(attributes.items())
        for name in slots_of(kind):
            items.append((name, getattr(value, name, None)))
        if self.skips_user_calls and isinstance(value, UserCode):
            # The recorded calls hold the owner, and so keep its id from reuse.
            items = [(name, id(item) if name == "owner" else item) for name, item in items]
        if own := _own_bases(kind):
            self.visit(kind)
        if own and _has_only_own_readers(kind):
            # A user's object may hold much that its step never touches, such as a trainer.
            inherited = own[0][1]
            later = {
                n: v for n, v in items if not (isinstance(v, _ALWAYS_VISITED) or n in inherited)
            }
            items = [pair for pair in items if pair[0] not in later]
            self.wait(list(later.items()))
            self.put_off.update(later)
        self.visit_items(items)


class Global(NamedTuple):
    """A global variable that a user's function reads or writes."""

    scope: dict[str, Any]
    name: str


_ALWAYS_VISITED = (Tensor, nn.Module, int, float, str, tuple, type(None))
_DESCRIPTORS = (types.MemberDescriptorType, types.GetSetDescriptorType, type(vars(Global)["name"]))
_NEVER_IN_A_STEP = {"__init__", "__post_init__", "__repr__", "__setstate__", "__getstate__"}
_NEVER_IN_A_STEP |= {"extra_repr", "reset_parameters", "_abc_impl"}


def _parts(*names: str) -> Callable[[_Walk, Any], None]:
    return lambda walk, value: walk.visit([getattr(value, name, None) for name in names])


def _refuse(walk: _Walk, value: Any) -> None:
    raise _Obstacle(f"an object of type {type(value).__qualname__}")


@functools.lru_cache(maxsize=1024)
def _visitor(kind: type) -> Callable[[_Walk, Any], None]:
    descriptors = (types.MethodDescriptorType, types.WrapperDescriptorType)
    visitors: list[tuple[Any, Callable[[_Walk, Any], None]]] = [
        (Tensor, _Walk.tensor),
        (np.ndarray | np.generic, _Walk.array),
        ((*_VALUES, *descriptors, int, float, complex), lambda walk, v: walk.tokens.append(v)),
        (RANDOM_SOURCES, lambda walk, value: walk.mutable.append(value)),
        (_SEQUENCES, _Walk.sequence),
        (dict, _Walk.mapping),
        (types.FunctionType, _Walk.function),
        (types.CellType, _Walk.cell),
        (types.BuiltinFunctionType, _Walk.builtin),
        (types.ModuleType, _Walk.module),
        (type, _Walk.cls),
        (slice, _parts("start", "stop", "step")),
        ((types.MethodType, staticmethod, classmethod), _parts("__func__", "__self__")),
        ((property, functools.cached_property), _parts("fget", "fset", "func")),
        (functools.partial, _parts("func", "args", "keywords")),
        ((type(functools.cache(abs)), type(np.sum)), _parts("__wrapped__")),
    ]
    for kinds, visitor in visitors:
        if issubclass(kind, kinds):
            return visitor
    # An object that is written in C can have state that no attribute shows.
    in_python = all(base is object or _is_plain_class(base) for base in kind.__mro__)
    return _Walk.instance if in_python or kind is types.SimpleNamespace else _refuse


def _is_plain_class(kind: type) -> bool:
    return "__dict__" in vars(kind) or "__slots__" in vars(kind) or _adds_nothing(kind)


def _adds_nothing(kind: type) -> bool:
    return kind.__basicsize__ == kind.__base__.__basicsize__  # type: ignore[union-attr]


@functools.lru_cache(maxsize=1024)
def slots_of(kind: type) -> list[str]:
    members = [pair for base in kind.__mro__ for pair in vars(base).items()]
    return [k for k, v in members if isinstance(v, types.MemberDescriptorType) and k[:2] != "__"]


@functools.lru_cache(maxsize=1024)
def _own_bases(kind: type) -> list[tuple[type, frozenset[str]]]:
    """The classes of `kind` that are not trusted, each with the names that the others define."""
    trusted = [base for base in kind.__mro__ if _package(base.__module__) in _TRUSTED]
    inherited = frozenset(name for base in trusted for name in vars(base))
    frameworks = ("lightning", "pytorch_lightning")
    own = [b for b in kind.__mro__ if b not in trusted and _package(b.__module__) not in frameworks]
    return [(base, inherited) for base in own]


@functools.lru_cache(maxsize=1024)
def _has_only_own_readers(kind: type) -> bool:
    """Whether no library's code, which the walk does not read, knows an instance's attributes."""
    trusted = {base for base in kind.__mro__ if _package(base.__module__) in _TRUSTED}
    return trusted <= {object, abc.ABC, typing.Generic, typing.Protocol, nn.Module}


def _package(name: str | None) -> str:
    return (name or "").partition(".")[0]


def _module_of(function: Any) -> str | None:
    return function.__module__ or getattr(function.__self__, "__name__", "torch")


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[set[str], list[str], list[str]]:
    """Every name and text that the code mentions, the globals that it uses, and its imports."""
    instructions = list(dis.get_instructions(code))
    names = {*code.co_names, *[each for each in code.co_consts if isinstance(each, str)]}
    used = [each.argval for each in instructions if each.opname.endswith("_GLOBAL")]
    imported = [each.argval for each in instructions if each.opname == "IMPORT_NAME"]
    names.update(part for name in imported for part in name.split("."))
    for inner in [each for each in code.co_consts if isinstance(each, types.CodeType)]:
        more = _names_in(inner)
        names, used, imported = names | more[0], used + more[1], imported + more[2]
    return names, list(dict.fromkeys(used)), imported
