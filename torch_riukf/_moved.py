"""The names that have moved since a release, which pickles and stored configurations still use.

A module that is gone becomes an entry of `sys.modules` that finds its names in their new homes.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# Paths are relative to the package. "old": "new" moves a whole module, and
# "module:Old": "module:New" moves or renames one class or function.
MOVED = {
    "backends.memo": "backends.cache",
    "backends.memo:Memo": "backends.cache:Cache",
    "backends.errors": "_core.errors",
    "diagnostics": "filtering",
    "diagnostics.status": "filtering.status",
    "experiments.models": "experiments.config.models",
    "experiments.prediction": "experiments.commands.predict",
    "filtering.correction": "filtering.algorithm.correction",
    "filtering.system": "filtering.algorithm.system",
    "io.errors": "tables.errors",
    "manifolds.derived": "manifolds.from_geoopt.derived",
    "manifolds.stock": "manifolds.from_geoopt.stock",
    "models.attitude_inputs": "models.attitude.inputs",
    "models.attitude_model": "models.attitude.model",
    "models.attitude_noise": "models.attitude.noise",
    "models.attitude_survey": "models.attitude.survey",
    "running": "filtering",
    "running.history": "filtering.streaming.history",
    "running.live": "filtering.streaming.live",
    "running.sequence": "filtering.sequence",
    "running.stream": "filtering.stream",
}


def register_old_modules() -> None:
    """Make the modules that are gone importable under their old paths."""
    for old in MOVED:
        if ":" not in old:
            module = f"{__package__}.{old}"
            sys.modules[module] = ModuleType(module)
            keep_old_names(module)


def keep_old_names(module: str) -> None:
    """Let `module` find the names that it has lost. A module that has lost some calls this."""
    vars(sys.modules[module])["__getattr__"] = partial(_find, module)


def _find(module: str, name: str) -> Any:
    old = module.removeprefix(f"{__package__}.")
    new = MOVED.get(f"{old}:{name}", MOVED.get(old))
    # Tools ask every loaded module for names such as `__file__`, which must import nothing.
    if new is None or name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    path, _, new_name = new.partition(":")
    return getattr(importlib.import_module(f"{__package__}.{path}"), new_name or name)
