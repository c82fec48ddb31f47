"""Corners in which a kernel must give what torch gives, or flag that torch would raise."""

import math

import pytest
import scipy.linalg
import torch
import torch.nn.functional as F

import torch_riukf as rk
from torch_riukf import manifolds
from torch_riukf._core.hints import looped
from torch_riukf.backends import scan
from torch_riukf.backends.program import lowering

LINE = manifolds.Euclidean(1)


def predicted(f, us, dtype=torch.float64, backend="fused"):
    """The forecast of a state that starts at exactly 0."""
    cell = rk.RiUKFCell(rk.Process(LINE, f, None), rk.Sensor(LINE, None, torch.eye(1)))
    zero = torch.zeros(1, 1, dtype=dtype)
    return rk.RiUKF(cell, backend, on_failure="ignore").forecast(rk.Belief(zero[0], zero), us=us)


def test_nanosecond_stamps_are_divided_exactly():
    stamps = 1_700_000_000_000_000_000 + 10_000_000 * torch.arange(300)[:, None]

    def f(x, u):
        return x + (u["t"] % 10_000_000 == 0) + (u["t"] // 10_000_000 * 10_000_000 != u["t"])

    assert predicted(f, {"t": stamps}).mean[-1].item() == 300


TABLE, WEIGHTS = torch.tensor([3, 1, 4]), torch.ones(3, 1, dtype=torch.float64)


@pytest.mark.parametrize(
    ("f", "bad"),
    [
        (lambda x, k: torch.cat([x] * 3, -1).scatter(-1, k, 1.0)[..., :1], 7),
        (lambda x, k: x + TABLE[k], 7),
        (lambda x, k: x + F.embedding(k[..., 0], WEIGHTS), -1),
        (lambda x, k: x + 6 // k, 0),
        (lambda x, k: x + torch.linalg.cholesky(k[..., None].to(x))[..., 0].nan_to_num(), -1),
    ],
)
def test_where_torch_raises_the_filter_is_flagged(f, bad):
    us = torch.tensor([[1], [bad]])
    with pytest.raises((RuntimeError, IndexError)):
        predicted(f, us, backend="eager")
    assert predicted(f, us).status.tolist() == [0, rk.Status.NON_FINITE]


def test_special_values():
    def f(x, u):
        huge, one, zero, nan = u.split(1, -1)
        results = [
            huge % 2.5,
            (one // 0).clamp_max(7),
            torch.atan2(0 - zero, -one),
            (torch.zeros_like(zero) / zero).nan_to_num(5),
            F.softshrink(nan / zero).nan_to_num(9),
        ]
        return sum(result * (x.abs() < math.inf) * 10**k for k, result in enumerate(results))

    us = torch.tensor([[1e20, 1.0, 0.0, 0.0]])
    expected = math.fmod(us[0, 0].item(), 2.5) + 70 + 100 * math.pi + 5000 + 90_000
    assert predicted(f, us, torch.float32).mean.item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("size", [1.0, 1e9, 1e30])
def test_a_gradient_of_any_size_passes_through_matrix_exp(size):
    a, seed = torch.randn(2, 3, 3, dtype=torch.float64)
    a.requires_grad_()
    result = scan(lambda x, _: (x.matrix_exp(), None), a, None, 1, (), "fused").carry
    (gradient,) = torch.autograd.grad(result, a, size * seed)
    expected = scipy.linalg.expm_frechet(a.detach().T.numpy(), seed.numpy())[1]
    torch.testing.assert_close(gradient / size, torch.from_numpy(expected), atol=1e-13, rtol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("points", [5, 8, 13, 31])
def test_a_filter_alone_has_the_digits_that_it_has_in_a_batch(points, dtype, monkeypatch):
    monkeypatch.setattr(lowering, "MIN_LOOPED_STEP_ELEMENTS", 0)
    shuffled = torch.arange(3 * points) * 7 % points

    def step(x, _):
        rows = looped(x, 1)
        large = rows[..., :3].sin() > rows[..., 3:6].exp() - 1
        mixed = torch.where(large, rows[..., :3], rows[..., 6:9].tanh())[:, shuffled].cos()
        return x, (mixed, mixed.exp().sum(1), large.any(1), large[:, shuffled])

    x = torch.randn(3, points, 9, dtype=dtype)
    batched, alone = (scan(step, t, None, 1, (len(t),), "fused").outputs for t in (x, x[2:]))
    expected = step(x[2:], None)[1]
    for many, one, right in zip(batched, alone, expected, strict=True):
        assert torch.equal(many[:, 2:], one)
        torch.testing.assert_close(one[0], right)
