"""Targets that go straight and turn by turns, with a model of each kind of motion."""

import math

import torch

import torch_riukf as rk
from torch_riukf import manifolds

DOUBLE = {"dtype": torch.float64}


class Plane:
    """The state is (heading, x, y, turn rate). The target heads west, so it crosses ±π often."""

    space = manifolds.Product(heading=manifolds.Circle(), rest=manifolds.Euclidean(3))
    seen, noise, position = manifolds.Euclidean(2), 0.5, slice(1, 3)
    start = torch.tensor([math.pi - 0.2, 0, 0, 0], **DOUBLE)
    start_std = torch.tensor([0.05, 0.5, 0.5, 0.01], **DOUBLE)

    @staticmethod
    def move(x, rate):
        midway = x[..., :1] + rate / 2
        heading = manifolds.Circle().plus(x[..., :1], rate)
        return torch.cat(
            [heading, x[..., 1:3] + torch.cat([midway.cos(), midway.sin()], -1), rate], -1
        )

    @staticmethod
    def process_std(heading, rate):
        return torch.stack([heading, 0 * rate + 1e-3, 0 * rate + 1e-3, rate], -1)


class Globe:
    """The state is a rotation, whose z axis is the place and x axis the course, and a turn rate."""

    space = manifolds.Product(frame=manifolds.SO3(), rate=manifolds.Euclidean(1))
    seen, noise = manifolds.Sphere(2), 0.015
    start = torch.tensor([0.5, 0.5, 0.5, 0.5, 0], **DOUBLE)
    start_std = torch.tensor([0.015, 0.015, 0.05, 0.01], **DOUBLE)

    @staticmethod
    def move(x, rate):
        turn = torch.cat([0 * rate, 0 * rate + 0.03, rate], -1)
        return torch.cat([manifolds.SO3().plus(x[..., :4], turn), rate], -1)

    @staticmethod
    def process_std(heading, rate):
        return torch.stack([0 * rate + 3e-5, 0 * rate + 3e-5, heading, rate], -1)


def place(target, x):
    if target is Plane:
        return x[..., 1:3]
    return manifolds.SO3().act(x[..., :4], x.new_tensor([0.0, 0.0, 1.0]))


def simulate(target, runs):
    """States and fixes `(150, runs, ...)`: two turns of 8 steps between straight legs."""
    x, states = target.start.expand(runs, -1), []
    for step in range(150):
        turning = 40 <= step % 60 < 48
        rate = turning * 0.2 * (-1) ** (step // 60)
        states.append(x := target.move(x, x.new_full((runs, 1), rate)))
    states = torch.stack(states)
    return states, target.seen.plus(
        place(target, states), target.noise * torch.randn(150, runs, 2, **DOUBLE)
    )


def cell(target, turns, heading_std, rate_std):
    """A model that keeps the share `turns(u)` of its turn rate. The deviations may be batched."""
    stds = [torch.as_tensor(std, **DOUBLE) for std in (heading_std, rate_std)]
    noise = torch.diag_embed(target.process_std(*stds).square())
    process = rk.Process(target.space, lambda x, u: target.move(x, turns(u) * x[..., -1:]), noise)
    fix = rk.Sensor(target.seen, lambda x, u: place(target, x), target.noise**2 * torch.eye(2))
    return rk.RiUKFCell(process, fix, mean_iterations=2)


def belief(target):
    return rk.Belief(target.start, target.start_std.square().diag())


def rmse(target, track, states):
    """Of the position, over time and the first batch axis."""
    return (
        target.seen.minus(place(target, track.mean), place(target, states))
        .square()
        .sum(-1)
        .mean((0, 1))
        .sqrt()
    )
