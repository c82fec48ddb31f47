"""The names that have moved since a release, which pickles and stored configurations still use.

A module that is gone becomes an entry of `sys.modules` that finds its names in their new homes.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# Paths are relative to the package. "old": "new" moves a whole module, and
# "module:Old": "module:New" moves or renames one class or function. A new path may itself have
# moved since, and is then followed.
MOVED = {
    "adapters.integrate": "filtering.continuous.integrate",
    "backends.memo": "backends.cache",
    "backends.memo:Memo": "backends.cache:Cache",
    "backends.errors": "_core.errors",
    "diagnostics": "filtering",
    "diagnostics.status": "filtering.status",
    "experiments.models": "experiments.config.models",
    "experiments.models:_Kinematics": "learning.rates:Kinematics",
    "experiments.models:_Recurrent": "learning.neural:_Recurrent",
    "experiments.prediction": "experiments.commands.predict",
    "filtering.correction": "filtering.algorithm.correction",
    "filtering.belief:_Kind": "filtering.belief:_PytreeContext",
    "filtering.calls": "filtering.user_calls",
    "filtering.steps:OwnCellStep": "filtering.steps:CustomCellStep",
    "filtering.steps:Record": "filtering.steps:StepRecord",
    "filtering.system": "filtering.specs",
    "filtering.system:Modes": "filtering.belief:Modes",
    "filtering.system:System": "filtering.specs:SystemSpec",
    "filtering.system:Transform": "filtering.specs:ModelSpec",
    "filtering.system:Update": "filtering.specs:SensorSpec",
    "io.errors": "tables.errors",
    "learning.datamodule": "learning.training.datamodule",
    "learning.logs": "learning.training.epoch_log",
    "learning.module": "learning.training.module",
    "learning.optimization": "learning.training.optimization",
    "learning.prediction": "learning.training.prediction",
    "manifolds.product:_Layout": "manifolds.product:_ProductLayout",
    "manifolds.derived": "manifolds.from_geoopt.derived",
    "manifolds.stock": "manifolds.from_geoopt.stock",
    "models._noise:Level": "models._noise:NoiseLevel",
    "models._vehicle:Sighting": "models._vehicle:MeasurementWithPoints",
    "models.attitude.inputs:Feed": "models.attitude.inputs:PreprocessedLog",
    "models.attitude.inputs:Piece": "models.attitude.batches:StepBatch",
    "models.attitude.inputs:Since": "models.attitude.inputs:SampleIncrements",
    "models.attitude.memory:remember": "models.attitude.memory:update_memory",
    "models.attitude.model:Parts": "models.attitude.model:StateParts",
    "models.attitude.model:bearing_of_field": "models.attitude.model:measure_bearing",
    "models.attitude.model:bias_of": "models.attitude.model:measure_bias",
    "models.attitude.model:move": "models.attitude.model:propagate",
    "models.attitude.model:velocity_of": "models.attitude.model:measure_velocity",
    "models.attitude.survey": "models.attitude.block_statistics",
    "models.attitude.survey:Blocks": "models.attitude.block_statistics:BlockStatistics",
    "models.attitude.survey:Spans": "models.attitude.block_statistics:ReadingIntervals",
    "models.attitude.survey:Start": "models.attitude.initialization:InitialAttitude",
    "models.attitude_inputs": "models.attitude.inputs",
    "models.attitude_model": "models.attitude.model",
    "models.attitude_noise": "models.attitude.noise",
    "models.attitude_survey": "models.attitude.survey",
    "models.satellite:_Turn": "models.satellite:_IntegrateGyro",
    "multimodel.chain": "multimodel.markov_chain",
    "multimodel.chain:ChainCalls": "multimodel.markov_chain:MarkovChainCalls",
    "multimodel.switching": "multimodel.imm_step",
    "multimodel.switching:Switching": "multimodel.imm_step:IMMStep",
    "running": "filtering",
    "running.history:Entry": "filtering.streaming.history:HistoryEntry",
    "running.live:Mark": "filtering.streaming.live:RestorePoint",
    "running.history": "filtering.streaming.history",
    "running.live": "filtering.streaming.live",
    "running.sequence": "filtering.sequence",
    "running.stream": "filtering.stream",
    "unscented.forms": "unscented.covariance_forms",
    "unscented.weights:Weights": "unscented.weights:SigmaWeights",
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
