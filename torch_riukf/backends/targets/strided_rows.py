"""Tensors in the layout that a kernel reads: one dense row for each filter, and two strides."""

import functools
import math
from typing import NamedTuple

from torch import Tensor


class StridedRows(NamedTuple):
    """A tensor, and its strides in bytes over the outer axis (time or points) and the batch."""

    tensor: Tensor
    outer_stride: int
    batch_stride: int


def as_strided_rows(tensor: Tensor, outer_axes: int, rank: int) -> StridedRows:
    """Describe a tensor as rows, and copy it only if they are not dense and evenly spaced.

    `tensor` leads with `outer_axes` axes (0 or 1), and then with `rank` batch axes. An axis that is
    only broadcast is not expanded in the copy.
    """
    copy_shape, outer_stride, batch_stride = _row_layout(
        tensor.shape, tensor.stride(), outer_axes, rank
    )
    if copy_shape is not None:
        tensor = tensor.detach().as_strided(copy_shape, tensor.stride()).contiguous()
    itemsize = tensor.element_size()
    return StridedRows(tensor, outer_stride * itemsize, batch_stride * itemsize)


@functools.lru_cache(maxsize=1024)
def _row_layout(
    shape: tuple[int, ...], strides: tuple[int, ...], outer_axes: int, rank: int
) -> tuple[tuple[int, ...] | None, int, int]:
    """Return the shape to copy (None if no copy is needed), and the two strides in elements."""
    leading_axes = outer_axes + rank
    row_stride, batch = (
        _flattened_stride(shape[a:b], strides[a:b])
        for a, b in ((leading_axes, None), (outer_axes, leading_axes))
    )
    outer_stride = strides[0] if outer_axes and shape[0] > 1 else 0
    size = math.prod(shape[leading_axes:])
    if (row_stride == 1 or size <= 1) and batch is not None:
        return None, outer_stride, batch
    outer = (shape[0] if outer_stride else 1,) * outer_axes
    filters = (1,) * rank if batch == 0 else shape[outer_axes:leading_axes]
    outer_stride = size * math.prod(filters) if outer_stride else 0
    return (*outer, *filters, *shape[leading_axes:]), outer_stride, 0 if batch == 0 else size


def _flattened_stride(shape: tuple[int, ...], strides: tuple[int, ...]) -> int | None:
    """Return the stride of these axes as one flat axis, or None if they have no single stride."""
    axes = [(size, stride) for size, stride in zip(shape, strides, strict=True) if size > 1]
    if any(outer[1] != inner[0] * inner[1] for outer, inner in zip(axes, axes[1:], strict=False)):  # noqa: RUF007
        return None
    return axes[-1][1] if axes else 0
