"""Results that would be wrong, with no status bit to show it."""

import math
import warnings

import numpy as np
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


def test_every_way_in_warns_of_mixing():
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
def test_a_sound_model_gets_no_warning(dtype):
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


def gated(backend, **options):
    line, one = manifolds.Euclidean(1), EYE[:1, :1]
    sensors = {"gps": rk.Sensor(line, None, one, gate=0.999)}
    cell = rk.RiUKFCell(rk.Process(line, None, 1e-4 * one), sensors)
    return rk.RiUKF(cell, backend, **options), rk.Belief(0 * one[0], one)


@pytest.mark.parametrize("backend", ["eager", "fused"])
def test_a_gate_that_locks_itself_out(backend):
    ys = torch.zeros(220, 2, 1, dtype=F64)
    ys[20:, 1], ys[30::2] = 100, math.nan
    ys[5:15, 0] = ys[40:90, 0] = 100  # bursts of outliers, which the gate is there for
    ukf, belief = gated(backend, on_failure="raise")
    with pytest.warns(
        RuntimeWarning, match=r"'gps' rejected.* step 20, batch index \(1,\).*1 of 2"
    ):
        assert not ukf(belief, {"gps": ys}, keep="final").status.any()
    gated(backend, on_failure="ignore")[0](belief, {"gps": ys}, keep="final")

    stream = ukf.stream(belief)
    with pytest.warns(RuntimeWarning, match="'gps' rejected.* step 20 ") as caught:
        [stream({"gps": y}) for y in ys[:, 1]]
    assert len(caught) == 1


def kepler(dtype, square_root):
    """An asteroid seen from the Earth by its direction alone. Units are AU and days."""
    mu, a, e, steps = 2.959e-4, 1.35, 0.28, 90

    def rates(x):
        return torch.cat(
            [x[..., 2:], -mu * x[..., :2] / x[..., :2].norm(dim=-1, keepdim=True) ** 3], -1
        )

    def f(x, u):
        return x + 2 * rates(x + rates(x))

    def h(x, earth):
        offset = x[..., :2] - earth
        return torch.atan2(offset[..., 1:], offset[..., :1])

    angles = 2 * math.pi * 2 * torch.arange(1, steps + 1, dtype=F64) / 365.25 + 1
    earth = torch.stack([angles.cos(), angles.sin()], -1)[:, None]
    start = torch.tensor([a * (1 - e), 0, 0, math.sqrt(mu / a * (1 + e) / (1 - e))], dtype=F64)
    process = rk.Process(manifolds.Euclidean(4), f, None)
    sensor = rk.Sensor(manifolds.Circle(), h, np.radians([[5 / 3600]]) ** 2)
    _, ys = rk.simulate(process, sensor, start, us=earth, batch_shape=20, backend="eager")
    belief = rk.Belief(start, torch.tensor([0.1, 0.1, 0.002, 0.002], dtype=F64).square().diag())
    ukf = rk.RiUKF(rk.RiUKFCell(process, sensor, square_root=square_root), "eager")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ukf(belief, ys.to(dtype), earth)
    return [str(each.message) for each in caught if "ill-conditioned" in str(each.message)]


def test_a_covariance_that_is_too_ill_conditioned_for_its_dtype():
    (message,) = kepler(torch.float32, False)
    assert "torch.float32" in message
    assert "square_root=True" in message
    assert kepler(torch.float32, True) == kepler(F64, False) == []
