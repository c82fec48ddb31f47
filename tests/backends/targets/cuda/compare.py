"""Compares a job on a device with the same job on `eager` on the host."""

import copy
import math

import torch
from torch import nn

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds
from torch_riukf._core.tree import map_tensors


def with_gaps(ys):
    for y in ys.values() if isinstance(ys, dict) else [ys]:
        y[torch.rand(y.shape[:2]) < 0.2] = y[1, 0, 0] = math.nan
    return ys


def small_job(steps=6, dtype=torch.float64, **options):
    """Make a cell, a belief and data for a heading, with a network in its process."""
    net, one = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)), torch.eye(1)

    class Turn(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = net

        def forward(self, x, u):
            return x + u * self.net(x.sin()) + x.new_tensor([0.1])

    sensor = rk.Sensor(manifolds.Euclidean(1), lambda x, u: x.sin(), 0.1 * one)
    cell = rk.RiUKFCell(
        rk.Process(manifolds.Circle(), Turn(), 0.01 * one), sensor, mean_iterations=2, **options
    )
    ys, us = 0.3 * torch.randn(2, steps, 70, 1, dtype=dtype)
    return cell.to(dtype), rk.Belief(0.2 * one[0], 0.1 * one).to(dtype), with_gaps(ys), us


def run_job(cell, belief, ys, us, lengths=None, *, backend, device, method="forward", move=True):
    """Return the back end that ran, and the job's results and gradients."""
    cell = copy.deepcopy(cell).to(device) if move else cell
    # Every other step of a longer tensor, with its last axis outermost.
    ys, us = map_tensors(lambda t: _strided(t.to(device)), (ys, us))
    start = belief.mean.detach().to(device).requires_grad_()
    belief = rk.Belief(start, belief.covariance.to(device), memory=belief.memory)
    track = getattr(rk.RiUKF(cell, backend), method)(belief, ys, us, lengths)
    assert track.mean.device == track.final.covariance.device == device
    loss = track.log_likelihood.sum() + track.mean.sin().sum() + track.final.covariance.sum()
    learned = [start, *[each for each in cell.parameters() if each.requires_grad]]
    gradients = torch.autograd.grad(loss, learned, allow_unused=True, materialize_grads=True)
    results = (track.mean, track.covariance, track.log_likelihood, track.status, *gradients)
    return track.backend, [result.detach().cpu().double() for result in results]


def _strided(tensor):
    return torch.stack([tensor.movedim(-1, 0)] * 2, 2)[:, :, 0].movedim(0, -1)


def check_against_eager(*job, backend, device, ran=None, tolerance=1e-9, **options):
    expected = run_job(*job, backend="eager", device=torch.device("cpu"), **options)[1]
    used, found = run_job(*job, backend=backend, device=device, **options)
    assert used == (ran or backend)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, tolerance * max(1, theirs.abs().max().item()))
