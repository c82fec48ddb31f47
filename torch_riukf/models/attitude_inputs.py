"""The path of `attitude.inputs` in release 0.1, which programs and pickles may name."""

from torch_riukf.models.attitude.inputs import *  # noqa: F403
