"""The fields of the C structs that hold an exported filter's belief, measurements and inputs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf.backends.targets.c.expressions import TYPES, literal
from torch_riukf.backends.targets.c.source import braced
from torch_riukf.export.names import identifiers, quoted
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.steps import FilterState


class StructField(NamedTuple):
    """An array in a struct, in row-major order. `value` is an example of it."""

    name: str
    value: Tensor
    description: str

    def declaration(self, prefix: str) -> str:
        dtype, shape = self.value.dtype, tuple(self.value.shape)
        kind = f"{prefix}_real" if dtype.is_floating_point else TYPES[dtype]
        return (
            f"    /* {shape}: {self.description} */\n    {kind} {self.name}[{self.value.numel()}];"
        )


def initialiser(values: list[Tensor], indent: str = "") -> str:
    """Format the initialiser of a struct whose fields have these values."""
    inner = indent + "    "
    rows = [braced([literal(x, t.dtype) for x in t.flatten().tolist()], inner) for t in values]
    return "\n".join(["{", *[f"{inner}{row}," for row in rows or ["0"]], indent + "}"])


def state_fields(state: FilterState, is_square_root: bool) -> list[StructField]:
    """Return the fields that the filter keeps between steps, in the state's order."""
    matrix = "scale_tril" if is_square_root else "covariance"
    fields = []
    for name, value in _named_tensors(state):
        name = name.replace("matrix", matrix)
        fields.append(StructField(name, value, _DESCRIPTIONS.get(name, "for the filter's own use")))
    return fields


def derived_fields(belief: Belief) -> list[StructField]:
    """Return the fields that the filter computes from its state for the caller, and never reads."""
    values = {"covariance": belief.covariance if belief.has_scale_tril else None}
    values["mode_probabilities"] = getattr(belief, "mode_probabilities", None)
    return [
        StructField(name, value, f"{_DESCRIPTIONS[name]}; written by each call, and never read")
        for name, value in values.items()
        if value is not None
    ]


def argument_fields(values: Any, default_name: str, prefix: str, kind: str) -> list[StructField]:
    """Return a field for each sensor or key. A tensor that has no name gets `default_name`."""
    if isinstance(values, Mapping):
        names = identifiers(values, prefix)
        fields = [
            StructField(name, value, f"the {kind} {quoted(key)}")
            for name, (key, value) in zip(names, values.items(), strict=True)
        ]
    else:
        fields = [] if values is None else [StructField(default_name, values, f"the {kind}")]
    for field in fields:
        if field.value.numel() == 0 or field.value.dtype not in TYPES:
            raise ValueError(
                f"{field.description} cannot be an array in C: it is {tuple(field.value.shape)} of "
                f"{field.value.dtype}; use at least one number, of {_SUPPORTED}"
            )
    return fields


_SUPPORTED = f"a float type, {torch.int32}, {torch.int64} or {torch.bool}"
_DESCRIPTIONS = {
    "mean": "the estimate, a point of the state's manifold",
    "covariance": "its covariance, in tangent coordinates at the mean",
    "scale_tril": "the lower Cholesky factor of the covariance",
    "memory": "the recurrent state",
    "mode_probabilities": "the probability of each mode",
    "modes_log_probabilities": "the logarithm of each mode's probability",
    "modes_mean": "each mode's mean",
    "modes_covariance": "each mode's covariance",
    "modes_scale_tril": "the lower Cholesky factor of each mode's covariance",
    "modes_memory": "each mode's recurrent state",
}


def _named_tensors(parts: Any, prefix: str = "") -> list[tuple[str, Tensor]]:
    """List the tensors of nested named tuples, with their paths joined by underscores."""
    found = []
    for name, part in parts._asdict().items():
        if isinstance(part, Tensor):
            found.append((prefix + name, part))
        elif part is not None:
            found += _named_tensors(part, f"{prefix}{name}_")
    return found
