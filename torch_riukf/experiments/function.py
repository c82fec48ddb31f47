"""An experiment that is one function, which the top-level `_target_` of its configuration names.

Such an experiment has no `model` and does not use Lightning.
"""

import inspect
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from hydra.utils import to_absolute_path
from omegaconf import DictConfig

from torch_riukf.experiments.config.device import checked_device
from torch_riukf.experiments.config.filters import build_sigma
from torch_riukf.experiments.config.instantiate import locate, resolved
from torch_riukf.experiments.config.user_code import dtype_of, importable
from torch_riukf.experiments.results import Result

# Every experiment has defaults for these. A function must take one only if the user overrides it.
_SHARED_KEYS = ["filter", "sigma", "backend", "dtype", "seed", "data", "device"]
_SHARED_KEYS += ["model", "dataset", "trainer", "logger", "callbacks", "checkpoint", "ckpt_path"]
# By a parameter's annotation: the types that its value may have, and their name in an error.
_ACCEPTED_TYPES: dict[Any, tuple[tuple[type, ...], str]] = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    bool: ((bool,), "true or false"),
}


def run_function(name: str, config: DictConfig, overrides: Iterable[str], output: Path) -> Result:
    """Call the function of the experiment `name` with the keys that its parameters name.

    `overrides` are the user's `key=value` words. `sigma`, `dtype` and `device` are passed as
    objects, and a parameter named `output` gets the run's folder. torch's global generator is
    seeded with `seed` first.
    """
    values: dict[str, Any] = {"filter": None, "sigma": None, **resolved(config)}
    with importable(to_absolute_path(".")):
        function = locate(values.pop("_target_"), name)
        if not callable(function):
            raise ValueError(f"{name}._target_ must name a function: {config['_target_']}")
        parameters = inspect.signature(function, eval_str=True).parameters
        _check_arguments(name, values, parameters, overrides)
        torch.manual_seed(values["seed"])
        values |= {
            "sigma": build_sigma(values),
            "dtype": dtype_of(values),
            "device": checked_device(values["device"]),
            "output": output,
        }
        return function(**{key: values[key] for key in parameters})


def _check_arguments(
    name: str,
    values: dict[str, Any],
    parameters: Mapping[str, inspect.Parameter],
    overrides: Iterable[str],
) -> None:
    """Refuse a key that the function does not take, a missing key, or a value of a wrong type."""
    overridden = {re.split(r"[=.@]", word.lstrip("+~"))[0] for word in overrides}
    for key in values:
        if key not in parameters and (key in overridden or key not in _SHARED_KEYS):
            keys = ", ".join(each for each in parameters if each != "output")
            raise ValueError(f"the {name} experiment cannot honour {key}=; its keys are {keys}")
    for key, parameter in parameters.items():
        if key not in values and key != "output":
            raise ValueError(f"the {name} experiment needs a value for {key}")
        types, description = _ACCEPTED_TYPES.get(parameter.annotation, ((), ""))
        if types and type(values[key]) not in types:
            raise ValueError(f"{key} must be {description}, got {values[key]!r}")
