"""The innovation: the difference between a measurement and its prediction."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_riukf._core import torch_internals
from torch_riukf._core.tensor import surely_all
from torch_riukf.manifolds import Manifold
from torch_riukf.unscented.covariance_forms import Covariance, LowRankCovariance


class Innovation(NamedTuple):
    """How a measurement of dimension m differed from its prediction.

    Attributes:
        predicted: ŷ, `(*batch, *point_shape)`.
        residual: y ⊖ ŷ, `(*batch, m)`; 0 where nothing was measured.
        covariance: of the residual, `(*batch, m, m)`, for every coordinate. For a wide sensor it is
            computed whenever it is read.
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

    @property
    def std(self) -> Tensor:
        """The standard deviation of each coordinate of the residual, `(*batch, m)`."""
        return variances_of(self).sqrt()


class WideInnovation(Innovation):
    """An innovation that stores its covariance as the pair of a diagonal and a low-rank root.

    Each way to read the covariance gives the matrix. Only `_core/tree.py` sees the pair.
    """

    __slots__ = ()
    has_lazy_items = True

    @property
    def covariance(self) -> Tensor:
        stored: Any = tuple.__getitem__(self, 2)
        return LowRankCovariance(*stored).dense() if isinstance(stored, tuple) else stored

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: Any) -> Any:
        names = self._fields[index]
        return (
            getattr(self, names)
            if isinstance(names, str)
            else tuple(getattr(self, n) for n in names)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Innovation, tuple(iter(self))


Innovations = Innovation | dict[str, Innovation]
"""One sensor's innovation, or those of named sensors."""


def make_innovation(
    predicted: Tensor, residual: Tensor, covariance: Covariance | None, *rest: Tensor
) -> Innovation:
    """Build an innovation from its fields. The covariance is None if nothing will read it."""
    if isinstance(covariance, LowRankCovariance) and not torch.compiler.is_compiling():
        pair: Any = covariance.diagonal, covariance.root
        return WideInnovation(predicted, residual, pair, *rest)
    matrix: Any = covariance and covariance.dense()
    return Innovation(predicted, residual, matrix, *rest)


def variances_of(innovation: Innovation) -> Tensor:
    """Return the diagonal of an innovation's covariance, without building the matrix."""
    stored: Any = (
        tuple.__getitem__(innovation, 2)
        if isinstance(innovation, WideInnovation)
        else innovation.covariance
    )
    return (
        LowRankCovariance(*stored).variance()
        if isinstance(stored, tuple)
        else stored.diagonal(0, -2, -1)
    )


def masked_residual(space: Manifold, y: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
    """Compute y ⊖ ŷ with zeros where `y` is NaN, and the mask of the measured coordinates."""
    y, measured = space.fill_missing(y, predicted.detach())
    residual = space.minus(y, predicted)
    return residual if surely_all(measured) else torch.where(measured, residual, 0), measured


torch_internals.register_namedtuple(Innovation, serialized_type_name="torch_riukf.Innovation")
