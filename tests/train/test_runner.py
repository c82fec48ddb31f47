import inspect
import os
import re
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from hydra import compose, initialize_config_dir
from hydra.errors import MissingConfigException
from hydra.utils import get_object, instantiate
from matplotlib import image
from typer.testing import CliRunner

from torch_riukf import sigma
from torch_riukf.cli.app import app
from torch_riukf.experiments.commands.train import BUILT_IN_GROUPS
from torch_riukf.experiments.experiment import KEYS, is_read
from train.__main__ import CONF, experiment_names
from train.shared import particle

SMALL = ("runs=4", "steps=5")


def composed(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", list(overrides))


def options(group):
    return sorted(path.stem for path in (BUILT_IN_GROUPS / group).glob("*.yaml"))


def from_the_shell(words):
    return subprocess.run(
        [sys.executable, "-m", "train", *words],
        cwd=CONF.parent,
        env={**os.environ, "HYDRA_FULL_ERROR": "0"},
        capture_output=True,
        text=True,
    )


def test_a_sweep_writes_each_job_and_goes_on_past_a_refusal(tmp_path):
    words = ["--multirun", "experiment=satellite", "filter=RiMiAdUKF,RiAuUKF", "sigma=scaled"]
    words += ["dtype=float64,float32", *SMALL, f"hydra.sweep.dir={tmp_path}"]
    done = from_the_shell(words)
    assert done.returncode == 1
    assert done.stderr.count("error: RiMiAdUKF uses a Minimum set") == 2
    assert "Traceback" not in done.stderr
    assert done.stdout.count("Riccati") == 2
    double, single = (pd.read_csv(tmp_path / job / "satellite.csv") for job in "23")
    assert list(double["filter"]) == ["RiAuUKF"] * 2
    assert list(double["failed"]) == [0, 0]
    # float32 cannot hold a spread of 1e-8 on a unit quaternion, and the status says so.
    assert single["failed"][0] == 4
    assert image.imread(tmp_path / "2" / "satellite.png").std() > 0


def test_a_sweep_in_other_processes_fails_with_its_jobs(tmp_path):
    words = ["--multirun", "experiment=satellite", "runs=0,-1", f"hydra.sweep.dir={tmp_path}"]
    words += ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    done = from_the_shell(words)
    assert done.returncode == 1
    assert done.stderr.count("error: runs must be") == 2
    assert "Traceback" not in done.stderr


def test_no_experiment_or_an_unknown_one_lists_the_choices(tmp_path):
    done = from_the_shell([f"hydra.run.dir={tmp_path}"])
    assert done.returncode == 1
    assert re.match(r"error: .*experiment=NAME: .*localization.*satellite", done.stderr)
    with pytest.raises(MissingConfigException, match=r"(?s)localization.*satellite"):
        composed("experiment=unknown")


@pytest.mark.parametrize("name", experiment_names())
def test_every_experiment_and_its_config_name_the_same_keys(name):
    config = composed(f"experiment={name}")
    if "model" in config:
        assert [key for key in config if key not in KEYS and not is_read(key, config)] in (
            [],
            ["data"],
        )
        return
    parameters = set(inspect.signature(get_object(config["_target_"])).parameters)
    shared = {*composed(), "filter", "sigma", "output", "_target_"}
    assert parameters - shared == set(config) - shared
    assert "device" in parameters
    own_keys = yaml.safe_load((CONF / f"experiment/{name}.yaml").read_text("utf-8"))
    assert ("data" in own_keys) == ("data" in parameters)


def test_riukf_train_runs_an_experiment_as_the_alias_does(experiment, tmp_path, monkeypatch):
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    words = ["train", "--config-dir", str(CONF), f"hydra.run.dir={tmp_path}"]
    keys = ("filter=RiMiAdUKF", "seed=3", *SMALL)
    done = CliRunner().invoke(app, [*words, "experiment=satellite", *keys])
    assert done.exit_code == 0, done.output
    expected = experiment("satellite", *keys).table.to_csv(index=False)
    assert (tmp_path / "satellite.csv").read_text("utf-8") == expected
    for keys, message in {
        "experiment=satellite trainer.max_epochs=1": "cannot honour trainer=",
        "experiment=satellite model.lr=1": "cannot honour model=",
        "experiment=wifibot data=null": "no data folder",
    }.items():
        done = CliRunner().invoke(app, [*words, *keys.split()])
        assert done.exit_code == 1
        assert message in done.stderr


def test_the_targets_of_stored_runs_resolve():
    assert get_object("train.particle.release") is particle.release
    for name, targets in {
        "learn_dynamics": "cell true_cell dataset study",
        "learn_noise": "cell start dataset study",
        "learn_sensor": "model dataset study",
        "storms": "Forecaster dataset study",
    }.items():
        assert all(callable(get_object(f"train.{name}.{each}")) for each in targets.split())


def test_the_groups_cover_the_library():
    made = {type(instantiate(composed(f"sigma={name}").sigma)) for name in options("sigma")}
    assert made == {each for each in sigma.SigmaSet.__subclasses__() if each.__name__ in dir(sigma)}
    for group in ("filter", "backend", "dtype"):
        assert [composed(f"{group}={name}")[group] for name in options(group)] == options(group)


def test_the_seed_decides_the_result(experiment):
    first, again, other = (
        experiment("satellite", "filter=RiMiAdUKF", f"seed={seed}", *SMALL).table["RMSE"]
        for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert (first != other).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("starry_night seed=1", "cannot honour seed="),
        ("learn_dynamics data=my.npz epochs=0", "cannot honour data="),
        ("satellite data=folder runs=0", "cannot honour data="),
        ("learn_noise +laps=2", "cannot honour laps="),
        ("learn_noise sequences=many", "sequences must be a whole number"),
        ("satellite logger=none", "cannot honour logger="),
        ("satellite device=cuda:99", "device=cuda:99 is not available"),
        ("lorenz device=cuda:99", "device=cuda:99 is not available"),
        ("satellite +laps=2", "cannot honour laps="),
        ("satellite ~runs", "needs a value for runs"),
        ("satellite runs=many", "runs must be a whole number"),
        ("satellite runs=0", "runs must be finite and above 0"),
        ("satellite sigma=scaled sigma.alpha=-1", "alpha must be"),
        ("localization filter=RiMiAdUKF", "needs additive noise"),
        ("wifibot data=null", r"github.com/CAOR-MINES-ParisTech/ukfm.*RIUKF_DATA"),
    ],
)
def test_what_cannot_be_honoured_is_refused(experiment, words, message):
    with pytest.raises(ValueError, match=message):
        experiment(*words.split())


def test_the_data_folder_comes_from_the_key_or_the_variable(experiment, tmp_path, monkeypatch):
    monkeypatch.setenv("RIUKF_DATA", str(tmp_path / "variable"))
    with pytest.raises(ValueError, match=r"variable/starry_night/dataset3.mat: put .*github"):
        experiment("starry_night")
    with pytest.raises(ValueError, match="key/starry_night"):
        experiment("starry_night", f"data={tmp_path / 'key'}")
