"""`fused` gives what `eager` gives, whatever has happened to the model since the last call."""

import copy
import logging
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_riukf as rk
from benchmarks import workloads
from tests.references import check_same, close
from torch_riukf import manifolds
from torch_riukf.backends.targets import compiler

F64 = torch.float64
PLANE, EYE = manifolds.Euclidean(2), torch.eye(2, dtype=F64)
BELIEF = rk.Belief(torch.tensor([0.3, -0.2], dtype=F64), 0.1 * EYE)


def both(cell, *arguments, method="forward", **options):
    return [
        getattr(rk.RiUKF(cell, name), method)(*arguments, **options) for name in ("eager", "fused")
    ]


def small_cell(f, noise=None):
    noise = 0.01 * EYE if noise is None else noise
    return rk.RiUKFCell(rk.Process(PLANE, f, noise), rk.Sensor(PLANE, None, 0.1 * EYE))


def measurements(*leading):
    return torch.randn(*leading, 2, dtype=F64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("batch", [(1,), (7,), (1000,), (), (3, 5)])
@pytest.mark.parametrize("workload", [workloads.flat, workloads.curved])
def test_workloads_with_missing_data(workload, batch):
    cell, belief, ys, us = workload(10, batch, F64)
    ys[torch.rand(ys.shape, generator=torch.Generator().manual_seed(0)) < 0.2] = ys[4] = math.nan
    eager, fused = both(cell, belief, ys, us)
    check_same(eager, fused, 1e-9)
    assert fused.backend == "fused"
    assert fused.mean.is_contiguous()


def test_smoother_innovations_and_lengths_in_float32():
    cell, belief, ys, us = workloads.curved(12, (19,), torch.float32)
    eager, fused = both(cell, belief, ys, us, torch.arange(19) % 13, method="smooth")
    close(eager.mean, fused.mean, 1e-5)
    for ours, theirs in zip(fused.innovation, eager.innovation, strict=True):
        close(ours.float(), theirs.float(), 1e-3)


GLOBAL_GAIN = 1.0


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.rate = nn.Parameter(torch.zeros(2, dtype=F64)), 0.1
        self.register_buffer("offset", torch.zeros(2, dtype=F64))

    def forward(self, x, u):
        return x + self.rate * (x * self.weight).sin() + self.offset * (2 if self.training else 1)


def test_never_stale(monkeypatch):
    drift, captured, array, noise = Drift(), torch.ones(2, dtype=F64), np.ones(2), 0.01 * EYE
    scale = 1.0

    def f(x, u):
        return (
            drift(x, u)
            * captured
            * scale
            * GLOBAL_GAIN
            * float(captured[0])
            * torch.from_numpy(array)
        )

    def rebind():
        nonlocal scale, captured
        scale, captured = 0.8, torch.tensor([1.0, 0.7], dtype=F64)

    cell, ys = small_cell(f, noise), measurements(4, 3)
    changes = [
        lambda: None,
        lambda: drift.weight.data.fill_(0.5),
        lambda: drift.offset.fill_(0.2),
        lambda: captured.mul_(0.9),
        rebind,
        lambda: array.fill(1.1),
        lambda: setattr(drift, "rate", 0.3),
        drift.eval,
        lambda: monkeypatch.setitem(globals(), "GLOBAL_GAIN", 0.5),
        lambda: noise.mul_(3),
        lambda: setattr(cell.sensor, "noise", 0.5 * EYE),
        lambda: setattr(cell.sensor, "gate", 0.5),
        lambda: setattr(cell, "sigma", rk.sigma.Minimum()),
        lambda: setattr(cell.process, "f", lambda x, u: x.sin()),
        lambda: setattr(cell, "process", rk.Process(PLANE, lambda x, u: x.cos(), noise)),
        lambda: cell.register_forward_pre_hook(lambda _, args: (args[0], args[1] * scale, args[2])),
    ]
    last = torch.zeros(4, 3, 2, dtype=F64)
    for change in changes:
        change()
        with torch.no_grad():
            eager, fused = both(cell, BELIEF, ys)
        check_same(eager, fused, 1e-9)
        assert (fused.mean - last).abs().max() > 1e-6
        last = fused.mean


def test_never_stale_where_the_functions_need_not_be_run_again(monkeypatch):
    gain, options, order, scale = EYE[0] + 0.5, {"push": [0.1]}, torch.tensor([0, 1]), 1.0

    def helper(x, power=1):
        return x**power * helper.factor

    def plain(x, u):
        return helper(x) * gain * scale * GLOBAL_GAIN + sum(push for push in options["push"])

    def rebind():
        nonlocal gain, scale
        gain, scale = gain.flip(0), 0.9

    helper.factor, cell, ys = 1.0, small_cell(plain), measurements(4, 3)
    changes = [
        lambda: None,
        lambda: gain.mul_(0.8),
        lambda: setattr(gain, "data", gain + 0.1),
        rebind,
        lambda: options["push"].append(0.2),
        lambda: setattr(helper, "factor", 0.7),
        lambda: setattr(helper, "__defaults__", (2,)),
        lambda: monkeypatch.setitem(globals(), "GLOBAL_GAIN", 0.5),
        lambda: cell.process.noise_covariance.mul_(2),
        lambda: setattr(cell.process, "f", lambda x, u: x[..., order]),
        lambda: order.copy_(order.flip(0)),
        lambda: setattr(cell.process, "f", lambda x, u: x * float(gain[0])),
        lambda: gain.mul_(0.5),
        lambda: setattr(cell.process, "f", lambda x, u: x * gain.tolist()[0] * 2),
        lambda: gain.mul_(0.5),
    ]
    last = torch.zeros(4, 3, 2, dtype=F64)
    for change in changes:
        change()
        eager, fused = both(cell, BELIEF, ys)
        check_same(eager, fused, 1e-9)
        assert (fused.mean - last).abs().max() > 1e-6
        last = fused.mean


def test_a_changed_backward_pass_is_noticed():
    weight, options = torch.tensor(0.5, dtype=F64, requires_grad=True), {"detach": False}
    cell = small_cell(lambda x, u: weight * (x.detach() if options["detach"] else x).sin())
    seen = []
    for options["detach"] in (False, True):
        eager, fused = (
            torch.autograd.grad(t.mean.sum(), weight)[0]
            for t in both(cell, BELIEF, measurements(4))
        )
        close(fused, eager, 1e-10)
        seen.append(fused)
    assert abs(seen[0] - seen[1]) > 1e-3


def test_training_and_new_sizes_build_nothing(monkeypatch):
    drift = Drift()
    ukf, optimizer = rk.RiUKF(small_cell(drift), "fused"), torch.optim.SGD(drift.parameters(), 0.01)
    for round_, (steps, batch) in enumerate([(3, 2), (1, 1), (9, 40)]):
        optimizer.zero_grad()
        (-ukf(BELIEF, measurements(steps, batch)).log_likelihood.mean()).backward()
        optimizer.step()
        if round_ == 0:
            monkeypatch.setattr(compiler, "compile_all", None)
    assert drift.weight.abs().min() > 0


def counting(x, u, calls=[]):  # noqa: B006
    calls.append(None)
    return x * (1 + 1e-30 * len(calls)) + 1e-30 * len(calls)


OFFSETS = measurements(4)


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x, u: x if x.sum() > 0 else -x, "reads a value"),
        (lambda x, u: x * math.cos(x.flatten()[0]), "reads a value"),
        (lambda x, u: torch.from_numpy(np.sin(x.numpy())), "reads a value"),
        (lambda x, u: x + torch.tensor([x.flatten()[0], 0.0], dtype=F64), "reads a value"),
        (lambda x, u: x / x.norm(), "mixes the filters"),
        (lambda x, u: x + OFFSETS, "batched tensor"),
        (lambda x, u: torch.special.bessel_j0(x), "bessel_j0"),
        (lambda x, u: x + 0 * torch.randn(2), "random"),
        (counting, "something else on each call"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_cannot_be_lowered_runs_another_way_under_auto(f, cause, caplog):
    cell, ys = small_cell(f), measurements(300, 4)
    with pytest.raises(rk.LoweringError, match=cause):
        rk.RiUKF(cell, "fused")(BELIEF, ys)
    with caplog.at_level(logging.INFO, "torch_riukf"):
        track = rk.RiUKF(cell)(BELIEF, ys)
    assert track.backend in ("eager", "staged")
    assert cause in caplog.text
    close(track.mean[:9], rk.RiUKF(cell, "eager")(BELIEF, ys[:9]).mean, 1e-12)


def test_auto_builds_only_for_a_job_that_repays_it():
    ukf = rk.RiUKF(small_cell(lambda x, u: 0.91 * x.tanh()))
    backends = [ukf(BELIEF, measurements(steps)).backend for steps in (3, 20_000, 3)]
    assert backends == ["eager", "fused", "fused"]


def test_auto_saves_up_for_training_and_validation_apart():
    ukf, seen = rk.RiUKF(small_cell(Drift())), set()
    ukf(BELIEF, measurements(20_000))
    for _ in range(300):
        assert ukf(BELIEF, measurements(3)).backend == "fused"
        with torch.no_grad():
            seen.add(ukf(BELIEF, measurements(30)).backend)
    assert seen == {"eager", "fused"}


def test_noise_per_filter_and_tensors_that_come_from_one_another():
    root = torch.tensor([0.1, 0.2, 0.3], dtype=F64, requires_grad=True)
    shared = root.sum()
    cell = small_cell(lambda x, u: x * shared + root[0], (root**2)[:, None, None] * EYE)
    eager, fused = both(cell, BELIEF, measurements(5, 2, 3))
    check_same(eager, fused, 1e-10)
    close(
        *(
            torch.autograd.grad(t.log_likelihood.sum(), root, retain_graph=True)[0]
            for t in (eager, fused)
        ),
        1e-9,
    )


def test_inputs_that_broadcast_or_are_not_contiguous():
    cell = small_cell(
        lambda x, u: x * u["gain"] + u["push"] * u["on"][..., None] + u["k"][..., None]
    )
    ys = measurements(2, 3, 6, 2)[..., 0, :].movedim(2, 0)
    us = {
        "gain": torch.rand(1, 2, 1, 1, dtype=F64),
        "push": measurements(6, 1, 1).flip(0),
        "on": measurements(6, 2, 3)[..., 1] > 0,
        "k": torch.arange(3).reshape(1, 1, 3),
    }
    check_same(*both(cell, BELIEF, ys, us), 1e-10)


def test_threads_and_neighbours_change_no_bit():
    cell, belief, ys, us = workloads.flat(100, (1000,), F64)
    ukf, threads = rk.RiUKF(cell, "fused"), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        together = ukf(belief, ys, us)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(together.covariance[:, 990:997], ukf(belief, ys[:, 990:997]).covariance)
    assert torch.tensor(1e-310, dtype=F64) * 2 > 0  # subnormal numbers are still on


def test_inference_mode_copies_and_pickles():
    cell, belief, ys, _ = workloads.flat(5, (2,), F64)
    ukf = rk.RiUKF(cell, "fused")
    expected = ukf(belief, ys)
    with torch.inference_mode():
        for twin in (ukf, copy.deepcopy(ukf), pickle.loads(pickle.dumps(ukf))):
            check_same(twin(belief, ys.clone()), expected, 1e-12)
    check_same(pickle.loads(pickle.dumps(expected)), expected, 0)


@pytest.mark.parametrize("backend", ["auto", "fused"])
def test_checkpointing_hooks_and_vectorised_jacobians(backend):
    drift, ys = Drift(), measurements(300)
    drift.weight.register_hook(lambda grad: grad.clamp(-1e9, 1e9) / 2)
    cell = small_cell(drift)

    def loss(name, ys):
        return rk.RiUKF(cell, name)(BELIEF, ys).log_likelihood.sum()

    (expected,) = torch.autograd.grad(loss("eager", ys), drift.weight)
    saved = checkpoint(loss, backend, ys, use_reentrant=False)
    close(torch.autograd.grad(saved, drift.weight)[0], expected, 1e-8)
    jacobians = [
        torch.autograd.functional.jacobian(
            lambda y, name=name: loss(name, y), ys[:3], vectorize=True
        )
        for name in ("eager", backend)
    ]
    close(*jacobians, 1e-10)


def test_a_graph_of_gradients_is_that_of_the_forward_pass_though_the_model_has_changed():
    drift = Drift()
    eager, fused = both(small_cell(drift), BELIEF, measurements(3))
    drift.rate = 0.5

    def second_derivative(track):
        (first,) = torch.autograd.grad(track.mean.sum(), drift.weight, create_graph=True)
        return torch.autograd.grad(first.square().sum(), drift.weight)[0]

    close(second_derivative(fused), second_derivative(eager), 1e-12)
