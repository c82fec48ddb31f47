"""The paper's filters by name."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

from torch_riukf import sigma
from torch_riukf.filtering.cell import RiUKFCell, check_models
from torch_riukf.filtering.model import ModelBase, Process, Sensor
from torch_riukf.sigma import SigmaSet

SomeModel = TypeVar("SomeModel", bound=ModelBase)

_SIGMA_SETS: dict[str, SigmaSet | None] = {
    "Mi": sigma.Minimum(),
    "RhoMi": sigma.RhoMinimum(),
    "MiSy": sigma.MinimumSymmetric(),
    "HoMiSy": sigma.HomogeneousMinimumSymmetric(),
    "": None,
}
_FILTERS = {
    f"Ri{name}{kind}UKF": (named_set, kind)
    for kind in ("Ad", "Au")
    for name, named_set in _SIGMA_SETS.items()
}
_FILTERS["UKFRM"] = (sigma.HomogeneousMinimumSymmetric(center_weight=1 / 3), "noiseless")


def named_cell(
    name: str, process: Process, sensor: Sensor | Mapping[str, Sensor], **options: Any
) -> RiUKFCell:
    """Build the cell of a filter that the paper names. `options` go to `RiUKFCell`.

    Table I's names are "Ri", then a sigma set ("Mi", "RhoMi", "MiSy" or "HoMiSy"), then "AdUKF"
    or "AuUKF". "RiAdUKF" and "RiAuUKF" leave the set to `sigma=`, which can also give a named
    set other parameters. An augmented filter takes an additive model as f(x, u) ⊕ w.

    "UKFRM" is Hauberg's filter (Algorithm 3), a baseline that ignores the noise.
    """
    if name not in _FILTERS:
        raise ValueError(f"the named filters are {', '.join(_FILTERS)}; got {name!r}")
    check_models(process, sensor)
    named_set, kind = _FILTERS[name]
    sigma_set = options.pop("sigma", None) or named_set
    if named_set is not None and type(sigma_set) is not type(named_set):
        raise ValueError(f"{name} uses a {type(named_set).__name__} set, got sigma={sigma_set}")

    def convert(model: SomeModel) -> SomeModel:
        if kind != "Au" and not model.additive:
            role = "process" if model is process else "sensor"
            raise ValueError(f"{name} needs additive noise, but the {role} has additive=False")
        # The copy shares the function and the noise.
        copied = copy.copy(model)
        vars(copied).update(
            {k: v.copy() for k, v in vars(model).items() if isinstance(v, dict | set)}
        )
        copied.augmented, copied.sigma = kind == "Au", None if named_set else model.sigma
        if kind == "noiseless":
            copied.noise = None
        return copied

    if isinstance(sensor, Sensor):
        return RiUKFCell(convert(process), convert(sensor), sigma_set, **options)
    sensors = {key: convert(each) for key, each in sensor.items()}
    return RiUKFCell(convert(process), sensors, sigma_set, **options)
