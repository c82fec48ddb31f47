"""Whole paths from the smoothing distribution, by sampling backward in time."""

import torch
from torch import Tensor

from torch_riukf._core.products import matmul
from torch_riukf.filtering.posterior.backward import Posterior


def sample_paths(posterior: Posterior, samples: int, generator: torch.Generator | None) -> Tensor:
    """Draw paths `(T, samples, *batch, *point_shape)`. The links must have their `remainder`.

    Each step's offset from its mean is cₖ = Aₖ cₖ₊₁ + Lₖ zₖ, where Aₖ is its regression on the next
    step, Lₖ Lₖᵀ is the covariance that is left given that step, and zₖ is standard normal.
    """
    last = posterior.form(posterior.matrix[-1:]).factor().lower
    assert posterior.links.remainder is not None
    roots = torch.cat([posterior.to_smoothed(posterior.links.remainder), last])
    normal = roots.new_empty(*roots.shape[:-1], samples).normal_(generator=generator)
    *noises, offset = matmul(roots, normal).unbind()  # each (*batch, n, samples)
    offsets = [offset]
    for slope, noise in zip(posterior.slopes().unbind()[::-1], noises[::-1], strict=True):
        offsets.append(matmul(slope, offsets[-1]) + noise)
    return posterior.space.plus(posterior.mean[:, None], torch.stack(offsets[::-1]).movedim(-1, 1))
