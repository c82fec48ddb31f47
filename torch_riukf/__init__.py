"""Unscented Kalman filters on Riemannian manifolds, for PyTorch."""

import importlib
from typing import TYPE_CHECKING

from torch_riukf._startup import load_with_torch
from torch_riukf._version import __version__ as __version__

# A public name stands three times: here for type checkers, in `__all__`, and in `_HOMES`.
if TYPE_CHECKING:
    from torch_riukf import learning as learning
    from torch_riukf import manifolds, sigma, unscented
    from torch_riukf import metrics as metrics
    from torch_riukf import models as models
    from torch_riukf import plot as plot
    from torch_riukf.adapters.integrate import integrate
    from torch_riukf.adapters.merge import merge_streams
    from torch_riukf.adapters.pointwise import pointwise
    from torch_riukf.backends import LoweringError
    from torch_riukf.diagnostics.status import Status
    from torch_riukf.export import export_c
    from torch_riukf.filtering.belief import Belief
    from torch_riukf.filtering.cell import RiUKFCell
    from torch_riukf.filtering.correction import Innovation
    from torch_riukf.filtering.model import Process, Sensor
    from torch_riukf.filtering.noise import Noise
    from torch_riukf.filtering.track import Track
    from torch_riukf.multimodel.cell import IMMCell
    from torch_riukf.running.sequence import RiUKF
    from torch_riukf.running.stream import Stream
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

_HOMES = {
    "Belief": "filtering.belief",
    "IMMCell": "multimodel.cell",
    "Innovation": "filtering.correction",
    "LoweringError": "backends",
    "Noise": "filtering.noise",
    "Process": "filtering.model",
    "RiUKF": "running.sequence",
    "RiUKFCell": "filtering.cell",
    "Sensor": "filtering.model",
    "Status": "diagnostics.status",
    "Stream": "running.stream",
    "Track": "filtering.track",
    "export_c": "export",
    "integrate": "adapters.integrate",
    "karcher_mean": "unscented",
    "merge_streams": "adapters.merge",
    "named_cell": "variants",
    "pointwise": "adapters.pointwise",
    "simulate": "simulation",
    "unscented_transform": "unscented",
}
_CORE = ("backends", "filtering", "manifolds", "sigma", "unscented")
# These load on first use, so that filtering does not pay for Matplotlib.
_ON_DEMAND = ("learning", "metrics", "models", "plot")


def _find(name: str) -> object:
    if name in _CORE or name in _ON_DEMAND:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.
    __getattr__ = _find

load_with_torch(lambda: globals().update({name: _find(name) for name in __all__}))
