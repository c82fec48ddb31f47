"""The status bits that record numerical problems, and the warning or error that reports them."""

import enum
import functools
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_riukf._core.tensor import may_branch, may_read
from torch_riukf.unscented.checks import first_index


class Status(enum.IntFlag):
    """The bits of `Belief.status` and `Track.status`. 0 means that all is well.

    Attributes:
        OK: 0, no bit is set.
        NON_FINITE: 1, a measurement, an input or the model's result was not usable as a number.
        INDEFINITE: 2, a covariance had a negative direction, which was set to zero.
        SINGULAR_INNOVATION: 4, a measured direction had no variance, and was left out.
        WIDE_SPREAD: 8, sigma points went past the injectivity radius.
        BELOW_RESOLUTION: 16, a standard deviation was too small for the rounding of its value, or
            of the spread of the sigma points.
        MEAN_NOT_CONVERGED: 32, the search for a Karcher mean stopped too early.
    """

    OK = 0
    NON_FINITE = 1
    INDEFINITE = 2
    SINGULAR_INNOVATION = 4
    WIDE_SPREAD = 8
    BELOW_RESOLUTION = 16
    MEAN_NOT_CONVERGED = 32


# The same bits as plain numbers, which tracers and compilers take as constants.
NON_FINITE = int(Status.NON_FINITE)
INDEFINITE = int(Status.INDEFINITE)
SINGULAR_INNOVATION = int(Status.SINGULAR_INNOVATION)
WIDE_SPREAD = int(Status.WIDE_SPREAD)
BELOW_RESOLUTION = int(Status.BELOW_RESOLUTION)
MEAN_NOT_CONVERGED = int(Status.MEAN_NOT_CONVERGED)

PUBLIC_BITS = sum(Status)

# Internal bits, which only `safeguards/monitor.py` reads. A user never sees them.
NEARLY_SINGULAR, EXACT_SENSOR = 1 << 16, 1 << 17

STATUS_DTYPE = torch.int32

StatusFlags = list[tuple[int, Tensor]]
"""Pairs of a status bit and the mask `(*batch,)` of the filters that it applies to."""

_REMEDIES = {
    Status.NON_FINITE: (
        "an input was NaN or infinite, a measurement was infinite, or the model overflowed; "
        "fill the gaps in u, mark missing measurements with NaN, and check f, h, the noise "
        "and that any transition function gives probabilities"
    ),
    Status.INDEFINITE: (
        "a covariance was not positive semidefinite; check the noise and the sign of any time "
        "step, and use a sigma set without negative weights"
    ),
    Status.SINGULAR_INNOVATION: (
        "a measured direction had no variance and was left out; give the sensor some noise, or if "
        "its noise is augmented and lost in the rounding of a far wider belief, use float64 or "
        "start from a narrower belief"
    ),
    Status.WIDE_SPREAD: (
        "sigma points lay past the manifold's injectivity radius, so the covariance is not to be "
        "trusted; start from a tighter belief, or use a narrower set such as sigma.Scaled(0.3)"
    ),
    Status.BELOW_RESOLUTION: (
        "a standard deviation was smaller than the rounding of its value, or of the spread of a "
        "far wider belief; use float64, move the origin nearer to the data, or start from a "
        "narrower belief. For a sensor of over 16 coordinates, square_root=True may also help"
    ),
    Status.MEAN_NOT_CONVERGED: (
        "a Karcher mean was not found; raise the cell's mean_iterations, or narrow the belief"
    ),
}


def from_flags(like: Tensor, flags: StatusFlags) -> Tensor:
    """Combine `flags` into a tensor of status bits with the shape of `like`."""
    status = torch.zeros_like(like, dtype=STATUS_DTYPE)
    masks = [mask for _, mask in flags]
    if masks and may_branch(like) and not torch.stack(torch.broadcast_tensors(*masks)).any():
        return status
    for bit, mask in flags:
        status = torch.where(mask, status | bit, status)
    return status


def describe_position(step: int, index: Sequence[int]) -> str:
    return f"step {step}" + (f", batch index {tuple(index)}" if index else "")


def check_on_failure(on_failure: str) -> None:
    if on_failure not in ("warn", "raise", "ignore"):
        raise ValueError(f"on_failure must be 'warn', 'raise' or 'ignore', got {on_failure!r}")


def union(status: Tensor) -> Tensor:
    """Return the bits that are set at any step of `status` `(T, *batch)`."""
    if may_branch(status):
        return torch.from_numpy(np.asarray(np.bitwise_or.reduce(status.numpy(), axis=0)))
    return functools.reduce(torch.bitwise_or, [(status & int(bit)).amax(0) for bit in Status])


def report(status: Tensor, overall: Tensor, on_failure: str, first_steps: Tensor | None) -> None:
    """Warn or raise about the first problem in `status` `(T, *batch)`, as `on_failure` says.

    `overall` is the union of `status` over time. If `status` is itself such a union, it has one
    row, and `first_steps` `(*batch,)` gives the step of each filter's first problem.
    """
    if on_failure == "ignore" or not may_read(overall) or not bool(overall.any()):
        return
    failed = status != 0
    if first_steps is None:
        step, *index = first_index(failed)
        bits = status[(step, *index)]
    else:
        step = int(first_steps[failed[0]].min())
        index = list(first_index(failed[0] & (first_steps == step)))
        bits = status[(0, *index)]
    causes = "; ".join(f"{bit.name} ({_REMEDIES[bit]})" for bit in Status(int(bits)))
    position = describe_position(step, index)
    message = (
        f"the filter met trouble at {position}: {causes}. {int(overall.count_nonzero())} of "
        f"{overall.numel()} filters are affected; their status has the details"
    )
    if on_failure == "raise":
        raise RuntimeError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=5)
