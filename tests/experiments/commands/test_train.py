import logging
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from matplotlib import image

from torch_riukf.experiments import folder
from torch_riukf.experiments.commands import train as command
from torch_riukf.experiments.config import trainer

ROOT = Path(__file__).parents[3]


def weights(run, name="last"):
    return torch.load(f"{run}/checkpoints/{name}.ckpt", weights_only=True)["state_dict"]


def test_a_run_leaves_its_configuration_checkpoints_metrics_and_plots(train, project):
    train("model.lr=0.1 logger=[csv,tensorboard] callbacks=lr_monitor")
    settings = yaml.safe_load((project / "run/config.yaml").read_text())
    assert settings["logger"]["csv"]["save_dir"] == f"{project / 'run'}/logs"
    metrics = pd.read_csv("run/metrics.csv")
    assert list(metrics["epoch"]) == [0, 1]
    assert metrics["train_loss"].is_monotonic_decreasing
    assert pd.read_csv("run/scores.csv")["val_loss"][0] == pytest.approx(metrics["val_loss"].min())
    assert weights("run", "best").keys() == weights("run").keys()
    for name in ("learning_curve.png", "validation_track.png"):
        assert image.imread(project / "run" / name).std() > 0
    assert list(project.glob("run/logs/tensorboard/*/events.*"))
    assert "lr-RiemannianAdam" in pd.read_csv("run/logs/csv/version_0/metrics.csv")


@pytest.mark.parametrize(
    ("options", "resumed", "ckpt_path"),
    [("", "run", "last"), ("checkpoint.every_n_steps=1", "other", "run/checkpoints/last.ckpt")],
)
def test_a_killed_run_resumes_to_the_same_weights(train, no_plots, options, resumed, ckpt_path):
    words = f"dataset.batch_size=3 {options}"
    train(words, "unbroken", "plain")
    kill = "+callbacks.kill._target_=mymodel.Kill +callbacks.kill.step=3"
    train(f"{words} {kill} ckpt_path=last", "run", "plain", status=137)
    train(f"{words} ckpt_path={ckpt_path}", resumed, "plain")
    for name in ("best", "last"):
        torch.testing.assert_close(
            weights(resumed, name), weights("unbroken", name), rtol=0, atol=0
        )
    found, expected = (pd.read_csv(f"{run}/metrics.csv") for run in (resumed, "unbroken"))
    assert found["val_rmse"].equals(expected["val_rmse"])


def test_the_best_epoch_is_kept_when_later_ones_are_worse(train, no_plots):
    train("checkpoint.monitor=train_loss checkpoint.mode=max trainer.max_epochs=1", "one")
    train("checkpoint.monitor=train_loss checkpoint.mode=max ckpt_path=one", "two")
    torch.testing.assert_close(weights("two", "best"), weights("one"))
    assert torch.load("two/checkpoints/last.ckpt", weights_only=True)["epoch"] == 1


def test_an_epoch_does_not_win_by_losing_episodes(tmp_path):
    rank = folder.RunRecorder(tmp_path, "val_loss")._rank
    rows = [{"val_loss": 2.0}, {"val_loss": 1.0, "val_diverged": 1}, {"val_loss": float("nan")}]
    assert rank(rows[0]) < rank(rows[1]) < rank(rows[2])


def test_a_new_run_in_an_old_folder_loses_nothing(train, no_plots):
    train("trainer.max_epochs=1")
    first = weights("run")
    assert "earlier_1" in train("trainer.max_epochs=0").stderr
    torch.testing.assert_close(weights("run/earlier_1"), first)
    untrained = weights("run", "best")["filter.cell.sensor.noise_function.log_std"]
    assert untrained.exp().tolist() == pytest.approx([0.5, 0.5])


def test_a_sweep_goes_on_past_a_failed_job_and_then_fails(train, no_plots, project):
    words = "--multirun hydra.sweep.dir=sweep dataset.time=time,t trainer.max_epochs=1"
    assert "has no column 'time'" in train(words, status=1).stderr
    assert (project / "sweep/1/checkpoints/best.ckpt").exists()


def test_the_released_keys_reach_the_filter(train, no_plots, monkeypatch):
    seen = []
    monkeypatch.setattr(
        folder.RunRecorder, "on_fit_start", lambda _, __, module: seen.append(module)
    )
    for words in ("filter=RiMiAdUKF dtype=float32", "sigma=scaled sigma.alpha=0.5 device=cpu"):
        train(f"{words} trainer.max_epochs=0")
    named, scaled = (module.filter for module in seen)
    assert (type(named.cell.sigma).__name__, scaled.cell.sigma.alpha) == ("Minimum", 0.5)
    assert [next(each.parameters()).dtype for each in seen] == [torch.float32, torch.float64]
    assert (scaled.backend, torch.get_default_dtype()) == ("eager", torch.float32)


def test_a_users_group_comes_before_the_built_in_one(riukf, project):
    (project / "conf/trainer").mkdir()
    (project / "conf/trainer/gpu.yaml").write_text("min_epochs: 77")
    shown = riukf("train experiment=mine --config-dir conf trainer=gpu --cfg job").stdout
    assert yaml.safe_load(shown)["trainer"] == {"min_epochs": 77, "max_epochs": 2}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+trainr.max_epochs=1", "cannot honour trainr=, since nothing reads that key; did you"),
        (
            "lab/experiment/a.yaml",
            "not a file: --config-dir lab experiment=a reads lab/experiment/a",
        ),
        ("+data=tracks.csv", "cannot honour data="),
        ("trainer.max_epoch=1", "trainer.max_epoch is not a known key; did you mean 'max_epochs'"),
        ("dataset.epsode=track", "dataset.epsode is not a known key; did you mean 'episode'"),
        ("+model.trunction=3", "model.trunction is not a known key; did you mean 'truncation'"),
        ("model.cell._target_=mymodel.cel", "cannot find mymodel.cel: did you mean 'cell'"),
        ("model.cell._target_=mine.cell", "No module named 'mine'"),
        ("model.cell._target_=mymodel.move", "model.cell needs the key 'x'"),
        ("model.loss=mse", "model: loss must be one of"),
        ("model.lr=fast", "lr must be a finite number"),
        ("dataset.episode=trak", "has no column 'trak'; did you mean 'track'"),
        ("dataset.val=1", "shares that sum to less than 1"),
        ("dataset.path=none*.csv", "no file matches"),
        ("device=cuda:99", "device=cuda:99 is not available"),
        ("device=cpu trainer=gpu", "contradicts trainer.accelerator=gpu"),
        ("ckpt_path=tracks.csv", "is not a checkpoint"),
        ("ckpt_path=none.ckpt", "none.ckpt: cannot be read"),
        ("checkpoint.monitor=val_los", "no metric 'val_los'; did you mean 'val_loss'"),
        ("trainer.precision=bf16-true", "precision='bf16-true'"),
    ],
)
def test_a_mistake_is_named_in_one_line(train, words, message):
    (line,) = train(words, status=1).stderr.splitlines()
    assert line.startswith("riukf: error: ")
    assert message in line


def test_torchrun_decides_the_processes(monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    monkeypatch.setenv("WORLD_SIZE", "12")
    expected = {"accelerator": "cpu", "devices": 4, "num_nodes": 3, "strategy": "ddp"}
    assert trainer._placement({}, None) == expected


def test_two_processes_give_the_weights_of_one_on_the_joined_batch(train, no_plots):
    train("dataset.batch_size=4", "one", "plain")
    words = "train --config-dir conf experiment=plain backend=eager hydra.run.dir=two"
    words += " dataset.batch_size=2 trainer=ddp_cpu"
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    environment = {**os.environ, **loopback, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "torch_riukf.cli", *words.split()]
    subprocess.run(command, env=environment, check=True, timeout=600)
    torch.testing.assert_close(weights("two"), weights("one"), rtol=1e-8, atol=1e-10)
    pd.testing.assert_frame_equal(pd.read_csv("two/scores.csv"), pd.read_csv("one/scores.csv"))


@pytest.mark.parametrize("group", ["backend", "dtype", "filter", "sigma"])
def test_the_checkout_uses_the_installed_groups(group):
    assert list((command.BUILT_IN_GROUPS / group).iterdir())
    assert not (ROOT / "conf" / group).exists()


@pytest.mark.parametrize(("words", "status"), [("trainer.max_epochs=0", 0), ("model.loss=mse", 1)])
def test_a_run_restores_the_levels_of_loggers(train, no_plots, caplog, words, status):
    levels = {
        "lightning.pytorch": logging.INFO,
        "lightning.fabric": logging.DEBUG,
        "torch_riukf": 0,
    }
    for name, level in levels.items():
        caplog.set_level(level, name)
    train(words, status=status)
    assert {name: logging.getLogger(name).level for name in levels} == levels


def test_a_filter_with_a_gru_trains_from_yaml_resumes_and_predicts(train, riukf, no_plots):
    words = "model.memory=3 model.truncation=3 model.hidden=0"
    train(f"{words} trainer.max_epochs=1", "run", "plain")
    early = weights("run")
    train(f"{words} trainer.max_epochs=2 ckpt_path=last", "run", "plain")
    train(f"{words} trainer.max_epochs=2", "unbroken", "plain")
    torch.testing.assert_close(weights("run"), weights("unbroken"), rtol=0, atol=0)
    gru = "filter.cell.memory.gru.weight_hh"
    assert (weights("run")[gru] - early[gru]).abs().max() > 1e-3
    riukf("predict run tracks.csv --smooth -o states.csv")
    assert pd.read_csv("states.csv").notna().all(axis=None)
