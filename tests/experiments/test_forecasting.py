"""Learning from one long recording, from YAML to forecasts."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from matplotlib import image
from scipy import signal

from torch_riukf.experiments import Experiment, load_run
from torch_riukf.experiments.commands.jobs import plain_warnings


@pytest.fixture
def recording(project):
    """A damped oscillator that is driven by noise, and measured with a noise of 0.05."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=600)
    y = signal.lfilter([0.3], [1, -1.5, 0.7], u) + 0.05 * rng.normal(size=600)
    table = pd.DataFrame({"t": 0.5 * np.arange(600), "u": u, "y": y})
    table.to_csv("long.csv", index=False)
    return table


@pytest.fixture
def splits(train, recording, monkeypatch):
    """Gives the measurements of each piece of each split, for some keys."""
    seen = []
    monkeypatch.setattr(Experiment, "_draw", lambda self, _: seen.append(self.data.splits))

    def find(words=""):
        train(words, f"run{len(seen)}", "long")
        return {name: [e.ys[:, 0].numpy() for e in v] for name, v in seen[-1].items() if v}

    return find


def test_one_recording_is_split_in_time_and_cut_into_windows(splits, recording):
    found = splits("dataset.val=0.25 dataset.test=0.25 dataset.window=50")
    sizes = {name: [len(y) for y in pieces] for name, pieces in found.items()}
    assert sizes == {"train": [50] * 6, "val": [50] * 3, "test": [150]}
    joined = np.concatenate([y for name in ("train", "val", "test") for y in found[name]])
    np.testing.assert_allclose(joined, recording["y"])


@pytest.mark.parametrize(
    ("words", "sizes"),
    [("", [240, 240]), ("model.horizon=120", [480]), ("dataset.window=0", [480])],
)
def test_the_window_follows_from_the_horizon(splits, words, sizes):
    assert [len(y) for y in splits(words)["train"]] == sizes


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dataset.window=5", "must be longer than the horizon of 5 steps"),
        ("model.horizon=0", "model.horizon"),
        ("model.outputs=1", "outputs takes the place of observe"),
        ("model.linear_inputs=true model.reads=[]", "linear_inputs needs"),
    ],
)
def test_a_wrong_key_is_named(train, recording, words, message):
    assert message in train(words, experiment="long", status=1).stderr


@pytest.mark.parametrize("sensor", ["", "model.observe=null model.outputs=1"])
def test_the_defaults_learn_to_forecast(riukf, recording, project, sensor):
    start = "train --config-dir conf experiment=long hydra.run.dir=run trainer.max_epochs=100"
    assert "warning" not in riukf(f"{start} {sensor}").stderr
    assert image.imread(project / "run/forecasts.png").std() > 0
    table = pd.read_csv(io.StringIO(riukf("predict run long.csv --horizon 5").stdout))[20:]
    error = recording["y"][20:] - table["forecast_sensor_mean_0"]
    np.testing.assert_allclose(table["forecast_sensor_error_0"], error, atol=1e-9)
    assert 0.5 < ((error / table["forecast_sensor_std_0"]) ** 2).mean() < 2
    assert np.sqrt((error**2).mean()) < 0.06  # the signal has a size of 0.9


def test_a_run_that_is_stopped_early_says_so(train, recording, no_plots):
    words = "trainer.max_epochs=1 dataset.rows=[0,30] dataset.window=8"
    assert "before it had converged" in train(words, experiment="long").stderr


def test_the_average_of_the_weights_is_kept(train, no_plots):
    target = "lightning.pytorch.callbacks.StochasticWeightAveraging"
    train(
        f"+callbacks.swa={{_target_:{target},swa_lrs:0.1,swa_epoch_start:2}} trainer.max_epochs=4"
    )
    last = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    average = next(v for k, v in last["callbacks"].items() if "Stochastic" in k)
    key = "filter.cell.sensor.noise_function.log_std"
    torch.testing.assert_close(
        load_run("run").state_dict()[key], average["average_model_state"][key]
    )
    assert not torch.allclose(last["state_dict"][key], average["average_model_state"][key])


def test_loggers_get_the_resolved_settings(train, no_plots, project):
    train("model.hidden=3 seed=5 trainer.max_epochs=0", experiment="plain")
    logged = yaml.safe_load((project / "run/logs/csv/version_0/hparams.yaml").read_text())
    assert (logged["backend"], logged["model.hidden"], logged["seed"]) == ("eager", 3, 5)


def test_warnings_that_differ_only_in_numbers_are_shown_once(capsys):
    with plain_warnings(""):
        warnings.simplefilter("always")
        for text in ("at step 3 (ids 1, 2)", "at step 40 (ids 7)", "in a1.csv", "in a2.csv"):
            warnings.warn(text, stacklevel=1)
    assert len(capsys.readouterr().err.splitlines()) == 3
