import csv
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from torch_riukf.experiments.commands import predict as prediction

STATES = [f"{kind}_{i}" for kind in ("mean", "std") for i in range(4)]


@pytest.fixture
def run(project):
    """A stored run of `mine.yaml`, and its process and sensor variances."""
    shutil.copytree(Path(__file__).parents[2] / "compatibility/stored/run-1", "run")
    state = torch.load("run/checkpoints/best.ckpt", weights_only=True)["state_dict"]
    names = (f"filter.cell.{part}.noise_function.log_std" for part in ("process", "sensor"))
    return [np.diag(np.exp(2 * state[name].numpy())) for name in names]


def kalman(rows, q, r, smooth):
    kf = KalmanFilter(4, 2)
    kf.x, kf.P, kf.H, kf.R = np.zeros(4), 10 * np.eye(4), np.eye(2, 4), r
    steps = rows["t"].diff().fillna(0)
    fs, qs = [np.eye(4) + dt * np.eye(4, k=2) for dt in steps], [dt * q for dt in steps]
    means, covariances, *_ = kf.batch_filter(rows[["x", "y"]].to_numpy(), fs, qs)
    if smooth:
        means, covariances, *_ = kf.rts_smoother(means, covariances, fs, qs)
    return np.hstack([means, np.sqrt(np.einsum("tii->ti", covariances))])


@pytest.mark.parametrize("smooth", ["", "--smooth"])
def test_each_row_gets_the_kalman_filters_state(riukf, run, smooth, monkeypatch):
    monkeypatch.setattr(prediction, "_MOST_EPISODES", 3)
    new = pd.read_csv("tracks.csv").dropna().sample(frac=1, random_state=0).reset_index(drop=True)
    new.to_csv("new.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    assert "the time goes back" in riukf(f"predict run new.csv -o states.csv {smooth}").stderr
    found = pd.read_csv("states.csv")
    assert list(found) == ["track", "t", *STATES, "status"]
    assert found[["track", "t"]].equals(new[["track", "t"]])
    assert not found["status"].any()
    for _, rows in new.sort_values("t").groupby("track"):
        assert_allclose(found.loc[rows.index, STATES], kalman(rows, *run, smooth), atol=1e-9)


def test_text_stays_text_in_a_spreadsheet(riukf, run):
    names = ["=1+1", "@sum", "-a", "+b", "-7", "007", 'a;=b,"c"', "Zoë", "NA"]
    stamp = "1700000000123456789"
    pd.DataFrame({"track": names, "t": stamp, "x": 1, "y": 2}).to_csv("new.csv", index=False)
    _, *rows = csv.reader(io.StringIO(riukf("predict run new.csv").stdout))
    assert [row[0] for row in rows] == ["'=1+1", "'@sum", "'-a", "'+b", *names[4:]]
    assert {row[1] for row in rows} == {stamp}


def test_the_users_own_dataset_reads_the_new_file(riukf, train, no_plots):
    train("+dataset._target_=mymodel.episodes ~dataset.ys ~dataset.time ~dataset.episode")
    found = pd.read_csv(io.StringIO(riukf("predict run tracks.csv --checkpoint last").stdout))
    tracks = pd.read_csv("tracks.csv").groupby("track")
    assert list(found["episode"]) == list(tracks.ngroup())
    assert list(found["step"]) == list(tracks.cumcount())


def test_a_model_from_yaml_needs_no_truth_in_the_new_file(riukf, train, no_plots):
    pd.read_csv("tracks.csv").assign(px=0).to_csv("labelled.csv")
    train("dataset.path=labelled.csv dataset.truth=[px,null,null,null]", experiment="plain")
    found = pd.read_csv(io.StringIO(riukf("predict run tracks.csv").stdout))
    first = pd.read_csv("tracks.csv").groupby("track").head(1)
    assert_allclose(found.loc[first.index, ["mean_0", "mean_1"]], first[["x", "y"]], atol=1e-9)


def test_another_unit_of_time_is_warned_of_and_can_be_named(riukf, train, no_plots):
    train("trainer.max_epochs=0")
    tracks = pd.read_csv("tracks.csv")
    tracks.assign(t=1000 * tracks["t"]).to_csv("new.csv")
    assert "give --time-unit" in riukf("predict run new.csv").stderr
    assert not riukf("predict run new.csv --time-unit ms -o ms.csv").stderr
    riukf("predict run tracks.csv -o s.csv")
    assert_allclose(pd.read_csv("ms.csv")[STATES], pd.read_csv("s.csv")[STATES], atol=1e-9)


def test_a_long_file_falls_back_when_the_model_does_not_compile(riukf, run, monkeypatch):
    monkeypatch.setattr("torch_riukf.backends.auto.repeatable._STEPS_WORTH_A_KERNEL", 1)
    model = Path("mymodel.py")
    branching = "def move(x, u):\n    assert u['dt'].min().item() >= 0\n"
    model.write_text(model.read_text().replace("def move(x, u):\n", branching))
    riukf("predict run tracks.csv --backend fused", status=1)
    found, expected = (riukf(f"predict run tracks.csv --backend {b}") for b in ("auto", "eager"))
    pd.testing.assert_frame_equal(*[pd.read_csv(io.StringIO(r.stdout)) for r in (found, expected)])


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("conf tracks.csv", "conf: is not the folder of a run"),
        ("run none.csv -o old.csv", "none.csv: cannot be read"),
        ("run tracks.csv -o tracks.csv", "would overwrite the input"),
        ("run tracks.csv -o no/states.csv", "there is no folder"),
        ("run tracks.csv --checkpoint code.ckpt", "loads with weights_only=True"),
        ("run tracks.csv --checkpoint other.ckpt", "does not fit this model"),
        ("run tracks.csv --backend fast", "backend must be one of"),
    ],
)
def test_refusals_change_no_file(riukf, run, words, message):
    Path("old.csv").write_text("kept")
    torch.save({"state_dict": Payload()}, "code.ckpt")
    torch.save({"state_dict": {}, "torch_riukf_format": 1}, "other.ckpt")
    assert message in riukf(f"predict {words}", status=1).stderr
    assert Path("old.csv").read_text() == "kept"
    assert not Path("ran").exists()


def test_a_later_format_is_refused(riukf, run):
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("format: 1", "format: 3"))
    assert "has format 3" in riukf("predict run tracks.csv", status=1).stderr


def test_a_stored_run_resumes(train, run, no_plots):
    train("ckpt_path=best trainer.max_epochs=3")
    assert list(pd.read_csv("run/metrics.csv")["epoch"]) == [0, 1, 2]


def test_states_far_from_the_training_are_warned_of(train, riukf, no_plots):
    rows = pd.read_csv("tracks.csv")
    rows.assign(x=rows.x + 1000).to_csv("moved.csv", index=False)
    train("trainer.max_epochs=1", "local", "plain")
    train("trainer.max_epochs=1 model.reads=velocity", "invariant", "plain")
    assert "100% of its states lie far outside" in riukf("predict local moved.csv").stderr
    assert not riukf("predict local tracks.csv").stderr
    assert not riukf("predict invariant moved.csv").stderr


def blocks_of_the_manual(kind):
    page = (Path(__file__).parents[3] / "docs/training.md").read_text("utf-8")
    return [part.partition("```")[0] for part in page.split(f"```{kind}\n")[1:]]


def test_the_manuals_example_loads_a_run(train, riukf, no_plots):
    config, example = (blocks_of_the_manual(kind)[0] for kind in ("yaml", "py"))
    Path("conf/experiment/manual.yaml").write_text(config)
    train("trainer.max_epochs=1 model.memory=2", "run", "manual")
    Path("tracks.csv").write_text("track,t,x,y\na,0,10,0.1\na,0.5,9.9,1.6\na,1,9.5,2.9\n")
    riukf("predict run tracks.csv -o states.csv")
    Path("tracks.csv").unlink()
    names, state = {}, torch.manual_seed(5).get_state()
    exec(example, names)
    expected = pd.read_csv("states.csv").filter(like="mean").to_numpy(copy=True)
    assert_allclose(names["track"].mean[:, 0], expected, atol=1e-9)
    assert_allclose(names["belief"].mean, expected[-1], atol=1e-9)
    assert torch.equal(torch.get_rng_state(), state)
    assert not names["model"].training


VEHICLE = """
import torch

def move(x, u):
    position, heading, speed = x.split([2, 1, 1], -1)
    step = speed * u["dt"] * torch.cat([heading.cos(), heading.sin()], -1)
    return torch.cat([position + step, heading + u["turn_rate"] * u["dt"], speed], -1)
"""


def test_the_manuals_vehicle_with_gaps_and_degrees(train, riukf, no_plots):
    Path("vehicle.py").write_text(VEHICLE)
    config = blocks_of_the_manual("yaml")[1]
    Path("conf/experiment/car.yaml").write_text(f"defaults: [override /model: neural]\n{config}")
    rows = pd.read_csv("tracks.csv").assign(heading=2.0, rate=0.0)
    rows.to_csv("tracks.csv", index=False)
    (warning,) = train("trainer.max_epochs=1", "run", "car").stderr.splitlines()
    assert "before it had converged" in warning
    rows.loc[2, "rate"] = None
    rows.assign(heading=115).to_csv("new.csv", index=False)
    assert "--gaps hold" in riukf("predict run new.csv", status=1).stderr
    assert "['compass'] holds angles up to 115" in riukf("predict run new.csv --gaps hold").stderr


SHIP = """
defaults: [override /model: neural]
model:
  manifold: {speed: 1, place: {_target_: torch_riukf.manifolds.Sphere, n: 2}}
  observe: place
  hidden: 0
  start_std: 0.01
  process_std: 0.01
  sensor_std: 1e-7
dataset:
  path: ship.txt
  columns: [t, null, lon, lat]
  rows: [0, 3]
  time: t
  ys: [lon, lat]
  degrees: [lat, lon]
trainer: {max_epochs: 0}
"""


def test_latitude_and_longitude_come_out_as_they_went_in(train, riukf, no_plots):
    Path("conf/experiment/ship.yaml").write_text(SHIP)
    rows = np.c_[range(5), range(5), [179.8, 179.9, -180 + 1e-3, -179.9, -179.8], [-40] * 5]
    np.savetxt("ship.txt", rows)
    assert not train(experiment="ship").stderr
    for keys, expected in (("", rows), ("dataset.rows=[3,5]", rows[3:])):
        found = pd.read_csv(io.StringIO(riukf(f"predict run ship.txt {keys}").stdout))
        assert_allclose(found[["t", "lon", "lat"]], expected[:, [0, 2, 3]], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("track,t,x,y\na,01/02/2024,1,2\n", ("dataset.date_order=", "--date-order ")),
        ("track,t,x,y\na,0,1,2\n,1,1,2\n", ("dataset.invalid=",) * 2),
    ],
)
def test_each_command_takes_its_own_advice(train, riukf, run, no_plots, text, start):
    Path("new.csv").write_text(text)
    commands = {
        "train --config-dir conf experiment=mine trainer.max_epochs=0 dataset.path=new.csv": 0,
        "predict run new.csv": 1,
    }
    for command, kind in commands.items():
        advice = re.search(rf"{start[kind]}\w+", riukf(command, status=1).stderr)[0]
        riukf(f"{command} {advice}")
    assert start[0] in riukf("export run -o c --data new.csv", status=1).stderr


@pytest.mark.parametrize("smooth", ["", "--smooth"])
def test_each_row_gets_the_forecast_from_two_rows_before(riukf, run, smooth):
    new = pd.read_csv("tracks.csv").dropna().reset_index(drop=True)
    new.to_csv("new.csv", index=False)
    found = pd.read_csv(io.StringIO(riukf(f"predict run new.csv --horizon 2 {smooth}").stdout))
    forecasts = found[[f"forecast_{name}" for name in STATES]]
    for _, rows in new.groupby("track"):
        assert forecasts.loc[rows.index[:2]].isna().all(axis=None)
        for k in range(2, len(rows)):
            kf = KalmanFilter(4, 2)
            kf.x, kf.P, kf.H, kf.R = np.zeros(4), 10 * np.eye(4), np.eye(2, 4), run[1]
            for j, dt in enumerate(rows["t"].diff().fillna(0)[: k + 1]):
                kf.predict(F=np.eye(4) + dt * np.eye(4, k=2), Q=dt * run[0])
                kf.update(rows[["x", "y"]].to_numpy()[j] if j <= k - 2 else None)
            expected = [*kf.x, *np.sqrt(np.diag(kf.P))]
            assert_allclose(forecasts.loc[rows.index[k]], expected, atol=1e-9)


def test_a_horizon_past_every_episode_is_warned_of(riukf, run):
    assert "no episode is longer than" in riukf("predict run tracks.csv --horizon 6").stderr
    assert "--horizon" in riukf("predict run tracks.csv --horizon 0", status=1).stderr


def test_columns_can_be_named_after_the_factors(riukf, train, no_plots):
    train("trainer.max_epochs=0", experiment="plain")
    plain, named = (
        pd.read_csv(io.StringIO(riukf(f"predict run tracks.csv --horizon 1 {flag}").stdout))
        for flag in ("", "--names")
    )
    own = [f"{n}_{s}{k}" for s in ("", "std_") for n in ("position", "velocity") for k in (0, 1)]
    seen = [f"sensor_{s}_{n}_0" for s in ("east", "north") for n in ("mean", "std", "error")]
    assert list(named) == ["track", "t", *own, *[f"forecast_{n}" for n in own + seen], "status"]
    assert named.set_axis(plain.columns, axis=1).equals(plain)
