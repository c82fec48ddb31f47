"""The iterated smoother, against batch least squares by SciPy."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_riukf as rk
from tests.references import Linear, check_smoother, close
from torch_riukf import manifolds
from torch_riukf.filtering.posterior import iteration

F64, STEPS, RUNS = torch.float64, 20, 16
POSES, LINE, PLANE = manifolds.SE2(), manifolds.Euclidean(1), manifolds.Euclidean(2)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Robot:
    """Odometry and position fixes, from a heading that is unknown to 90°."""

    start, q, r = np.array([math.pi / 2, 0.1, 0.1]), np.array([0.02, 0.03, 0.03]), 0.1
    twist, place = np.array([0.1, 0.5, 0.0]), slice(1, 3)

    def model(self):
        twist = torch.tensor(self.twist)
        process = rk.Process(POSES, lambda x, u: POSES.plus(x, twist), np.diag(self.q**2))
        sensor = rk.Sensor(PLANE, lambda x, u: x[..., 1:], self.r**2 * np.eye(2))
        return process, sensor, rk.Belief(np.zeros(3), np.diag(self.start**2))

    def residuals(self, x, ys):
        turn, speed, _ = self.twist
        heading, chord = x[:-1, 0] + turn / 2, 2 * speed * np.sin(turn / 2) / turn
        moved = x[1:, 1] + 1j * x[1:, 2] - x[:-1, 1] - 1j * x[:-1, 2] - chord * np.exp(1j * heading)
        local = moved * np.exp(-1j * (x[:-1, 0] + turn))
        motion = np.c_[wrap(np.diff(x[:, 0]) - turn), local.real, local.imag] / self.q
        first = np.r_[wrap(x[0, 0]), x[0, 1:]] / self.start
        return np.r_[first, motion.ravel(), ((x[1:, 1:] - ys) / self.r).ravel()]


class Bearings:
    """A target of nearly constant velocity, whose bearing is seen from a circling observer."""

    mean, start = np.array([8.0, 0.0, 0.0, 0.0]), np.array([2.5, 2.5, 0.15, 0.15])
    q, r, place = np.array([0.01, 0.01, 0.01, 0.01]), 0.02, slice(2)
    move, angles = np.eye(4) + np.eye(4, k=2), 0.4 * np.arange(STEPS)
    us = 2 * np.stack([np.cos(angles) - 1, np.sin(angles)], -1)[:, None]

    def model(self):
        def bearing(x, u):
            return torch.atan2(x[..., 1:2] - u[..., 1:], x[..., :1] - u[..., :1])

        move = torch.tensor(self.move)
        process = rk.Process(manifolds.Euclidean(4), lambda x, u: x @ move.T, np.diag(self.q**2))
        sensor = rk.Sensor(manifolds.Circle(), bearing, self.r**2 * np.eye(1))
        return process, sensor, rk.Belief(self.mean, np.diag(self.start**2))

    def residuals(self, x, ys):
        sight = x[1:, :2] - self.us[:, 0]
        errors = wrap(np.arctan2(sight[:, 1], sight[:, 0]) - ys[:, 0]) / self.r
        motion = (x[1:] - x[:-1] @ self.move.T) / self.q
        return np.r_[(x[0] - self.mean) / self.start, motion.ravel(), errors]


def simulate(problem, runs=RUNS):
    process, sensor, start = problem.model()
    us = getattr(problem, "us", None)
    truth, ys = rk.simulate(process, sensor, start, STEPS, us, batch_shape=runs)
    return (
        rk.RiUKF(rk.RiUKFCell(process, sensor), "eager", on_failure="ignore"),
        (start, ys, us),
        truth,
    )


def least_squares(problem, truth, ys):
    """The most likely states, found from the true ones."""
    guess = np.concatenate([truth[:1], truth])
    found = scipy.optimize.least_squares(
        lambda x: problem.residuals(x.reshape(guess.shape), ys), guess.ravel(), method="lm"
    )
    return found.x.reshape(guess.shape)[1:]


@pytest.mark.parametrize("problem", [Robot(), Bearings()], ids=["robot", "bearings"])
def test_it_beats_one_pass_and_nears_least_squares(problem):
    ukf, given, truth = simulate(problem)
    pairs = zip(truth.unbind(1), given[1].unbind(1), strict=True)
    best = np.stack([least_squares(problem, x.numpy(), y.numpy()) for x, y in pairs], 1)
    once, iterated = (ukf.smooth(*given, iterations=k).mean.numpy() for k in (1, 8))
    errors = [
        np.sqrt(((x - truth.numpy())[..., problem.place] ** 2).mean())
        for x in (once, iterated, best)
    ]
    assert errors[1] < 0.9 * errors[0]
    assert errors[1] < 1.1 * errors[2]


@pytest.mark.parametrize("additive", [True, False])
def test_it_changes_nothing_on_a_linear_model(additive):
    model = Linear.random(biased=True, steps=6)
    model = model._replace(Q=np.diag([0, 0, 1.0, 1.0]))
    model.ys[0, 1], model.ys[3] = np.nan, np.nan
    ukf = rk.RiUKF(rk.RiUKFCell(model.process(additive), {"a": model.sensor(additive)}), "eager")
    track = ukf.smooth(model.belief(), {"a": model.ys}, iterations=3)
    check_smoother(track, model.exact(), 1e-9)
    close(track.log_likelihood, model.exact().log_likelihood, 1e-9)


def test_damping_keeps_a_step_from_making_things_worse(monkeypatch):
    """Full Gauss–Newton steps on an arctangent swing ever wider."""
    sensor = rk.Sensor(LINE, lambda x, u: x.atan(), 1e-4 * np.eye(1))
    ukf = rk.RiUKF(rk.RiUKFCell(rk.Process(LINE, None, None), sensor), "eager")
    given = rk.Belief([3.0], [[4.0]]), np.zeros((1, 1))
    assert abs(ukf.smooth(*given).mean) > 1
    assert abs(ukf.smooth(*given, iterations=10).mean) < 0.01
    monkeypatch.setattr(
        iteration, "_cost_function", lambda *_: lambda *_: torch.zeros((), dtype=F64)
    )
    assert abs(ukf.smooth(*given, iterations=6).mean) > 1


def test_a_bad_input_or_an_outlier_spoils_nothing():
    ukf, (start, ys, us), _ = simulate(Bearings(), 3)
    ukf.cell.sensor.gate, us = 0.9999, np.repeat(us, 3, 1)
    clean = ukf.smooth(start, ys, us, iterations=4)
    us[-1, 0], ys[-1, 1] = np.nan, ys[-1, 1] + 2
    track = ukf.smooth(start, ys, us, iterations=4)
    close(track.mean[:, 2], clean.mean[:, 2], 1e-9)
    assert ((track.mean - clean.mean).abs() < clean.std)[:-1].all()
    assert track.status[-1, 0] == rk.Status.NON_FINITE


def test_its_gradient_is_right():
    ys = simulate(Robot(), 2)[1][1][:5]

    def smoothed(variance):
        process, sensor, start = Robot().model()
        sensor.noise = variance * torch.eye(2, dtype=F64)
        track = rk.RiUKF(rk.RiUKFCell(process, sensor), "eager").smooth(start, ys, iterations=2)
        return track.mean, track.covariance

    variance = torch.tensor(0.5, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(smoothed, variance, fast_mode=True)


def test_a_model_reads_the_memory_that_the_filter_had():
    process = rk.Process(LINE, lambda x, u: 0.5 * x + u["memory"], np.eye(1))
    cell = rk.RiUKFCell(
        process, rk.Sensor(LINE, None, np.eye(1)), memory=lambda m, b, *_: m + b.mean
    )
    given = rk.Belief([0.0], [[1.0]], memory=[1.0]), np.arange(4.0)[:, None]
    once, again = (rk.RiUKF(cell, "eager").smooth(*given, iterations=k) for k in (1, 2))
    close(again.mean, once.mean, 1e-12)
