"""No check and no back end changes how often, or to what effect, a model is called."""

import contextlib
import itertools
import random
import threading

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import torch_riukf as rk
from tests.references import check_same, close
from torch_riukf import manifolds

F64 = torch.float64
PLANE, EYE = manifolds.Euclidean(2), torch.eye(2, dtype=F64)
BELIEF = rk.Belief(torch.tensor([0.3, -0.2], dtype=F64), 0.1 * EYE)
YS = torch.randn(12, 3, 2, dtype=F64, generator=torch.Generator().manual_seed(0))
CALLS = 0

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.hidden = nn.GRUCell(2, 2, dtype=F64), None

    def forward(self, x, u):
        self.hidden = self.gru(x.reshape(-1, 2), self.hidden)
        return x + 0.1 * self.hidden.view_as(x)


class Clock(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("time", torch.zeros((), dtype=F64))

    def forward(self, x, u):
        return x + self.time.add_(0.01)


class Slotted:
    __slots__ = ("count",)

    def __call__(self, x, u):
        self.count = getattr(self, "count", 0) + 1
        return x + 0.01 * self.count


def with_a_global():
    def f(x, u):
        global CALLS
        CALLS += 1
        return x + 0.01 * CALLS

    globals()["CALLS"] = 0
    return f


def drawing_from(draw):
    return lambda x, u: x + 0.1 * draw()


def with_a_list():
    seen = []
    return lambda x, u: seen.append(x) or x + 0.01 * len(seen)


def with_an_array():
    total = np.zeros(1)
    return lambda x, u: x + np.add(total, 0.01, out=total).item()


def with_a_nonlocal():
    count = 0

    def f(x, u):
        nonlocal count
        count += 1
        return x + 0.01 * count

    return f


def with_a_generator():
    generator = torch.Generator().manual_seed(1)
    return lambda x, u: x + 0.1 * torch.randn((), generator=generator)


MODELS = {
    "attribute": Recurrent,
    "buffer": Clock,
    "slot": Slotted,
    "global": with_a_global,
    "list": with_a_list,
    "array": with_an_array,
    "nonlocal": with_a_nonlocal,
    "torch's own numbers": lambda: lambda x, u: x + 0.1 * torch.randn(()),
    "torch generator": with_a_generator,
    "numpy generator": lambda: drawing_from(np.random.default_rng(0).normal),
    "numpy's own numbers": lambda: np.random.seed(0) or (lambda x, u: x + 0.1 * np.random.rand()),
    "random": lambda: drawing_from(random.Random(0).random),
    "iterator": lambda: drawing_from(itertools.count().__next__),
    "python generator": lambda: drawing_from((k % 3 for k in range(99)).__next__),
}


def by_hand(f):
    """The means of a filter whose model runs exactly once in each step. No check can try it."""
    relay = iter(lambda: f, None)
    return run(lambda x, u: next(relay)(x, u), "eager")


def run(f, backend):
    cell = rk.RiUKFCell(rk.Process(PLANE, f, 0.01 * EYE), rk.Sensor(PLANE, None, 0.1 * EYE))
    with torch.no_grad():
        return rk.RiUKF(cell, backend)(BELIEF, YS)


@pytest.mark.parametrize("backend", ["eager", "auto", "staged"])
@pytest.mark.parametrize("name", MODELS)
def test_state_is_left_as_it_was(name, backend, monkeypatch):
    # A job as long as this looks worth a kernel.
    monkeypatch.setattr("torch_riukf.backends.auto.budget.TRACE_SECONDS", 0.0)
    monkeypatch.setattr("torch_riukf.backends.auto.budget.CompileBudget.affords", lambda *_: True)
    tracks, after = [], []
    for way in (by_hand, lambda f: run(f, backend)):
        torch.manual_seed(0)
        tracks.append(way(MODELS[name]()))
        after.append(torch.rand(1))
    check_same(*tracks, 1e-12)
    close(*after, 0)
    assert tracks[1].backend == backend.replace("auto", "staged")


def test_fused_refuses_a_hidden_state():
    class Smoothed:
        last = 0.0

        def __call__(self, x, u):
            self.last = 0.5 * (x + self.last)
            return self.last

    for model in (Smoothed(), Recurrent()):
        with pytest.raises(rk.LoweringError, match="keeps state"):
            run(model, "fused")


class OwnSensor(rk.Sensor):
    """The library reads the attributes of this class, and none of its own code mentions them."""


class Gain(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, x, u):
        return self.gain * x


def corrected(sensor):
    """With x ~ N(0, 1), y = 1, R = 1 and h = g x, the mean is g / (g² + 1)."""
    cell = rk.RiUKFCell(rk.Process(sensor.manifold, None, None), sensor)
    return lambda: rk.RiUKF(cell, "fused")(rk.Belief([0.0], [[1.0]]), torch.ones(1, 1)).mean.sum()


def test_an_attribute_that_only_a_library_reads_is_never_stale():
    sensor = OwnSensor(rk.manifolds.Euclidean(1), lambda x, u: x, torch.eye(1))
    mean = corrected(sensor)
    assert mean().item() == pytest.approx(0.5)
    sensor.h = lambda x, u: 3 * x
    assert mean().item() == pytest.approx(0.3)
    sensor.noise = lambda x, u: torch.eye(1)
    assert mean().item() == pytest.approx(0.3)
    sensor.noise = lambda x, u: 3 * torch.eye(1)
    assert mean().item() == pytest.approx(0.25)
    sensor.h = Gain(1.0)
    assert mean().item() == pytest.approx(0.25)
    sensor.h.forward = lambda x, u: 2 * x
    assert mean().item() == pytest.approx(2 / 7)


def test_a_new_model_of_the_same_build_is_not_traced_and_has_its_own_values(monkeypatch):
    line = rk.manifolds.Euclidean(1)
    first, second = (rk.Sensor(line, Gain(gain), torch.eye(1)) for gain in (1.0, 3.0))
    corrected(first)()
    monkeypatch.delattr("torch_riukf.backends.trace.fused_trace.new_trace")
    (mean := corrected(second)()).backward()
    assert mean.item() == pytest.approx(0.3)
    assert second.h.gain.grad.item() == pytest.approx((1 - 9) / 100)
    assert first.h.gain.grad is None


@pytest.mark.parametrize("backend", ["eager", "auto", "staged", "fused"])
def test_no_check_fills_a_cache_without_its_gradient(backend, kernels_at_once):
    def gradient(context, name):
        torch.manual_seed(0)
        net = parametrizations.weight_norm(nn.Linear(2, 2, dtype=F64))
        process = rk.Process(PLANE, lambda x, u: x + 0.1 * net(x), 0.01 * EYE)
        ukf = rk.RiUKF(rk.RiUKFCell(process, rk.Sensor(PLANE, None, EYE)), name)
        with context():
            loss = ukf(BELIEF, YS).log_likelihood.sum()
        return torch.autograd.grad(loss, net.parametrizations.weight.original1)[0]

    close(gradient(parametrize.cached, backend), gradient(contextlib.nullcontext, "eager"), 1e-10)


@pytest.mark.parametrize("backend", ["eager", "auto"])
def test_no_check_undoes_what_another_thread_writes(backend, kernels_at_once):
    updates, count = torch.zeros(()), itertools.count(1)

    def f(x, u):
        (thread := threading.Thread(target=lambda: updates.add_(1) and next(count))).start()
        thread.join()
        return 0.9 * x

    run(f, backend)
    assert int(updates) == next(count) - 1 == len(YS)


@pytest.mark.parametrize("batch", [3, 70])
def test_a_hook_that_is_added_later_is_called_at_every_step(batch, kernels_at_once):
    net, seen, ys = nn.Linear(2, 2, dtype=F64), [], YS[:, :1].expand(-1, batch, -1)
    process = rk.Process(PLANE, lambda x, u: x + 0.1 * net(x), 0.01 * EYE)
    ukf = rk.RiUKF(rk.RiUKFCell(process, rk.Sensor(PLANE, None, EYE)))
    with torch.no_grad():
        assert [ukf(BELIEF, ys).backend for _ in range(2)] == ["fused"] * 2
        net.register_forward_hook(lambda _, __, output: seen.append(output.shape))
        ukf(BELIEF, ys)
    assert seen == [(4, batch, 2)] * len(YS)


def test_a_trace_calls_no_hook_that_eager_would_not_call(kernels_at_once):
    """Only the memory needs a gradient, so the hook on the frozen layer is never set up."""
    net, seen = nn.Linear(2, 2, dtype=F64).requires_grad_(False), []
    net.register_full_backward_hook(lambda *_: seen.append("backward"))
    gain = torch.ones((), dtype=F64, requires_grad=True)
    process = rk.Process(PLANE, lambda x, u: x + 0.1 * net(x), 0.01 * EYE)
    cell = rk.RiUKFCell(process, rk.Sensor(PLANE, None, EYE), memory=lambda m, *_: gain * m)
    belief = rk.Belief(BELIEF.mean, BELIEF.covariance, memory=torch.ones(1, dtype=F64))
    rk.RiUKF(cell)(belief, YS).final.memory.sum().backward()
    assert seen == []
    assert float(gain.grad) == pytest.approx(3 * len(YS))


def test_no_check_calls_the_methods_of_an_array_s_subclass(kernels_at_once):
    table = [np.ma.masked, np.ma.array([0.9, 0.0], mask=[False, True])]
    found = run(lambda x, u: float(table[1][0]) * x, "auto")
    check_same(found, run(lambda x, u: 0.9 * x, "eager"), 1e-12)
