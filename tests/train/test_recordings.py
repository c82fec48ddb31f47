import os
from pathlib import Path

import numpy as np
import pytest
import torch

from train import realvar


@pytest.mark.usefixtures("real_data")
def test_starry_night_is_within_its_limits_and_better_smoothed(experiment):
    table = experiment("starry_night").table.set_index("estimate").drop(columns="NEES")
    assert table.loc["filtered", "RMSE angle (°)"] <= 3.5
    assert table.loc["filtered", "RMSE position (m)"] <= 0.05
    assert (table.loc["smoothed"] < table.loc["filtered"]).all()


@pytest.mark.usefixtures("real_data")
def test_wifibot_beats_its_fixes_and_its_odometry(experiment):
    table = experiment("wifibot", "runs=8").table.set_index(["estimate", "recording"])
    table = table[["RMSE angle (°)", "RMSE position (m)"]]
    assert (table.loc["filtered", "RMSE position (m)"] < 0.1 * 2**0.5).all()
    assert (table.loc["filtered"] < table.loc["dead reckoning"]).all(axis=None)
    assert (table.loc["smoothed"] < table.loc["filtered"]).all(axis=None)


@pytest.mark.usefixtures("real_data")
def test_the_filter_has_the_least_geodesic_error_on_realized_covariances(experiment):
    errors = experiment("realvar", "backend=fused").table.set_index("forecast")["geodesic RMSE"]
    assert errors.idxmin() == "filter"

    days = np.load(Path(os.environ["RIUKF_DATA"]) / "realvar" / "realvar.npy")
    ratios = np.linalg.eigvals(np.linalg.solve(days[124:-1], days[125:]))
    assert errors["yesterday"] == pytest.approx(np.sqrt((np.log(ratios) ** 2).sum(1).mean()))


def test_qlike_is_twice_the_divergence_between_gaussians():
    forecast, realized = torch.tensor([[[2.0, 0.5], [0.5, 1]], [[1, -0.2], [-0.2, 3]]])
    normal = [
        torch.distributions.MultivariateNormal(torch.zeros(2), m) for m in (realized, forecast)
    ]
    expected = 2 * torch.distributions.kl_divergence(*normal)
    torch.testing.assert_close(realvar.qlike(forecast, realized), expected)
