"""A particle on the unit sphere: free, or swinging as a damped pendulum."""

import torch
from torch import Tensor, nn

import torch_riukf as rk
from torch_riukf import learning, manifolds

SPHERE = manifolds.Sphere(2)
# The velocity is a vector of space, so it needs no frame. Only its tangent part has any effect.
STATE = manifolds.Product(position=SPHERE, velocity=manifolds.Euclidean(3))

STEP = 0.1  # seconds
_GRAVITY, _FRICTION, _DRAG = 6.0, 0.1, 0.08


def split(x: Tensor) -> tuple[Tensor, Tensor]:
    """The position, and the tangent part of the velocity."""
    position = x[..., :3]
    return position, SPHERE.proju(position, x[..., 3:])


def glide(x: Tensor, time: float) -> Tensor:
    """The state after `time` along its great circle, at constant speed."""
    position, velocity = split(x)
    speed = (velocity.square().sum(-1, keepdim=True) + 1e-12).sqrt()
    cos, sin = (speed * time).cos(), (speed * time).sin()
    moved = SPHERE.projx(cos * position + sin / speed * velocity)
    return torch.cat([moved, cos * velocity - sin * speed * position], -1)


def coast(x: Tensor, u: object) -> Tensor:
    """One step with no forces."""
    return glide(x, STEP)


def swing(x: Tensor, u: object) -> Tensor:
    """One step under gravity, friction and quadratic drag, which act at its middle."""
    position, velocity = split(glide(x, STEP / 2))
    speed = (velocity.square().sum(-1, keepdim=True) + 1e-12).sqrt()
    force = x.new_tensor([0.0, 0.0, -_GRAVITY]) - (_FRICTION + _DRAG * speed) * velocity
    return glide(torch.cat([position, velocity + STEP * force], -1), STEP / 2)


class Forced(nn.Module):
    """One step of `time`, with a change of velocity at its middle that a network gives."""

    def __init__(self, time: float, kick: float, hidden: int, inputs: int = 0) -> None:
        super().__init__()
        self.time = time
        scale = [0.0, 0.0, kick, kick, kick]
        self.kick = learning.NeuralDynamics(STATE, inputs=inputs, hidden=hidden, scale=scale)

    def forward(self, x: Tensor, u: Tensor | None) -> Tensor:
        return glide(self.kick(glide(x, self.time / 2), u), self.time / 2)


class Gusts(nn.Module):
    """Process noise on the velocity alone, the same in all directions, of a learnable size."""

    def __init__(self, std: float) -> None:
        super().__init__()
        self.velocity = learning.ScalarNoise(3, std)

    def forward(self, x: Tensor, u: object) -> Tensor:
        return nn.functional.pad(self.velocity.covariance, (2, 0, 2, 0))


def pendulum() -> rk.Process:
    """The true process: `swing`, with gusts on the velocity."""
    return rk.Process(STATE, swing, noise=Gusts(0.04).requires_grad_(False))


def release() -> rk.Belief:
    """How swings begin: about the lowest point, and seldom with the energy to pass the equator."""
    std = torch.tensor([0.3, 0.3, 0.9, 0.9, 0.3])
    return rk.Belief(torch.tensor([0.0, 0, -1, 0, 0, 0]), torch.diag(std.square()))


def from_above(x: Tensor, u: object) -> Tensor:
    """The two horizontal coordinates."""
    return x[..., :2]
