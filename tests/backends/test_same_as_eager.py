"""Each back end gives `eager`'s values and gradients, however the model reaches what it reads."""

import logging
import random

import pytest
import torch
from torch import nn

import torch_riukf as rk
from tests.backends.models import (
    EYE,
    F64,
    PLANE,
    ROUTES,
    ClipGradient,
    Model,
    ScaleGradient,
    make_cell,
)
from tests.references import check_same, close

BELIEF = rk.Belief(torch.tensor([0.3, -0.2], dtype=F64), EYE)
YS = torch.randn(4, 70, 2, dtype=F64, generator=torch.Generator().manual_seed(0))
KERNELS = pytest.mark.parametrize("backend", ["auto", "fused", "staged"])

pytestmark = pytest.mark.usefixtures("kernels_at_once")


def run(cell, backend, batch=3):
    return rk.RiUKF(cell, backend)(BELIEF, YS[:, :batch])


def cell_of(f):
    return rk.RiUKFCell(rk.Process(PLANE, f, 0.1 * EYE), rk.Sensor(PLANE, None, 0.2 * EYE))


def gradients(track, module, **options):
    loss = track.log_likelihood.sum()
    return torch.autograd.grad(loss, [*module.parameters()], allow_unused=True, **options)


def check_gradients(found, expected):
    assert [each is None for each in found] == [each is None for each in expected]
    for ours, theirs in zip(found, expected, strict=True):
        if theirs is not None:
            close(ours, theirs, 1e-9)


@pytest.mark.parametrize("batch", [3, 70])
@pytest.mark.parametrize("route", ROUTES)
def test_a_changed_number_counts_by_any_route(route, batch, tmp_path):
    read, write = ROUTES[route](tmp_path)
    cell = cell_of(lambda x, u: read() * x)
    for gain in (0.9, 0.9, 0.1):
        write(gain)
        track = run(cell, "auto", batch)
        check_same(track, run(cell_of(lambda x, u, gain=gain: gain * x), "eager", batch), 1e-12)
    assert track.backend == "fused"


@KERNELS
def test_a_users_manifold_is_never_stale(backend, tmp_path):
    read, write = ROUTES["cached_settings"](tmp_path)
    write(1.0)
    cell = make_cell(Model("plain", read).requires_grad_(False), "own manifold")
    for unit in (1.0, 2.0):
        write(unit)
        check_same(run(cell, backend), run(cell, "eager"), 1e-10)


def test_a_property_of_a_lightning_module():
    lightning = pytest.importorskip("lightning")

    class Annealed(lightning.LightningModule):
        def f(self, x, u):
            return 0.8**self.current_epoch * x

    module = Annealed()
    module.trainer, cell = lightning.Trainer(logger=False, accelerator="cpu"), cell_of(module.f)
    for epoch in range(3):
        module.trainer.fit_loop.epoch_progress.current.completed = epoch
        expected = run(cell_of(lambda x, u, epoch=epoch: 0.8**epoch * x), "eager")
        check_same(track := run(cell, "auto"), expected, 1e-12)
    assert track.backend == "fused"


@pytest.mark.parametrize(
    ("feature", "cause"),
    [
        ("with_rows", "size of the batch"),
        ("with_batch_size", "their number"),
        ("with_tensor_hook", "hook"),
        ("with_clipped_gradient", "ClipGradient"),
    ],
)
def test_what_a_kernel_cannot_do_is_refused_or_runs_another_way(feature, cause):
    cell = make_cell(model := Model(feature, lambda: 0.3), "plain")
    with pytest.raises(rk.LoweringError, match=cause):
        run(cell, "fused")
    expected, events = gradients(run(cell, "eager"), cell), len(model.events)
    check_gradients(gradients(run(cell, "auto"), cell), expected)
    assert len(model.events) == 2 * events


def test_clipping_the_gradient_of_a_shared_weight_is_refused():
    weight = nn.Parameter(torch.tensor([0.9, 0.8], dtype=F64))
    with pytest.raises(rk.LoweringError, match="ClipGradient"):
        run(cell_of(lambda x, u: ClipGradient.apply(weight) * x), "fused")


def test_a_custom_backward_pass_is_never_stale():
    scale = [1.0]
    cell = make_cell(model := Model("with_scaled_gradient", lambda: 0.3), "plain")
    model.with_scaled_gradient = lambda y: ScaleGradient.apply(y, lambda: scale[0])
    for scale[0], create_graph in ((1.0, False), (-2.0, False), (0.5, True)):
        found, expected = (
            gradients(run(cell, name), cell, create_graph=create_graph)
            for name in ("fused", "eager")
        )
        check_gradients(found, expected)


def test_rows_picked_by_a_range_run_fused():
    def f(x, u):
        rows = x.flatten(0, -2)
        return 0.9 * rows[torch.arange(len(rows))].view_as(x)

    check_same(run(cell_of(f), "fused"), run(cell_of(f), "eager"), 1e-12)


@KERNELS
@pytest.mark.parametrize("create_graph", [False, True])
def test_the_backward_pass_uses_the_values_of_its_forward_pass(backend, create_graph):
    def gradient(name):
        torch.manual_seed(0)
        cell, ys = make_cell(model := Model("plain", lambda: 0.3), "plain"), YS[:, :3].clone()
        track = rk.RiUKF(cell, name)(BELIEF, ys)
        model.centre.add_(1), ys.data.zero_(), cell.process.noise_covariance.data.mul_(3)
        cell.sensor.noise, model.read = 2 * EYE, lambda: 0.7
        return gradients(track, cell, create_graph=create_graph)

    check_gradients(gradient(backend), gradient("eager"))


@KERNELS
def test_what_the_loss_does_not_depend_on_gets_no_gradient(backend):
    cell = make_cell(Model("with_teacher", lambda: 0.3), "memory")
    belief = rk.Belief(BELIEF.mean, EYE, memory=torch.zeros(1, dtype=F64))
    found, expected = (
        gradients(rk.RiUKF(cell, name)(belief, YS[:, :3]), cell) for name in (backend, "eager")
    )
    check_gradients(found, expected)
    assert sum(each is not None for each in found) == 2


@KERNELS
def test_a_result_that_needs_no_gradient_does_not_ask_for_one(backend):
    start = rk.Belief(BELIEF.mean.clone().requires_grad_(), EYE)
    track = rk.RiUKF(cell_of(None), backend)(start, YS[:, :3])
    assert (track.mean.requires_grad, track.covariance.requires_grad) == (True, False)


@KERNELS
def test_gradients_of_gradients_under_functional_call(backend):
    cell = make_cell(Model("plain", lambda: 0.3), "plain")

    def meta_gradient(name):
        ukf = rk.RiUKF(cell, name)
        fast = {key: 0.9 * each for key, each in ukf.named_parameters() if "layer" in key}
        loss = torch.func.functional_call(ukf, fast, (BELIEF, YS[:, :3])).log_likelihood.sum()
        first = torch.autograd.grad(loss, [*fast.values()], create_graph=True)
        return torch.autograd.grad(first[0].square().sum(), [*cell.process.f.layer.parameters()])

    check_gradients(meta_gradient(backend), meta_gradient("eager"))


@pytest.mark.parametrize("backend", ["auto", "fused"])
def test_a_number_that_keeps_changing_becomes_an_input_of_the_kernel(backend, caplog, tmp_path):
    read, write = ROUTES["attribute"](tmp_path)
    cell = make_cell(Model("with_literal", read), "plain")
    for call in range(6):
        write(random.Random(call).random())
        caplog.clear()
        with caplog.at_level(logging.INFO, "torch_riukf"):
            found = gradients(track := run(cell, backend), cell)
        check_gradients(found, gradients(run(cell, "eager"), cell))
        assert track.backend == "fused"
        assert call < 2 or "compiled a kernel" not in caplog.text


@pytest.mark.parametrize("backend", ["eager", "auto", "fused", "staged"])
def test_autocast_does_not_round_the_state(backend):
    transition, eye = torch.tensor([[1, 0.1], [0, 1]]), torch.eye(2)
    layer = nn.Linear(2, 2)
    process = rk.Process(PLANE, lambda x, u: x @ transition.T + 1e-3 * layer(x), 1e-3 * eye)
    cell = rk.RiUKFCell(process, rk.Sensor(PLANE, None, 0.25 * eye))
    start, ys = rk.Belief(torch.tensor([500.0, 1]), eye), YS[:, :3].float() + torch.tensor([500, 1])
    expected = rk.RiUKF(cell, "eager")(start, ys)
    with torch.autocast("cpu", torch.bfloat16):
        track = rk.RiUKF(cell, backend)(start, ys)
        stream = rk.RiUKF(cell, backend).stream(start)
        means = torch.stack([stream(y).mean for y in ys])
    close(track.mean, expected.mean, 1e-3)
    close(means, expected.mean, 1e-3)
    assert track.mean.requires_grad


def scripted(x):
    return 0.9 * x.sin() + 0.1 * x


@pytest.mark.parametrize("wrap", ["script", "compile", "cond"])
@pytest.mark.parametrize("backend", ["eager", "auto"])
def test_functions_that_torch_runs_in_its_own_way(wrap, backend):
    g = {
        "script": lambda: torch.jit.script(scripted),
        "compile": lambda: torch.compile(scripted, backend="eager", fullgraph=True),
        "cond": lambda: lambda x: torch.cond(x.sum() < 1e9, scripted, torch.cos, (x,)),
    }[wrap]()
    cell, expected = cell_of(lambda x, u: g(x)), run(cell_of(lambda x, u: scripted(x)), "eager")
    for _ in range(2):
        check_same(run(cell, backend), expected, 1e-12)
    close(g(YS), scripted(YS), 1e-12)


def test_an_error_of_the_model_reaches_the_caller_from_its_one_call():
    calls = []

    def f(x, u):
        calls.append(x)
        raise KeyError("on purpose")

    with pytest.raises(KeyError, match="on purpose"):
        run(cell_of(f), "auto")
    assert len(calls) == 1


def test_the_first_call_has_the_bits_of_the_later_ones():
    sphere, eye = rk.manifolds.SO3(), torch.eye(3)
    process = rk.Process(sphere, lambda q, u: sphere.plus(q, 0.1 * q[..., 1:].sin()), 0.1 * eye)
    ukf = rk.RiUKF(rk.RiUKFCell(process, rk.Sensor(sphere, None, eye)), "eager")
    start, ys = rk.Belief(sphere.origin(), 0.1 * eye), sphere.random(2, 3, 4)
    check_same(ukf(start, ys), ukf(start, ys), 0)
