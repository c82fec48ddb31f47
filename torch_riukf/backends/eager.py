"""The `eager` back end: a Python loop."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_riukf._core.tree import flatten, unflatten
from torch_riukf.backends.problem import Problem

# Steps are unbound and stacked in chunks, so that a long run holds few small tensors.
_CHUNK = 256


def run(problem: Problem) -> tuple[Any, Any]:
    """Run the loop, and return the last carry and the stacked outputs."""
    tensors, layout = flatten(problem.inputs)
    order = reversed if problem.reverse else iter
    carry, chunks = problem.carry, []
    for chunk in order(list(_chunks(tensors, problem.length))):
        rows = []
        for sample in order(_samples(*chunk)):
            carry, outputs = problem.step(carry, unflatten(sample, layout))
            row, structure = flatten(outputs)
            rows.append(row)
        chunks.append([torch.stack(column) for column in zip(*order(rows), strict=True)])
    if len(chunks) == 1:
        return carry, unflatten(chunks[0], structure)
    return carry, unflatten(map(torch.cat, zip(*order(chunks), strict=True)), structure)


def run_flat(problem: Problem, steps: Any) -> tuple[Any, Any]:
    """Run the loop with `steps` in place of the problem's step. They take lists of tensors."""
    carry, inputs = flatten(problem.carry)[0], flatten(problem.inputs)[0]
    return steps.flat.as_trees(*run(problem._replace(step=steps, carry=carry, inputs=inputs)))


def _chunks(tensors: list[Tensor], length: int) -> Iterator[tuple[list[Tensor], int]]:
    """Split the inputs along time, and yield each piece with its number of steps."""
    pieces = [tensor.split(_CHUNK) for tensor in tensors]
    for index, start in enumerate(range(0, length, _CHUNK)):
        yield [piece[index] for piece in pieces], min(_CHUNK, length - start)


def _samples(tensors: list[Tensor], count: int) -> list[tuple[Tensor, ...]]:
    return list(zip(*[tensor.unbind() for tensor in tensors], strict=True)) or [()] * count
