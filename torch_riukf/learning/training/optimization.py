"""The updates of an ordinary optimiser: its learning rate, its schedule and its parameters."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_riukf._core.keys import DefaultFloat, is_default

Scheduler = Callable[[Optimizer], Any] | Mapping[str, Any]


DEFAULT_LR: float = DefaultFloat(1e-2)
DEFAULT_OPTIMIZER = geoopt.optim.RiemannianAdam


def learning_rate(lr: float, optimizer: Callable[..., Optimizer]) -> float:
    """`lr` if the caller gave it, or else the rate that is bound to `optimizer`."""
    if isinstance(lr, str) or not 0 <= lr < math.inf:
        raise ValueError(f"lr must be a finite number that is not negative, got {lr!r}")
    bound = _bound_rate(optimizer)
    if bound is None:
        return float(lr)
    if is_default(lr):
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


class Updates:
    """The state of a module's optimiser that Lightning does not keep.

    Attributes:
        nothing_left: whether all episodes of the present batch have diverged.
        validated: whether the present epoch has been validated.
    """

    def __init__(self) -> None:
        self.schedule: Schedule | None = None
        self.nothing_left = self.validated = False
        self._unfrozen: list[str] = []  # the parameters that joined during training, in that order
        self._stored: list[str] = []  # the same from a checkpoint
        self._unshared: list[str] = []  # those that were frozen when DDP took the model

    def configure(self, module: Any, factory: Callable[..., Optimizer], scheduler: Any) -> Any:
        """Make the optimiser and its schedule, in the form of `configure_optimizers`."""
        named, self._unfrozen, self._stored = dict(module.named_parameters()), self._stored, []
        self._unshared = [name for name, p in named.items() if not p.requires_grad]
        names = [name for name in named if name not in (*self._unshared, *self._unfrozen)]
        parameters = [named[name] for name in (*names, *self._unfrozen)]
        optimizer = make_optimizer(factory, parameters, module.lr)
        _check_can_train(optimizer, parameters)
        self.schedule = None if scheduler is None else Schedule.of(scheduler, optimizer)
        if (schedule := self.schedule) is None:
            return optimizer
        has_validation = module.trainer.enable_validation
        schedule.monitor = schedule.monitor or ("val_loss" if has_validation else "train_loss")
        keys = {key: getattr(schedule, key) for key in ("scheduler", "interval", "name")}
        if module.automatic_optimization:
            # This hides a plateau scheduler from Lightning, which would step it only after the
            # epoch's checkpoint is written. A resumed run would then miss that step.
            keys |= {"frequency": schedule.frequency, "reduce_on_plateau": False}
        return [optimizer], [keys]

    def start(self, module: Any) -> None:
        # Loading makes RiemannianAdam's step count a float32 tensor, and so rounds its bias terms.
        for optimizer in module.trainer.optimizers:
            if isinstance(optimizer, geoopt.optim.RiemannianAdam):
                for state in optimizer.state.values():
                    state["step"] = int(state["step"])

    def add_unfrozen(self, module: Any) -> None:
        """Give the optimiser the parameters that have been unfrozen since it was made."""
        optimizers, named = module.trainer.optimizers, dict(module.named_parameters())
        listed = {
            id(p) for each in optimizers for group in each.param_groups for p in group["params"]
        }
        for name in self._unshared:
            if named[name].requires_grad and id(named[name]) not in listed:
                if isinstance(optimizers[0], torch.optim.LBFGS):
                    raise ValueError(f"LBFGS cannot train {name}, which was frozen at the start")
                _check_can_train(optimizers[0], [named[name]])
                optimizers[0].param_groups[0]["params"].append(named[name])
                self._unfrozen.append(name)

    def check_gradient(self, module: Any) -> None:
        """Clip the gradient, or drop it if it is of no use."""
        named = dict(module.named_parameters())
        for name in self._unshared if module.trainer.world_size > 1 else ():
            if (gradient := named[name].grad) is not None:
                gradient.copy_(module.trainer.strategy.reduce(gradient, reduce_op="mean"))
        norm = nn.utils.clip_grad_norm_(named.values(), module.clip or math.inf)
        if not norm.isfinite() or (self.nothing_left and norm == 0):
            cause = "all its episodes diverged" if norm == 0 else "its gradient is not finite"
            warnings.warn(f"an update was skipped, as {cause}", stacklevel=1)
            module.zero_grad(set_to_none=True)

    def by_window(self, module: Any, losses: Iterable[tuple[Callable[[], Tensor], bool]]) -> Tensor:
        """Make one update for each window of a batch, and return their mean loss."""
        optimizer, trainer, found = module.optimizers(), module.trainer, []
        own = self.schedule and self.schedule.scheduler
        others = [each for each in trainer.lr_scheduler_configs if each.scheduler is not own]
        # `lr_find` takes each step for a batch, so it must not see those of the other windows.
        is_searching = any(hasattr(each.scheduler, "num_iter") for each in others)
        for loss, is_last in losses:

            def closure(loss: Any = loss, checks: bool = is_searching and not is_last) -> Tensor:
                optimizer.zero_grad()
                module.manual_backward(value := loss())
                if checks:
                    self.check_gradient(module)
                found.append(value.detach())
                return value

            (optimizer.optimizer if is_searching and not is_last else optimizer).step(
                closure=closure
            )
            if self.schedule is not None and not is_searching:
                self.schedule.step("step", module.global_step, trainer)
        for each in others:  # which a callback has put there
            if each.interval == "step" or trainer.is_last_batch:
                each.scheduler.step()
        schedule = None if others else self.schedule
        if trainer.is_last_batch and schedule is not None and not schedule.reduce_on_plateau:
            schedule.step("epoch", module.current_epoch + 1, trainer)
        return torch.stack(found).mean()

    def end_epoch(self, module: Any) -> None:
        """Step a plateau scheduler, unless its metric is still to come."""
        if (schedule := self.schedule) is not None and schedule.reduce_on_plateau:
            waiting = module.trainer.enable_validation and not self.validated
            if not (waiting and str(schedule.monitor).startswith("val")):
                schedule.step("epoch", module.current_epoch + 1, module.trainer)

    def save(self, checkpoint: dict[str, Any]) -> None:
        if self._unfrozen:
            checkpoint["unfrozen"] = list(self._unfrozen)

    def load(self, checkpoint: dict[str, Any]) -> None:
        self._stored = list(checkpoint.get("unfrozen", ()))


def _check_can_train(optimizer: Optimizer, parameters: list[Any]) -> None:
    is_curved = any(isinstance(p, geoopt.ManifoldParameter) for p in parameters)
    if is_curved and not isinstance(optimizer, geoopt.optim.mixin.OptimMixin):
        raise ValueError(
            f"{type(optimizer).__name__} would move a ManifoldParameter off its manifold; "
            "use an optimiser from geoopt.optim"
        )
