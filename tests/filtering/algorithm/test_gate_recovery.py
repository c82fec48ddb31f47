"""A gate that inflates the covariance with each rejection."""

import math

import numpy as np
import pytest
import torch

import torch_riukf as rk
from tests.references import Linear, check_same, close
from torch_riukf import manifolds


@pytest.mark.parametrize("square_root", [False, True])
def test_a_rejection_inflates_only_what_the_sensor_sees(square_root):
    model = Linear.random()
    cell = rk.RiUKFCell(
        model.process(), model.sensor(gate=0.99, recovery=4), square_root=square_root
    )
    belief, innovation = cell.correct(model.belief(), [1e3, math.nan, 0.0])
    H, P = model.H[[0, 2]], model.P0
    assert innovation.rejected
    close(belief.mean, model.x0, 1e-14)
    close(belief.covariance, P + 3 * P @ H.T @ np.linalg.solve(H @ P @ H.T, H @ P), 1e-10)
    # A sentinel is no evidence against the belief.
    close(cell.correct(model.belief(), [1e300, 0.0, 0.0])[0].covariance, P, 1e-12)


def test_more_coordinates_than_states_inflate_by_the_factor_and_no_more():
    model = Linear.random(n=2, m=5)
    cell = rk.RiUKFCell(model.process(), model.sensor(gate=0.99, recovery=4))
    close(cell.correct(model.belief(), np.full(5, 1e3))[0].covariance, 4 * model.P0, 1e-9)


def cart(backend="fused", **options):
    noise = 1e-6 * torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]], dtype=torch.float64)
    process = rk.Process(
        manifolds.Euclidean(2), lambda x, u: x + x.flip(-1) * x.new_tensor([1, 0]), noise
    )
    sensor = rk.Sensor(manifolds.Euclidean(1), lambda x, u: x[..., :1], torch.eye(1), **options)
    return rk.RiUKF(rk.RiUKFCell(process, sensor), backend)


def test_it_follows_a_jump_that_locks_a_plain_gate_out_and_still_rejects_bursts():
    time = torch.arange(300, dtype=torch.float64)[:, None, None]
    truth = torch.where(time < 100, 0, 30 + 0.5 * (time - 100))
    ys, start = truth + torch.randn(300, 16, 1), rk.Belief(torch.zeros(2), torch.eye(2))
    ys[60:63] += 100
    with pytest.warns(RuntimeWarning, match="locked the filter out.*recovery=4"):
        assert (cart(gate=0.999)(start, ys).mean[-1, :, 0] < 20).all()
    track = cart(gate=0.999, recovery=4)(start, ys, keep="all")
    assert track.innovation.rejected[60:63].all()
    assert (track.mean[200:, :, :1] - truth[200:]).square().mean().sqrt() < 0.5
    check_same(
        *[cart(b, gate=0.999, recovery=4)(start, ys[95:115]) for b in ("fused", "eager")], 1e-8
    )


def test_gradients_pass_through_a_rejection():
    model = Linear.random(n=2, m=1, steps=3)
    model.ys[1] = 50

    def run(scale):
        cell = rk.RiUKFCell(model.process(), model.sensor(gate=0.99, recovery=4))
        start = rk.Belief(model.x0, scale * torch.tensor(model.P0))
        return rk.RiUKF(cell, "eager")(start, model.ys).log_likelihood

    assert torch.autograd.gradcheck(run, torch.tensor(1.5, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("options", [{"recovery": 4}, {"gate": 0.99, "recovery": 1}])
def test_it_needs_a_gate_and_a_factor(options):
    with pytest.raises(ValueError, match="recovery needs a gate"):
        cart(**options)
