"""Checks that a user's function treats each filter as it would treat that filter alone.

A kernel is traced for one filter, so it is right only for such a function. The checks compare the
tape of the real batch with that of its last filter, and call none of the user's functions.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.errors import LoweringError
from torch_riukf._core.tree import flatten, map_tensors, tensors_in
from torch_riukf.backends.tape.recording import record
from torch_riukf.backends.tape.tape import Tape, TapedOperation, Token

BATCHED_TENSOR = "may capture a batched tensor; pass values that differ per filter through u"

# These take sizes, and give every filter the same values.
_UNIFORM = {"view", "reshape", "unsafe_view", "expand", "broadcast_to", "repeat", "tile"}
_UNIFORM |= {"unflatten", "squeeze", "unsqueeze", "transpose", "permute", "clone", "contiguous"}
_UNIFORM |= {f"{new}{name}" for new in ("", "new_") for name in ("zeros", "ones", "full", "empty")}


def last_filter(tree: Any, batch: tuple[int, ...], has_points: bool = False) -> Any:
    """Cut the tensors of a call's arguments or results down to the last filter of the batch."""
    index = (slice(None),) * has_points + (slice(-1, None),) * len(batch)
    axes = slice(has_points, has_points + len(batch))
    return map_tensors(lambda t: t[index] if t.shape[axes] == batch else t, tree)


def check_call(
    whole: Tape, alone: Tape, arguments: Any, points: Any, batch: tuple[int, ...]
) -> None:
    """Raise `LoweringError` unless the tape of the last filter `alone` does what `whole` does."""
    if arguments or points:
        with torch.no_grad():
            # The filters often begin alike, which would hide any mixing.
            arguments, points = map_tensors(_perturbed, (arguments, points))
            _compare_results(whole, alone, arguments, points, batch)
    if _settings(whole) != _settings(alone):
        raise LoweringError(f"the model uses the size of the batch, so it {BATCHED_TENSOR}")


def _compare_results(
    whole: Tape, alone: Tape, arguments: Any, points: Any, batch: tuple[int, ...]
) -> None:
    cut = last_filter(arguments, batch), last_filter(points, batch, True)
    pairs: list[tuple[Tensor, Tensor]] = []
    with contextlib.suppress(RuntimeError):  # such as a matrix that is no longer definite
        single = flatten(alone.replay(map_tensors(Tensor.clone, cut)))[0]
        together = flatten(last_filter(whole.replay((arguments, points)), batch, bool(points)))[0]
        pairs = [pair for pair in zip(together, single, strict=True) if pair[0].is_floating_point()]
    if not all(first.shape == second.shape and _is_close(first, second) for first, second in pairs):
        raise LoweringError(
            "the model mixes the filters of a batch, as x.norm() or x.sum() does, or uses their "
            "number; reduce over the last axes only, and pass per-filter values through u"
        )


def _is_close(first: Tensor, second: Tensor) -> bool:
    first, second = first.nan_to_num(0, 0, 0), second.nan_to_num(0, 0, 0)
    slack = torch.finfo(first.dtype).eps ** (1 / 3)
    return not first.numel() or bool((first - second).abs().max() <= slack * second.abs().max())


def _perturbed(tensor: Tensor) -> Tensor:
    return tensor + 0.03 * (tensor + 0.1) * _wave(tensor) if tensor.is_floating_point() else tensor


def _wave(like: Any) -> Tensor:
    """Return fixed numbers from −1 to 1 that look random, with the layout of `like`."""
    shape = torch.Size(like.shape)
    steps = torch.arange(shape.numel(), device=like.device) % 1009
    return (2.4 * steps.to(like.dtype) + 1).sin().reshape(shape)


def _settings(tape: Tape) -> set[Any]:
    """Return the functions of a tape with those of their plain arguments that are no batch sizes.

    This finds a table with a row for each filter, even while its rows are equal or unused.
    """
    found: set[Any] = {constant.token for constant in tape.constants}
    for operation in tape.operations:
        name, is_aten = _name(operation), isinstance(operation.function, torch_internals.OpOverload)
        if name in _UNIFORM or (name == "arange" and _only_indexes_data(operation, tape)):
            continue
        plain = () if operation.reads_data else tuple(_plain((operation.args, operation.kwargs)))
        if plain or not is_aten:  # torch chooses among its own operations by the shapes
            found.add((name, plain))
    return found


def _name(operation: TapedOperation) -> str:
    return getattr(operation.function, "__name__", "").partition(".")[0].strip("_")


def _plain(token: Token) -> Iterator[Any]:
    """Yield the whole numbers and the arrays in a token."""
    if isinstance(token, tuple):
        if token and token[0] is int:
            yield token[1]
        else:
            yield from [leaf for item in token for leaf in _plain(item)]
    elif isinstance(token, bytes):
        yield token


def _only_indexes_data(source: TapedOperation, tape: Tape) -> bool:
    """Whether a range, with or without new axes, serves only as in `x[torch.arange(len(x)), k]`."""

    def uses(token: Token) -> bool:
        if isinstance(token, tuple):
            return bool(token) and token[0] is not int and any(map(uses, token))
        return type(token) is int and token == source.first_result

    def indexes(user: TapedOperation) -> bool:
        if user.reads_data:
            return _name(user) in ("getitem", "setitem")
        reshapes = _name(user) in (*_UNIFORM, "getitem") and uses(user.args[0])
        return reshapes and _only_indexes_data(user, tape)

    return all(indexes(each) for each in tape.operations if uses((each.args, each.kwargs)))


def check_custom_backward(tape: Tape) -> list[Any]:
    """Check the backward passes of a tape's `autograd.Function`s, and return a key for them.

    Each must give the sum of what it gives for parts of its gradient, as a kernel adds them up.
    """
    key: list[Any] = []
    for node, is_on_data in tape.custom_nodes:
        seeds = [1e3 * _wave(layout) for layout in torch_internals.gradient_layouts(node)]
        parts = [_odd_rows(seed) if is_on_data else seed / 1e6 for seed in seeds]
        with torch.no_grad():
            total, backward = record(node.apply, tuple(map(Tensor.clone, seeds)), is_extra=True)
            second = node.apply(*[seed - part for seed, part in zip(seeds, parts, strict=True)])
            sums = map(torch.add, tensors_in(node.apply(*parts)), tensors_in(second))
        if backward.obstacle or not all(map(_is_close, sums, tensors_in(total))):
            raise LoweringError(
                f"the backward pass {type(node).__name__} does not treat the filters of a batch "
                "apart, as clipping by a norm does not; use backend='staged'"
            )
        key += (*backward.operations, *[constant.token for constant in backward.constants])
    return key


def _odd_rows(tensor: Tensor) -> Tensor:
    rows = torch.arange(tensor.shape[:-1].numel(), device=tensor.device) % 2
    return tensor * rows.reshape(*tensor.shape[:-1], *(1,) * min(tensor.ndim, 1))
