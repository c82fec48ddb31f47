"""A `FilterModule`'s learning rate and its schedule, from the forms in which users give them."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

Scheduler = Callable[[Optimizer], Any] | Mapping[str, Any]


class _Default(float):
    """A number that the caller did not choose."""


DEFAULT_LR: float = _Default(1e-2)


def learning_rate(lr: float, optimizer: Callable[..., Optimizer]) -> float:
    """`lr` if the caller gave it, or else the rate that is bound to `optimizer`."""
    if isinstance(lr, str) or not 0 <= lr < math.inf:
        raise ValueError(f"lr must be a finite number that is not negative, got {lr!r}")
    bound = _bound_rate(optimizer)
    if bound is None:
        return float(lr)
    if isinstance(lr, _Default):
        return float(bound)
    if lr != bound:
        warnings.warn(
            f"lr={lr} takes the place of the optimizer's own lr={bound}; give only one of them",
            stacklevel=3,
        )
    return float(lr)


def make_optimizer(factory: Callable[..., Optimizer], parameters: list, lr: float) -> Optimizer:
    arguments = inspect.signature(factory).parameters.values()
    if any(each.name == "lr" or each.kind is each.VAR_KEYWORD for each in arguments):
        return factory(parameters, lr=lr)
    if lr != DEFAULT_LR:
        raise ValueError(f"lr={lr} cannot be applied, as the optimizer takes no lr argument")
    return factory(parameters)


def _bound_rate(factory: Any) -> float | None:
    if isinstance(factory, functools.partial):
        return factory.keywords.get("lr", _bound_rate(factory.func))
    # The default of an optimiser's class is torch's choice, and not the user's.
    argument = None if inspect.isclass(factory) else inspect.signature(factory).parameters.get("lr")
    return None if argument is None or argument.default is argument.empty else argument.default


@dataclass
class Schedule:
    """A scheduler, with the other keys of Lightning's `lr_scheduler` dict."""

    scheduler: Any
    interval: str = "epoch"
    frequency: int = 1
    monitor: str | None = None
    strict: bool = True
    name: str | None = None
    reduce_on_plateau: bool = False

    @classmethod
    def of(cls, given: Scheduler, optimizer: Optimizer) -> "Schedule":
        """Build the schedule from any of the forms that `FilterModule(scheduler=)` takes."""
        made = given if isinstance(given, Mapping) else given(optimizer)
        if isinstance(made, Mapping):
            made = made.get("lr_scheduler", made)
        keys = dict(made) if isinstance(made, Mapping) else {"scheduler": made}
        if "scheduler" not in keys or not set(keys) <= set(cls.__annotations__):
            raise ValueError(
                f"a scheduler's dict needs the key 'scheduler', and may have "
                f"{list(cls.__annotations__)[1:]}; got {list(keys)}"
            )
        if callable(keys["scheduler"]):
            keys["scheduler"] = keys["scheduler"](optimizer)
        keys.setdefault("reduce_on_plateau", isinstance(keys["scheduler"], ReduceLROnPlateau))
        schedule = cls(**keys)
        if getattr(schedule.scheduler, "optimizer", None) is not optimizer:
            raise ValueError(
                "the scheduler must be made by a function of the module's optimiser, such as "
                f"functools.partial(StepLR, step_size=10); got {schedule.scheduler!r}"
            )
        if schedule.interval not in ("step", "epoch") or schedule.frequency < 1:
            raise ValueError(
                "a scheduler's interval must be 'step' or 'epoch' and its frequency at least 1, "
                f"got {schedule.interval!r} and {schedule.frequency}"
            )
        return schedule

    def step(self, interval: str, count: int, trainer: Any) -> None:
        """Step the scheduler if it is due, now that `count` of `interval` are done."""
        if interval != self.interval or count % self.frequency:
            return
        if not self.reduce_on_plateau:
            self.scheduler.step()
        elif self.monitor in (metrics := trainer.callback_metrics):
            self.scheduler.step(float(metrics[self.monitor]))
        else:
            message = f"the scheduler watches {self.monitor!r}, but the metrics are {list(metrics)}"
            if self.strict:
                raise ValueError(message)
            warnings.warn(message, stacklevel=1)
