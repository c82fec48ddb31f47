"""Unscented Kalman filters on Riemannian manifolds, for PyTorch."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from torch_riukf import manifolds, sigma, unscented
from torch_riukf.backends import LoweringError
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.correction import Innovation
from torch_riukf.filtering.merge import merge_streams
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.filtering.noise import Noise
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.simulate import simulate
from torch_riukf.filtering.status import Status
from torch_riukf.filtering.stream import Stream
from torch_riukf.filtering.track import Track
from torch_riukf.filtering.variants import named_cell
from torch_riukf.unscented import karcher_mean, unscented_transform

if TYPE_CHECKING:
    from torch_riukf import learning as learning
    from torch_riukf import metrics as metrics
    from torch_riukf import models as models
    from torch_riukf import plot as plot

__version__ = "0.1.0"

__all__ = [
    "Belief",
    "Innovation",
    "LoweringError",
    "Noise",
    "Process",
    "RiUKF",
    "RiUKFCell",
    "Sensor",
    "Status",
    "Stream",
    "Track",
    "karcher_mean",
    "manifolds",
    "merge_streams",
    "named_cell",
    "sigma",
    "simulate",
    "unscented",
    "unscented_transform",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, so that filtering does not pay for Matplotlib.
    if name in ("learning", "metrics", "models", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
