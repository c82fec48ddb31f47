"""UKF-M's inertial navigation benchmark: a circle flown without turning, past three landmarks."""

import math

import torch
from torch import Tensor

from torch_riukf.experiments import Result
from torch_riukf.manifolds import SE23, SO3, Euclidean, Product
from torch_riukf.models import InertialNavigation
from torch_riukf.sigma import SigmaSet
from train.shared import filters, monte_carlo
from train.shared.monte_carlo import RATE
from train.shared.validation import require_positive

SECONDS, RADIUS = 30, 5.0
LANDMARKS = ((0.0, 2.0, 2.0), (-2.0, -2.0, -2.0), (2.0, -2.0, -2.0))
GRAVITY = (0.0, 0.0, -9.82)
# The noise of one sample, in rad/s for the gyro and m/s² for the accelerometer.
IMU_STD = 0.01


def run(
    filter: str | None,
    sigma: SigmaSet | None,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    seed: int,
    runs: int,
    attitude_std: float,
    position_std: float,
    landmarks_noise: float,
) -> Result:
    """Simulate the flights, filter them, and score the estimates."""
    require_positive(
        runs=runs,
        attitude_std=attitude_std,
        position_std=position_std,
        landmarks_noise=landmarks_noise,
    )
    attitude_std, position_std = math.radians(attitude_std) / 3**0.5, position_std / 3**0.5
    states = _circle()
    truth = states[1:]
    force = states[..., 4:7].diff(dim=0) * RATE - truth.new_tensor(GRAVITY)
    seen = (truth.new_tensor(LANDMARKS) - truth[..., None, 7:]).flatten(-2)

    def sense(steps: slice) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        gyro, accel = IMU_STD * filters.normal(2, RATE, runs, 3)
        us = {
            "gyro": gyro,
            "accel": force[steps] + accel,
            "dt": truth.new_full((1, 1, 1), 1 / RATE),
        }
        return {"landmarks": monte_carlo.once_a_second(seen[steps], landmarks_noise, runs)}, us

    plain = Product(attitude=SO3(), velocity=Euclidean(3), position=Euclidean(3))
    stds = (attitude_std, 0.0, position_std)
    errors = truth.new_tensor(stds).repeat_interleave(3) * monte_carlo.start_errors(runs, 9)
    start = plain.plus(states[0], errors)
    compared = {}
    for name, space in {"SE₂(3)": SE23(), "SO(3) × ℝ⁶": plain}.items():
        density = IMU_STD / RATE**0.5
        model = InertialNavigation(
            density,
            density,
            landmarks=LANDMARKS,
            landmarks_noise=landmarks_noise,
            gravity=GRAVITY,
            manifold=space,
        )
        ukf = filters.build(model, filter, sigma, backend, on_failure="ignore")
        compared[name] = ukf, model.belief(start, *stds)
    scenario = monte_carlo.Scenario(truth, sense, angles=3, dimensions=3, settled=0)
    return monte_carlo.compare(scenario, compared, dtype, device)._replace(
        note="Published for UKF-M on SE₂(3), at the default settings: 2.83°, 0.24 m, "
        "NEES 1.08 and 1.16."
    )


def _circle() -> Tensor:
    """The true states from time 0, `(T + 1, 1, 10)`."""
    rate = math.tau / SECONDS
    angle = rate * torch.arange(SECONDS * RATE + 1, dtype=torch.float64)[:, None] / RATE
    sin, cos, zero = RADIUS * angle.sin(), RADIUS * angle.cos(), torch.zeros_like(angle)
    return torch.stack(
        [zero + 1, zero, zero, zero, rate * cos, -rate * sin, zero, sin, cos, zero], -1
    )
