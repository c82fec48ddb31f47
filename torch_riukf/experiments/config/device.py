"""The key `device`."""

from typing import Any

import torch


def checked_device(name: Any) -> torch.device:
    """The device that the user names, if this machine has it. None is the CPU."""
    found = torch.accelerator.current_accelerator(check_available=True)
    if name is None or name == "auto":
        return found if name and found else torch.device("cpu")
    try:
        device = torch.device("cuda" if name == "gpu" else str(name))
    except RuntimeError:
        raise ValueError(f"device must be cpu, cuda, cuda:N, mps or auto, got {name!r}") from None
    count = torch.accelerator.device_count() if found and found.type == device.type else 0
    if device.type != "cpu" and (device.index or 0) >= count:
        raise ValueError(f"device={name} is not available: torch finds {count} such devices here")
    return device
