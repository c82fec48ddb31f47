"""One configuration, from its data and model to its trained weights."""

import functools
import json
import logging
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import to_absolute_path
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig, OmegaConf

from torch_riukf._core.keys import check_keys, suggestion
from torch_riukf.experiments import figures, folder
from torch_riukf.experiments.commands.jobs import is_first_process
from torch_riukf.experiments.config.device import checked_device
from torch_riukf.experiments.config.instantiate import build, resolved, section
from torch_riukf.experiments.config.models import DEFAULT_TARGET, build_model
from torch_riukf.experiments.config.trainer import build_trainer
from torch_riukf.experiments.config.user_code import dtype_of, user_code
from torch_riukf.experiments.data import sanity_checks
from torch_riukf.experiments.data.datasets import (
    WindowRules,
    data_module,
    set_manifolds,
    typical_step,
)
from torch_riukf.experiments.results import Result
from torch_riukf.learning.episodes import Batch, collate
from torch_riukf.learning.fitting.splitting import piece
from torch_riukf.learning.fitting.staged_optimizer import StagedOptimizer
from torch_riukf.learning.training.datamodule import EpisodeDataModule
from torch_riukf.learning.training.module import FilterModule
from torch_riukf.manifolds.base import checked_size

KEYS = ["model", "dataset", "trainer", "logger", "callbacks", "checkpoint", "ckpt_path", "study"]
KEYS += ["device", "seed", "backend", "dtype", "filter", "sigma", "run"]
_HARMLESS = (
    "many workers",
    "LeafSpec",
    "all_gather is deprecated",
    "smaller than the logging interval",
    "GPU available but not used",
    "but have no `val_dataloader`",
    "it is recommended to use `Trainer.devices=1",
    "Using `DistributedSampler` with the dataloaders",
    "but have no logger configured",
)


class Experiment:
    """A composed configuration, and the folder that its results go to.

    Attributes:
        settings: the configuration as plain values.
        score: after `fit`, the monitored metric of the best epoch, if there is one.
    """

    def __init__(self, config: DictConfig, output: Path) -> None:
        self._config, self.output, self.settings = config, Path(output), resolved(config)
        self.seed = checked_size(self.settings.get("seed", 0), 0, "seed")
        self.dtype = dtype_of(self.settings)
        self.score: float | None = None
        self._best: dict[str, float] = {}
        self._trainer: lightning.Trainer | None = None
        checked_device(self.settings.get("device"))

    def run(self) -> Result:
        """Train and score the model, or call the configuration's `study` to do that."""
        _check_every_key_is_read(self._config)
        model = section(self.settings.get("model"), "model")
        if model in ({}, {"_target_": DEFAULT_TARGET}):
            raise ValueError("there is no model: name an experiment with experiment=NAME")
        with self._running():
            if study := section(self.settings.get("study"), "study"):
                return build(study | {"_partial_": True}, "study")(self)
            return self._summary(self.fit())

    @property
    def data(self) -> Any:
        """The data module."""
        return self._loaded[0]

    def model(self) -> Any:
        """A new, untrained module. Its weights depend only on the configuration."""
        with self._running():
            # The model draws on from where the data stopped, so the two share no random numbers.
            torch.set_rng_state(self._loaded[1])
            return build_model(self._settings_of_format).to(self.dtype)

    def variant(self, name: str, changes: Mapping[str, Any] | None = None) -> "Experiment":
        """The experiment with other values for some dotted keys, on the same data.

        Its results go to the subfolder `name`.
        """
        config = self._config.copy()
        resume = {"ckpt_path": "last"} if self.settings.get("ckpt_path") else {}
        for key, value in {**resume, **(changes or {})}.items():
            OmegaConf.update(config, key, value, merge=False, force_add=True)
        other = Experiment(config, self.output / name)
        other._loaded, other._format = self._loaded, self._format
        return other

    def fit(self, module: Any = None, callbacks: Sequence[lightning.Callback] = ()) -> Any:
        """Train `module`, or else a new `model()`. It ends with the weights of its best epoch."""
        with self._running():
            module = self.model() if module is None else module
            keys = section(self.settings.get("checkpoint"), "checkpoint")
            check_keys(keys, ("monitor", "mode", "every_n_steps"), "checkpoint")
            recorder = folder.RunRecorder(self.output, **keys, version=self._format)
            trainer = build_trainer(self.settings, self.output, [*callbacks, recorder])
            data, resumed = self.data, self._checkpoint()
            if resumed is not None:
                folder.load_weights(module, resumed)
            set_manifolds(data, module)
            if is_first_process():
                self.output.mkdir(parents=True, exist_ok=True)
                if resumed is None or self.output.resolve() not in resumed.resolve().parents[:2]:
                    folder.set_aside(self.output)
                step = None
                if isinstance(data, EpisodeDataModule):
                    step = typical_step(data.splits["train"])
                    sanity_checks.warn_of_degrees(module, data.splits["train"])
                folder.write_config(
                    self.output, self._settings_of_format, to_absolute_path("."), step, self._format
                )
            _log_settings(trainer, module, self._settings_of_format)
            try:
                trainer.fit(module, data, ckpt_path=resumed, weights_only=True)
            except MisconfigurationException as error:
                raise ValueError(f"trainer: {error}") from error

            path = folder.checkpoint_path(self.output, "best")
            best = folder.read_checkpoint(path)["state_dict"] if trainer.is_global_zero else None
            module.load_state_dict(trainer.strategy.broadcast(best))
            self._trainer, self._best = trainer, recorder.best or {}
            is_auto = section(self._settings_of_format.get("model"), "model").get("auto")
            if is_auto and not isinstance(trainer.optimizers[0], StagedOptimizer):
                recorder.warn_if_still_improving()
            if recorder.needs_scores and trainer.enable_validation:
                self._best |= trainer.validate(module, data, verbose=False)[0]
            self.score = self._best.get(str(recorder.monitor))
            if trainer.is_global_zero:
                self._draw(module.eval())
            return module.train()

    @functools.cached_property
    def _loaded(self) -> tuple[lightning.LightningDataModule, torch.Tensor]:
        with self._running():
            lightning.seed_everything(self.seed % 2**32, verbose=False)
            settings = self._settings_of_format
            model = _window_rules(section(settings.get("model"), "model"))
            data = data_module(settings.get("dataset"), self.dtype, self.seed, self._format, model)
            return data, torch.get_rng_state()

    @property
    def _settings_of_format(self) -> dict[str, Any]:
        """The settings, without the automatic defaults if the run began before they existed."""
        model = self.settings.get("model")
        if self._format > 1 or not isinstance(model, Mapping) or "auto" not in model:
            return self.settings
        return self.settings | {"model": {key: model[key] for key in model if key != "auto"}}

    @functools.cached_property
    def _format(self) -> int:
        """The format of the run. One that is resumed or repeated keeps its own."""
        resumed = self._checkpoint()
        if resumed is None and self.settings.get("ckpt_path") and self.settings.get("study"):
            variants = self.output.glob(f"*/{folder.CHECKPOINTS}/last.ckpt")
            resumed = next((p for p in variants if not p.parts[-3].startswith("earlier_")), None)
        if resumed is not None:
            return folder.checkpoint_format(resumed)
        return section(self.settings.get("run"), "run").get("format", folder.FORMAT_VERSION)

    def _checkpoint(self) -> Path | None:
        """Find the file to resume from. "last" is that of this folder, if it has one yet."""
        name = self.settings.get("ckpt_path")
        if name is None:
            return None
        path = Path(to_absolute_path(str(name)))
        if name in ("last", "best") or path.is_dir():
            own = not path.is_dir()
            path = folder.checkpoint_path(self.output if own else path, name if own else "last")
            if name == "last" and not path.exists():
                return None
        return path

    def _summary(self, module: lightning.LightningModule) -> Result:
        assert self._trainer is not None
        scores = dict(self._best)
        if _has_test(self.data):
            scores |= self._trainer.test(module, self.data, verbose=False)[0]
        note = f"These are the scores of the best epoch. The run is in {self.output}"
        if getattr(module, "was_refitted", False):
            note += (
                "\nThe recordings are short, so the model was then trained on them whole, and its "
                "process noise was scaled.\nOnly test scores describe that final model."
            )
        return Result(pd.DataFrame([scores]), note=note)

    def _draw(self, module: lightning.LightningModule) -> None:
        """Save the plots of the run."""
        if (self.output / folder.METRICS).exists():
            history = pd.read_csv(self.output / folder.METRICS)
            figures.learning_curve(history).savefig(self.output / folder.CURVE, dpi=120)
        if isinstance(module, FilterModule):
            dataset = section(self.settings.get("dataset"), "dataset")
            for name, figure in figures.draw_model(module, self._examples, dataset).items():
                figure.savefig(self.output / name, dpi=120)

    def _examples(self, steps: int) -> Batch:
        """Return the first `steps` steps of some validation or else training episodes."""
        if not isinstance(self.data, EpisodeDataModule):
            batch = next(iter(_loader(self.data, "val") or self.data.train_dataloader()))
            return batch.window(0, steps)
        items = self.data.splits["val"] or self.data.splits["train"]
        ids = range(0, len(items), -(-len(items) // 32))
        return collate([piece(items[k], 0, steps) for k in ids], ids)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Run the block with the user's import path and dtype, and without needless messages."""
        with (
            user_code(self.dtype, to_absolute_path(".")),
            _quiet_loggers(),
            warnings.catch_warnings(),
        ):
            for text in _HARMLESS:
                warnings.filterwarnings("ignore", f"(?s).*{text}")
            yield


@contextmanager
def _quiet_loggers() -> Iterator[None]:
    """Hide the INFO messages of Lightning and of this package, and then restore their levels."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    # Hydra shows INFO, at which `auto` explains each choice. hydra.verbose brings that back.
    package = logging.getLogger("torch_riukf")
    if not package.level and not package.isEnabledFor(logging.DEBUG):
        loggers.append(package)
    levels = {logger: logger.level for logger in loggers}
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def is_read(key: str, config: DictConfig) -> bool:
    """Whether an interpolation refers to a key at the top of the configuration."""
    text = str(config) + (str(HydraConfig.get()) if HydraConfig.initialized() else "")
    return bool(re.search(rf"\$\{{(?:[^}}]*[:,])?\s*\.*{re.escape(key)}\b", text))


def _check_every_key_is_read(config: DictConfig) -> None:
    """Refuse a top-level key that nothing reads, since it is probably misspelt."""
    own = [str(key) for key in config if key not in KEYS]
    read = [key for key in own if is_read(key, config)]
    for key in own:
        if key not in read:
            raise ValueError(
                f"the experiment cannot honour {key}=, since nothing reads that key; "
                + suggestion(key, [*read, *KEYS[:-1]])
            )


def _log_settings(trainer: lightning.Trainer, module: Any, settings: dict[str, Any]) -> None:
    """Give the loggers the module's settings and the resolved configuration, as one flat record."""
    flat = pd.json_normalize(settings).iloc[0].to_dict()
    given = {key: value for key, value in flat.items() if value is not None}
    record = json.loads(json.dumps(given | dict(module.hparams), default=_json_value))
    module.save_hyperparameters(dict(module.hparams), logger=False)
    for logger in trainer.loggers:
        logger.log_hyperparams(record)
        logger.save()


def _json_value(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _window_rules(model: dict[str, Any]) -> WindowRules:
    """Tell from the keys of `model` how its recordings may be cut."""
    belief, horizon = model.get("belief"), model.get("horizon")
    horizon = None if horizon is None else checked_size(horizon, 1, "model.horizon")
    if belief is None:
        is_neural = str(model.get("_target_")).endswith(".neural_model")
        return WindowRules(is_neural and bool(model.get("auto") or horizon), horizon)
    is_measured = isinstance(belief, Mapping) and str(belief.get("_target_")).endswith(
        ".MeasuredBelief"
    )
    return WindowRules(is_measured and horizon is not None, horizon)


def _has_test(data: lightning.LightningDataModule) -> bool:
    if isinstance(data, EpisodeDataModule):
        return data.splits["test"] is not None
    return type(data).test_dataloader is not lightning.LightningDataModule.test_dataloader


def _loader(data: lightning.LightningDataModule, stage: str) -> Any:
    try:
        return getattr(data, f"{stage}_dataloader")()
    except MisconfigurationException:
        return None
