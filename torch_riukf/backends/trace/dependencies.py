"""Which results of a step depend on which of its sources, in autograd's graph.

A kernel computes every gradient. Autograd gives None for a source that the loss does not depend on,
and an optimiser leaves such a parameter alone. A set of sources is held as the bits of a number.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


def dependencies(results: Sequence[Tensor], sources: Sequence[Tensor]) -> list[int]:
    """Return for each result the set of the sources from which it takes a gradient."""
    found: dict[Any, int] = {None: 0}
    for place, source in enumerate(sources):
        if source.requires_grad:
            node = _node(source)
            found[node] = found.get(node, 0) | 1 << place
    roots: list[Any] = [_node(result) if result.requires_grad else None for result in results]
    stack = list(roots)
    while stack:
        if (node := stack[-1]) in found:
            stack.pop()
        elif missing := [earlier for earlier, _ in node.next_functions if earlier not in found]:
            stack += missing
        else:
            found[node] = union([found[earlier] for earlier, _ in node.next_functions])
    return [found[root] for root in roots]


def union(sets: Sequence[int]) -> int:
    total = 0
    for each in sets:
        total |= each
    return total


def as_set(flags: Sequence[Any]) -> int:
    """Return the set of the places at which `flags` is true."""
    return sum([1 << place for place, flag in enumerate(flags) if flag])


def _node(tensor: Tensor) -> Any:
    return torch.autograd.graph.get_gradient_edge(tensor).node


class LoopDependencies(NamedTuple):
    """The `dependencies` of a loop's step. Its results and sources both begin with the carry."""

    of_results: list[int]
    carried: int

    def differentiable_results(self, sources: int, steps: int) -> int:
        """Return the results that need a gradient within `steps` steps, if these `sources` do."""
        carry, results = (1 << self.carried) - 1, 0
        for _ in range(min(steps, self.carried + 1)):
            before, results = results, as_set([each & sources for each in self.of_results])
            sources |= results & carry
            if results == before:
                break
        return results

    def reached_sources(self, results: int, steps: int) -> int:
        """Return the sources that the gradients of these `results` reach within `steps` steps."""
        carry, sources = (1 << self.carried) - 1, 0
        for _ in range(min(steps, self.carried + 1)):
            reached = [each for k, each in enumerate(self.of_results) if results >> k & 1]
            before, sources = sources, union(reached)
            results |= sources & carry
            if sources == before:
                break
        return sources
