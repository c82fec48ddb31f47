"""The `compile` back end: the loop of `eager`, around a step under `torch.compile`."""

import itertools
import types
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.tree import map_tensors
from torch_riukf.backends import eager
from torch_riukf.backends.cache import Cache
from torch_riukf.backends.problem import Problem, Step

_serial_numbers = itertools.count()


def run(problem: Problem, cache: Cache) -> tuple[Any, Any]:
    """Run the loop with a compiled step, which is kept in the model's `cache`."""
    if (compiled := cache.get("compiled")) is None:
        # Dynamo caches by code object and limits each one's graphs, so every model gets its own.
        name = f"step_{next(_serial_numbers)}"
        own_copy = types.FunctionType(_call.__code__.replace(co_name=name), globals(), name)
        compiled = cache.put("compiled", torch.compile(own_copy, fullgraph=True, dynamic=False))

    def step(carry: Any, sample: Any) -> tuple[Any, Any]:
        return compiled(problem.step, *map_tensors(_dense, (carry, sample)))

    # The first step runs as it is. It raises a model's errors in plain words, and its carry has
    # the autograd flags that all later ones have, so that one graph serves them all.
    steps = itertools.chain([problem.step], itertools.repeat(step))
    with torch_internals.recompile_limit(64):
        return eager.run(problem._replace(step=lambda *arguments: next(steps)(*arguments)))


def _call(step: Step, carry: Any, sample: Any) -> tuple[Any, Any]:
    return step(carry, sample)


def _dense(tensor: Tensor) -> Tensor:
    """Copy a tensor to standard strides and no base, because a compiled graph is tied to both."""
    return tensor.clone(memory_format=torch.contiguous_format)
