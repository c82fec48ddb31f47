"""Builds the `dataset` of a configuration, from files or from the user's `_target_`."""

import glob
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from hydra.utils import to_absolute_path
from torch.utils.data import ConcatDataset, Dataset

from torch_riukf._core.tensor import as_tensor
from torch_riukf.experiments.config.instantiate import arguments, build, check_keys, locate, section
from torch_riukf.experiments.data.track_format import KEYS, TrackFormat
from torch_riukf.experiments.data.tracks import Tracks
from torch_riukf.experiments.folder import FORMAT_VERSION
from torch_riukf.filtering.validation.cells import member_cells, sensors_of
from torch_riukf.learning.episodes import Episode, map_leaves
from torch_riukf.learning.training.datamodule import EpisodeDataModule
from torch_riukf.learning.training.module import FilterModule
from torch_riukf.manifolds.base import checked_size
from torch_riukf.tables.errors import FileError

_LOADER_KEYS = ("batch_size", "shuffle", "num_workers", "seed")
_SPLIT_KEYS = ("val", "test")


def data_module(
    node: Any, dtype: torch.dtype, seed: int, run_format: int = FORMAT_VERSION
) -> lightning.LightningDataModule:
    """Build the data module for the `dataset` section of a configuration, split by episode."""
    keys = section(node, "dataset")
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
    if isinstance(source, Mapping):
        _refuse_ignored_keys([key for key in module_keys if key in _SPLIT_KEYS], "its own splits")
        check_keys(source, ("train", *_SPLIT_KEYS), f"the result of {keys['_target_']}")
        splits = {name: _Episodes(items, dtype) for name, items in source.items() if items}
    else:
        shares = {"val": 0.2, "test": 0} | {
            key: module_keys[key] for key in _SPLIT_KEYS if key in module_keys
        }
        files = {k: given for k, given in shares.items() if isinstance(given, str | list | Mapping)}
        splits = _split_episodes(
            source, {k: shares[k] for k in shares if k not in files}, dtype, options
        )
        for name, given in files.items():
            splits[name] = read(_split_keys(keys, given, f"dataset.{name}"), dtype, run_format)
    return EpisodeDataModule(**splits, **options)


def read(keys: dict[str, Any], dtype: torch.dtype, run_format: int = FORMAT_VERSION) -> Any:
    """Read the episodes from the files that `keys` names, or build the user's `_target_`.

    A `_target_` may also give a dict of splits or a data module, which is returned as it is.
    """
    if "_target_" in keys:
        source = build(
            {key: keys[key] for key in keys if key not in _data_module_keys(keys)}, "dataset"
        )
        is_split = isinstance(source, lightning.LightningDataModule | Mapping)
        return source if is_split else _Episodes(source, dtype)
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
    elif isinstance(data, _Episodes):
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


def _split_episodes(
    items: Any, shares: dict[str, Any], dtype: torch.dtype, options: dict[str, Any]
) -> dict[str, Any]:
    """Split the episodes at random into the given shares, and "train" for the rest.

    A share above 0 gets at least one episode, as long as one is left to train on.
    """
    if (
        not all(type(share) in (int, float) and share >= 0 for share in shares.values())
        or sum(shares.values()) >= 1
    ):
        raise ValueError(
            "dataset.val and dataset.test must be files, or shares that sum to less than 1; got "
            f"{shares}"
        )
    generator = torch.Generator().manual_seed(options["seed"])
    remaining, chosen = torch.randperm(len(items), generator=generator).tolist(), {}
    for name, share in shares.items():
        count = min(max(round(share * len(items)), 1), len(remaining) - 1) if share else 0
        chosen[name], remaining = remaining[:count], remaining[count:]
    chosen["train"] = remaining
    return {name: _Episodes(items, dtype, sorted(ids)) for name, ids in chosen.items() if ids}


class _Episodes(Dataset):
    """A subset of the episodes in `items`, with their floating-point tensors cast to one dtype."""

    def __init__(self, items: Any, dtype: torch.dtype, ids: Sequence[int] | None = None) -> None:
        indexed = hasattr(items, "__len__") and hasattr(items, "__getitem__")
        if not (indexed and len(items) and isinstance(items[0], Episode)):
            raise ValueError(
                "dataset._target_ must give a list or Dataset of learning.Episode, a dict of those "
                f"for train, val and test, or a data module; got {type(items).__name__}"
            )
        self.items, self.dtype, self.ids = items, dtype, range(len(items)) if ids is None else ids

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: int) -> Episode:
        def cast(value: Any) -> torch.Tensor:
            tensor = as_tensor(value, "each of ys, us and truth")
            return tensor.to(self.dtype) if tensor.is_floating_point() else tensor

        episode = self.items[self.ids[index]]
        ys, us, truth = (map_leaves(cast, part) for part in episode[:3])
        return episode._replace(ys=ys, us=us, truth=truth)
