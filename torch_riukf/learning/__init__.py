"""Learning through the filter: noise, dynamics, losses, and training with Lightning."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_riukf.learning.belief import LearnableBelief
from torch_riukf.learning.covariances import DiagonalNoise, FullNoise, ScalarNoise
from torch_riukf.learning.embedding import features
from torch_riukf.learning.episodes import Batch, Episode, collate, episodes
from torch_riukf.learning.fitting.fit import FitResult, fit
from torch_riukf.learning.losses import geodesic_loss, innovation_loss, state_loss
from torch_riukf.learning.networks import NeuralDynamics, NeuralNoise
from torch_riukf.learning.neural import neural_filter
from torch_riukf.learning.selection import MeasuredBelief, Select
from torch_riukf.learning.transition import LearnableTransition

if TYPE_CHECKING:
    from torch_riukf.learning.training.datamodule import EpisodeDataModule  # noqa: F401
    from torch_riukf.learning.training.module import FilterModule  # noqa: F401
    from torch_riukf.learning.training.prediction import Prediction, predict  # noqa: F401

# These stay out of `__all__`, so that `import *` needs no Lightning either.
_NEED_LIGHTNING = {
    "EpisodeDataModule": "training.datamodule",
    "FilterModule": "training.module",
    "Prediction": "training.prediction",
    "predict": "training.prediction",
}

__all__ = [
    "Batch",
    "DiagonalNoise",
    "Episode",
    "FitResult",
    "FullNoise",
    "LearnableBelief",
    "LearnableTransition",
    "MeasuredBelief",
    "NeuralDynamics",
    "NeuralNoise",
    "ScalarNoise",
    "Select",
    "collate",
    "episodes",
    "features",
    "fit",
    "geodesic_loss",
    "innovation_loss",
    "neural_filter",
    "state_loss",
]


def __getattr__(name: str) -> Any:
    if name not in _NEED_LIGHTNING:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        importlib.import_module("lightning")
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{__name__}.{name} needs Lightning, which comes with the `train` extra: "
            "pip install 'torch-riukf[train]'"
        ) from error
    return getattr(importlib.import_module(f"{__name__}.{_NEED_LIGHTNING[name]}"), name)
