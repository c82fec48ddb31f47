"""Preintegration gives the same result as integrating sample by sample."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from torch_riukf.models.attitude import model, preintegration
from torch_riukf.models.attitude.batches import batch_steps
from torch_riukf.models.attitude.inputs import PreprocessedLog


def fast_motion_log(count):
    rng = np.random.default_rng(0)
    time = np.cumsum(dt := rng.uniform(0.001, 0.003, count))[:, None]
    gyro = 3 * np.sin(time * [1, 2, 3] + [0, 1, 2])
    force, field = 3 * np.cos(time * [5, 11, 17]) + [0, 0, 9.81], None
    return SimpleNamespace(gyro=gyro, accelerometer=force, magnetometer=field, dt=dt)


def test_a_step_equals_its_samples_one_by_one():
    log = fast_motion_log(300)
    preprocessed = PreprocessedLog(log)
    bias, scale, offset = np.array([[0.03, -0.05, 0.04], [0.01, 0.02, -0.01], [0.2, -0.1, 0.3]])
    attitude, velocity = Rotation.random(rng=1), np.zeros(3)
    x = np.r_[attitude.as_quat(scalar_first=True), 0, bias, 0, 0, 0, scale, offset, 0, 0]
    for k in range(preprocessed.ends[0] + 1, preprocessed.ends[1] + 1):
        attitude = attitude * Rotation.from_rotvec((log.gyro[k] * (1 - scale) - bias) * log.dt[k])
        velocity += attitude.apply(log.accelerometer[k] - offset) * log.dt[k]

    x = torch.from_numpy(x)
    u = {name: each[0, 0] for name, each in batch_steps([preprocessed], 1, 2, x).us.items()}
    moved = model.split_state(model.propagate(x, u))
    # The errors of the sensors change these by 0.02 rad and 0.1 m/s.
    assert (Rotation.from_quat(moved.level, scalar_first=True) * attitude.inv()).magnitude() < 2e-4
    assert_allclose(moved.velocity, velocity[:2], atol=0.005)


@pytest.mark.parametrize("chunk", [7, 200])
def test_the_size_of_a_chunk_changes_nothing(chunk, monkeypatch):
    whole = PreprocessedLog(fast_motion_log(900))
    monkeypatch.setattr(preintegration, "_CHUNK_SAMPLES", chunk)
    cut = PreprocessedLog(fast_motion_log(900))
    for name, expected in whole.us.items():
        assert_allclose(cut.us[name], expected, atol=1e-12, err_msg=name)
    for ours, expected in zip(cut.increments, whole.increments, strict=True):
        assert_allclose(ours, expected, atol=1e-12)
