"""Three models that the library does not ship, each written whole from the public API."""

import math

import pytest
import torch

import torch_riukf as rk
from torch_riukf import learning, manifolds, metrics

pytestmark = pytest.mark.filterwarnings("error:the filter met trouble")


def test_bearings_only_tracking():
    torch.manual_seed(0)
    plane = manifolds.Euclidean(4)  # position and velocity
    coast = torch.eye(4) + torch.ones(2).diag(2)
    drift, variance = torch.tensor([0, 0, 1e-4, 1e-4]).diag(), 0.02**2

    def bearing(x, observer):
        offset = x[..., :2] - observer
        return torch.atan2(offset[..., 1:], offset[..., :1])

    process = rk.Process(plane, lambda x, u: x @ coast.T, noise=drift)
    sensor = rk.Sensor(manifolds.Circle(), bearing, noise=variance * torch.eye(1))
    spread = torch.tensor([10, 10, 0.1, 0.1])
    start = rk.Belief(torch.tensor([-100, 5, 0.2, -0.2]), spread.square().diag())
    angle = 0.15 * torch.arange(60)  # the observer must move for the range to show
    observer = 25 * torch.stack([angle.cos(), angle.sin()], -1)[:, None]
    truth, ys = rk.simulate(process, sensor, start, us=observer, batch_shape=500)
    belief = rk.RiUKF(rk.RiUKFCell(process, sensor))(start, ys, observer).final

    # The Cramér–Rao bound: a Kalman filter's covariance, linearised about the truth.
    bound = start.covariance
    for offset in truth[..., :2] - observer:
        (east, north), zero = offset.T / offset.square().sum(-1), torch.zeros(len(offset))
        slope = torch.stack([-north, east, zero, zero], -1)[:, None]
        bound = (
            (coast @ bound @ coast.T + drift).inverse() + slope.mT @ slope / variance
        ).inverse()
    best = (bound[:, 0, 0] + bound[:, 1, 1]).mean().sqrt()

    assert (ys.diff(dim=0).abs() > math.pi).any(0).float().mean() > 0.5  # most cross ±π
    assert 0.9 < metrics.rmse(plane, belief, truth[-1], part=[0, 1]) / best < 1.1
    assert 0.85 < metrics.nees(plane, belief, truth[-1], per_dimension=True).mean() < 1.15


def test_camera_pose_with_a_learned_velocity():
    torch.manual_seed(0)
    se3 = manifolds.SE3()
    landmarks = torch.randn(6, 3) + torch.tensor([0, 0, 6.0])
    twist = torch.tensor([0.1, -0.2, 0.3, 0.5, 0.2, -0.4])  # rad/s and m/s, in the camera's frame
    learned = torch.zeros(6, requires_grad=True)

    def glide(velocity):
        return rk.Process(se3, lambda x, u: se3.plus(x, u * velocity), noise=1e-5 * torch.eye(6))

    def project(pose, u):
        seen = se3.act(se3.inverse(pose)[..., None, :], landmarks)
        return (seen[..., :2] / seen[..., 2:]).flatten(-2)

    camera = rk.Sensor(manifolds.Euclidean(12), project, noise=0.002**2 * torch.eye(12))
    start, dt = rk.Belief(se3.identity(), 1e-4 * torch.eye(6)), 0.1
    truth, ys = rk.simulate(glide(twist), camera, start, steps=5, us=dt, batch_shape=64)

    ukf = rk.RiUKF(rk.RiUKFCell(glide(learned), camera), backend="eager")
    untrained = metrics.rmse(se3, ukf(start, ys, dt), truth)
    optimizer = torch.optim.Rprop([learned], lr=0.05)
    for _ in range(30):
        optimizer.zero_grad()
        learning.innovation_loss(ukf(start, ys, dt)).backward()
        optimizer.step()

    track = ukf(start, ys, dt)
    assert (learned - twist).abs().max() < 0.02
    assert metrics.rmse(se3, track, truth) < untrained / 5
    assert 0.85 < metrics.nees(se3, track, truth, per_dimension=True).mean() < 1.15


def test_diffusion_tensor():
    torch.manual_seed(0)
    spd = manifolds.SPD(3)
    gradients = torch.nn.functional.normalize(torch.randn(12, 3), dim=-1)

    def attenuation(tensor, u):  # Stejskal–Tanner, with the tensor in units of 1/b
        return torch.exp(-torch.einsum("gi,...ij,gj->...g", gradients, tensor, gradients))

    process = rk.Process(spd, None, noise=0.02**2 * torch.eye(6))
    scanner = rk.Sensor(manifolds.Euclidean(12), attenuation, noise=0.02**2 * torch.eye(12))
    start = rk.Belief(torch.tensor([1.7, 0.3, 0.3]).diag(), 0.2**2 * torch.eye(6))
    truth, ys = rk.simulate(process, scanner, start, steps=30, batch_shape=100)
    track = rk.RiUKF(rk.RiUKFCell(process, scanner))(start, ys)

    # The usual estimate: least squares on the logarithms of one scan.
    design = (gradients[:, :, None] * gradients[:, None, :]).flatten(1)
    fitted = (-ys.log() @ torch.linalg.pinv(design, rtol=1e-4).T).unflatten(-1, (3, 3))
    assert (track.mean - truth).norm() < (fitted - truth).norm() / 2
    assert torch.linalg.eigvalsh(track.mean).min() > 0
    assert 0.85 < metrics.nees(spd, track, truth, per_dimension=True).mean() < 1.15
