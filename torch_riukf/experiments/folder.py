"""What a run keeps in its folder: its configuration, its checkpoints and its metrics."""

import itertools
import math
import os
import pickle
import shutil
import warnings
from pathlib import Path
from typing import Any

import lightning
import pandas as pd
import torch
import yaml
from lightning.pytorch.callbacks import Checkpoint

from torch_riukf._core.keys import suggestion
from torch_riukf.experiments.config import yaml_files
from torch_riukf.io import FileError, atomic_output
from torch_riukf.manifolds.base import checked_size
from torch_riukf.tables.files import prefix_errors

FORMAT_VERSION = 2
CONFIG, METRICS, CHECKPOINTS = "config.yaml", "metrics.csv", "checkpoints"
CURVE, TRACK, FORECASTS = "learning_curve.png", "validation_track.png", "forecasts.png"


def checkpoint_path(folder: Path, name: str) -> Path:
    return folder / CHECKPOINTS / f"{name}.ckpt"


def chosen_checkpoint(folder: Path, choice: str) -> Path:
    """Return the path of the checkpoint `choice`, which is "best", "last" or a file."""
    return checkpoint_path(folder, choice) if choice in ("best", "last") else Path(choice)


def write_config(
    folder: Path, settings: dict[str, Any], directory: str, time_step: float | None, version: int
) -> None:
    """Store a run's settings, the `directory` of its modules and its typical `time_step`."""
    record = {"format": version, "directory": directory, "time_step": time_step}
    text = yaml.safe_dump(settings | {"run": record}, sort_keys=False, allow_unicode=True)
    with atomic_output(folder / CONFIG) as stream:
        stream.write(text.encode())


def read_config(folder: Path) -> dict[str, Any]:
    """Read the settings of a run, and check the version of its format."""
    if not (folder / CONFIG).is_file():
        jobs = sorted(str(path.parent) for path in folder.glob(f"[!.]*/{CONFIG}"))
        hint = f"; it holds the runs {', '.join(jobs[:5])}" if jobs else ""
        raise FileError(f"{folder}: is not the folder of a run, as it has no {CONFIG}{hint}")
    with prefix_errors(folder / CONFIG):
        try:
            yaml_files.check_structure(text := (folder / CONFIG).read_text("utf-8"))
            settings = yaml.safe_load(text)
            version = settings["run"]["format"]
        except (yaml.YAMLError, KeyError, TypeError, ValueError):
            raise FileError("was not written by riukf train, or is damaged") from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise FileError(f"has format {version}, and this release reads 1 to {FORMAT_VERSION}")
    return settings


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read a checkpoint as plain data, so that it cannot run code."""
    with prefix_errors(path):
        path.stat()
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, OSError):
            checkpoint = None
        if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
            raise FileError("is not a checkpoint that loads with weights_only=True")
    return checkpoint


def checkpoint_format(path: Path) -> int:
    """Return the format of the run that wrote a checkpoint, or the newest if no run did."""
    recorded = read_checkpoint(path).get("callbacks", {}).get("Recorder")
    return FORMAT_VERSION if recorded is None else recorded.get("format", 1)


def load_weights(module: lightning.LightningModule, path: Path) -> None:
    """Load a checkpoint's weights into `module`, or say why they do not fit."""
    checkpoint = read_checkpoint(path)
    try:
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
    except (RuntimeError, ValueError) as error:
        raise FileError(
            f"{path}: does not fit this model: {' '.join(str(error).split())}"
        ) from None


def set_aside(folder: Path) -> None:
    """Move an earlier run's results into a folder of their own, so that a new one loses none."""
    if not any((folder / CHECKPOINTS).glob("*.ckpt")):
        return
    names = (folder / f"earlier_{number}" for number in itertools.count(1))
    aside = next(name for name in names if not name.exists())
    aside.mkdir()
    for name in (CONFIG, METRICS, CHECKPOINTS, CURVE, TRACK, FORECASTS):
        if (folder / name).exists():
            (folder / name).rename(aside / name)
    warnings.warn(
        f"{folder} held an earlier run, which is now in {aside.name}; to resume a run, give "
        "ckpt_path=last",
        stacklevel=1,
    )


class RunRecorder(Checkpoint):
    """Writes the best and the last checkpoint, and a row of metrics for each epoch.

    Unlike with Lightning's own, a kill leaves no broken file, a resumed run keeps its history,
    and an epoch cannot become the best by losing its hardest episodes to divergence.

    Args:
        monitor: the metric that picks the best epoch: `val_loss`, or else `train_loss`.
        mode: "min" or "max".
        every_n_steps: write the last checkpoint within an epoch too, after this many batches.
        version: the format of the run, which a resumed run keeps.
    """

    def __init__(
        self,
        folder: Path,
        monitor: str | None = None,
        mode: str = "min",
        every_n_steps: int | None = None,
        version: int = FORMAT_VERSION,
    ) -> None:
        if mode not in ("min", "max"):
            raise ValueError(f"checkpoint.mode must be min or max, got {mode!r}")
        if every_n_steps is not None:
            checked_size(every_n_steps, 1, "checkpoint.every_n_steps")
        self.folder, self.version, self.monitor, self.mode = folder, version, monitor, mode
        self.every_n_steps, self.validated = every_n_steps, False
        self.history: list[dict[str, float]] = []
        self.best: dict[str, float] | None = None
        self.needs_scores = False  # whether the best weights are not those of the best epoch

    @property
    def state_key(self) -> str:
        return "Recorder"  # as in the checkpoints of all releases

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "best": self.best, "format": self.version}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.best = state_dict["history"], state_dict["best"]

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.monitor = self.monitor or ("val_loss" if trainer.enable_validation else "train_loss")
        if self.best is not None:
            kept = trainer.is_global_zero and self._keep_best(Path(trainer.ckpt_path or ""))
            self.best = self.best if trainer.strategy.broadcast(kept) else None

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.validated = not trainer.sanity_checking

    def on_train_batch_end(self, trainer: lightning.Trainer, *given: Any) -> None:
        due = self.every_n_steps and (given[-1] + 1) % self.every_n_steps == 0
        if due and not trainer.is_last_batch:
            self.save(trainer, "last")

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        row = {"epoch": trainer.current_epoch, "step": trainer.global_step} | {
            name: float(value)
            for name, value in trainer.callback_metrics.items()
            if self.validated or not name.startswith("val")
        }
        waiting = trainer.enable_validation and not self.validated
        if self.monitor not in row and not waiting:
            hint = suggestion(self.monitor, row)
            raise ValueError(f"checkpoint.monitor: there is no metric {self.monitor!r}; {hint}")
        self.validated = False
        self.history = [each for each in self.history if each["epoch"] < row["epoch"]] + [row]
        if trainer.is_global_zero:
            with atomic_output(self.folder / METRICS) as stream:
                stream.write(pd.DataFrame(self.history).to_csv(index=False).encode())
        better = self.best is None or self._rank(row) < self._rank(self.best)
        if trainer.strategy.broadcast(self.monitor in row and better):
            self.best = row
            self.save(trainer, "best")
        self.save(trainer, "last")

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Keep as the best the weights that a callback has made at the end, such as an average."""
        last = checkpoint_path(self.folder, "last")
        if trainer.is_global_zero and last.exists():
            stored, own = read_checkpoint(last)["state_dict"], module.named_parameters()
            self.needs_scores = any(
                not torch.allclose(p.cpu(), stored[k], 0, 0, True) for k, p in own if k in stored
            )
        self.needs_scores = trainer.strategy.broadcast(self.needs_scores)

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """A run with no epoch to do, or none that was validated, still leaves both files."""
        self.on_train_start(trainer, module)
        is_refitted = getattr(module, "was_refitted", False)
        is_calibrated = getattr(module, "was_calibrated", False) and self.monitor == "val_loss"
        self.needs_scores = not is_refitted and (self.needs_scores or is_calibrated)
        is_final = self.needs_scores or is_refitted
        for name in ("best", "last"):
            exists = trainer.strategy.broadcast(checkpoint_path(self.folder, name).exists())
            if not exists or (name == "best" and is_final):
                self.save(trainer, name)

    def warn_if_still_improving(self) -> None:
        """Warn if the last tenth of ten or more epochs has lowered a monitored loss."""
        losses = [row[self.monitor] for row in self.history if self.monitor in row]
        earlier = losses[: len(losses) * 9 // 10]
        is_loss = str(self.monitor).endswith("_loss") and self.mode == "min"
        if is_loss and len(losses) >= 10 and min(losses) < min(earlier) - 0.01:
            warnings.warn(
                f"training was stopped before it had converged, as {self.monitor} was still "
                "falling; raise the trainer's max_epochs, and resume",
                stacklevel=1,
            )

    def save(self, trainer: lightning.Trainer, name: str) -> None:
        path = checkpoint_path(self.folder, name)
        partial = path.with_suffix(".part")
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            os.replace(partial, path)

    def _rank(self, row: dict[str, float]) -> tuple[float, float]:
        name = str(self.monitor)
        value = row.get(name, math.nan) * (1 if self.mode == "min" else -1)
        diverged = row.get(f"{name.partition('_')[0]}_diverged", 0)
        return (math.inf, math.inf) if math.isnan(value) else (diverged, value)

    def _keep_best(self, resumed: Path) -> bool:
        """Whether the best checkpoint so far is here, or could be fetched from the resumed run."""
        here = checkpoint_path(self.folder, "best")
        if here.exists():
            return True
        for path in (resumed, resumed.with_name(here.name)):
            if (
                path.is_file()
                and self.best
                and read_checkpoint(path)["epoch"] == self.best["epoch"]
            ):
                here.parent.mkdir(exist_ok=True)
                shutil.copyfile(path, here)
                return True
        return False
