"""The paper's filters by name."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

from torch_riukf import sigma
from torch_riukf.filtering.cell import RiUKFCell, check_models
from torch_riukf.filtering.model import Model, Process, Sensor
from torch_riukf.sigma import SigmaSet

SomeModel = TypeVar("SomeModel", bound=Model)

_SETS: dict[str, SigmaSet | None] = {
    "Mi": sigma.Minimum(),
    "RhoMi": sigma.RhoMinimum(),
    "MiSy": sigma.MinimumSymmetric(),
    "HoMiSy": sigma.HomogeneousMinimumSymmetric(),
    "": None,
}
_FILTERS = {
    f"Ri{name}{kind}UKF": (rule, kind) for kind in ("Ad", "Au") for name, rule in _SETS.items()
}
_FILTERS["UKFRM"] = (sigma.HomogeneousMinimumSymmetric(center_weight=1 / 3), "noiseless")


def named_cell(
    name: str, process: Process, sensor: Sensor | Mapping[str, Sensor], **options: Any
) -> RiUKFCell:
    """The cell of a filter that the paper names. `options` go to `RiUKFCell`.

    Table I's names are "Ri", then a sigma set ("Mi", "RhoMi", "MiSy" or "HoMiSy"), then "AdUKF"
    or "AuUKF". "RiAdUKF" and "RiAuUKF" leave the set to `sigma=`, which can also give a named
    set other parameters. An augmented filter takes an additive model as f(x, u) ⊕ w.

    "UKFRM" is Hauberg's filter (Algorithm 3), a baseline that ignores the noise.
    """
    if name not in _FILTERS:
        raise ValueError(f"the named filters are {', '.join(_FILTERS)}; got {name!r}")
    check_models(process, sensor)
    rule, kind = _FILTERS[name]
    chosen = options.pop("sigma", None) or rule
    if rule is not None and type(chosen) is not type(rule):
        raise ValueError(f"{name} uses a {type(rule).__name__} set, got sigma={chosen}")

    def convert(model: SomeModel) -> SomeModel:
        if kind != "Au" and not model.additive:
            role = "process" if model is process else "sensor"
            raise ValueError(f"{name} needs additive noise, but the {role} has additive=False")
        # The copy shares the function and the noise.
        twin = copy.copy(model)
        vars(twin).update(
            {k: v.copy() for k, v in vars(model).items() if isinstance(v, dict | set)}
        )
        twin.augmented, twin.sigma = kind == "Au", None if rule else model.sigma
        if kind == "noiseless":
            twin.noise = None
        return twin

    if isinstance(sensor, Sensor):
        return RiUKFCell(convert(process), convert(sensor), chosen, **options)
    sensors = {key: convert(each) for key, each in sensor.items()}
    return RiUKFCell(convert(process), sensors, chosen, **options)
