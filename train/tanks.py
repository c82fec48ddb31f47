"""The physics of two cascaded tanks, for a grey-box model whose constants are learned."""

import torch
from torch import Tensor, nn

FULL = 10.0  # the level at which a tank overflows, in the volts of the sensor


class Tanks(nn.Module):
    """One step of two tanks. A pump fills the upper one, which drains into the lower one.

    The state is the two levels, and the flow that arrives in the lower tank. The lower outflow
    follows Torricelli's law. The upper one fits the data better as proportional to the level.
    """

    def __init__(self) -> None:
        super().__init__()
        # The pump, the outflow of the upper tank, its share below, and the lower outflow.
        # They must start where the upper tank overflows at times, or that has no gradient.
        self.log_gains = nn.Parameter(torch.tensor([0.2, 0.03, 0.03, 0.1]).log())
        self.zeros = nn.Parameter(torch.full((2,), 2.0))  # volts: no pumping, an empty tank
        self.caught = nn.Parameter(torch.full((2,), 0.3))  # of the overflow: late, and at once
        self.lag = nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, u: dict[str, Tensor]) -> Tensor:
        upper, lower, flow = x.unbind(-1)
        pump, drain, inflow, outflow = self.log_gains.exp()
        raised = upper + pump * (u["pump"][..., 0] - self.zeros[0]) - drain * upper
        overflow = (raised - FULL).relu()
        flow = flow + self.lag.sigmoid() * (inflow * upper + self.caught[0] * overflow - flow)
        depth = (lower - self.zeros[1]).clamp_min(1e-3)
        lower = lower + flow + self.caught[1] * overflow - outflow * depth.sqrt()
        return torch.stack([raised - overflow, lower.clamp_max(FULL), flow], -1)
