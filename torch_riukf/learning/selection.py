"""A sensor that sees a part of the state, and a start from its first measurement."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_riukf._core.tensor import may_read
from torch_riukf.filtering.belief import Belief
from torch_riukf.learning.covariances import Scales, positive_scales
from torch_riukf.manifolds import Euclidean, Manifold, Product
from torch_riukf.manifolds.base import checked_size
from torch_riukf.manifolds.from_geoopt.adapt import as_factor
from torch_riukf.manifolds.product import ProductFactor
from torch_riukf.unscented.checks import as_float, check_on_manifold, check_point_shape

Part = str | int | Sequence[int] | None


class Select(nn.Module):
    """An `h` that picks a part of the state. `target` is the manifold of its measurements.

    Args:
        manifold: where the state lies.
        part: the name of a factor of a `Product`; or indices into the numbers that store a
            point, which give a Euclidean measurement; or None for the whole state.
    """

    target: Manifold

    def __init__(self, manifold: ProductFactor, part: Part = None) -> None:
        super().__init__()
        space = self.manifold = as_factor("manifold", manifold)
        size = math.prod(space.point_shape)
        if part is None:
            self.target, self.indices = space, tuple(range(size))
        elif isinstance(part, str):
            if not isinstance(space, Product) or part not in space.names:
                names = list(space.names) if isinstance(space, Product) else "none"
                raise ValueError(f"{space} has no factor {part!r}; its names are {names}")
            self.target = space.factors[part]
            self.indices = tuple(space.unpack(torch.arange(size))[part].flatten().tolist())
        else:
            picked: list[Any] = list(part) if isinstance(part, Sequence) else [part]
            if not picked or not all(type(i) is int and -size <= i < size for i in picked):
                raise ValueError(
                    f"a point of {space} has the indices 0 to {size - 1}, got {part!r}"
                )
            self.target, self.indices = Euclidean(len(picked)), tuple(i % size for i in picked)

    def forward(self, x: Tensor, u: Any = None) -> Tensor:
        numbers = x.flatten(-self.manifold.ndim)
        picked = torch.stack([numbers[..., i] for i in self.indices], -1)
        return picked.unflatten(-1, self.target.point_shape)

    def extra_repr(self) -> str:
        return f"indices={self.indices}"


class MeasuredBelief(nn.Module):
    """The initial belief of each sequence, centred on the first value that each sensor gives.

    That value may come from a later step. The filter then uses it again, so `std` should be well
    above its noise. A part that a sensor never measures starts at `mean`, with a warning.

    Args:
        manifold: where the state lies.
        part: what the sensor sees, as for `Select`; or a dict of that by sensor. With
            an empty dict, every sequence starts at `mean`.
        std: the standard deviation: one number, or one per tangent coordinate.
        mean: the point that gives the parts which are not measured. By default the origin.
        memory: the size of the cell's memory, which starts at zero. 0 is no memory.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        manifold: ProductFactor,
        part: Part | Mapping[str, Part] = None,
        std: Scales = 1.0,
        mean: Any = None,
        memory: int = 0,
    ) -> None:
        super().__init__()
        space = self.manifold = as_factor("manifold", manifold)
        self.memory_size = checked_size(memory, 0, "memory")
        parts = part.items() if isinstance(part, Mapping) else [(None, part)]
        self.selections = {name: Select(space, each) for name, each in parts}
        point = as_float(space.origin() if mean is None else mean, "mean").as_subclass(Tensor)
        check_point_shape(space, point, "mean")
        check_on_manifold(space, point, "mean")
        self.register_buffer("mean", point.detach().clone())
        self.register_buffer("std", positive_scales(std, space.dim, "std", or_zero=True))

    def forward(self, ys: Any, us: Any = None) -> Belief:
        """The beliefs `(B,)` for measurements that lead with `(T, B)`."""
        mean, found = self.locate(ys)
        if may_read(found):
            self._warn_of_gaps(found)
        memory = mean.new_zeros(self.memory_size) if self.memory_size else None
        covariance = torch.diag(self.std.to(mean).square())
        return Belief(mean, covariance, manifold=self.manifold, memory=memory)

    def locate(self, ys: Any) -> tuple[Tensor, Tensor]:
        """Return the means `(B, *point_shape)`, and which of their numbers were measured."""
        named, space = ys if isinstance(ys, Mapping) else {None: ys}, self.manifold
        if self.selections and not named.keys() & self.selections.keys():
            raise ValueError(
                f"the belief starts from the sensors {list(self.selections)}, but ys has "
                f"{list(named)}; None stands for a sensor with no name"
            )
        measured = {
            name: self._read(name, named[name]) for name in self.selections if name in named
        }
        like = next(iter(measured.values() or [as_float(y, "ys") for y in named.values()]))
        numbers = self.mean.to(like).flatten().repeat(like.shape[1], 1)
        found = torch.zeros_like(numbers, dtype=torch.bool)
        for name, values in reversed(measured.items()):
            select, known = self.selections[name], values.isfinite()
            if not select.target.flat:
                known = known.all(-1, keepdim=True).expand_as(known)
            first = values.where(known, torch.nan).gather(0, known.int().argmax(0, keepdim=True))[0]
            # Indexing by a list would copy it to the device, which a CUDA graph cannot capture.
            columns = dict(zip(select.indices, first.to(like).unbind(-1), strict=True))
            absent = torch.full_like(numbers[:, 0], torch.nan)
            placed = torch.stack([columns.get(i, absent) for i in range(numbers.shape[1])], -1)
            is_measured = placed.isfinite()
            numbers, found = placed.where(is_measured, numbers), found | is_measured
        return space.projx(numbers.unflatten(-1, space.point_shape)), found

    def _read(self, name: str | None, ys: Any) -> Tensor:
        """One sensor's measurements as `(T, B, numbers)`."""
        label, target = f"ys[{name!r}]" if name else "ys", self.selections[name].target
        ys = as_float(ys, label)
        check_point_shape(target, ys, label)
        if ys.ndim != 2 + target.ndim:
            raise ValueError(
                f"{label} must lead with the axes (T, B), got {tuple(ys.shape)}; for one sample, "
                "give y[None, None] and take belief[0]"
            )
        return ys.detach().flatten(2)

    def _warn_of_gaps(self, found: Tensor) -> None:
        """Warn of each sensor that some sequence has no value of."""
        for name, select in self.selections.items():
            if not found[:, list(select.indices)].all():
                warnings.warn(
                    f"a sequence has no value of the sensor{f' {name!r}' * bool(name)}, so that "
                    "part of its state starts at the default, which may be far from the truth",
                    RuntimeWarning,
                    stacklevel=1,
                )
