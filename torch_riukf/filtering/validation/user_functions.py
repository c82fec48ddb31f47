"""Checks of the user's functions that need the arguments of a call."""

from collections.abc import Callable

from torch import Tensor

from torch_riukf.filtering.specs import SystemSpec
from torch_riukf.filtering.steps import FilterState
from torch_riukf.filtering.validation.batch_mixing import check_batch_mixing
from torch_riukf.filtering.validation.inputs import Inputs


def check_user_functions(
    system: SystemSpec, state: FilterState, inputs: Callable[[], Inputs]
) -> None:
    """Check that a cell's `memory` has what it needs, and warn of functions that mix points.

    `inputs` returns the inputs of one step. It is called only if they are needed.
    """
    if system.composition is not None:
        for member in system.members:
            check_user_functions(member, state, inputs)
        return
    if system.memory is not None:
        if (memory := state.memory) is None:
            raise ValueError(
                "this cell has memory=, so the belief needs the memory to start from, as in "
                "Belief(mean, covariance, memory=torch.zeros(k))"
            )
        if isinstance(u := inputs(), Tensor) or "memory" in (u or {}):
            raise ValueError(
                "with memory=, the inputs must be None or a dict without the key 'memory': the "
                "filter puts its memory there"
            )
        inputs = lambda: {**(u or {}), "memory": memory}  # noqa: E731
    for spec in (system.process, *[sensor.model for sensor in system.sensors.values()]):
        check_batch_mixing(spec.calls, system.space, state.mean, inputs)
