"""Whether two manifolds are the same space."""

from typing import Any

from torch import nn

from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.product import Product

_MODULE_STATE = frozenset(vars(nn.Module()))


def same_geometry(a: Manifold, b: Manifold) -> bool:
    """True if `a` and `b` surely have the same points and the same coordinates.

    No tensor is read, so this runs under any tracer or compiler. A tensor, such as a scale that
    may yet be learned, therefore counts as the same only if the two manifolds share it.
    """
    return _same(a, b)


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if type(a) is Product:
        return _same(list(a.factors.values()), list(b.factors.values()))
    if isinstance(a, nn.Module):
        return _same(_settings(a), _settings(b))
    if isinstance(a, dict):
        return list(a) == list(b) and _same(list(a.values()), list(b.values()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all([_same(p, q) for p, q in zip(a, b, strict=True)])  # noqa: C419
    return isinstance(a, int | float | str) and a == b


def _settings(module: nn.Module) -> dict[str, Any]:
    held = ("_parameters", "_buffers", "_modules")
    state = module.__dict__
    return {key: state[key] for key in state if key in held or key not in _MODULE_STATE}
