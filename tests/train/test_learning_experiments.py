import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

from torch_riukf import learning
from train import storms
from train.data.storms import read_storms, to_degrees
from train.shared import particle


def test_the_pendulum_follows_its_differential_equation():
    def rates(t, x):
        p, v = x[:3], x[3:]
        force = np.array([0, 0, -6.0]) - (0.1 + 0.08 * np.linalg.norm(v)) * v
        return [*v, *(force - (force @ p + v @ v) * p)]

    x = torch.tensor([0.6, 0, -0.8, 0, 1.0, 0], dtype=torch.float64)
    expected = solve_ivp(rates, (0, 1), x.numpy(), rtol=1e-9, atol=1e-9).y[:, -1]
    for _ in range(10):
        x = particle.swing(x, None)
    # A step of a twenty-fifth of the period leaves an error of about 1%.
    assert x.tolist() == pytest.approx(expected, abs=0.02)


def test_learn_noise_recovers_the_deviations(experiment):
    table = experiment("learn_noise", "epochs=25", "guess=0.2").table
    assert table["error %"].abs().max() < 10


def test_learn_dynamics_beats_the_filter_without_forces(experiment):
    small = ("sequences=32", "test_sequences=64", "steps=12", "hidden=8", "gru_epochs=2")
    result = experiment("learn_dynamics", *small, "epochs=12", "lr=0.1", "backend=eager")
    error = result.table.set_index("estimator")["settled velocity"]
    assert error["true model"] < error["learned forces"] < 0.8 * error["no forces"]


def test_learn_sensor_beats_its_encoder(experiment):
    small = ("sequences=128", "test_sequences=64", "steps=20", "epochs=5", "batch_size=16")
    table = experiment("learn_sensor", *small, "lr=0.01").table
    error = table.set_index("estimator")["RMSE"]
    assert error["both, trained end to end"] < error["encoder alone"]


def test_lorenz_scores_its_filter_and_smoother(experiment):
    small = ("sequences=8", "steps=10", "test_sequences=16", "test_steps=40", "epochs=1")
    error = experiment("lorenz", *small, "backend=eager").table.set_index("estimate")["MSE (dB)"]
    # The noise has the variance 1, which is 0 dB.
    assert error["measurements"] == pytest.approx(0, abs=0.5)
    assert error["smoothed"] + 2 < error["filtered"] < error["measurements"] - 2


def write_storms(folder, rows):
    path = folder / "storms" / "storms.csv"
    path.parent.mkdir()
    table = pd.DataFrame(rows, columns=["name", "time", "lat", "long"])
    parts = {key: getattr(table["time"].dt, key) for key in ("year", "month", "day", "hour")}
    table.assign(**parts).to_csv(path, index=False)
    return path


def hours(year, count):
    return pd.Timestamp(year, 8, 30) + pd.Timedelta(hours=count)


def test_fixes_go_on_a_six_hour_grid(tmp_path):
    fixes = [(0, 10), (6, 11), (6, 50), (9, 60), (18, 13)]
    path = write_storms(tmp_path, [("A", hours(2000, h), lat, -40) for h, lat in fixes])
    (storm,) = read_storms(path, torch.float64)
    expected = [10, 11, math.nan, 13]
    assert to_degrees(storm.fixes)[:, 0].tolist() == pytest.approx(expected, nan_ok=True)


def test_the_miss_of_a_storm_that_stops(tmp_path):
    rows = [("A", hours(2000, 6 * k), min(k, 1), -40) for k in range(10)]
    rows += [("B", hours(2000, 6 * k), k, -40) for k in range(9)]
    found = read_storms(write_storms(tmp_path, rows), torch.float64)
    batch = learning.collate([learning.Episode(storm.fixes) for storm in found])
    # B is one fix too short for a forecast, and its padding must not stand in for that fix.
    misses = storms.misses(storms.extrapolate(batch), batch)
    assert misses.shape == (8, 1)
    assert misses[:, 0].tolist() == pytest.approx([111.195 * k for k in range(1, 9)], rel=1e-5)


def test_storms_learns_a_turn_from_the_early_years_alone(experiment, tmp_path):
    rows = [
        (name, hours(year, 6 * k), lat + 0.04 * k * k, -40 - k)
        for year in (2012, 2013, 2014, 2015)
        for name, lat in (("A", 12 + year % 3), ("B", 18))
        for k in range(11)
    ]
    splits = storms.split_by_year(read_storms(write_storms(tmp_path, rows), torch.float32))
    years = {name: {storm.year for storm in split} for name, split in splits.items()}
    assert years == {"train": {2012, 2014}, "val": {2013}, "test": {2015}}
    small = ("epochs=5", "hidden=4", "lr=0.05", "backend=eager")
    table = experiment("storms", *small, f"data={tmp_path}").table.set_index("forecast")
    assert table.loc["learned dynamics", "48 h gain %"] > 30
