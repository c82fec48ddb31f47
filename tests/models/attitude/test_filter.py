"""The interface of the attitude filter: batches, chunks, back ends, gradients and errors."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from tests.models.attitude.helpers import (
    assert_same,
    rmse,
    run,
    simulate,
    take,
)
from torch_riukf.models import AttitudeFilter, attitude, attitude_error


@pytest.mark.parametrize("end", [101, 333, 1000])
def test_is_causal_after_the_first_second(end):
    log = simulate(15, rest=4)
    log.magnetometer[500:700] *= 1.5
    assert_same(*run(log, take(log, slice(end))), rows=slice(end), atol=1e-12)


def test_smoothing_lowers_the_error():
    log = simulate()
    assert rmse(run(log, smooth=True), log, after=0) < 0.5 * rmse(run(log), log, after=0)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_batch_in_chunks_equals_each_log_in_one_go(smooth, monkeypatch):
    logs = [take(simulate(9, rest=3, seed=n), slice(n)) for n in (256, 900, 1, 257, 512, 600)]
    logs[-1] = replace(logs[-1], magnetometer=None)
    logs[1].dt[[256, 511]] = 5
    alone = [run(log, smooth=smooth) for log in logs]
    monkeypatch.setattr(attitude.filter, "_CHUNK_STEPS", 1)
    counts = []
    for ours, theirs in zip(run(*logs, smooth=smooth, progress=counts.append), alone, strict=True):
        assert_same(ours, theirs)
    assert len(counts) >= 4
    assert sum(counts) == sum(map(len, logs)) * (1 + smooth)


@pytest.mark.parametrize("smooth", [False, True])
def test_fused_equals_eager(smooth):
    log = simulate(5, hz=10, rest=3)
    log.magnetometer[::3], log.dt[40] = np.nan, 4
    [eager] = AttitudeFilter(backend="eager").run([log], smooth=smooth)
    fused = run(log, smooth=smooth)
    assert (eager.backend, fused.backend) == ("eager", "fused")
    assert_same(fused, eager)


@pytest.mark.parametrize("batch", [1, 7, 150])
def test_fused_equals_eager_on_a_batch_with_holes(batch):
    log, rng = simulate(1, hz=10), np.random.default_rng(0)
    sensors = [
        readings[:, None] + 0.05 * rng.normal(size=(len(readings), batch, 3))
        for readings in (log.gyro, log.accelerometer, log.magnetometer)
    ]
    for readings in sensors:
        readings[1:][rng.random(readings[1:].shape[:2]) < 0.2] = np.nan
    eager, fused = (AttitudeFilter(backend=name)(*sensors, dt=0.1) for name in ("eager", "fused"))
    for ours, expected in zip(fused[:4], eager[:4], strict=True):
        torch.testing.assert_close(ours, expected, rtol=0, atol=1e-9)


def test_tensors_with_batch_axes_and_lengths():
    logs = [simulate(3, seed=seed) for seed in range(4)]
    lengths = torch.tensor([[300, 120], [7, 300]])
    sensors = [
        torch.tensor(np.stack([getattr(log, name) for log in logs], 1)).view(300, 2, 2, 3)
        for name in ("gyro", "accelerometer", "magnetometer")
    ]
    sensors[0][7:, 1, 0] = 1e30
    estimate = AttitudeFilter(backend="fused")(*sensors, dt=0.01, lengths=lengths)
    assert estimate.quaternion.shape == (300, 2, 2, 4)
    for log, (i, j) in zip(logs, np.ndindex(2, 2), strict=True):
        end = int(lengths[i, j])
        alone = run(take(log, slice(end)))
        assert_same([field[:end, i, j] for field in estimate[:4]], alone)
        assert_allclose(estimate.quaternion[-1, i, j], alone.quaternion[-1], atol=1e-9)


def test_gradient_of_the_noise_equals_finite_differences():
    log = simulate(3, hz=5, rest=2.2)
    model = AttitudeFilter(backend="eager").requires_grad_()
    estimate = model.bind([log])

    def loss():
        result = estimate()
        return attitude_error(result.quaternion[:, 0], log.truth).square().sum() + result.std.sum()

    parameters = list(model.parameters())
    gradient = torch.stack(torch.autograd.grad(loss(), parameters))
    direction = torch.randn(len(parameters), generator=torch.Generator().manual_seed(0)).double()
    values = []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            for parameter, share in zip(parameters, direction, strict=True):
                parameter += step * share
            values.append(loss().item())
    assert gradient.ne(0).all()
    assert float(gradient @ direction) == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gyro": np.ones((5, 4))}, r"gyro must be \(T, \*batch, 3\)"),
        ({"gyro": np.ones((0, 3))}, "not empty"),
        ({"magnetometer": np.ones((4, 3))}, r"magnetometer must be \(5, 3\)"),
        ({"accelerometer": np.full((5, 3), np.nan)}, "accelerometer holds no whole reading"),
        ({"dt": [0, 1, -1, 1, 1]}, "got -1.0 at sample 2"),
        ({"dt": np.ones(4)}, "dt must be a number"),
        ({"lengths": 6}, "from 1 to 5"),
    ],
)
def test_refuses(change, message):
    arguments = {"gyro": np.zeros((5, 3)), "accelerometer": np.ones((5, 3)), "dt": 0.01}
    with pytest.raises(ValueError, match=message):
        AttitudeFilter()(**arguments | change)


def test_a_failure_names_its_log_and_sample(monkeypatch):
    monkeypatch.setattr(attitude.filter, "_CHUNK_STEPS", 1)
    short, long = simulate(6), simulate(9)
    short.gyro[400] = 1e6
    with pytest.raises(RuntimeError, match=r"WIDE_SPREAD.* at sample 40[01] of log 0"):
        run(short, long, warn=lambda index, text: None)


def test_error_splits_into_heading_and_inclination():
    truth = Rotation.random(rng=0)
    estimate = Rotation.from_euler("ZX", [0.3, 0.2]) * truth
    quaternions = [r.as_quat(scalar_first=True) for r in (estimate, truth)]
    total = (estimate * truth.inv()).magnitude()
    assert_allclose(attitude_error(-quaternions[0], quaternions[1]), [total, 0.3, 0.2], atol=1e-12)
