"""The shape of a schedule, where speed depends on it."""

import pytest
import torch

from torch_riukf._core.hints import looped
from torch_riukf.backends import Cache, fused
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.program.lowering import lower
from torch_riukf.backends.program.schedule import all_segments, make_schedule
from torch_riukf.backends.trace.staleness import StepCheck
from torch_riukf.manifolds.numerics.decompositions import eigh


@pytest.mark.parametrize("count", [13, 60])
def test_each_matrix_of_a_loop_is_diagonalised_by_itself(count):
    """Otherwise all of them pass through the cache in every round, which is four times slower."""
    matrices = torch.eye(6).repeat(1, count, 1, 1)
    problem = Problem(lambda x, _: (x, eigh(looped(x, 2))), matrices, None, 1, (1,))
    plan = make_schedule(
        lower(fused.prepare(StepCheck(problem, Cache())).trace.forward, always_loops=True), 1500
    )
    assert sum(segment.repeat is not None for segment in all_segments(plan.stages[0])) == 1
