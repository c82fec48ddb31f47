"""Tensors nested in tuples, lists and dicts.

torch's own pytree would serve, but costs more than a short fused run, and takes None for a leaf.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

from torch import Tensor

Structure = Any
"""Nested tuples that say how to put a tree back together. They compare by value."""


def flatten(tree: Any) -> tuple[list[Tensor], Structure]:
    """Return the tensors of a tree in order, and the structure that `unflatten` needs."""
    tensors: list[Tensor] = []
    return tensors, _take_apart(tree, tensors)


def unflatten(tensors: Iterable[Any], structure: Structure) -> Any:
    """Build a tree from its tensors and the structure that `flatten` gave."""
    return _put_together(iter(tensors), structure)


def tensors_in(*values: Any) -> list[Tensor]:
    """List the tensors among the arguments or results of a torch function. It skips dicts."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(*value)
    return found


def map_tensors(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply `function` to the matching tensors of trees that have one structure."""
    parts = [flatten(tree) for tree in trees]
    columns = zip(*[tensors for tensors, _ in parts], strict=True)
    return unflatten([function(*column) for column in columns], parts[0][1])


def _take_apart(tree: Any, tensors: list[Tensor]) -> Structure:
    """Append the tree's tensors to `tensors`, and return its structure."""
    if tree is None:
        return None, None
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return None
    if isinstance(tree, dict):
        return dict, tuple([_take_apart(value, tensors) for value in tree.values()]), tuple(tree)
    if isinstance(tree, tuple | list):
        # A subclass may compute its items from others that it stores.
        items = tuple.__iter__(cast(Any, tree)) if hasattr(tree, "has_lazy_items") else tree
        return type(tree), tuple([_take_apart(item, tensors) for item in items])
    return None, tree


def _put_together(tensors: Iterator[Any], structure: Structure) -> Any:
    """Build the tree that `structure` describes, with the next of `tensors` at each leaf."""
    if structure is None:
        return next(tensors)
    kind, content = structure[:2]
    if kind is None:
        return content
    items = [next(tensors) if part is None else _put_together(tensors, part) for part in content]
    if kind is list:
        return items
    if kind is dict:
        return dict(zip(structure[2], items, strict=True))
    return kind(*items) if hasattr(kind, "_fields") else kind(items)
