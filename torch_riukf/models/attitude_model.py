"""The path of `attitude.model` in release 0.1, which programs and pickles may name."""

from torch_riukf.models.attitude.model import *  # noqa: F403
