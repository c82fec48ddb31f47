"""The reader of the Starry Night recording of a stereo camera."""

import math
from pathlib import Path
from typing import NamedTuple

import scipy.io
import torch
from torch import Tensor

from torch_riukf.manifolds import SO3


class StereoRecording(NamedTuple):
    """`pixels` `(T, 20, 4)` are left u, v and right u, v, with NaN for what is not seen."""

    time: Tensor
    twist: Tensor
    pixels: Tensor
    truth: Tensor
    calibration: dict[str, Tensor]


def read_starry_night(path: Path) -> StereoRecording:
    """Read the recording from its MATLAB file."""
    fields = {
        name: torch.tensor(value, dtype=torch.float64).squeeze()
        for name, value in scipy.io.loadmat(path).items()
        if not name.startswith("__")
    }
    pixels = fields.pop("y_k_j").permute(1, 2, 0)
    twist = torch.cat([fields.pop("w_vk_vk_i"), fields.pop("v_vk_vk_i")]).T
    truth = torch.cat([SO3().exp(fields.pop("theta_vk_i").T), fields.pop("r_i_vk_i").T], -1)
    time = fields.pop("t")
    return StereoRecording(
        time - time[0], twist, pixels.masked_fill(pixels == -1, math.nan), truth, fields
    )
