"""The noise arguments of the ready-made models, in each form that they may take."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_riukf._core.tensor import eye
from torch_riukf._moved import keep_old_names
from torch_riukf.filtering.noise import Noise
from torch_riukf.models._arguments import as_std_per_axis, is_learned, read_input, register_tensor


class NoiseLevel(nn.Module):
    """One noise argument, as a function `(x, u)` that gives its covariance.

    Args:
        value: standard deviations, one or `size`, which are learned if they require a gradient;
            the name of an input that holds variances; or a function that gives the covariance.
        size: the number of axes.
        name: the argument's name, for messages.
        copies: how many independent measurements of that size are concatenated.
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
            checked = as_std_per_axis(value, size, name)
            register_tensor(self, "std", value if is_learned(value) else checked)

    @property
    def is_fixed(self) -> bool:
        """Whether the noise is given as standard deviations that are not learned."""
        return self.source is None and not is_learned(self.std)

    @property
    def is_per_step(self) -> bool:
        """Whether the source multiplies by the time step itself, as `DiagonalNoise(dt=)` does."""
        return getattr(self.source, "dt", None) is not None

    def stds(self) -> Tensor:
        """Return the current standard deviations, `(copies · size,)`. They are 0 for a function."""
        std = self.std.detach() if self.source is None else torch.zeros(())
        return (self.scale * std.double().cpu()).expand(self.size).repeat(self.copies)

    def std_argument(self, stds: Tensor) -> Tensor:
        """Convert a result of `stds` back to the shape and the unit of `std`."""
        return stds[: self.std.numel()].reshape(self.std.shape) / self.scale

    def forward(self, x: Tensor, u: Any) -> Tensor | Noise:
        """Return the covariance of all the copies, or the `Noise` that the user's function gave."""
        if self.source is None:
            matrix = torch.diag_embed(self.std.to(x).square().expand(self.size))
        else:
            matrix = (
                self._covariance_from_input(x, u)
                if isinstance(self.source, str)
                else self.source(x, u)
            )
        if isinstance(matrix, Noise) and self.scale == 1:
            return matrix
        total_size = self.size * self.copies
        if not isinstance(matrix, Tensor) or matrix.shape[-2:] not in self._allowed_shapes():
            found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
            raise ValueError(
                f"{self.name} must give a covariance (..., {self.size}, {self.size}), got {found}"
            )
        matrix = matrix.to(x) * self.scale**2
        return matrix if matrix.shape[-1] == total_size else _block_diagonal([matrix] * self.copies)

    def _allowed_shapes(self) -> list[tuple[int, int]]:
        return [(self.size, self.size), (self.size * self.copies, self.size * self.copies)]

    def _covariance_from_input(self, x: Tensor, u: Any) -> Tensor:
        """Build the covariance from an input that holds one variance, several, or a matrix."""
        if not isinstance(u, Mapping) or self.source not in u:
            found = list(u) if isinstance(u, Mapping) else type(u).__name__
            raise ValueError(f"{self.name} names the input {self.source!r}, but u is {found}")
        given = u[self.source]
        trailing = tuple(given.shape[x.ndim - 1 :])
        if trailing in self._allowed_shapes():
            return given
        if trailing in ((), (1,)):
            return given.reshape(*x.shape[:-1], 1, 1) * eye(self.size, x)
        if trailing * 2 in self._allowed_shapes():
            return torch.diag_embed(given)
        raise ValueError(
            f"the input {self.source!r} must hold one variance, {self.size} of them or a "
            f"covariance for each step, but after the time and batch axes it has shape {trailing}"
        )


class RandomWalk(nn.Module):
    """Noise whose covariance is that of `levels` times dt, so the sample rate does not matter."""

    density: Tensor

    def __init__(self, levels: Sequence[NoiseLevel]) -> None:
        super().__init__()
        self.sizes = tuple([level.size for level in levels])
        self.register_buffer("density", torch.cat([level.stds() for level in levels]))
        self.varying = nn.ModuleDict({each.name: each for each in levels if not each.is_fixed})
        self.names = tuple([level.name for level in levels])

    def forward(self, x: Tensor, u: Any) -> Tensor:
        """Return the block-diagonal covariance of one step of length `u["dt"]`."""
        dt = read_input(u, "dt", 1, x)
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
    """Build a block-diagonal matrix as `torch.block_diag` does, with broadcast leading axes."""
    size, start, placed = sum([block.shape[-1] for block in blocks]), 0, []
    for block in blocks:
        stop = start + block.shape[-1]
        placed.append(pad(block, (start, size - stop, start, size - stop)))
        start = stop
    return sum(placed[1:], placed[0])


keep_old_names(__name__)
