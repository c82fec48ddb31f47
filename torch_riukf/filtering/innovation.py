"""The innovation: the difference between a measurement and its prediction."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf.manifolds import Manifold


class Innovation(NamedTuple):
    """How a measurement of dimension m differed from its prediction.

    Attributes:
        predicted: ŷ, `(*batch, *point_shape)`.
        residual: y ⊖ ŷ, `(*batch, m)`; 0 where nothing was measured.
        covariance: of the residual, `(*batch, m, m)`, for every coordinate.
        nis: the normalised innovation squared over the measured coordinates, `(*batch,)`.
        log_likelihood: its Gaussian log-density, `(*batch,)`; at the gate if it was rejected.
        rejected: whether the gate rejected the measurement, `(*batch,)`.
        measured: which coordinates were measured, `(*batch, m)`.
    """

    predicted: Tensor
    residual: Tensor
    covariance: Tensor
    nis: Tensor
    log_likelihood: Tensor
    rejected: Tensor
    measured: Tensor


Innovations = Innovation | dict[str, Innovation]
"""One sensor's innovation, or those of named sensors."""


def masked_residual(space: Manifold, y: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
    """Compute y ⊖ ŷ with zeros where `y` is NaN, and the mask of the measured coordinates."""
    y, measured = space.fill_missing(y, predicted.detach())
    return torch.where(measured, space.minus(y, predicted), 0), measured


torch_internals.register_namedtuple(Innovation, serialized_type_name="torch_riukf.Innovation")
