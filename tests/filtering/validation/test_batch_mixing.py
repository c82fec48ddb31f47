"""The warning about a function that mixes the sigma points or the filters of a batch."""

import pytest
import torch
from torch import nn

import torch_riukf as rk
from torch_riukf import manifolds

F64 = torch.float64
SPACE, EYE = manifolds.Euclidean(6), torch.eye(6, dtype=F64)
BELIEF = rk.Belief(torch.arange(1, 7, dtype=F64), EYE)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def moved_by(k):
    def f(x, u):
        x = x.clone()
        x[0] += 0.1 * x[k]
        return x

    return f


def in_numpy(x, u):
    values = x.numpy().copy()
    values[0] += 0.1 * values[3]
    return torch.from_numpy(values)


def cell_of(f=None, h=None, noise=EYE, **options):
    return rk.RiUKFCell(rk.Process(SPACE, f, noise, **options), rk.Sensor(SPACE, h, EYE))


@pytest.mark.parametrize(
    ("cell", "batch", "culprit"),
    [
        (lambda: cell_of(h=lambda x, u: x / x.norm()), (), "h"),
        (lambda: cell_of(h=lambda x, u: x / x.norm()), (500,), "h"),
        (lambda: cell_of(h=lambda x, u: x / x.norm() + torch.zeros(500, 1)), (500,), "h"),
        (lambda: cell_of(lambda x, u: x - x.mean(2, keepdim=True)), (3, 99), "f"),
        (lambda: cell_of(moved_by(1)), (), "f"),
        (lambda: cell_of(moved_by(3)), (4,), "f"),
        (lambda: cell_of(in_numpy), (), "f"),
        (lambda: cell_of(lambda x, u: x - x.mean(1, keepdim=True)), (2,), "f"),
        (lambda: cell_of(lambda x, u, w: x.flip(0) + w, additive=False), (), "f"),
        (lambda: cell_of(noise=lambda x, u: x[0].square().diag()), (3,), "the process noise"),
    ],
)
def test_a_function_that_mixes_points_is_warned_of_once(cell, batch, culprit):
    ukf, ys = rk.RiUKF(cell(), "eager"), torch.zeros(2, *batch, 6, dtype=F64)
    with pytest.warns(RuntimeWarning, match=f"^{culprit} mixes.*rk.pointwise") as caught:
        ukf(BELIEF, ys)
    assert len(caught) == 1
    ukf(BELIEF, ys)


def test_every_entry_point_warns_of_mixing():
    line, one = manifolds.Euclidean(1), EYE[:1, :1]
    belief, ys = rk.Belief(one[0], one), torch.zeros(2, 1, dtype=F64)
    for call in (
        lambda cell: cell(belief, ys[0]),
        lambda cell: rk.RiUKF(cell, "fused")(belief, ys),
        lambda cell: rk.RiUKF(cell, "staged")(belief, ys),
        lambda cell: rk.RiUKF(cell, "eager").stream(belief)(ys[0]),
        lambda cell: rk.simulate(cell.process, cell.sensor, belief, 2),
    ):
        process = rk.Process(line, lambda x, u: x + 0.1 * x[0], one)
        with pytest.warns(RuntimeWarning, match="f mixes"):
            call(rk.RiUKFCell(process, rk.Sensor(line, None, one)))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_model_that_does_not_mix_gets_no_warning(dtype):
    net = nn.Sequential(nn.Linear(6, 64), nn.Dropout(), nn.LayerNorm(64), nn.Linear(64, 6)).to(
        dtype
    )
    offsets = torch.randn(40, 6, dtype=dtype)
    for f in (
        lambda x, u: x + net(x) + offsets,
        lambda x, u: x / x.norm(dim=-1, keepdim=True),
        lambda x, u: x + torch.randn_like(x),
        lambda x, u: (x - 3.5).log().nan_to_num(),
        lambda x, u: torch.linalg.matrix_exp(x.diag_embed())[..., 0, :],
        lambda x, u: x if x.abs().max() < 1e6 else 0 * x,
    ):
        assert cell_of(f)(BELIEF, offsets)[0].mean.shape == (40, 6)
