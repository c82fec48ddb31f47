import math

import pytest
import torch
from scipy.special import logit

import torch_riukf as rk
from tests.references import close
from torch_riukf import manifolds as m

WIDTH = torch.tensor([3.0, 4.0], dtype=torch.float64)


@pytest.mark.parametrize(
    ("space", "squeeze"),
    [(m.Positive(2), torch.exp), (m.Interval([0, -1], 3), lambda s: 3 - (1 - s.sigmoid()) * WIDTH)],
    ids=["Positive", "Interval"],
)
def test_the_filter_is_the_kalman_filter_of_the_stretched_quantity(space, squeeze):
    stretched, eye = torch.randn(5, 2, dtype=torch.float64), torch.eye(2)
    stretched[2, 0] = math.nan
    cell = rk.RiUKFCell(rk.Process(space, lambda x, u: x, 0.5 * eye), rk.Sensor(space, None, eye))
    start = rk.Belief(squeeze(torch.zeros(2, dtype=torch.float64)), 4 * eye)
    mean, variance = torch.zeros(2, dtype=torch.float64), torch.full((2,), 4.0, dtype=torch.float64)
    for y in stretched:
        gain = y.isfinite() * (variance + 0.5) / (variance + 1.5)
        mean, variance = mean + gain * (y.nan_to_num() - mean), (1 - gain) * (variance + 0.5)
    for backend in ("eager", "fused"):
        track = rk.RiUKF(cell, backend, on_failure="raise")(start, squeeze(stretched))
        close(track.mean[-1], squeeze(mean), 1e-12)
        close(track.covariance[-1], variance.diag(), 1e-12)


@pytest.mark.parametrize("bounds", [(0, 1), (-5, 0), (0.1, 0.7), (1000, 1001)])
def test_no_step_leaves_an_interval(bounds, dtype):
    space = m.Interval(*bounds)
    start = space.origin(dtype=dtype).clone()
    steps = torch.tensor([[-1e4], [-50], [50], [1e4]], dtype=dtype, requires_grad=True)
    ends = space.plus(start, steps)
    assert space.contains(ends).all()
    back = space.minus(ends, start)
    assert (back.sign() == steps.sign()).all()
    assert torch.autograd.grad(back.sum(), steps)[0].isfinite().all()


def test_digits_are_kept_near_an_end_at_zero():
    near, middle = torch.tensor([1e-20]), torch.tensor([0.5])
    close(m.Interval(0, 1).minus(near, middle), [logit(1e-20)], 1e-5)
    close(m.Interval(-1, 0).plus(-near, torch.ones(1)) / near, [-1 / math.e], 1e-5)


def test_the_ends_are_outside():
    points = torch.tensor([[-1.0], [0.0], [0.5], [1.0], [math.inf], [math.nan]])
    assert m.Interval(0, 1).contains(points).tolist() == [0, 0, 1, 0, 0, 0]
    assert m.Positive(1).contains(points).tolist() == [0, 0, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("low", "high", "message"),
    [
        (1, 1, "low < high"),
        (0, math.inf, "use Positive"),
        (math.nan, 1, "finite"),
        ([0, 0], [1, 1, 1], "one length"),
        ([], [], "one length"),
        (torch.zeros(1, requires_grad=True), 1, "cannot be learned"),
    ],
)
def test_bad_bounds(low, high, message):
    with pytest.raises(ValueError, match=message):
        m.Interval(low, high)
