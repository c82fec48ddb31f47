"""The path of `attitude.survey` in release 0.1, which programs and pickles may name."""

from torch_riukf.models.attitude.survey import *  # noqa: F403
