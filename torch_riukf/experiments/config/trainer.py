"""Lightning's `Trainer` from the keys `trainer`, `device`, `logger` and `callbacks`."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torch_riukf._core.keys import check_keys
from torch_riukf.experiments.config.device import checked_device
from torch_riukf.experiments.config.instantiate import arguments, build, section
from torch_riukf.manifolds.base import checked_size


def build_trainer(
    settings: dict[str, Any], folder: Path, callbacks: list[lightning.Callback]
) -> lightning.Trainer:
    """Build the trainer of a run in `folder`, with `callbacks` after the user's own."""
    keys = section(settings.get("trainer"), "trainer")
    if not keys.pop("_target_", "Trainer").endswith("Trainer"):
        raise ValueError(
            "trainer takes the arguments of Lightning's Trainer, and no other _target_"
        )
    check_keys(keys, arguments(lightning.Trainer), "trainer")
    logger = keys.pop("logger", settings.get("logger"))
    extra = [*_each(settings.get("callbacks"), "callbacks")]
    extra += _each(keys.pop("callbacks", None), "trainer.callbacks")
    for each in extra:
        if not isinstance(each, lightning.Callback):
            raise ValueError(f"each of callbacks needs a _target_ that is a Callback, got {each!r}")
    if keys.get("enable_checkpointing") is False:
        raise ValueError("trainer.enable_checkpointing cannot be false: a run keeps its weights")
    keys = build(keys, "trainer")
    if "max_epochs" in keys:
        checked_size(keys["max_epochs"], -1, "trainer.max_epochs")
    defaults = {
        "default_root_dir": folder,
        "enable_progress_bar": sys.stdout.isatty(),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    try:
        trainer = lightning.Trainer(
            **defaults | keys | _placement(keys, settings.get("device")),
            logger=_loggers(logger, folder),
            callbacks=[*extra, *callbacks],
        )
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer: {error}") from error
    in_sweep = HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN
    if in_sweep and trainer.world_size > 1:
        raise ValueError(
            "a job of a sweep runs in one process, because each further process would start the "
            "whole sweep again; use hydra/launcher=joblib to run jobs side by side"
        )
    return trainer


def _placement(keys: dict[str, Any], name: Any) -> dict[str, Any]:
    """Choose the accelerator, devices and nodes from the keys, `device` and the launcher."""
    found: dict[str, Any] = {"accelerator": keys.get("accelerator", "cpu")}
    if name is not None:
        device, asked = checked_device(name), keys.get("accelerator", "auto")
        if asked not in ("auto", device.type) and (asked != "gpu" or device.type == "cpu"):
            raise ValueError(f"device={name} contradicts trainer.accelerator={asked}")
        found["accelerator"] = device.type
        if device.index is not None and device.type != "cpu":
            if keys.get("devices", 1) not in (1, "auto"):
                raise ValueError(f"device={name} contradicts trainer.devices={keys['devices']}")
            found["devices"] = [device.index]
    launched = {"devices": 1, "num_nodes": 1}
    if "LOCAL_WORLD_SIZE" in os.environ:  # torchrun
        local, world = (int(os.environ[key]) for key in ("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
        launched = {"devices": local, "num_nodes": world // local}
        if world > 1 and keys.get("strategy", "auto") == "auto":
            found["strategy"] = "ddp"
    elif "SLURM_NNODES" in os.environ and "strategy" in keys:
        launched["num_nodes"] = int(os.environ["SLURM_NNODES"])
    for key, value in launched.items():
        if key not in keys or (keys[key] == "auto" and "LOCAL_WORLD_SIZE" in os.environ):
            found.setdefault(key, value)
    return found


def _loggers(node: Any, folder: Path) -> list[Logger] | bool:
    """Build the loggers that the key `logger` names. The default writes CSV files."""
    if node in (None, True):
        return [CSVLogger(folder / "logs", name="csv")]
    loggers = _each(node, "logger")
    for each in loggers:
        if not isinstance(each, Logger):
            raise ValueError(
                f"logger must be false, be chosen as logger=NAME, or name a _target_; got {each!r}"
            )
    return loggers or False


def _each(node: Any, where: str) -> list[Any]:
    """Build the objects of a node that is one `_target_`, or a list or a dict of them."""
    built = build(node, where)
    items = built.values() if isinstance(built, Mapping) else built
    return [each for each in (items if isinstance(built, Mapping | list) else [built]) if each]
