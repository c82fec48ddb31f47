"""What the IMM is for: manoeuvring targets, and learning how often they manoeuvre."""

import lightning
import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.multimodel import targets
from tests.references import close
from torch_riukf import learning, manifolds


@pytest.mark.parametrize("target", [targets.Plane, targets.Globe])
def test_it_beats_the_best_tuned_single_model_by_15_percent(target):
    states, ys = targets.simulate(target, 16)
    if target is targets.Plane:
        assert (states[..., 0].diff(dim=0).abs() > 6).any()
    grid = torch.cartesian_prod(
        torch.tensor([0.0, 1.0]),
        torch.tensor([1e-3, 0.03, 0.06, 0.09, 0.13, 0.2, 0.3]),
        torch.tensor([1e-3, 0.005, 0.01, 0.02, 0.04, 0.08]),
    ).double()
    start, every = targets.belief(target), ys[:, :, None].expand(-1, -1, len(grid), -1)
    single = rk.RiUKF(
        targets.cell(target, lambda u: u, *grid[:, 1:].T), "fused", on_failure="ignore"
    )
    errors = targets.rmse(target, single(start, every, grid[None, None, :, :1]), states[:, :, None])

    steady, turning = (
        targets.cell(target, lambda u: 0, 1e-3, 1e-3),
        targets.cell(target, lambda u: 1, 0.01, 0.07),
    )
    imm = rk.IMMCell([steady, turning], [[0.98, 0.02], [0.1, 0.9]])
    error = targets.rmse(target, rk.RiUKF(imm, "fused")(start, ys), states)
    assert error <= 0.85 * errors.min()


TRUE = np.array([[0.95, 0.05], [0.2, 0.8]])


def regimes(steps=200, runs=64):
    """Cells for a random walk with calm and rough spells, their start, and data from `TRUE`."""
    rng, line, one = np.random.default_rng(0), manifolds.Euclidean(1), torch.eye(1)
    mode, modes = rng.integers(2, size=runs), []
    for _ in range(steps):
        modes.append(mode := (rng.random(runs) < TRUE[mode, 1]).astype(int))
    walk = (np.array([0.1, 1.0])[np.array(modes)] * rng.normal(size=(steps, runs))).cumsum(0)
    ys = torch.tensor(walk + 0.1 * rng.normal(size=walk.shape))[..., None]
    sensor = rk.Sensor(line, None, 0.01 * one)
    cells = [rk.RiUKFCell(rk.Process(line, None, q * one), sensor) for q in (0.01, 1.0)]
    return cells, rk.Belief(torch.zeros(1), 1e-4 * one), ys


def test_a_parameter_as_the_transition_is_recovered_by_gradient():
    cells, start, ys = regimes()
    imm = rk.IMMCell(cells, torch.nn.Parameter(torch.full((2, 2), 0.5)))
    ukf, optimizer = rk.RiUKF(imm, "fused"), torch.optim.Rprop(imm.parameters(), 0.05)
    for _ in range(30):
        optimizer.zero_grad()
        learning.innovation_loss(ukf(start, ys)).backward()
        optimizer.step()
    close(imm.transition, TRUE, 0.03)


@pytest.mark.filterwarnings("ignore")
def test_the_transition_trains_through_the_filter_module_in_windows():
    cells, start, ys = regimes()
    transition = learning.LearnableTransition([[0.5, 0.5], [0.5, 0.5]])
    module = learning.FilterModule(
        rk.IMMCell(cells, transition), start, lr=0.1, truncation=50, backend="fused"
    )
    data = learning.EpisodeDataModule(learning.episodes(ys), batch_size=64)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    lightning.Trainer(max_epochs=15, accelerator="cpu", **quiet).fit(module, data)
    close(transition.matrix, TRUE, 0.03)


def test_episodes_keep_their_modes_and_forbidden_moves_stay_forbidden():
    cells, start, ys = regimes(3, 2)
    transition = learning.LearnableTransition([[0.9, 0.1], [0.0, 1.0]])
    ukf = rk.RiUKF(rk.IMMCell(cells, transition), "eager")
    final = ukf(start, ys).final
    batch = learning.collate(learning.episodes(ys, belief=final.detach()))
    close(batch.belief.modes.mean, final.modes.mean, 0)
    final.mode_probabilities[0, 0].backward()
    assert transition.matrix[1, 0] == transition.logits.grad[1, 0] == 0
