"""The Lorenz attractor with a sampling mismatch, after Revach et al., KalmanNet (2022)."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_riukf import learning
from torch_riukf.experiments.config.instantiate import require_counts
from torch_riukf.experiments.experiment import Experiment
from torch_riukf.experiments.results import Result

STEP = 0.02  # seconds
_SUBSTEPS = 20


def taylor_step(x: Tensor, u: object = None) -> Tensor:
    """The filter's own model: the second-order Taylor step of ẋ = A(x) x, with A held still."""
    first = x[..., 0]

    def times_a(v: Tensor) -> Tensor:
        a, b, c = v.unbind(-1)
        return torch.stack([10 * (b - a), 28 * a - b - first * c, first * b - 8 / 3 * c], -1)

    return x + STEP * times_a(x + STEP / 2 * times_a(x))


def trajectories(starts: Tensor, steps: int) -> Tensor:
    """The true states `(steps, B, 3)` that follow `starts` `(B, 3)`, by fine Runge–Kutta steps."""

    def rate(state: np.ndarray) -> np.ndarray:
        x, y, z = state
        return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    state, h, path = starts.double().numpy().T, STEP / _SUBSTEPS, []
    for _ in range(steps):
        for _ in range(_SUBSTEPS):
            k1 = rate(state)
            k2 = rate(state + h / 2 * k1)
            k3 = rate(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + h * k3))
        path.append(state.T)
    return torch.tensor(np.stack(path), dtype=torch.get_default_dtype())


def dataset(sequences: int, steps: int, test_sequences: int, test_steps: int) -> dict[str, list]:
    """Noisy views of trajectories from random starts to train on, and from (1, 1, 1) to test on."""
    require_counts(sequences=sequences, steps=steps)
    require_counts(test_sequences=test_sequences, test_steps=test_steps)
    starts = torch.tensor([0.0, 0.0, 25.0]) + 10 * torch.randn(sequences + sequences // 4 + 1, 3)
    seen = trajectories(starts, steps)
    blind = learning.episodes(seen + torch.randn_like(seen))
    truth = trajectories(torch.ones(1, 3), test_steps).expand(-1, test_sequences, -1)
    test = learning.episodes(truth + torch.randn(truth.shape), truth=truth)
    return {"train": blind[:sequences], "val": blind[sequences:], "test": test}


def study(experiment: Experiment) -> Result:
    """Train the model, and compare it on the test trajectory with the untrained filter."""
    module = experiment.fit()
    batch = learning.collate(list(experiment.data.splits["test"]))
    assert batch.truth is not None
    estimates = {"measurements": batch.ys}
    with torch.no_grad():
        for name, module.smooth in (("filtered", False), ("smoothed", True)):
            estimates[name] = module(batch).mean
    errors = {name: (each - batch.truth).square().mean((1, 2)) for name, each in estimates.items()}
    decibels = [10 * float(error.mean().log10()) for error in errors.values()]
    table = pd.DataFrame({"estimate": list(errors), "MSE (dB)": decibels})

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    path, curve = figure.subplots(1, 2)
    path.plot(*batch.ys[:, 0, ::2].T, ".", color="0.7", markersize=2)
    path.plot(*estimates["smoothed"][:, 0, ::2].T, "C2", linewidth=0.5)
    path.set(title="One smoothed track", xlabel="x", ylabel="z")
    for name, error in errors.items():
        curve.plot(STEP * np.arange(len(error)), 10 * error.log10(), linewidth=0.7, label=name)
    curve.set(title="All draws of the noise", xlabel="time (s)", ylabel="MSE (dB)")
    curve.legend()
    note = (
        "The mean squared error of one coordinate, on a trajectory that training has not seen. "
        "Training used no true state."
    )
    return Result(table, figure, note)
