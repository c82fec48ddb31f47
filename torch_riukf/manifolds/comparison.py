"""The test of whether two manifolds are the same space."""

from typing import Any

from torch import nn

from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.product import Product

_NN_MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))


def same_geometry(a: Manifold, b: Manifold) -> bool:
    """Return True if `a` and `b` are certain to have the same points and coordinates.

    No tensor is read, so this runs under any tracer or compiler. A tensor, such as a scale that
    may yet be learned, therefore counts as the same only if the two manifolds share it.
    """
    return _equal(a, b)


def _equal(a: Any, b: Any) -> bool:
    """Compare modules, containers and plain values recursively, and tensors by identity."""
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if type(a) is Product:
        return _equal(list(a.factors.values()), list(b.factors.values()))
    if isinstance(a, nn.Module):
        return _equal(_settings(a), _settings(b))
    if isinstance(a, dict):
        return list(a) == list(b) and _equal(list(a.values()), list(b.values()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all([_equal(p, q) for p, q in zip(a, b, strict=True)])  # noqa: C419
    return isinstance(a, int | float | str) and a == b


def _settings(module: nn.Module) -> dict[str, Any]:
    """Return the attributes of `module` without those that `nn.Module` uses for itself.

    Its parameters, buffers and submodules are included.
    """
    containers = ("_parameters", "_buffers", "_modules")
    state = module.__dict__
    return {
        key: state[key] for key in state if key in containers or key not in _NN_MODULE_ATTRIBUTES
    }
