"""A short run of the random models and programs. `make fuzz` runs a long one."""

import collections

import pytest
import torch

from tests.backends import fuzz, fuzz_programs
from tests.backends.program import catalogue
from torch_riukf.backends import Cache, fused
from torch_riukf.backends.problem import Problem
from torch_riukf.backends.program.lowering import RULES, rule_name
from torch_riukf.backends.trace.staleness import StepCheck


@pytest.mark.parametrize("first", [0, 10, 20])
def test_random_models_equal_torch(first):
    assert list(fuzz.check(range(first, first + fuzz.MODELS_IN_A_KERNEL))) == []


def test_the_catalogue_reaches_every_rule():
    inputs = fuzz.leaves(fuzz.draw_inputs(torch.Generator().manual_seed(0), torch.float64, 0))

    def step(carry, sample):
        values = dict(zip("abcijkmw", [*sample, inputs[-1]], strict=True)) | {"n": sample[-1]}
        operations = catalogue.OPERATIONS.values()
        return carry, [each(*map(values.get, fuzz.letters_of(each))) for each in operations]

    samples = [tensor[None] for tensor in inputs[:-1]]
    problem = Problem(step, torch.zeros(fuzz.FILTERS), samples, 1, (fuzz.FILTERS,))
    graph = fused.prepare(StepCheck(problem, Cache())).trace.backward
    assert set(RULES) - {rule_name(operation.name) for operation in graph.operations} == set()


@pytest.mark.parametrize("seed", range(24))
def test_random_training_programs(seed):
    assert fuzz_programs.check(seed, collections.Counter()) is None
