"""From a composed configuration to an experiment's printed and saved result."""

import importlib
import importlib.util
import inspect
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import rich.progress
import torch
from omegaconf import DictConfig, open_dict
from rich.console import Console

from torch_riukf.experiments import Result as Result
from torch_riukf.experiments.commands.train import GROUPS
from torch_riukf.experiments.config.device import checked_device
from torch_riukf.experiments.config.instantiate import build, resolved
from torch_riukf.experiments.results import report as report
from train.datasets import DataFolder

CONF = Path(__file__).resolve().parents[1] / "conf"

Item = TypeVar("Item")

_SHARED = ("filter", "sigma", "backend", "dtype", "seed", "data", "device")
_KINDS: dict[Any, tuple[tuple[type, ...], str]] = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    bool: ((bool,), "true or false"),
}


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """`items`, with a progress bar when there is a terminal to draw it on."""
    console = Console(stderr=True)
    yield from rich.progress.track(
        items, description, total, console=console, transient=True, disable=not console.is_terminal
    )


def require_positive(**values: float) -> None:
    """Refuse a config key that is not a finite number above 0."""
    for key, value in values.items():
        if not isinstance(value, int | float) or not 0 < value < math.inf:
            raise ValueError(f"{key} must be finite and above 0, got {value}")


def experiments() -> list[str]:
    return sorted(path.stem for root in (CONF, GROUPS) for path in root.glob("experiment/*.yaml"))


def launch(name: str | None, config: DictConfig, overrides: Iterable[str], output: Path) -> Result:
    """Run the experiment `name`, where `overrides` are the user's `key=value` words."""
    if name is None:
        raise ValueError(f"name an experiment with experiment=NAME: {', '.join(experiments())}")
    chosen = {re.split(r"[=.@]", word.lstrip("+~"))[0] for word in overrides}
    module = f"train.{name}"
    run = getattr(importlib.util.find_spec(module) and importlib.import_module(module), "run", None)
    if run is None:
        # Lightning takes seconds to import, and only training needs it.
        from torch_riukf.experiments.experiment import Experiment, is_read

        config = config.copy()
        if "data" not in chosen and not is_read("data", config):
            with open_dict(config):
                config.pop("data", None)
        return Experiment(config, output).run()

    parameters = inspect.signature(run, eval_str=True).parameters
    values: dict[str, Any] = {"filter": None, "sigma": None, **resolved(config)}
    for key in values:
        if key not in parameters and (key in chosen or key not in _SHARED):
            keys = ", ".join(each for each in parameters if each != "output")
            raise ValueError(f"the {name} experiment cannot honour {key}=; its keys are {keys}")
    for key, parameter in parameters.items():
        if key not in values and key != "output":
            raise ValueError(f"the {name} experiment needs a value for {key}")
        types, kind = _KINDS.get(parameter.annotation, ((), ""))
        if types and type(values[key]) not in types:
            raise ValueError(f"{key} must be {kind}, got {values[key]!r}")

    torch.manual_seed(values["seed"])
    values |= {
        "sigma": build(values["sigma"], "sigma"),
        "dtype": getattr(torch, values["dtype"]),
        "data": DataFolder(values["data"]),
        "device": checked_device(values["device"]),
        "output": output,
    }
    return run(**{key: values[key] for key in parameters})
