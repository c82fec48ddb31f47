import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import torch_riukf as rk
from torch_riukf import metrics
from torch_riukf.manifolds import SO3
from torch_riukf.models import Satellite

RATE, START = np.array([0.05, -0.1, 0.2]), Rotation.from_rotvec([0.5, 1.0, -0.3])


def quaternion(rotation):
    return rotation.as_quat(scalar_first=True)


@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("frame", ["body", "world"])
def test_rates_turn_in_their_frame_and_noise_is_in_radians(frame, sphere):
    model = Satellite(1e-4, frame=frame, sphere=sphere)
    us = {"gyro": RATE[None], "dt": np.array([[1.0], [3.0], [5.0]])}
    end = rk.RiUKF(model, "eager").forecast(model.belief(quaternion(START), 4e-4), us=us).final
    turn = Rotation.from_rotvec(9 * RATE)
    expected = START * turn if frame == "body" else turn * START
    assert metrics.rmse(SO3(), end, quaternion(expected)) < 1e-9
    np.testing.assert_allclose(end.std, 2.5e-4 if sphere else 5e-4, rtol=1e-6)


@pytest.mark.parametrize("names", [["tracker"], ["sun", "field"]], ids=str)
def test_sensors_find_the_bias_and_are_consistent(names):
    runs, steps, rng = 200, 30, np.random.default_rng(0)
    attitude = START * Rotation.from_rotvec(
        np.repeat(np.arange(1, steps + 1), runs)[:, None] * RATE
    )
    known = {"sun": np.array([1.0, 0, 0]), "field": np.array([0, 30.0, 40])}

    def jitter(std):
        return Rotation.from_rotvec(std * rng.normal(size=(steps * runs, 3)))

    tracker_noise, signs = np.array([1e-3, 1e-3, 8e-3]), rng.choice([-1, 1], (steps * runs, 1))
    ys = {"tracker": signs * quaternion(attitude * jitter(tracker_noise))}
    for name, vector in known.items():
        ys[name] = (attitude * jitter(5e-3)).inv().apply(vector / np.linalg.norm(vector))
    bias = 5e-3 * rng.normal(size=(runs, 3))
    us = {name: vector[None, None] for name, vector in known.items()}
    us |= {"gyro": RATE + bias + 1e-3 * rng.normal(size=(steps, runs, 3)), "dt": np.ones((1, 1, 1))}

    model = Satellite(1e-3, tracker_noise, gyro_bias_noise=0, directions=dict.fromkeys(known, 5e-3))
    guess = quaternion(START * jitter(0.02)[:runs])
    start = model.belief(np.hstack([guess, 0 * bias]), 0.02, 5e-3)
    ys = {name: ys[name].reshape(steps, runs, -1) for name in names}
    track = rk.RiUKF(model, "eager")(start, ys, us)

    truth = np.dstack([quaternion(attitude).reshape(steps, runs, 4), bias[None].repeat(steps, 0)])
    space = model.process.manifold
    assert 0.85 < metrics.nees(space, track, truth, per_dimension=True).mean() < 1.15
    assert metrics.rmse(space, track.final, truth[-1], "gyro_bias") < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Satellite([1, 2, 3], sphere=True), "same on all axes"),
        (lambda: Satellite(1, frame="inertial"), "frame must"),
        (lambda: Satellite(1, directions={"gyro": 1}), "cannot be called"),
        (lambda: Satellite(1, directions={"sun": [1, 2]}), "'sun' must be a number"),
        (lambda: Satellite(1, gyro_bias_noise=0).belief(np.zeros(7), 1), "needs gyro_bias_std"),
    ],
)
def test_bad_arguments_raise_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
