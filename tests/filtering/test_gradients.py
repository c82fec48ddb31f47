"""Gradients beside finite differences, and those of `fused` beside those of `eager`."""

import math

import pytest
import torch

import torch_riukf as rk
from benchmarks import workloads
from tests.references import close
from torch_riukf import manifolds

F64 = torch.float64
SPACES = [manifolds.SO3(), manifolds.Sphere(2), manifolds.SPD(2)]


def problem(space, additive, **options):
    """Five smoothed steps as a function of the start, inputs, measurements, noise and a gain."""
    n, origin, generator = space.dim, space.origin(dtype=F64), torch.Generator().manual_seed(0)
    shapes = [(n,), (n, n), (5, n), (5, n), (n, n), (n, n), ()]
    arguments = [
        (0.15 * torch.randn(s, dtype=F64, generator=generator)).requires_grad_() for s in shapes
    ]

    def run(backend, start, spread, us, ys, q, r, gain):
        def covariance(root):
            return root @ root.T / 4 + 0.01 * torch.eye(n, dtype=F64)

        def f(x, u, w=0):
            return space.plus(x, u + w - gain * space.minus(x, origin).sin())

        def h(x, u, v=0):
            return space.plus(x, gain * u + v)

        process = rk.Process(space, f, covariance(q), additive=additive)
        sensor = rk.Sensor(space, h, covariance(r), additive=additive)
        ys = space.plus(origin, ys).index_fill(0, torch.tensor(2), math.nan)
        ukf = rk.RiUKF(rk.RiUKFCell(process, sensor, **options), backend, on_failure="raise")
        track = ukf.smooth(rk.Belief(space.plus(origin, start), covariance(spread)), ys, us)
        return (
            track.mean,
            track.covariance,
            track.log_likelihood,
            track.final.mean,
            track.final.covariance,
        )

    return run, arguments


@pytest.mark.parametrize("additive", [True, False])
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_gradcheck_through_five_steps(space, additive):
    run, arguments = problem(space, additive)
    assert torch.autograd.gradcheck(
        lambda *a: run("eager", *a), arguments, fast_mode=True, atol=1e-7, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("space", "additive", "square_root"),
    [(SPACES[0], True, False), (SPACES[1], False, True), (SPACES[2], True, False)],
    ids=repr,
)
def test_fused_gradients_equal_eager_ones(space, additive, square_root):
    run, arguments = problem(space, additive, square_root=square_root, mean_iterations=2)
    gradients = [
        torch.autograd.grad(
            sum(result.sin().sum() for result in run(backend, *arguments)), arguments
        )
        for backend in ("eager", "fused")
    ]
    for eager, fused in zip(*gradients, strict=True):
        assert eager.abs().max() > 1e-4
        close(fused, eager, 1e-8)


def test_fused_gradients_of_a_network():
    cell, belief, ys, us = workloads.curved(8, (11,), F64, learnable=True, hidden=32)
    ys[3, :, 1] = math.nan
    losses = [
        rk.RiUKF(cell, name)(belief, ys, us).log_likelihood.sum() for name in ("eager", "fused")
    ]
    for eager, fused in zip(
        *[torch.autograd.grad(loss, list(cell.parameters())) for loss in losses], strict=True
    ):
        close(fused, eager, 1e-8)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_second_derivatives(backend):
    line, variance = manifolds.Euclidean(1), torch.tensor([[2.0]], dtype=F64, requires_grad=True)
    cell = rk.RiUKFCell(rk.Process(line, None, None), rk.Sensor(line, None, variance))
    track = rk.RiUKF(cell, backend)(rk.Belief([0.0], variance + 1), torch.zeros(1, 1, dtype=F64))
    (slope,) = torch.autograd.grad(track.log_likelihood.sum(), variance, create_graph=True)
    close(slope, -1 / (1 + 2 * variance), 1e-14)
    close(torch.autograd.grad(slope, variance)[0], 2 / (1 + 2 * variance) ** 2, 1e-14)


def test_vmap_and_grad_on_the_cell():
    cell, belief, ys, us = workloads.curved(1, (4,), F64, learnable=True)
    ys[0, 1, 2] = math.nan
    batched, innovation = cell(belief, ys[0], us[0])
    mapped, mapped_innovation = torch.func.vmap(lambda y, u: cell(belief, y, u))(ys[0], us[0])
    close(mapped.covariance, batched.covariance, 1e-14)
    close(mapped_innovation.nis, innovation.nis, 1e-11)

    def loss(parameters, y, u):
        return torch.func.functional_call(cell, parameters, (belief, y, u))[1].log_likelihood

    parameters = dict(cell.named_parameters())
    each = torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, ys[0], us[0])
    totals = torch.autograd.grad(innovation.log_likelihood.sum(), list(parameters.values()))
    for name, total in zip(parameters, totals, strict=True):
        close(each[name].sum(0), total, 1e-10)


@pytest.mark.parametrize("square_root", [False, True])
def test_a_large_batch_gives_the_same(square_root):
    cell, belief, ys, us = workloads.curved(3, (2, 300), F64, learnable=True)
    cell.square_root, results = square_root, []
    for size in (300, 5):
        track = rk.RiUKF(cell, "eager").smooth(belief, ys[:, :, :size], us[:, :, :size])
        loss = track.log_likelihood[..., :5].sum() + track.covariance[:, :, :5].sum()
        results.append(torch.cat([loss[None], *torch.autograd.grad(loss, list(cell.parameters()))]))
        assert track.final.mean.is_contiguous()
    close(*results, 1e-10)
