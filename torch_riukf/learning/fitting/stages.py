"""The stages of a training, which follow from the model and the size of the problem.

A model with no network is simply trained to the optimum. Otherwise the linear maps and the noise
come first, on the loss of one step, where there are few bad minima. Then the networks join in, and
then the loss becomes that of forecasts. The prior on the weights is then weakened for as long as
the validation data gain by it. A network for the noise comes last, so that it cannot
explain away what the dynamics could have learned. A network errs more on new data than on its
own, so at the end the validation data set the level of the noise.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_riukf.filtering.validation.cells import member_cells
from torch_riukf.learning.covariances import DiagonalNoise, FullNoise, ScalarNoise
from torch_riukf.learning.fitting.problem import Problem
from torch_riukf.learning.networks import NeuralDynamics, NeuralNoise
from torch_riukf.learning.neural_sensor import NeuralSensor

# The precisions of a Gaussian prior on the weights. Inputs and outputs have a size of about 1.
_LINEAR_PRIOR, _NETWORK_PRIOR = 1.0, 10.0
# Forecasts that overlap repeat their information, so the prior must weigh more beside them.
_OVERLAP = 10.0
# With fewer steps for each parameter, a gain on the validation data is too often chance.
_WEAKER_PRIORS, _PLENTY_STEPS = (0.1, 0.01), 50
_SHARE_FOR_ADAM = 0.1  # of the prior, since its noise and early stopping also limit overfitting
_MAX_BFGS_SIZE = 2500  # parameters
# The multiplications in a pass over the data, up to which BFGS pays, and a training is quick.
_MAX_BFGS_WORK, _MAX_QUICK_WORK = 4e8, 5e6


class Stage(NamedTuple):
    """One part of a training.

    Attributes:
        trained: marks the entries of the parameter vector that may change.
        prior: the precision of the prior on each entry, about its first value.
        one_step: whether the innovation loss takes the place of the loss on forecasts.
        is_final: whether its loss is the one that the user asked for.
        share: the part of the data on which BFGS runs; or 0 for Adam, on all of them.
        tolerance: the gain of an iteration, in nats for each step, under which BFGS ends. With 0 it
            goes to the optimum, whatever the validation says.
        patience: the epochs without a better score, after which it ends or Adam's rate falls.
        calibrates: whether it only scales all noise by one factor, so that the forecasts on the
            validation data get a NEES of 1.
        is_tentative: whether it is undone, and later tentative stages are left out, unless the
            validation score gains clearly.
    """

    trained: Tensor
    prior: Tensor
    one_step: bool
    is_final: bool
    share: float
    tolerance: float = 3e-4
    patience: int = 3
    calibrates: bool = False
    is_tentative: bool = False


class NetworkWeights(NamedTuple):
    """The weights of this library's networks in a model, by their part."""

    linear: list[nn.Parameter]
    dynamics: list[nn.Parameter]  # of the layers that give f and h
    noise: list[nn.Parameter]  # of those that give a noise, and of a memory
    levels: list[nn.Parameter]  # the logarithms of the standard deviations of each noise

    @classmethod
    def of(cls, model: nn.Module) -> "NetworkWeights":
        """Find them. The last bias of a noise's network is its level."""
        found = cls([], [], [], [])
        for module in model.modules():
            if isinstance(module, NeuralDynamics | NeuralSensor | NeuralNoise):
                own = [] if module.network is None else list(module.network.parameters())
                found.linear.extend(() if module.linear is None else module.linear.parameters())
                is_noise = isinstance(module, NeuralNoise)
                if is_noise and isinstance(module.network, nn.Sequential):
                    level = own.pop()
                    found.levels.extend([level] if module.form != "full" else [])
                (found.noise if is_noise else found.dynamics).extend(own)
            elif isinstance(module, ScalarNoise | DiagonalNoise | FullNoise):
                found.levels.append(module.log_std)
            elif isinstance(module, nn.RNNCellBase):
                found.noise.extend(module.parameters())
        return found

    @property
    def has_networks(self) -> bool:
        return bool(self.dynamics or self.noise)


def plan_stages(problem: Problem, weights: NetworkWeights, validates: bool) -> list[Stage]:
    """List the stages of a training."""
    linear, dynamics, noise, levels = map(problem.vector.mask, weights)
    everything, networks = torch.ones_like(linear), dynamics | noise
    work, has_forecasts = _work(problem), problem.objective.horizon is not None
    is_small = work <= _MAX_BFGS_WORK
    is_plenty = problem.data.steps >= _PLENTY_STEPS * int((~noise).sum())

    def stage(trained: Tensor, precision: float, is_final: bool) -> Stage:
        one_step = not (is_final and has_forecasts)
        prior = precision * (1 if one_step else _OVERLAP) * (linear | networks).double()
        share = 1.0 if is_small or is_final else _MAX_BFGS_WORK / work / 2
        if trained.sum() > _MAX_BFGS_SIZE or (not is_small and (trained & networks).any()):
            share, prior = 0.0, _SHARE_FOR_ADAM * prior
        # With plenty of data, a score that stalls is more often chance than overfitting.
        patience = 6 if is_plenty and share else 3
        return Stage(trained, prior, one_step, is_final, share, patience=patience)

    if not weights.has_networks:
        last = stage(everything, 0.0, True)._replace(tolerance=0.0)
        return [stage(everything, 0.0, False), last] if has_forecasts or not is_small else [last]
    stages = [stage(~networks, _LINEAR_PRIOR, False)]
    if dynamics.any() and has_forecasts:
        stages.append(stage(~noise, _NETWORK_PRIOR, False))
    if dynamics.any():
        stages.append(stage(~noise, _NETWORK_PRIOR, True))
        if validates and is_plenty and stages[-1].share:  # Adam stops early instead
            weaker = [stage(~noise, _NETWORK_PRIOR * share, True) for share in _WEAKER_PRIORS]
            stages += [each._replace(is_tentative=True) for each in weaker]
    if noise.any():
        stages.append(stage(everything, _NETWORK_PRIOR, True))
    calibration = stage(levels, 0.0, True)._replace(calibrates=True)
    return [*stages, calibration] if has_forecasts and validates and levels.any() else stages


def trains_in_seconds(problem: Problem) -> bool:
    """Whether the data are so few that a training takes only seconds."""
    return _work(problem) <= _MAX_QUICK_WORK


def _work(problem: Problem) -> float:
    """Estimate the multiplications in one pass of the filter over the data."""
    work = 0
    cell: Any
    for cell in member_cells(problem.ukf.cell):
        space = cell.process.manifold
        dim = getattr(space, "dim", 8)  # a manifold from geoopt does not know it
        of_filter = dim**2 * (1 if getattr(space, "flat", False) else 3)
        work += (2 * dim + 1) * (of_filter + sum(each.numel() for each in cell.parameters()))
    return float(work * problem.data.steps)
