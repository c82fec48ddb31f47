"""`staged` gives what `eager` gives, and calls the user's functions just as `eager` does."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_riukf as rk
from benchmarks import workloads
from tests.references import check_same, close
from torch_riukf import manifolds
from torch_riukf.backends.auto.timings import Timings
from torch_riukf.backends.staged import step
from torch_riukf.backends.targets import compiler

F64 = torch.float64
PLANE, EYE = manifolds.Euclidean(2), torch.eye(2, dtype=F64)
BELIEF = rk.Belief(torch.tensor([0.3, -0.2], dtype=F64), 0.1 * EYE)
YS = torch.randn(6, 5, 2, dtype=F64, generator=torch.Generator().manual_seed(0))
WEIGHT = torch.tensor([[[0.2, -0.3, 0.1]]], dtype=F64, requires_grad=True)


@pytest.fixture(autouse=True)
def stages_run(monkeypatch):
    """How many kernels have run, so that no test passes on `eager` alone."""
    count, forward = [], step._Run.forward
    monkeypatch.setattr(step._Run, "forward", lambda *a: count.append(1) or forward(*a))
    return count


def small_cell(f, noise=0.01 * EYE, **options):
    sensor = rk.Sensor(PLANE, lambda x, u: x.sin(), 0.1 * EYE)
    return rk.RiUKFCell(rk.Process(PLANE, f, noise), sensor, **options)


def check_both(cell, belief, ys, us=None, learned=(), method="forward", **options):
    tracks, gradients = [], []
    for backend in ("eager", "staged"):
        torch.manual_seed(1)
        tracks.append(track := getattr(rk.RiUKF(cell, backend), method)(belief, ys, us, **options))
        loss = track.log_likelihood.sum() + track.mean.sin().sum() + track.covariance.sum()
        gradients.append(torch.autograd.grad(loss, learned) if learned else ())
    check_same(*tracks, 1e-9)
    assert tracks[1].backend == "staged"
    for theirs, ours in zip(*gradients, strict=True):
        assert theirs.abs().max() > 0
        close(ours, theirs, 1e-9 * max(1, theirs.abs().max().item()))


def test_the_flat_workload_with_gaps_and_lengths(stages_run):
    cell, belief, ys, _ = workloads.flat(6, (2, 3), F64)
    ys[2], ys[3, 0, 1, 2] = math.nan, math.nan
    learned = [noise.requires_grad_() for noise in cell.buffers()]
    check_both(cell, belief, ys, None, learned, lengths=torch.tensor([6, 2, 0]))
    assert len(stages_run) == 3 * 5


def test_the_curved_workload():
    cell, belief, ys, us = workloads.curved(5, (7,), F64, learnable=True, hidden=8)
    cell.mean_iterations, ys[2, 3] = 3, math.nan
    check_both(cell, belief, ys, us.requires_grad_(), [*cell.parameters(), us])


def test_the_smoother_in_augmented_square_root_form():
    sphere, root = manifolds.Sphere(2), (0.1 * EYE).requires_grad_()
    process = rk.Process(
        sphere, lambda x, u, w: sphere.plus(x, u + w), root @ root.T, additive=False
    )
    sensor = rk.Sensor(PLANE, lambda x, u: x[..., :2], rk.Noise(0.1 * EYE, EYE[0] / 9), gate=0.999)
    cell = rk.named_cell("RiAuUKF", process, sensor, square_root=True, mean_iterations=2)
    belief = rk.Belief(torch.eye(3, dtype=F64)[2], 0.1 * EYE)
    noise = cell.process.noise_covariance = process.noise_covariance.detach().requires_grad_()
    check_both(cell, belief, YS / 3, YS.flip(0) / 9, [noise], "smooth")


def test_the_attitude_filter():
    rng, tracks, gradients = np.random.default_rng(0), [], []
    means = ([0, 0, 0], [0, 0, 9.81], [0, 20, -40])
    logs = [torch.tensor(mean + 0.1 * rng.normal(size=(30, 3))) for mean in means]
    for backend in ("eager", "staged"):
        model = rk.models.AttitudeFilter(backend=backend).requires_grad_()
        tracks.append(model(*logs, dt=0.01))
        loss = tracks[-1].quaternion.sin().sum() + tracks[-1].std.sum()
        found = torch.autograd.grad(loss, list(model.parameters()), allow_unused=True)
        gradients.append(torch.cat([each.flatten() for each in found if each is not None]))
    close(tracks[1].quaternion, tracks[0].quaternion, 1e-9)
    close(*gradients, 1e-9)
    assert gradients[0].abs().max() > 1e-4


def convolved(x, u):
    return x + F.conv1d(x.reshape(-1, 1, 2), WEIGHT, padding=1).view_as(x)


def in_place(x, u):
    x[..., 0] += WEIGHT.sum() * x[..., 1].clone()
    return x


@pytest.mark.parametrize(
    "f",
    [
        convolved,
        in_place,
        lambda x, u: x + WEIGHT.sum() * F.dropout(x),
        lambda x, u: x + WEIGHT.sum() * YS[0],
        lambda x, u: x * WEIGHT.sum() if x[0, 0, 0] > 0.3 else x.tanh(),
    ],
    ids=["convolution", "in place", "dropout", "captured batch", "branch"],
)
@pytest.mark.filterwarnings("ignore:f mixes")
def test_models_that_cannot_be_fused(f, stages_run):
    check_both(small_cell(f), BELIEF, YS, None, [WEIGHT])
    assert stages_run


def test_numpy_and_inputs_that_no_kernel_takes():
    def f(x, u):
        return torch.from_numpy(
            np.sin(x.numpy()) + u["image"].numpy().mean((-2, -1))[..., None] / 999
        )

    images = torch.randint(255, (6, 5, 20, 20), dtype=torch.uint8)
    check_both(small_cell(f), BELIEF, YS, {"image": images})


def test_the_functions_are_called_as_on_eager_whatever_they_return():
    calls = {}

    def noise(x, u):
        calls[backend].append("noise")
        step = len(calls[backend])
        mean = WEIGHT[0, 0, :2] if step % 5 == 2 else None
        return rk.Noise((0.1 * EYE).expand(5, 2, 2) if step % 3 else 0.2 * EYE, mean)

    def f(x, u):
        calls[backend].append((x.shape, u.shape))
        return x + u

    tracks = []
    for backend in ("eager", "staged"):
        calls[backend] = []
        tracks.append(rk.RiUKF(small_cell(f, noise), backend).smooth(BELIEF, YS, YS / 9))
    assert calls["staged"] == calls["eager"]
    assert len(calls["eager"]) == 2 * (6 + 5)
    check_same(*tracks, 1e-12)
    close(*[torch.autograd.grad(track.mean.sum(), WEIGHT)[0] for track in tracks], 1e-12)


def test_kernels_do_not_depend_on_the_functions(monkeypatch):
    check_both(small_cell(convolved), BELIEF, YS, None, [WEIGHT])
    monkeypatch.setattr(compiler, "compile_all", None)
    cell = small_cell(lambda x, u: x.cos() * WEIGHT.sum())
    check_both(cell, BELIEF, YS, None, [WEIGHT])
    cell.process.f, cell.sensor.noise = convolved, EYE
    check_both(cell, BELIEF, YS, None, [WEIGHT])


def test_unusual_backward_passes():
    def derivatives(backend):
        seen = []
        cell = small_cell(lambda x, u: seen.append(convolved(x, u)) or seen[-1])
        loss = rk.RiUKF(cell, backend)(BELIEF, YS[:3]).log_likelihood.sum()
        (inner,) = torch.autograd.grad(seen[-1].square().sum(), WEIGHT, retain_graph=True)
        twice = [torch.autograd.grad(loss, WEIGHT, retain_graph=True)[0] for _ in range(2)]
        (slope,) = torch.autograd.grad(loss, WEIGHT, create_graph=True)
        return torch.cat([inner, *twice, slope, *torch.autograd.grad(slope.square().sum(), WEIGHT)])

    close(derivatives("staged"), derivatives("eager"), 1e-9)


def test_the_cell_as_a_layer_and_the_stream(stages_run):
    gru, results = nn.GRUCell(2, 2, dtype=F64), []
    for backend in ("eager", "staged"):
        cell, belief, hidden = (
            small_cell(lambda x, u: convolved(x, u) + u, backend=backend),
            BELIEF,
            YS[0],
        )
        for k, y in enumerate(YS):
            belief, innovation = (
                cell(belief, y, hidden) if k < 3 else cell.correct(cell.predict(belief, hidden), y)
            )
            hidden = gru(innovation.residual, hidden)
        gradients = torch.autograd.grad(
            hidden.sum() + belief.covariance.sum(), [WEIGHT, gru.weight_ih]
        )
        stream = rk.RiUKF(cell, backend).stream(BELIEF)
        means = [stream(y, y / 9).mean for y in YS]
        results.append(torch.cat([t.flatten() for t in (belief.mean, *gradients, *means)]))
        assert (stream.backend, bool(stages_run)) == (backend, backend == "staged")
    close(*results, 1e-11)


def test_buffers_may_be_reused_before_the_backward_pass():
    gradients, y, level = [], YS[0].clone(), EYE.clone()
    for backend in ("eager", "staged"):
        level.copy_(EYE)
        cell, belief = small_cell(convolved, lambda x, u: level.mul_(0.5), backend=backend), BELIEF
        for sample in YS:
            belief, _ = cell(belief, y.copy_(sample))
        gradients += torch.autograd.grad(belief.mean.sum(), WEIGHT)
    close(*gradients, 1e-12)


def test_a_hook_on_the_cell_sees_every_step():
    cell, seen = small_cell(convolved), []
    cell.register_forward_hook(lambda *_: seen.append(1))
    with torch.no_grad():
        check_both(cell, BELIEF, YS)
    assert len(seen) == 2 * len(YS)


def test_a_cell_turns_to_kernels_once_they_pay_off(stages_run):
    cell, belief = small_cell(convolved), BELIEF
    with torch.no_grad():
        cell(belief, YS[0])
        assert not stages_run
        for _ in range(20_000):
            belief = cell(belief, YS[0])[0]
            if stages_run:
                break
    assert stages_run


def test_a_race_leaves_what_has_proved_slower_and_recovers_from_bad_luck():
    race = Timings()
    race.estimates = {"a": 1.0, "b": 1.5}

    def picks(costs, count):
        ways = []
        for _ in range(count):
            ways.append(way := race.pick("a", "b"))
            race.record(way, costs[way])
        return ways

    assert picks({"a": 20.0, "b": 2.0}, 300)[10:] == ["b"] * 290
    race = Timings()
    race.estimates = {"a": 1.0, "b": 1.5}
    assert picks({"a": 4.0, "b": 2.0}, 20)[-1] == "b"
    assert picks({"a": 1.0, "b": 2.0}, 400)[-100:].count("a") >= 99
