"""The physics of two cascaded tanks, for a grey-box model whose constants are learned."""

import torch
from torch import Tensor, nn

FULL = 10.0  # the level at which a tank overflows, in the volts of the sensor


class Tanks(nn.Module):
    """One step of two tanks. A pump fills the upper one, which drains into the lower one.

    The state is the two levels, and the flow that arrives in the lower tank. Each outflow follows
    Torricelli's law, plus a part that is proportional to the level.
    """

    def __init__(self) -> None:
        super().__init__()
        # The pump, the outflow of the upper tank, its share below, and the lower outflow.
        self.log_gains = nn.Parameter(torch.full((4,), 0.1).log())
        self.linear = nn.Parameter(torch.zeros(2))
        self.zeros = nn.Parameter(torch.zeros(2))  # the volts of no pumping, and of an empty tank
        self.caught = nn.Parameter(torch.tensor(0.5))  # of what overflows the upper tank
        self.lag = nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, u: dict[str, Tensor]) -> Tensor:
        upper, lower, flow = x.unbind(-1)
        pump, drain, inflow, outflow = self.log_gains.exp()
        depth = (lower - self.zeros[1]).clamp_min(1e-3)
        between = upper.clamp_min(1e-3).sqrt() + self.linear[0] * upper
        upper = upper + pump * (u["pump"][..., 0] - self.zeros[0]) - drain * between
        overflow = (upper - FULL).relu()
        flow = flow + self.lag.sigmoid() * (inflow * between + self.caught * overflow - flow)
        lower = lower + flow - outflow * (depth.sqrt() + self.linear[1] * depth)
        return torch.stack([upper - overflow, lower.clamp_max(FULL), flow], -1)
