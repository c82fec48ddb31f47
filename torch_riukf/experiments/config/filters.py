"""The keys `filter` and `sigma`, which choose one of the paper's filters and its sigma set."""

from typing import Any

import torch_riukf as rk
from torch_riukf.experiments.config.instantiate import arguments, build


def build_sigma(settings: dict[str, Any]) -> rk.sigma.SigmaSet | None:
    """Build the sigma set that the key `sigma` describes, if it has a value."""
    sigma = build(settings.get("sigma"), "sigma")
    if not isinstance(sigma, rk.sigma.SigmaSet | None):
        raise ValueError(f"sigma must be a _target_, or be chosen as sigma=NAME; got {sigma!r}")
    return sigma


def apply_filter_choice(cell: Any, name: str | None, sigma: Any) -> Any:
    """Return `cell` as the paper's filter `name`, with the sigma set `sigma`, where given."""
    if name is None:
        for each in cell.modules():
            if sigma is not None and isinstance(each, rk.RiUKFCell):
                each.sigma = sigma
        return cell
    if not isinstance(cell, rk.RiUKFCell):
        raise ValueError(f"filter={name} needs a RiUKFCell, got {type(cell).__name__}")
    kept = set(arguments(rk.RiUKFCell)) - {"process", "sensor", "sigma"}
    options = {key: getattr(cell, key) for key in kept if hasattr(cell, key)}
    return rk.named_cell(name, cell.process, cell.sensor, sigma=sigma, **options)
