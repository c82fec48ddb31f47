"""What `auto` builds for models that are new on each call, or that keep changing."""

from unittest import mock

import pytest
import torch

import torch_riukf as rk
from tests.references import check_same
from torch_riukf.backends import repeatable
from torch_riukf.backends.auto import budget
from torch_riukf.backends.targets.kernels import KernelSet

LINE, ONE = rk.manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
BELIEF = rk.Belief(0.3 * ONE[0], ONE)
YS = torch.randn(2100, 3, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def ukf_of(f, backend="auto"):
    return rk.RiUKF(rk.RiUKFCell(rk.Process(LINE, f, ONE), rk.Sensor(LINE, None, ONE)), backend)


def test_a_loop_that_makes_a_new_cell_for_each_call_gets_a_kernel():
    backends = (ukf_of(lambda x, u: 0.9 * x.sin())(BELIEF, YS[:20]).backend for _ in range(2000))
    assert "fused" in backends


def test_so_does_such_a_loop_with_a_model_that_cannot_be_fused():
    def f(x, u):
        return x if x.sum() > 0 else 0.5 * x

    assert "staged" in (ukf_of(f)(BELIEF, YS[:20]).backend for _ in range(2000))


def test_a_model_that_needs_a_new_kernel_for_each_call_soon_stops_getting_them(monkeypatch):
    power, built = [0], set()
    monkeypatch.setattr(KernelSet, "price", lambda *_: 0.01)  # about the time of one call
    monkeypatch.setattr("torch_riukf.backends.auto.budget.TRACE_SECONDS", 0.01)
    ukf = ukf_of(lambda x, u: x.sin().abs() ** (2 + power[0] / 100))
    for power[0] in range(100):
        if ukf(BELIEF, YS[:6]).backend == "fused":
            built.add(power[0])
    assert len(built) < 10


def test_deterministic_algorithms_make_the_choice_depend_on_sizes_alone():
    def backends_and_last_track():
        ukf = ukf_of(lambda x, u: 0.8 * x.cos())
        tracks = [ukf(BELIEF, YS[:steps]) for steps in (5, 2100, 5)]
        return [track.backend for track in tracks], tracks[-1]

    torch.use_deterministic_algorithms(True)
    try:
        first, second = backends_and_last_track(), backends_and_last_track()
    finally:
        torch.use_deterministic_algorithms(False)
    assert first[0] == second[0] == ["eager", "fused", "fused"]
    check_same(first[1], second[1], 0)


def test_a_first_call_builds_a_kernel_only_if_it_needs_a_gradient(monkeypatch):
    monkeypatch.setattr(budget, "TRAINING_SECONDS", 15.0)
    line, start, ys = rk.manifolds.Euclidean(1), rk.Belief([0.0], [[1.0]]), torch.ones(20, 2, 1)

    def first_backend(noise):
        cell = rk.RiUKFCell(
            rk.Process(line, lambda x, u: 0.77 * x, noise), rk.Sensor(line, None, noise)
        )
        budget.forget()
        return rk.RiUKF(cell)(start, ys).backend

    assert first_backend(torch.eye(1)) == "eager"
    assert first_backend(rk.learning.ScalarNoise(1)) == "fused"


def test_no_job_repays_a_build_of_minutes():
    kernel = mock.Mock(price=lambda *_: 100.0)
    assert not budget.CompileBudget().affords([kernel], 1, 1e9, 1.0)
    kernel.price = lambda *_: 80.0
    assert budget.CompileBudget().affords([kernel], 1, 1e9, 1.0)


@pytest.mark.parametrize("backend", ["auto", "staged"])
@pytest.mark.parametrize(("n", "m"), [(41, 1), (1, 65)])
def test_large_matrices_are_never_compiled(backend, n, m, kernels_at_once, monkeypatch):
    monkeypatch.delattr(KernelSet, "get")
    process = rk.Process(rk.manifolds.Euclidean(n), None, torch.eye(n))
    sensor = rk.Sensor(rk.manifolds.Euclidean(m), lambda x, u: x[..., [0] * m], torch.eye(m))
    ukf, start = (
        rk.RiUKF(rk.RiUKFCell(process, sensor), backend),
        rk.Belief(torch.zeros(n), torch.eye(n)),
    )
    expected = 2 * m / (2 * m + 1)
    assert ukf(start, torch.ones(3, m)).mean[0, 0].item() == pytest.approx(expected)
    assert ukf.stream(start)(torch.ones(m)).mean[0].item() == pytest.approx(expected)


def test_a_choice_by_size_does_not_wait_for_a_long_build(monkeypatch):
    def backend():
        with repeatable(10**6):
            return ukf_of(lambda x, u: 0.9 * x.sin())(BELIEF, YS[:4]).backend

    assert backend() == "fused"
    monkeypatch.setattr("torch_riukf.backends.auto.choice.LONGEST_BUILD", 0.0)
    assert backend() != "fused"
