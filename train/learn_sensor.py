"""The filter as a layer behind an encoder that reads small, spoilt images of a pendulum."""

from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import learning, manifolds, metrics
from torch_riukf.experiments import Experiment, Result
from torch_riukf.experiments.config.instantiate import require_counts
from train.shared import particle
from train.shared.baselines import fit_baseline, keep
from train.shared.validation import require_positive

PLANE = manifolds.Euclidean(2)
_PIXELS = 16


class Encoder(nn.Module):
    """From images `(..., 16, 16)` to a measurement `(..., 2)` and, in `us`, its covariance."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, 8, 4, 2, 1), nn.ReLU(),
            nn.Conv2d(8, 16, 4, 2, 1), nn.ReLU(),
            nn.Flatten(), nn.Linear(256, 32), nn.ReLU(), nn.Linear(32, 5),
        )  # fmt: skip

    def forward(self, images: Tensor, us: None = None) -> tuple[Tensor, dict[str, Tensor]]:
        outputs = self.layers(images.reshape(-1, 1, _PIXELS, _PIXELS))
        position, log_std, slope = outputs.unflatten(0, images.shape[:-2]).split([2, 2, 1], -1)
        std = 0.01 + 0.2 * log_std.clamp(max=5).exp()
        eye = torch.eye(2).to(std)
        correlation = eye + 0.95 * slope.tanh()[..., None] * (1 - eye)
        return 0.3 * position, {"R": std[..., :, None] * correlation * std[..., None, :]}

    def loss(self, images: Tensor, truth: Tensor) -> Tensor:
        """The negative log-density of the true position, frame by frame."""
        position, us = self(images)
        return -rk.Belief(position, us["R"], manifold=PLANE).log_prob(truth[..., :2]).mean()


def render(position: Tensor) -> Tensor:
    """Images `(..., 16, 16)` of a bob at `(..., 2)`, seen from above.

    A beam hides a strip of the view, the grain changes from frame to frame, and a quarter of the
    frames show a reflection that looks just like the bob.
    """
    axis = torch.linspace(-1, 1, _PIXELS).to(position)

    def blob(centre: Tensor) -> Tensor:
        across, down = (-(((axis - centre[..., None]) / 0.14) ** 2) / 2).exp().unbind(-2)
        return down[..., :, None] * across[..., None, :]

    def per_frame() -> Tensor:
        return torch.rand_like(position[..., :1, None])

    reflection = (per_frame() < 0.25) * blob(0.4 * torch.randn_like(position))
    scene = torch.maximum(blob(position), reflection) * ((axis - 0.27).abs() > 0.2)
    return scene + 0.4 * per_frame() ** 2 * torch.randn_like(scene)


def model(lr: float, **options: Any) -> learning.FilterModule:
    """The encoder in front of a filter that knows the dynamics, at half the first stage's rate."""
    require_positive(lr=lr)
    camera = rk.Sensor(PLANE, particle.from_above, noise=lambda x, u: u["R"])
    cell = rk.RiUKFCell(particle.pendulum(), camera)
    parts: dict[str, Any] = {"encoder": Encoder(), "loss": "state", "lr": lr / 2}
    return learning.FilterModule(cell, particle.release(), **parts | options)


def dataset(sequences: int, test_sequences: int, steps: int) -> dict[str, list[learning.Episode]]:
    require_counts(sequences=sequences, test_sequences=test_sequences, steps=steps)
    counts = {"train": sequences, "val": sequences // 4 + 1, "test": test_sequences}
    return {name: _film(particle.release(), count, steps) for name, count in counts.items()}


def study(experiment: Experiment) -> Result:
    """Train the encoder and the filter, and compare them with the encoder alone."""
    epochs = experiment.settings["trainer"]["max_epochs"]
    require_counts(epochs=epochs)
    apart, together = experiment.model(), experiment.model()
    # Both contenders go on from one encoder, for as many epochs each.
    fit_baseline(experiment, "first_stage", apart.encoder, 2 * apart.lr, epochs)
    together.load_state_dict(apart.state_dict())
    fit_baseline(experiment, "encoder_alone", apart.encoder, apart.lr, epochs)
    experiment.fit(together)
    keep(experiment, experiment, "end_to_end")

    batch = learning.collate(list(experiment.data.splits["test"]))
    assert batch.truth is not None
    with torch.no_grad():
        position, us = apart.encoder(batch.ys)
        beliefs = {
            "encoder alone": rk.Belief(position, us["R"]),
            "that encoder, then the filter": _on_the_plane(apart(batch)),
            "both, trained end to end": _on_the_plane(together(batch)),
        }
    truth = batch.truth[..., :2]
    rows = [
        (
            name,
            float(metrics.rmse(PLANE, each, truth)),
            float(metrics.nees(PLANE, each, truth).mean()),
        )
        for name, each in beliefs.items()
    ]
    table = pd.DataFrame(rows, columns=["estimator", "RMSE", "NEES (2 is honest)"])
    note = f"The position in the image, in pendulum lengths, on {len(batch.ids)} new sequences."
    return Result(table, _plot(batch.ys[:, 0], truth[:, 0], beliefs), note)


def _film(start: rk.Belief, count: int, steps: int) -> list[learning.Episode]:
    exact = rk.Sensor(PLANE, particle.from_above, noise=None)
    states, positions = rk.simulate(particle.pendulum(), exact, start, steps, batch_shape=count)
    # Only the position is labelled: NaN marks the velocity as unknown.
    states[..., 3:] = torch.nan
    return learning.episodes(render(positions), truth=states)


def _on_the_plane(track: rk.Track) -> rk.Belief:
    """A track's belief about the two horizontal coordinates, to first order."""
    position = track.mean[..., :3]
    axes = particle.SPHERE.from_coordinates(position[..., None, :], torch.eye(2).to(position))
    slope = axes[..., :2].mT
    return rk.Belief(position[..., :2], slope @ track.covariance[..., :2, :2] @ slope.mT)


def _plot(images: Tensor, truth: Tensor, beliefs: dict[str, rk.Belief]) -> Figure:
    """Plot some of the images, and the estimates of the angle."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[1, 2.6])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    frames = torch.linspace(0, len(images) - 1, 8).long().tolist()
    for axes, k in zip(top.subplots(1, 8), frames, strict=True):
        axes.imshow(
            images[k].numpy(),
            "gray",
            origin="lower",
            extent=(-1.07, 1.07, -1.07, 1.07),
            vmin=-0.3,
            vmax=1,
        )
        axes.plot(*truth[k], "r+")
        axes.set(title=f"frame {k}", xticks=[], yticks=[])
    axes, steps = bottom.subplots(), range(len(truth))
    alone, _, together = (each[:, 0] for each in beliefs.values())
    guess, half_width = alone.mean[:, 0].numpy(), 2 * alone.std[:, 0].numpy()
    axes.errorbar(steps, guess, half_width, fmt=".", label="encoder alone ± 2σ")
    centre, reach = together.mean[:, 0].numpy(), 2 * together.std[:, 0].numpy()
    axes.fill_between(
        steps, centre - reach, centre + reach, color="C1", alpha=0.4, label="end to end ± 2σ"
    )
    axes.plot(truth[:, 0], "k", label="truth")
    axes.set(xlabel="frame", ylabel="x")
    axes.legend(ncols=3)
    return figure
