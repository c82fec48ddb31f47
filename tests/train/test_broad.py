import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from torch_riukf.cli.attitude.simulation import hand_held
from torch_riukf.io import Recording
from train import broad


def test_thinning_keeps_the_turn_and_the_change_of_velocity():
    rng = np.random.default_rng(0)
    gyro, force = 10 * rng.normal(size=(2, 42, 3))
    log = Recording(np.arange(42) / 200, gyro, force, force)
    thin = broad.thinned(broad.Trial(log, np.zeros((42, 4)), np.ones(42, bool)), rate=50).log

    def integrate(log, count, dt):
        attitude, velocity = Rotation.identity(), 0
        for rate, push in zip(log.gyro[:count], log.accelerometer[:count], strict=True):
            attitude = attitude * Rotation.from_rotvec(rate * dt)
            velocity = velocity + attitude.apply(push) * dt
        return np.r_[attitude.as_rotvec(), velocity]

    assert_allclose(thin.time, log.time[3:40:4])
    assert_allclose(integrate(thin, 10, 0.02), integrate(log, 40, 0.005), atol=1e-12)


@pytest.fixture
def data(tmp_path):
    (tmp_path / "broad").mkdir()
    log = hand_held()
    for index in range(2):
        rows = slice(4000 * index, 4000 * (index + 1))
        variables = {
            "imu_gyr": log.gyro[rows],
            "imu_acc": log.accelerometer[rows],
            "imu_mag": log.magnetometer[rows],
            "opt_quat": log.truth[rows],
            "movement": np.ones(4000),
            "sampling_rate": 200.0,
        }
        scipy.io.savemat(tmp_path / "broad" / f"{index}.mat", variables)
    return f"data={tmp_path}"


def test_learning_mends_a_bad_guess_on_trials_left_out(experiment, data):
    only = ["~models", "+models={all:[]}", "folds=2", "updates=6", "backend=fused"]
    table = experiment("broad", data, "guess.speed=0.002", "guess.gyro=0.02", *only).table
    inclination = table.set_index(["model", "trials"])["inclination (°)"]
    guessed = inclination["guessed noise", "not trained"]
    assert inclination["all", "held out"] < 0.9 * guessed


@pytest.mark.parametrize(
    ("override", "message"), [("folds=3", "the 2 trials found"), ("fixed=[gyros]", "gyros")]
)
def test_refuses(experiment, data, override, message):
    with pytest.raises(ValueError, match=message):
        experiment("broad", data, "folds=2", override)
