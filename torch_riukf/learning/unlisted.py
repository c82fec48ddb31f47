"""Warns of parameters that a model uses, but that no optimiser and no checkpoint will get."""

import warnings
from typing import Any

from torch import nn

from torch_riukf.backends.tape.python_state import PythonState


def warn_of_unlisted_parameters(model: nn.Module, *others: Any) -> None:
    """Look behind the plain functions and methods that `model` holds, and behind `others`."""
    modules = set(map(id, model.modules()))
    functions = [
        value
        for value in (*others, *[v for module in model.modules() for v in vars(module).values()])
        if callable(value) and id(value) not in modules
        if id(getattr(value, "__self__", value)) not in modules
    ]
    listed = set(map(id, model.parameters()))
    state = PythonState(*functions)
    names = {
        id(p): f"{type(m).__name__}.{n}"
        for m in state.modules
        for n, p in m.named_parameters(recurse=False)
    }
    unlisted = [
        names.get(id(tensor), f"a parameter {tuple(tensor.shape)}")
        for tensor in state.tensors
        if isinstance(tensor, nn.Parameter) and tensor.requires_grad and id(tensor) not in listed
    ]
    if unlisted:
        shown = ", ".join(sorted(unlisted)[:6]) + (", …" if len(unlisted) > 6 else "")
        warnings.warn(
            f"these parameters are neither trained nor saved, because a plain function or a method "
            f"hides them: {shown}. Give the nn.Module itself as f, h, noise, encoder or belief, or "
            "call requires_grad_(False) on them",
            stacklevel=3,
        )


def check_has_parameters(model: nn.Module) -> None:
    if not any(each.requires_grad for each in model.parameters()):
        raise ValueError(
            "there is nothing to learn: parameters belong to an nn.Module given as f, h, "
            "noise, encoder or belief, and a plain function hides those it captures"
        )
