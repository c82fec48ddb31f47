"""Checks of the shapes of the user's arguments: how batch axes broadcast, and the errors if not.

`validate_step` and `validate_sequence` apply these checks to every argument. The last axes of a
point or a covariance are checked in `torch_riukf/unscented/checks.py`, and the shapes that the
user's functions return in `filtering/user_calls.py`.
"""

from torch import Tensor

Shape = tuple[int, ...]


def broadcast(batch: Shape, other: Shape, name: str, advice: str = "") -> Shape:
    """Broadcast `batch` with the batch axes `other` of the argument `name`, or raise an error."""
    if batch == other or not other:
        return batch
    ndim = max(len(batch), len(other))
    left, right = (
        (1,) * (ndim - len(batch)) + tuple(batch),
        (1,) * (ndim - len(other)) + tuple(other),
    )
    if any(a != b and a != 1 and b != 1 for a, b in zip(left, right, strict=True)):
        raise _mismatch_error(other, batch, name, advice)
    return tuple([b if a == 1 else a for a, b in zip(left, right, strict=True)])


def check_broadcasts_to(other: Shape, batch: Shape, name: str, advice: str = "") -> None:
    """Raise an error unless the batch axes `other` broadcast to `batch` without enlarging it."""
    if broadcast(batch, other, name, advice) != batch:
        raise _mismatch_error(other, batch, name, advice)


def _mismatch_error(other: Shape, batch: Shape, name: str, advice: str) -> ValueError:
    return ValueError(
        f"{name} has batch axes {tuple(other)}, but the batch is {tuple(batch)}{advice}"
    )


def expand(tensor: Tensor, leading: Shape, own_ndim: int) -> Tensor:
    """Broadcast `tensor` to lead with `leading`. Its last `own_ndim` axes stay as they are."""
    split = tensor.ndim - own_ndim
    if tensor.shape[:split] == leading:
        return tensor
    return tensor.expand((*leading, *tensor.shape[split:]))


def broadcast_input_axes(
    tensor: Tensor, leading: Shape, name: str, layout: str, advice: str = ""
) -> Shape:
    """Broadcast `leading` with the first axes of the input `tensor`, or raise an error.

    Unlike in `broadcast`, the axes are aligned from the left, and the input must have them all.
    """
    own = tuple(tensor.shape[: len(leading)])
    if own == leading:
        return leading
    fits = len(own) == len(leading) and all(
        a == b or a == 1 or b == 1 for a, b in zip(own, leading, strict=True)
    )
    if not fits:
        raise ValueError(
            f"{name} must lead with {layout} = {tuple(leading)}, got {tuple(tensor.shape)}; "
            f"give an axis of size 1 where all filters or steps share a value{advice}"
        )
    return broadcast(leading, own, name)
