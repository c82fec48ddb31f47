"""Builds the `dataset` of a configuration, from files or from the user's `_target_`."""

import glob
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from hydra.utils import to_absolute_path
from torch.utils.data import ConcatDataset

from torch_riukf._core.keys import check_keys
from torch_riukf.experiments.config.instantiate import arguments, build, locate, section
from torch_riukf.experiments.data.pieces import Pieces
from torch_riukf.experiments.data.track_format import KEYS, TrackFormat
from torch_riukf.experiments.data.tracks import Tracks
from torch_riukf.experiments.folder import FORMAT_VERSION
from torch_riukf.filtering.validation.cells import member_cells, sensors_of
from torch_riukf.learning.fitting import splitting
from torch_riukf.learning.training.datamodule import EpisodeDataModule
from torch_riukf.learning.training.module import FilterModule
from torch_riukf.manifolds.base import checked_size
from torch_riukf.tables.errors import FileError

_LOADER_KEYS = ("batch_size", "shuffle", "num_workers", "seed")
_SPLIT_KEYS = ("val", "test", "window")


class WindowRules(NamedTuple):
    """What the model says about cutting recordings.

    Attributes:
        starts_anywhere: whether its initial belief follows from the data.
    """

    starts_anywhere: bool = False
    horizon: int | None = None


def data_module(
    node: Any,
    dtype: torch.dtype,
    seed: int,
    run_format: int = FORMAT_VERSION,
    model: WindowRules | None = None,
) -> lightning.LightningDataModule:
    """Build the data module for the `dataset` section of a configuration."""
    keys, model, whole = section(node, "dataset"), model or WindowRules(), None
    module_keys = _data_module_keys(keys)
    options: dict[str, Any] = {
        "seed": seed,
        **{k: module_keys[k] for k in _LOADER_KEYS if k in module_keys},
    }
    for key, least in (("seed", 0), ("batch_size", 1), ("num_workers", 0)):
        checked_size(options.get(key, least), least, f"dataset.{key}")

    source = read(keys, dtype, run_format)
    splits: dict[str, Any]
    if isinstance(source, lightning.LightningDataModule):
        _refuse_ignored_keys(module_keys, "a data module")
        return source
    given = {key: module_keys[key] for key in ("val", "test") if key in module_keys}
    if isinstance(source, Mapping):
        _refuse_ignored_keys(given, "its own splits")
        check_keys(source, ("train", "val", "test"), f"the result of {keys['_target_']}")
        splits = {name: Pieces(items, dtype) for name, items in source.items() if items}
    else:
        files = {k: each for k, each in given.items() if isinstance(each, str | list | Mapping)}
        shares = {
            k: each for k, each in ({"val": 0.2, "test": 0} | given).items() if k not in files
        }
        # Any other model gets its later pieces only if the user has asked for more parts than fit.
        is_asked = sum(bool(shares.get(name)) for name in given) >= len(source)
        in_time = run_format > 1 and (model.starts_anywhere or is_asked)
        splits = Pieces(source, dtype).split(shares, options["seed"], in_time)
        if "val" not in given and in_time and sum(map(len, splits.values())) > len(source):
            whole = splits["train"].joined(splits["val"])
        for name, each in files.items():
            splits[name] = Pieces(
                read(_split_keys(keys, each, f"dataset.{name}"), dtype, run_format), dtype
            )
    if window := _window(module_keys, model):
        splits |= {name: splits[name].cut(window) for name in ("train", "val") if name in splits}
    data = EpisodeDataModule(**splits, **options)
    data.by_length = run_format > 1
    data.train_and_val = whole.cut(window) if whole and window else whole
    return data


def _window(keys: dict[str, Any], model: WindowRules) -> int | None:
    """Return the length of the pieces of a long recording, or None to leave it whole."""
    if "window" not in keys:
        return splitting.default_window(model.horizon) if model.starts_anywhere else None
    window = checked_size(keys["window"], 0, "dataset.window")
    if 0 < window <= (model.horizon or 0):
        raise ValueError(f"dataset.window must be longer than the horizon of {model.horizon} steps")
    return window


def read(keys: dict[str, Any], dtype: torch.dtype, run_format: int = FORMAT_VERSION) -> Any:
    """Read the episodes from the files that `keys` names, or build the user's `_target_`.

    A `_target_` may also give a dict of splits or a data module, which is returned as it is.
    """
    if "_target_" in keys:
        source = build(
            {key: keys[key] for key in keys if key not in _data_module_keys(keys)}, "dataset"
        )
        is_split = isinstance(source, lightning.LightningDataModule | Mapping)
        return source if is_split else Pieces(source, dtype)
    file_format = track_format(keys, run_format)
    if "path" not in keys:
        raise ValueError("dataset needs a path to a file of tracks, or a _target_ of your own")
    return ConcatDataset([Tracks(path, file_format, dtype) for path in _expand_paths(keys["path"])])


def track_format(keys: dict[str, Any], run_format: int, flags: tuple[str, ...] = ()) -> TrackFormat:
    """Check the keys of `dataset`, and collect those that describe its files."""
    check_keys(keys, ("path", *KEYS, *_SPLIT_KEYS, *_LOADER_KEYS, "_target_"), "dataset")
    described = {key: keys[key] for key in KEYS if key in keys}
    return TrackFormat(**described, run_format=run_format, flags=flags)


def keys_for_new_file(keys: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Give the keys of a run's `dataset` for another file, which has rows of its own."""
    kept = {key: keys[key] for key in keys if key != "rows" or "_target_" in keys}
    return section(kept | dict(changes), "dataset")


def set_manifolds(data: Any, module: Any) -> None:
    """Check the files in a data module or a data set against a model, and make their rows points.

    Episodes from the user's own reader are left to the checks of the filter.
    """
    if isinstance(module, FilterModule):
        cell = module.filter.cell
        sensors = {name: sensor.manifold for name, sensor in sensors_of(cell).items()}
        for tracks in dict.fromkeys(files_in(data)):
            # An encoder may turn any numbers into the measurements.
            measured = sensors if module.encoder is None else {}
            tracks.set_manifolds(measured, member_cells(cell)[0].process.manifold)


def typical_step(items: Any) -> float | None:
    """Return the median positive `u["dt"]` in a sample of the episodes, or None."""
    inputs = [items[i].us for i in range(0, len(items), -(-len(items) // 64))]
    steps = [
        torch.as_tensor(us["dt"]).flatten()
        for us in inputs
        if isinstance(us, Mapping) and "dt" in us
    ]
    all_steps = torch.cat(steps) if steps else torch.zeros(0)
    return float(all_steps[all_steps > 0].median()) if (all_steps > 0).any() else None


def files_in(data: Any) -> Iterator[Tracks]:
    """Yield the files that a data module or a data set has read through the keys of `dataset`."""
    if isinstance(data, Tracks):
        yield data
    elif isinstance(data, Pieces):
        yield from files_in(data.items)
    elif isinstance(data, ConcatDataset | EpisodeDataModule):
        for part in data.datasets if isinstance(data, ConcatDataset) else data.splits.values():
            yield from files_in(part)


def _split_keys(keys: dict[str, Any], given: Any, where: str) -> dict[str, Any]:
    """Give the keys of a split that has files of its own: a path, or the keys that differ."""
    if not isinstance(given, Mapping):
        return keys_for_new_file(keys, {"path": given})
    if "_target_" not in keys:
        check_keys(given, ("path", *KEYS), where)
    if not given:
        raise ValueError(f"{where} needs a key that differs from the training's, such as rows")
    # With the same file and the same rows, the split differs only in its columns.
    return keys_for_new_file(keys, given) if "path" in given else section(keys | dict(given), where)


def _data_module_keys(keys: dict[str, Any]) -> dict[str, Any]:
    """Select the keys for splitting and batching, except those that a `_target_` takes."""
    target_arguments = arguments(locate(keys["_target_"], "dataset")) if "_target_" in keys else {}
    return {
        key: keys[key]
        for key in (*_LOADER_KEYS, *_SPLIT_KEYS)
        if key in keys and key not in target_arguments
    }


def _refuse_ignored_keys(keys: Any, reason: str) -> None:
    for key in keys:
        raise ValueError(f"dataset.{key} would be ignored, since dataset._target_ gives {reason}")


def _expand_paths(given: Any) -> list[Path]:
    """Expand a path or a glob pattern, or a list of them, to absolute paths."""
    files = []
    for name in given if isinstance(given, list) else [given]:
        path = Path(to_absolute_path(str(Path(str(name)).expanduser())))
        if path.exists() or not set(str(name)) & set("*?["):
            files.append(path)
        elif matches := sorted(glob.glob(str(path), recursive=True)):
            files += map(Path, matches)
        else:
            raise FileError(f"{name}: no file matches this pattern")
    if not files:
        raise ValueError("dataset.path is an empty list")
    return files
