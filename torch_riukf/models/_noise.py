"""The noise arguments of the ready-made models, in each form that they may take."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_riukf._core.tensor import eye
from torch_riukf.filtering.noise import Noise
from torch_riukf.models._arguments import hold, is_learned, per_axis, read


class Level(nn.Module):
    """One noise argument, as a function `(x, u)` that gives its covariance.

    Args:
        value: standard deviations, one or `size`, which are learned if they require a gradient;
            the name of an input that holds variances; or a function that gives the covariance.
        size: the number of axes.
        name: the argument's name, for messages.
        copies: how many independent measurements of that size stand side by side.
        scale: the factor from the unit of `value` to that of the coordinates.
    """

    std: Tensor

    def __init__(
        self, value: Any, size: int, name: str, copies: int = 1, scale: float = 1.0
    ) -> None:
        super().__init__()
        self.size, self.name, self.copies, self.scale = size, name, copies, scale
        self.source = value if callable(value) or isinstance(value, str) else None
        if self.source is None:
            checked = per_axis(value, size, name)
            hold(self, "std", value if is_learned(value) else checked)

    @property
    def is_fixed(self) -> bool:
        return self.source is None and not is_learned(self.std)

    @property
    def is_per_step(self) -> bool:
        """Whether the source multiplies by the time step itself, as `DiagonalNoise(dt=)` does."""
        return getattr(self.source, "dt", None) is not None

    def deviations(self) -> Tensor:
        """The standard deviations as they are now, `(copies · size,)`; 0 for a function."""
        std = self.std.detach() if self.source is None else torch.zeros(())
        return (self.scale * std.double().cpu()).expand(self.size).repeat(self.copies)

    def std_from(self, deviations: Tensor) -> Tensor:
        """The inverse of `deviations`."""
        return deviations[: self.std.numel()].reshape(self.std.shape) / self.scale

    def forward(self, x: Tensor, u: Any) -> Tensor | Noise:
        if self.source is None:
            matrix = torch.diag_embed(self.std.to(x).square().expand(self.size))
        else:
            matrix = self._input(x, u) if isinstance(self.source, str) else self.source(x, u)
        if isinstance(matrix, Noise) and self.scale == 1:
            return matrix
        whole = self.size * self.copies
        if not isinstance(matrix, Tensor) or matrix.shape[-2:] not in self._shapes():
            found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise ValueError(
                f"{self.name} must give a covariance (..., {self.size}, {self.size}), got {found}"
            )
        matrix = matrix.to(x) * self.scale**2
        return matrix if matrix.shape[-1] == whole else _block_diagonal([matrix] * self.copies)

    def _shapes(self) -> list[tuple[int, int]]:
        return [(self.size, self.size), (self.size * self.copies, self.size * self.copies)]

    def _input(self, x: Tensor, u: Any) -> Tensor:
        if not isinstance(u, Mapping) or self.source not in u:
            found = list(u) if isinstance(u, Mapping) else type(u).__name__
            raise ValueError(f"{self.name} names the input {self.source!r}, but u is {found}")
        given = u[self.source]
        own = tuple(given.shape[x.ndim - 1 :])
        if own in self._shapes():
            return given
        if own in ((), (1,)):
            return given.reshape(*x.shape[:-1], 1, 1) * eye(self.size, x)
        if own * 2 in self._shapes():
            return torch.diag_embed(given)
        raise ValueError(
            f"the input {self.source!r} must hold one variance, {self.size} of them or a "
            f"covariance for each step, but after the time and batch axes it has shape {own}"
        )


class RandomWalk(nn.Module):
    """Noise whose covariance is that of `levels` times dt, so the sample rate does not matter."""

    density: Tensor

    def __init__(self, levels: Sequence[Level]) -> None:
        super().__init__()
        self.sizes = tuple([level.size for level in levels])
        self.register_buffer("density", torch.cat([level.deviations() for level in levels]))
        self.varying = nn.ModuleDict({each.name: each for each in levels if not each.is_fixed})
        self.names = tuple([level.name for level in levels])

    def forward(self, x: Tensor, u: Any) -> Tensor:
        dt = read(u, "dt", 1, x)
        variances = self.density.to(x).square() * dt
        if not self.varying:
            return torch.diag_embed(variances)
        blocks = []
        for name, fixed in zip(self.names, variances.split(self.sizes, -1), strict=True):
            if name not in self.varying:
                blocks.append(torch.diag_embed(fixed))
                continue
            level = self.varying[name]
            matrix = level(x, u)
            if not isinstance(matrix, Tensor):
                raise ValueError(f"{name} must give a plain covariance, and not a Noise")
            blocks.append(matrix if level.is_per_step else matrix * dt[..., None])
        return _block_diagonal(blocks)


def _block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """As `torch.block_diag`, over leading axes that broadcast."""
    size, start, placed = sum([block.shape[-1] for block in blocks]), 0, []
    for block in blocks:
        stop = start + block.shape[-1]
        placed.append(pad(block, (start, size - stop, start, size - stop)))
        start = stop
    return sum(placed[1:], placed[0])
