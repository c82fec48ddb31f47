"""What users stored with a release opens whole in every later one.

The files in `stored/` were written by the release that introduced each format, and never change.
"""

import json
import pickle
import shutil
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from omegaconf import OmegaConf

import torch_riukf as rk
from tests.references import close
from torch_riukf import io, learning, manifolds, models
from torch_riukf.experiments import Experiment
from torch_riukf.experiments.commands.predict import predict

STORED = Path(__file__).with_name("stored")
STATE = manifolds.Product(direction=manifolds.Sphere(2), level=manifolds.Euclidean(1))
EYE = torch.eye(3)
START = rk.Belief(torch.tensor([0.0, 0.6, 0.8, 1.0]), 0.01 * torch.eye(3))


def parts():
    """A cell and a belief with every kind of learnable or stored part."""
    sphere, line = STATE.factors.values()
    process = rk.Process(
        STATE, learning.NeuralDynamics(STATE, hidden=4, scale=0.1), learning.FullNoise(3, 0.1)
    )
    sensors = {
        "fixed": rk.Sensor(line, lambda x, u: x[..., 3:], rk.Noise(torch.eye(1), torch.zeros(1))),
        "scalar": rk.Sensor(sphere, lambda x, u: x[..., :3], learning.ScalarNoise(2, 0.1)),
        "diagonal": rk.Sensor(STATE, None, learning.DiagonalNoise(3, 0.1)),
        "neural": rk.Sensor(STATE, None, learning.NeuralNoise(STATE, hidden=4)),
    }
    return {
        "cell": rk.RiUKFCell(process, sensors),
        "belief": learning.LearnableBelief(STATE, START),
    }


def measurements():
    points = STATE.plus(START.mean, 0.1 * torch.arange(18.0).reshape(3, 2, 3).sin())
    return {
        "fixed": points[..., 3:],
        "scalar": points[..., :3],
        "diagonal": points,
        "neural": points,
    }


def check_results(cell, belief):
    expected = torch.load(STORED / "results-1.pt", weights_only=True)
    track = rk.RiUKF(cell, "eager")(belief, measurements())
    close(track.mean, expected["mean"], 1e-5)
    close(track.log_likelihood, expected["log_likelihood"], 1e-4)


def test_state_dict():
    modules = torch.nn.ModuleDict(parts())
    modules.load_state_dict(torch.load(STORED / "state-dict-1.pt", weights_only=True))
    check_results(modules["cell"], modules["belief"]())


@pytest.mark.filterwarnings("ignore")
def test_checkpoint_loads_and_resumes(tmp_path):
    path = STORED / "checkpoint-1.ckpt"
    given = parts()
    module = learning.FilterModule.load_from_checkpoint(path, weights_only=True, **given)
    check_results(given["cell"], given["belief"]())
    trainer = lightning.Trainer(
        max_epochs=3,
        accelerator="cpu",
        logger=False,
        default_root_dir=tmp_path,
        enable_progress_bar=False,
    )
    trainer.fit(
        module,
        learning.EpisodeDataModule(learning.episodes(measurements())),
        ckpt_path=path,
        weights_only=True,
    )
    assert trainer.global_step == 3


class Remember(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = torch.nn.GRUCell(3, 2)

    def forward(self, memory, belief, innovation, u):
        return self.gru(innovation.residual, memory)


def switching():
    """Cells with a memory, under a learned transition and under a fixed one."""

    def cell(std):
        process = rk.Process(STATE, None, learning.DiagonalNoise(3, std))
        sensor = rk.Sensor(STATE, None, lambda x, u: u["memory"][..., :1, None].exp() * EYE / 99)
        return rk.RiUKFCell(process, sensor, memory=Remember())

    matrix = [[0.9, 0.1], [0.3, 0.7]]
    transitions = learning.LearnableTransition(matrix), matrix
    return torch.nn.ModuleList(
        [rk.IMMCell([cell(0.01), cell(0.3)], each, [0.6, 0.4]) for each in transitions]
    )


def test_cells_with_modes_and_memory():
    stored, cells = torch.load(STORED / "modes-1.pt", weights_only=True), switching()
    cells.load_state_dict(stored["state_dict"])
    belief = rk.Belief(START.mean, START.covariance, memory=torch.zeros(2))
    for cell, expected in zip(cells, stored["results"], strict=True):
        track = rk.RiUKF(cell, "eager")(belief, measurements()["neural"])
        for name, values in expected.items():
            close(getattr(track, name), values, 1e-4)


def test_attitude_noise_file_and_state_dict():
    loaded, model = (
        models.AttitudeNoise.load(STORED / "attitude-noise-1.json"),
        models.AttitudeFilter(),
    )
    model.load_state_dict(torch.load(STORED / "attitude-state-dict-1.pt", weights_only=True))
    for values in (loaded.values(), model.noise.values()):
        close(list(values.values())[:20], 0.001 * np.arange(1, 21)[: len(values)], 1e-12)


def test_attitude_noise_of_version_1_gets_the_defaults_of_what_came_later():
    stored = json.loads((STORED / "attitude-noise-1.json").read_text("utf-8"))["noise"]
    expected = pytest.approx(models.AttitudeNoise().values() | stored)
    model = models.AttitudeFilter(models.AttitudeNoise(gyro_scale=0.5))
    model.load_state_dict(torch.load(STORED / "attitude-state-dict-1.pt", weights_only=True))
    assert model.noise.values() == expected
    assert models.AttitudeNoise.load(STORED / "attitude-noise-1.json").values() == expected


def test_attitude_noise_of_version_2():
    stored = json.loads((STORED / "attitude-noise-2.json").read_text("utf-8"))["noise"]
    values = models.AttitudeNoise.load(STORED / "attitude-noise-2.json").values()
    close([values[name] for name in stored], 0.001 * np.arange(1, 28), 1e-12)


def test_a_pickled_attitude_filter_of_release_0_1_runs():
    old = pickle.loads((STORED / "attitude-filter-1.pickle").read_bytes())
    new = models.AttitudeFilter(models.AttitudeNoise(**old.noise.values()), "eager")
    readings = torch.full((30, 3), 0.1), torch.tensor([0, 0, 9.8]).expand(30, 3)
    assert old.noise.values()["gyro"] == pytest.approx(0.001)
    close(old(*readings, dt=0.02).std, new(*readings, dt=0.02).std, 1e-6)


def test_recording():
    recording = io.read_imu(STORED / "recording-1.csv")
    close(recording.time, [0, 0.01, 0.02], 1e-15)
    close(recording.gyro, [[0, 0, 0.5]] * 3, 0)
    close(recording.accelerometer, [[0, 0, 9.81]] * 3, 0)


def test_attitude_table_still_begins_with_the_same_columns(tmp_path):
    old = pd.read_csv(STORED / "attitude-table-1.csv")
    with io.atomic_output(tmp_path / "new.csv") as stream:
        columns = old["time"], old.iloc[:, 1:5], old.iloc[:, 5:8], old["status"]
        io.AttitudeWriter(stream).write(*[column.to_numpy() for column in columns])
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "new.csv").iloc[:, : old.shape[1]], old)


def test_a_run_of_the_ready_made_model_gives_the_table_that_it_gave(tmp_path):
    run = STORED / "neural-run-1"
    predict(run, run / "tracks.csv", tmp_path / "states.csv")
    found, stored = (pd.read_csv(folder / "states.csv") for folder in (tmp_path, run))
    pd.testing.assert_frame_equal(found, stored, rtol=1e-9, atol=1e-10)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("run", "data", "table"),
    [
        # Format 1 ignores a unit in the header, a date beside a clock, and a quaternion's names.
        ("times-run-1", "tracks.csv", "states.csv"),
        ("times-run-1", "clock.csv", "clock-states.csv"),
        ("run-2", "tracks.txt", "states.csv"),
    ],
)
def test_a_run_reads_its_files_as_it_did(run, data, table, tmp_path):
    predict(STORED / run, STORED / run / data, tmp_path / table)
    found, stored = (pd.read_csv(folder / table) for folder in (tmp_path, STORED / run))
    pd.testing.assert_frame_equal(found, stored, rtol=1e-9, atol=1e-10)


def test_a_resumed_run_keeps_its_format(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "times-run-1", tmp_path / "run"))
    monkeypatch.setattr(Experiment, "_draw", lambda *_: None)
    config = OmegaConf.load("config.yaml")
    del config.run
    for config.trainer.max_epochs, config.ckpt_path in ((2, "best"), (3, "last")):
        with pytest.warns(UserWarning, match="keeps its own order"):
            Experiment(config, Path.cwd()).run()
        record = yaml.safe_load(Path("config.yaml").read_text())["run"]
        assert (record["format"], record["time_step"]) == (1, 2)


def test_a_run_with_a_horizon_gives_the_forecasts_that_it_gave(tmp_path):
    run = STORED / "forecast-run-2"
    predict(run, run / "tracks.csv", tmp_path / "states.csv", horizon=3, names=True)
    found, stored = (pd.read_csv(folder / "states.csv") for folder in (tmp_path, run))
    pd.testing.assert_frame_equal(found, stored, rtol=1e-9, atol=1e-10)

    ukf, start = pickle.loads((run / "filter.pickle").read_bytes())
    t, ys, us = torch.tensor(pd.read_csv(run / "tracks.csv").to_numpy()).T[:, :, None, None]
    track = ukf(start(ys), ys[:6], {"u": us[:6], "dt": t.diff(dim=0, prepend=t[:1])[:6]})
    close(track.mean[:, 0], stored.iloc[:6, 1:4].to_numpy(), 1e-9)


def test_a_training_in_stages_resumes_where_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "forecast-run-2", tmp_path / "run"))
    monkeypatch.setattr(Experiment, "_draw", lambda *_: None)

    def progress():
        checkpoint = torch.load("checkpoints/last.ckpt", weights_only=True)
        return checkpoint["optimizer_states"][0]["progress"]

    before, config = progress(), OmegaConf.load("config.yaml")
    del config.run
    config.trainer.max_epochs, config.ckpt_path = 3, "last"
    with pytest.warns(UserWarning, match="before it had converged"):
        Experiment(config, Path.cwd()).run()
    assert (before["epochs"], progress()["epochs"]) == (2, 3)
    assert torch.equal(progress()["anchor"], before["anchor"])
