"""Unscented Kalman filters on Riemannian manifolds, for PyTorch."""

import importlib
from typing import TYPE_CHECKING

# First, so that geoopt is imported without its warnings.
from torch_riukf._core import quiet_geoopt  # noqa: F401

# isort: split
from torch_riukf import _moved, manifolds, sigma, unscented
from torch_riukf._core.errors import LoweringError
from torch_riukf._version import __version__ as __version__
from torch_riukf.adapters.merge import merge_streams
from torch_riukf.adapters.pointwise import pointwise
from torch_riukf.export import export_c
from torch_riukf.filtering.belief import Belief
from torch_riukf.filtering.cell import RiUKFCell
from torch_riukf.filtering.continuous.integrate import integrate
from torch_riukf.filtering.innovation import Innovation
from torch_riukf.filtering.model import Process, Sensor
from torch_riukf.filtering.noise import Noise
from torch_riukf.filtering.sequence import RiUKF
from torch_riukf.filtering.status import Status
from torch_riukf.filtering.stream import Stream
from torch_riukf.filtering.track import Track
from torch_riukf.multimodel.cell import IMMCell
from torch_riukf.simulation import simulate
from torch_riukf.unscented import karcher_mean, unscented_transform
from torch_riukf.variants import named_cell

__all__ = [
    "Belief",
    "IMMCell",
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
    "export_c",
    "integrate",
    "karcher_mean",
    "manifolds",
    "merge_streams",
    "named_cell",
    "pointwise",
    "sigma",
    "simulate",
    "unscented",
    "unscented_transform",
]

if TYPE_CHECKING:
    from torch_riukf import learning, metrics, models, plot  # noqa: F401
else:  # A type checker that saw `__getattr__` would accept any misspelt name.

    def __getattr__(name: str) -> object:
        """Import these modules on first use, so that filtering does not pay for Matplotlib."""
        if name in ("learning", "metrics", "models", "plot"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_moved.register_old_modules()
