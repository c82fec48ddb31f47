import os

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from torch_riukf.cli.attitude.simulation import hand_held
from torch_riukf.io import Recording
from torch_riukf.models import AttitudeNoise
from train import imu
from train.data.attitude_trials import Trial
from train.data.folder import DataFolder
from train.shared.attitude import vqf

# The mean total and inclination RMSE of the filter, and then of the smoother, may not pass these.
# They are VQF 2.1.2's, or 1.1 times those of release 0.1 where that is less.
LIMITS = {
    "tumvi": [4.97, 1.36, 2.21, 0.64],
    "euroc": [1.65, 1.23, 1.13, 0.83],
    "nexus5": [6.25, 1.52, 4.87, 1.65],
    "iphone5": [17.8, 2.57, 10.7, 2.39],
    "broad": [1.85, 0.80, 1.85, 0.80],
}


@pytest.mark.parametrize(("name", "heading"), [("broad", 50.0), ("other", 0.0)])
def test_scores_remove_the_mean_heading_where_the_truth_has_no_north(name, heading):
    truth, zeros = Rotation.random(4, rng=0), np.zeros((4, 3))
    error = Rotation.from_euler("ZX", [[53, 4], [47, -4], [50, 90], [53, 4]], degrees=True)
    log = Recording(np.arange(4.0), zeros, zeros)
    trial = Trial(log, truth.as_quat(scalar_first=True), np.array([True, True, False, False]))
    estimate = torch.tensor((error * truth).as_quat(scalar_first=True))[:, None]
    scores = imu.scorer([trial], [name])(estimate, torch.full((4, 1, 3), 2.0).double().deg2rad())
    left = Rotation.from_euler("ZX", [[heading + 3, 4], [heading - 3, -4]], degrees=True)
    total = np.degrees(np.sqrt(np.mean(left.magnitude() ** 2)))
    assert_allclose(scores[0], [total, 4, 4 / 8**0.5, np.hypot(heading, 3) / 2], rtol=1e-6)


@pytest.fixture
def data(tmp_path):
    log = hand_held()
    for index, name in enumerate(["broad/0", "imu/toy_a"]):
        rows = slice(2000 * (index + 1), 2000 * (index + 1) + 300)
        variables = {
            "imu_gyr": log.gyro[rows],
            "imu_acc": log.accelerometer[rows],
            "opt_quat": log.truth[rows],
            "movement": np.ones(300),
            "sampling_rate": 200.0,
        } | ({} if index else {"imu_mag": log.magnetometer[rows]})
        (tmp_path / name).parent.mkdir()
        scipy.io.savemat(tmp_path / f"{name}.mat", variables)
    return tmp_path


def test_learning_mends_a_bad_guess_on_the_set_left_out(experiment, data):
    options = "backend=eager", "guess.tilt_floor=1.0", "updates=1", "lr=1.5", f"data={data}"
    table = experiment("imu", *options).table.query("estimator == 'filter' and noise == 'held out'")
    trials, names = imu.read_sets(DataFolder(data))
    guessed = imu.score(AttitudeNoise(tilt_floor=1.0), trials, list(names["set"]), "eager", False)
    assert list(table["set"]) == ["broad", "toy"]
    assert (table["tilt / std"] > 3 * guessed[:, 2]).all()


def test_names_the_folder_that_is_missing(experiment, data):
    (data / "imu/toy_a.mat").unlink()
    with pytest.raises(ValueError, match=r"found no data at .*imu: put recordings there"):
        experiment("imu", f"data={data}")


@pytest.fixture(scope="module")
def recordings():
    if not os.environ.get("RIUKF_DATA"):
        pytest.skip("RIUKF_DATA is not set")
    trials, names = imu.read_sets(DataFolder(os.environ["RIUKF_DATA"]))
    sets = list(names["set"])
    return trials, sets, [imu.score(AttitudeNoise(), trials, sets, "fused", s) for s in (0, 1)]


def test_the_defaults_serve_every_set_with_an_honest_std(recordings):
    _, sets, (filtered, smoothed) = recordings
    errors = pd.DataFrame(np.c_[filtered[:, :2], smoothed[:, :2]]).groupby(sets).mean()
    ratios = pd.DataFrame(filtered[:, 2:]).groupby(sets).median()
    for name, limits in LIMITS.items():
        assert (errors.loc[name] <= limits).all(), name
        assert ratios.loc[name].between(0.5, 2).all(), name


def test_no_trial_is_far_worse_than_with_vqf(recordings):
    pytest.importorskip("vqf")
    trials, sets, scores = recordings
    for smooth, ours in enumerate(scores):
        for trial, name, total in zip(trials, sets, ours[:, 0], strict=True):
            assert total <= 2 * imu.score_one(trial, name, vqf(trial.log, smooth))[0] + 2
