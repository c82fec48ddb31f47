"""The path of `attitude.noise` in release 0.1, which programs and pickles may name."""

from torch_riukf.models.attitude.noise import *  # noqa: F403
