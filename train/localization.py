"""UKF-M's localization benchmark: one lap of a circle, from a heading that is barely known."""

import math

import torch
from torch import Tensor

from torch_riukf.experiments import Result
from torch_riukf.manifolds import SE2, Circle, Euclidean, Product
from torch_riukf.models import PlanarRobot
from torch_riukf.sigma import SigmaSet
from train.shared import filters, monte_carlo
from train.shared.monte_carlo import RATE
from train.shared.validation import require_positive

SECONDS, RADIUS = 40, 5.0
# The noise of one sample: the turn rate in rad/s, and the two speeds in m/s.
ODOMETRY_STD = (math.radians(1), 0.01, 0.01)


def run(
    filter: str | None,
    sigma: SigmaSet | None,
    backend: str,
    dtype: torch.dtype,
    device: torch.device,
    seed: int,
    runs: int,
    heading_std: float,
    position_noise: float,
    iterations: int,
) -> Result:
    """Simulate the laps, filter them, and score the estimates."""
    require_positive(runs=runs, heading_std=heading_std, position_noise=position_noise)
    turn_rate, heading_std = math.tau / SECONDS, math.radians(heading_std)
    heading = turn_rate * torch.arange(1, SECONDS * RATE + 1, dtype=torch.float64)[:, None] / RATE
    truth = torch.stack([heading, RADIUS * heading.sin(), RADIUS * (1 - heading.cos())], -1)
    speeds, std = (
        truth.new_tensor([turn_rate, RADIUS * turn_rate, 0]),
        truth.new_tensor(ODOMETRY_STD),
    )

    def sense(steps: slice) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        fixes = monte_carlo.once_a_second(truth[steps, :, 1:], position_noise, runs)
        odometry = speeds + std * filters.normal(RATE, runs, 3)
        return {"position": fixes}, {
            "odometry": odometry,
            "dt": truth.new_full((1, 1, 1), 1 / RATE),
        }

    start = torch.nn.functional.pad(heading_std * monte_carlo.start_errors(runs, 1), (0, 2))
    spaces = {"SE(2)": SE2(), "SO(2) × ℝ²": Product(heading=Circle(), position=Euclidean(2))}
    compared = {}
    for name, space in spaces.items():
        robot = PlanarRobot(
            std / RATE**0.5, position_noise=position_noise, iterations=iterations, manifold=space
        )
        ukf = filters.build(robot, filter, sigma, backend, on_failure="ignore")
        compared[name] = ukf, robot.belief(start, heading_std, 0.0)
    scenario = monte_carlo.Scenario(truth, sense, angles=1, dimensions=2, settled=SECONDS / 2)
    return monte_carlo.compare(scenario, compared, dtype, device)._replace(
        note="Published for UKF-M on SE(2), at the default settings: 11.35°, 0.45 m, "
        "NEES 0.94 and 0.99."
    )
