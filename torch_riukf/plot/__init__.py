"""Plots of a track. Each function draws on Matplotlib axes, new or given, and returns them.

An `estimate` is a `Track` or a `Belief` whose only leading axis is time: pick one filter of a
batch with `track[:, i]`. Drawing again on the same axes adds a track in the next colour.
"""

from torch_riukf.plot.series import consistency, errors
from torch_riukf.plot.tracks import plane, sphere

__all__ = ["consistency", "errors", "plane", "sphere"]
