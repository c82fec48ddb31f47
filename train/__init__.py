"""The code of the experiments in `conf/experiment/`, with one module for each.

`data/` holds the readers of the data sets, and `shared/` the helpers. docs/experiments.md shows how
to run an experiment, and how to add one.
"""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """Find `train.particle`, which stored runs name in the `_target_` of their initial belief."""
    if name != "particle":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("train.shared.particle")
