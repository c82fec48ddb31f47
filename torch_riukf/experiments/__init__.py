"""Training and prediction from YAML files, with Hydra and Lightning: see docs/training.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_riukf.experiments.config.models import neural_model
    from torch_riukf.experiments.experiment import Experiment
    from torch_riukf.experiments.loading import load_run
    from torch_riukf.experiments.results import Result

__all__ = ["Experiment", "Result", "load_run", "neural_model"]

# These load on first use, so that Hydra can show a configuration without importing torch.
_MODULES = {
    "Experiment": "experiment",
    "Result": "results",
    "load_run": "loading",
    "neural_model": "config.models",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
