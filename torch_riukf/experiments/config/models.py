"""The `model` of a configuration, and a ready-made one that needs no Python."""

from collections.abc import Callable, Mapping
from typing import Any

import lightning
from torch import Tensor

import torch_riukf as rk
from torch_riukf._core.keys import DefaultFloat, DefaultInt, check_keys, is_default
from torch_riukf._moved import keep_old_names
from torch_riukf.experiments.config.filters import apply_filter_choice, build_sigma
from torch_riukf.experiments.config.instantiate import arguments, build, section
from torch_riukf.learning.covariances import Scales
from torch_riukf.learning.embedding import Names
from torch_riukf.learning.inputs import InputSizes
from torch_riukf.learning.networks import Architecture
from torch_riukf.learning.neural import Structure, build_cell, neural_filter
from torch_riukf.learning.training.module import FilterModule

DEFAULT_TARGET = "torch_riukf.learning.FilterModule"
_HIDDEN, _SCALE, _ONE = DefaultInt(32), DefaultFloat(0.3), DefaultFloat(1.0)

keep_old_names(__name__)


def build_model(settings: dict[str, Any]) -> lightning.LightningModule:
    """Build the `model`, and apply the choices of `filter`, `sigma` and `backend` to it."""
    node = section(settings.get("model"), "model")
    if "clip" in (settings.get("model") or {}):  # The one key whose null is not its default.
        node["clip"] = settings["model"]["clip"]
    node.setdefault("_target_", DEFAULT_TARGET)
    module = build(node, "model")
    if not isinstance(module, lightning.LightningModule):
        raise ValueError(
            f"model must give a FilterModule, got {type(module).__name__}; a cell goes under "
            "model.cell"
        )
    name, sigma = settings.get("filter"), build_sigma(settings)
    backend = settings.get("backend") or "auto"
    if not isinstance(module, FilterModule):
        if name or sigma or backend != "auto":
            raise ValueError("filter, sigma and backend need a model that is a FilterModule")
        return module
    backend = module.hparams["backend"] = module.filter.backend if backend == "auto" else backend
    cell = apply_filter_choice(module.filter.cell, name, sigma)
    module.filter = rk.RiUKF(cell, backend, on_failure=module.filter.on_failure)
    return module


def neural_model(
    manifold: Any,
    observe: Any = None,
    *,
    horizon: int | None = None,
    auto: bool | None = None,
    outputs: int | Mapping[str, int] | None = None,
    rates: Mapping[str, str] | None = None,
    known: Callable[..., Tensor] | None = None,
    inputs: InputSizes = 0,
    hidden: Architecture | None = _HIDDEN,
    scale: Scales = _SCALE,
    noise: str | None = None,
    memory: int = 0,
    process_std: Scales | Mapping[str, Scales] = _ONE,
    sensor_std: Any = _ONE,
    start_std: Scales | Mapping[str, Scales] = _ONE,
    start: Any = None,
    time: Any = None,
    reads: Names = None,
    linear_inputs: bool = False,
    gate: float | None = None,
    tails: float | None = None,
    **options: Any,
) -> FilterModule:
    """Build the `FilterModule` of `model: neural`. Most arguments are those of `neural_filter`.

    Args:
        horizon: train on forecasts of up to this many steps.
        auto: whether the defaults are those of `neural_filter`, which come from the data, with
            optimizer="auto". If not, they are the ones shown here, and the network has no linear
            map. By default it is on with a `horizon` or `outputs`.
        options: for `FilterModule`.
    """
    given = Structure(
        **{name: value for name, value in locals().items() if name in Structure._fields}
    )
    keys = [*arguments(neural_model), *arguments(FilterModule)]
    check_keys(options, [key for key in keys if key != "cell"], "model")
    if horizon is not None:
        options = {"loss": "forecast", "horizon": horizon} | options
    if auto or (auto is None and (horizon or outputs)):
        chosen = {name: value for name, value in given._asdict().items() if not is_default(value)}
        ukf, belief = neural_filter(**chosen)
        cell, options = ukf.cell, ({} if "lr" in options else {"optimizer": "auto"}) | options
    else:
        cell, belief = build_cell(given, from_data=False)
    return FilterModule(cell, options.pop("belief", belief), **options)
