"""The experiments on real recordings, run small, and their scorer."""

import numpy as np
import pytest
import torch

import torch_riukf as rk
from torch_riukf import learning
from train import forecasting
from train.tanks import FULL, Tanks


def test_the_scores_are_those_of_a_random_walks_forecast():
    """With no sensor noise, the forecast stays at the last given value, and its variance is k."""
    line, one = rk.manifolds.Euclidean(1), torch.eye(1, dtype=torch.float64)
    cell = rk.RiUKFCell(rk.Process(line, None, one), rk.Sensor(line, None, 0 * one))
    module = learning.FilterModule(cell, rk.Belief(0 * one[0], one), backend="eager")
    ys = torch.randn(11, 1, dtype=torch.float64)
    batch = forecasting._windows([learning.Episode(ys)], given=3, ahead=4, every=2)
    found = forecasting.forecast(module, batch, given=3)["y"]
    errors = np.array([(ys[s + 3 : s + 7, 0] - ys[s + 2, 0]).numpy() for s in (0, 2, 4)])

    (row,) = forecasting.scores(found, 10.0, leads=[3])
    assert row["mean error"] == pytest.approx(10 * np.abs(errors[:, 2]).mean())
    assert row["NEES"] == pytest.approx((errors[:, 2] ** 2).mean() / 3)
    (row,) = forecasting.scores(found, 10.0, leads=None)
    assert row["RMSE"] == pytest.approx(10 * np.sqrt((errors**2).mean()))


def test_the_tanks_never_hold_more_than_they_can():
    x, tanks = torch.tensor([9.0, 9.0, 0.5]), Tanks()
    for _ in range(20):
        x = tanks(x, {"pump": torch.tensor([20.0])})
    assert x[:2].tolist() == pytest.approx([FULL, FULL])


@pytest.mark.filterwarnings("ignore:training was stopped")
@pytest.mark.parametrize(
    ("name", "keys", "rows"),
    [
        ("silverbox", ["++dataset.rows=[40650,41650]", "model.horizon=20"], 3),
        ("emps", ["++dataset.rows=[0,2000]", "model.horizon=50"], 1),
        ("tanks", ["model.horizon=20"], 1),
        ("tanks_grey_box", ["model.horizon=20"], 1),
        ("drone", ["++dataset.rows=[0,300]"], 6),
        ("cube", ["++dataset.rows=[0,400]"], 4),
    ],
)
def test_each_experiment_reads_its_files_and_scores_its_tests(
    experiment, real_data, monkeypatch, name, keys, rows
):
    monkeypatch.setattr("torch_riukf.experiments.Experiment._draw", lambda *_: None)
    table = experiment(name, *keys, "trainer.max_epochs=0", "backend=fused").table
    assert len(table) == rows
    assert table["NEES"].gt(0).all()


def test_the_tanks_beat_a_constant_on_their_validation_data(experiment, real_data):
    table = experiment("tanks", "model.horizon=20", "model.hidden=2", "score_on=val").table
    assert table["RMSE"][0] < 1.0  # the level has a standard deviation of 2.1 V
