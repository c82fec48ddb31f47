"""The `dataset` of a configuration: from files or from the user's `_target_`, split by episode."""

import dataclasses
import glob
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from hydra.utils import to_absolute_path
from torch.utils.data import ConcatDataset, Dataset

from torch_riukf._core.tensor import as_tensor
from torch_riukf.experiments.config.instantiate import arguments, build, check_keys, locate, section
from torch_riukf.experiments.data.tracks import TrackFormat, Tracks
from torch_riukf.io import FileError
from torch_riukf.learning.datamodule import EpisodeDataModule
from torch_riukf.learning.episodes import Episode, map_leaves
from torch_riukf.manifolds.base import checked_size

_LOADING = ("batch_size", "shuffle", "num_workers", "seed")
_SPLITTING = ("val", "test")
_FORMAT = tuple(field.name for field in dataclasses.fields(TrackFormat))


def data_module(node: Any, dtype: torch.dtype, seed: int) -> lightning.LightningDataModule:
    keys = section(node, "dataset")
    own = _ours(keys)
    options: dict[str, Any] = {"seed": seed, **{k: own[k] for k in _LOADING if k in own}}
    for key, least in (("seed", 0), ("batch_size", 1), ("num_workers", 0)):
        checked_size(options.get(key, least), least, f"dataset.{key}")

    found = read(keys, dtype)
    splits: dict[str, Any]
    if isinstance(found, lightning.LightningDataModule):
        _refuse(own, "a data module")
        return found
    if isinstance(found, Mapping):
        _refuse([key for key in own if key in _SPLITTING], "its own splits")
        check_keys(found, ("train", *_SPLITTING), f"the result of {keys['_target_']}")
        splits = {name: _Episodes(items, dtype) for name, items in found.items() if items}
    else:
        shares = {"val": 0.2, "test": 0} | {key: own[key] for key in _SPLITTING if key in own}
        files = {name: path for name, path in shares.items() if isinstance(path, str | list)}
        splits = _split(found, {k: shares[k] for k in shares if k not in files}, dtype, options)
        splits |= {name: read(keys | {"path": path}, dtype) for name, path in files.items()}
    return EpisodeDataModule(**splits, **options)


def read(keys: dict[str, Any], dtype: torch.dtype) -> Any:
    """The episodes, or whatever the user's `_target_` gives."""
    if "_target_" in keys:
        found = build({key: keys[key] for key in keys if key not in _ours(keys)}, "dataset")
        is_split = isinstance(found, lightning.LightningDataModule | Mapping)
        return found if is_split else _Episodes(found, dtype)
    form = track_format(keys)
    if "path" not in keys:
        raise ValueError("dataset needs a path to a file of tracks, or a _target_ of your own")
    return ConcatDataset([Tracks(path, form, dtype) for path in _files(keys["path"])])


def track_format(keys: dict[str, Any]) -> TrackFormat:
    check_keys(keys, ("path", *_FORMAT, *_SPLITTING, *_LOADING, "_target_"), "dataset")
    return TrackFormat(**{key: keys[key] for key in _FORMAT if key in keys})


def typical_step(items: Any) -> float | None:
    """The median of `u["dt"]` in a sample of the episodes, if they have it."""
    inputs = [items[i].us for i in range(0, len(items), -(-len(items) // 64))]
    steps = [
        torch.as_tensor(us["dt"]).flatten()
        for us in inputs
        if isinstance(us, Mapping) and "dt" in us
    ]
    every = torch.cat(steps) if steps else torch.zeros(0)
    return float(every[every > 0].median()) if (every > 0).any() else None


def _ours(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys for splitting and batching, but for those that the user's `_target_` takes."""
    theirs = arguments(locate(keys["_target_"], "dataset")) if "_target_" in keys else {}
    return {key: keys[key] for key in (*_LOADING, *_SPLITTING) if key in keys and key not in theirs}


def _refuse(keys: Any, reason: str) -> None:
    for key in keys:
        raise ValueError(f"dataset.{key} would be ignored, since dataset._target_ gives {reason}")


def _files(given: Any) -> list[Path]:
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


def _split(
    items: Any, shares: dict[str, Any], dtype: torch.dtype, options: dict[str, Any]
) -> dict[str, Any]:
    """A share above 0 gets at least one episode, as long as one is left to train on."""
    if (
        not all(type(share) in (int, float) and share >= 0 for share in shares.values())
        or sum(shares.values()) >= 1
    ):
        raise ValueError(
            "dataset.val and dataset.test must be files, or shares that sum to less than 1; got "
            f"{shares}"
        )
    generator = torch.Generator().manual_seed(options["seed"])
    left, chosen = torch.randperm(len(items), generator=generator).tolist(), {}
    for name, share in shares.items():
        count = min(max(round(share * len(items)), 1), len(left) - 1) if share else 0
        chosen[name], left = left[:count], left[count:]
    chosen["train"] = left
    return {name: _Episodes(items, dtype, sorted(ids)) for name, ids in chosen.items() if ids}


class _Episodes(Dataset):
    """Some of the episodes in `items`, with their floats in one dtype."""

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
