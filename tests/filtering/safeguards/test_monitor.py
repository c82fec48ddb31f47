"""The warnings about a locked gate and an ill-conditioned covariance, which set no status bit."""

import math
import warnings

import numpy as np
import pytest
import torch

import torch_riukf as rk
from torch_riukf import manifolds

F64 = torch.float64

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def gated(backend, **options):
    line, one = manifolds.Euclidean(1), torch.eye(1, dtype=F64)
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
