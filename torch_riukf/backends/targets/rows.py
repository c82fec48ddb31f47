"""Tensors as a kernel reads them: one dense row for each filter, and two strides."""

import functools
import math
from typing import NamedTuple

from torch import Tensor


class Rows(NamedTuple):
    """A tensor, and its strides in bytes over the axis before the batch and over the batch."""

    tensor: Tensor
    along: int
    across: int


def rows(tensor: Tensor, outer_axes: int, rank: int) -> Rows:
    """`tensor` leads with no or one outer axis, and then with `rank` batch axes.

    It is copied if its rows are not dense. An axis that is only broadcast is not copied out.
    """
    kept, along, across = _row_layout(tensor.shape, tensor.stride(), outer_axes, rank)
    if kept is not None:
        tensor = tensor.detach().as_strided(kept, tensor.stride()).contiguous()
    item = tensor.element_size()
    return Rows(tensor, along * item, across * item)


@functools.lru_cache(maxsize=1024)
def _row_layout(
    shape: tuple[int, ...], strides: tuple[int, ...], outer_axes: int, rank: int
) -> tuple[tuple[int, ...] | None, int, int]:
    """The shape to copy out, if a copy is needed, and the strides in elements."""
    lead = outer_axes + rank
    own, batch = (
        _as_one_axis(shape[a:b], strides[a:b]) for a, b in ((lead, None), (outer_axes, lead))
    )
    along = strides[0] if outer_axes and shape[0] > 1 else 0
    size = math.prod(shape[lead:])
    if (own == 1 or size <= 1) and batch is not None:
        return None, along, batch
    outer = (shape[0] if along else 1,) * outer_axes
    filters = (1,) * rank if batch == 0 else shape[outer_axes:lead]
    along = size * math.prod(filters) if along else 0
    return (*outer, *filters, *shape[lead:]), along, 0 if batch == 0 else size


def _as_one_axis(shape: tuple[int, ...], strides: tuple[int, ...]) -> int | None:
    """The stride of these axes flattened, if they have one."""
    axes = [(size, stride) for size, stride in zip(shape, strides, strict=True) if size > 1]
    if any(outer[1] != inner[0] * inner[1] for outer, inner in zip(axes, axes[1:], strict=False)):  # noqa: RUF007
        return None
    return axes[-1][1] if axes else 0
